"""The zero-frequency noise of the current, from the counting statistics of the two leads.

An electron that leaves lead l is counted with the weight c_l, by a factor exp(±s c_l) on that
lead's Δ˂ and Δ˃. With a dot for ∂/∂s at s = 0, the noise is twice the second cumulant,

    S = −2 Σ_σ ∫dν/2π tr[G Δ̈ + G Δ̇ G Δ̇ + G Δ̇ G Σ̇],    Σ̇ = −L(Γ, G Δ̇ G).

The last term is the vertex correction.

Charge is conserved, so any c_L − c_R = 1 gives the same S. Here each lead has the other's share of
Δ, as in `Solution.current`. For proportional leads Δ̇ ∝ f_L − f_R then, and the vertex is needed
only in the bias window. A matrix here has the index (orbital, Keldysh).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax._util.tracing import Scalar
from keldysh_jax.green.dressed import Green, dressed_line
from keldysh_jax.models.model import Model
from keldysh_jax.models.reservoirs import (
    has_proportional_leads,
    lead_couplings,
    lead_distributions,
    reservoirs,
    step_width,
)
from keldysh_jax.numerics import lines
from keldysh_jax.numerics.quadrature import Rule, bounded_rule, geometric_offsets
from keldysh_jax.solvers.diagrammatic.diagrams.loop import loop_roles
from keldysh_jax.solvers.diagrammatic.vertex.packed import PackedVertex

_THERMAL_REACH = 16.0  # in T; beyond it a Fermi step is within 10⁻⁷ of its limit
_COLLISIONS = 4
_PANELS = 6  # on either side of a step; the window's inside gets twice as many


def _joint(x: Complex[Array, "line m 2 2"], n: int) -> Complex[Array, "spins m 2*n 2*n"]:
    """Lines as matrices in (orbital, Keldysh)."""
    return lines.as_matrices(x, n).transpose(0, 3, 1, 4, 2, 5).reshape(-1, x.shape[1], 2 * n, 2 * n)


def _counted(model: Model, nu: Float[Array, " m"]) -> tuple[Complex[Array, "spins m 2*n 2*n"], ...]:
    """Δ̇ and Δ̈ in the Keldysh basis, from Δ(−|+) = −2i Σ_l Δ_l f_l exp(s c_l) and its partner."""
    (left, *_), (right, *_) = reservoirs(model)
    turn, stretch = np.array([[0, -1], [1, 0]]), np.diag([1, -1])
    first = second = jnp.zeros(())
    leads = zip(
        (right, -left), lead_couplings(model, nu), lead_distributions(model, nu), strict=True
    )
    for c, coupling, F in leads:
        coupling, F = coupling[..., None, None], F[:, None, None]
        first += 1j * c * coupling * (stretch - F * turn)
        second += 1j * c**2 * coupling * (turn - F * stretch)
    return _joint(first, model.orbitals), _joint(second, model.orbitals)


def _steps(model: Model) -> list[tuple[Scalar, Array]]:
    """The position and the width of each lead's Fermi step."""
    return [(mu, step_width(model, T)) for _, mu, T in reservoirs(model)]


def _active_range(model: Model) -> tuple[Array, Array]:
    """Where states are neither all full nor all empty.

    Further out the integrand is only the grid's violation of the FDT, which would outweigh the
    noise at a low T and V. Each collision carries an electron at most V further from the window.
    """
    (mu_left, T_left), (mu_right, T_right) = _steps(model)
    thermal = 2 * _THERMAL_REACH * jnp.maximum(T_left, T_right)
    reach = _COLLISIONS * jnp.abs(mu_left - mu_right) + thermal
    return jnp.minimum(mu_left, mu_right) - reach, jnp.maximum(mu_left, mu_right) + reach


def _window(g: Green) -> Rule:
    """A rule between the two chemical potentials, and as far beyond as Δ̇ matters."""
    mesh, edges = g.sigma.mesh, []
    for mu, step in _steps(g.model):
        offsets = geometric_offsets(2 * step, _THERMAL_REACH * step, _PANELS)
        edges += [mu - offsets, mu + offsets[1:]]
    low, high = jnp.concatenate(edges).min(), jnp.concatenate(edges).max()
    edges.append(jnp.linspace(low, high, 2 * _PANELS + 1)[1:-1])
    if not has_proportional_leads(g.model):
        low, high = _active_range(g.model)
    return bounded_rule([*edges, jnp.clip(mesh.sigma[1:-1:3] * mesh.unit, low, high)])


def _vertex_correction(g: Green, gamma: PackedVertex) -> Complex[Array, ""]:
    """Σ_σ ∫dν tr[G Δ̇ G Σ̇], for which Γ is taken at no transfer in the t channel."""
    (nu, weights), n = _window(g), g.model.orbitals
    G, (first, _) = _joint(g(nu), n), _counted(g.model, nu)
    source = (weights[:, None, None] * (G @ first @ G)).reshape(-1, len(nu), n, 2, n, 2)
    source = source.transpose(0, 2, 4, 1, 3, 5).reshape(-1, len(nu), 2, 2)
    roles = loop_roles(gamma.packing.flavours)
    mixtures = [role.opposite + role.same for role in roles]
    outer = lines.transposed(source, n)[np.array([role.sigma for role in roles])]
    inner = source[np.array([role.line for role in roles])]

    def row(at: tuple[Array, Array]) -> Array:
        """The integral over ν′, at one ν."""
        Gamma = gamma.evaluate("t", mixtures, [jnp.zeros(()), at[0], nu])
        return jnp.einsum("rca,mrabcd,rmdb->", at[1], Gamma.reshape(len(nu), -1, 2, 2, 2, 2), inner)

    total = jax.lax.map(row, (nu, outer.swapaxes(0, 1))).sum()
    return -g.sigma.formalism.measure * total * 2 / g.sigma.spins


@compiled("the noise", runs_once=False)
def noise(g: Green, gamma: PackedVertex) -> Float[Array, ""]:
    """S = 2∫dt ⟨δI(t) δI(0)⟩, by the equation above."""
    (nu, weights), (low, high) = dressed_line(g.model, g.sigma), _active_range(g.model)
    weights = jnp.where((nu > low) & (nu < high), weights, 0)
    G, (first, second) = _joint(g(nu), g.model.orbitals), _counted(g.model, nu)
    traces = jnp.trace(G @ second + G @ first @ G @ first, axis1=-2, axis2=-1)
    return -(2 * traces.mean(0) @ weights + _vertex_correction(g, gamma)).real / jnp.pi
