"""The zero-frequency noise of the current, from the counting statistics of the two leads.

An electron that leaves lead l is counted with the weight c_l, by a factor exp(±s c_l) on that
lead's Δ˂ and Δ˃. With a dot for ∂/∂s at s = 0, the noise is twice the second cumulant,

    S = −2 Σ_σ ∫dν/2π tr[G Δ̈ + G Δ̇ G Δ̇ + G Δ̇ G Σ̇],    Σ̇ = −L(Γ, G Δ̇ G).

The last term is the vertex correction.

Charge is conserved, so any c_L − c_R = 1 gives the same S. Here each lead has the other's share of
Δ, as in `Solution.current`. Then Δ̇ ∝ f_L − f_R, and the vertex is needed only in the bias window.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from keldysh_jax.analysis.observables import Green
from keldysh_jax.diagrams.dressed_rules import dressed_line
from keldysh_jax.diagrams.spin import DOWN, UP, direct
from keldysh_jax.diagrams.vertex import Vertex
from keldysh_jax.grids.quadrature import Rule, bounded_rule, ladder
from keldysh_jax.models.anderson import COLDEST, Anderson, lead_distributions, reservoirs, width
from keldysh_jax.models.parameters import Scalar

_THERMAL_REACH = 16.0  # in T; beyond it a Fermi step is within 10⁻⁷ of its limit
_COLLISIONS = 4
_PANELS = 6  # on either side of a step; the window's inside gets twice as many


def _counted(model: Anderson, nu: Float[Array, " n"]) -> tuple[Complex[Array, "n 2 2"], ...]:
    """Δ̇ and Δ̈ in the Keldysh basis, from Δ(−|+) = −2i Σ_l Δ_l f_l exp(s c_l) and its partner."""
    (left, *_), (right, *_) = reservoirs(model)
    F_left, F_right = (F[:, None, None] for F in lead_distributions(model, nu))
    coupling = -left * right * model.delta * model.bath.shape(nu + 0j).imag[:, None, None]
    turn, stretch = np.array([[0, -1], [1, 0]]), np.diag([1, -1])
    first = 1j * coupling * (F_right - F_left) * turn
    second = 1j * coupling * (turn - (right * F_left + left * F_right) * stretch)
    return first, second


def _steps(model: Anderson) -> list[tuple[Scalar, Array]]:
    """The position and the width of each lead's Fermi step."""
    return [(mu, jnp.hypot(T, COLDEST * width(model))) for _, mu, T in reservoirs(model)]


def _is_active(model: Anderson, nu: Float[Array, " n"]) -> Bool[Array, " n"]:
    """Where states are neither all full nor all empty.

    Further out the integrand is only the grid's violation of the FDT, which would outweigh the
    noise at a low T and V. Each collision carries an electron at most V further from the window.
    """
    (mu_left, T_left), (mu_right, T_right) = _steps(model)
    reach = _COLLISIONS * jnp.abs(mu_left - mu_right) + 2 * _THERMAL_REACH * jnp.maximum(
        T_left, T_right
    )
    return (nu > jnp.minimum(mu_left, mu_right) - reach) & (
        nu < jnp.maximum(mu_left, mu_right) + reach
    )


def _window(g: Green) -> Rule:
    """A rule between the two chemical potentials, and as far beyond as their steps reach."""
    mesh, edges = g.sigma.mesh, []
    for mu, step in _steps(g.model):
        offsets = ladder(2 * step, _THERMAL_REACH * step, _PANELS)
        edges += [mu - offsets, mu + offsets[1:]]
    low, high = jnp.concatenate(edges).min(), jnp.concatenate(edges).max()
    of_sigma = jnp.clip(mesh.sigma[1:-1:3] * mesh.unit, low, high)
    return bounded_rule([*edges, jnp.linspace(low, high, 2 * _PANELS + 1)[1:-1], of_sigma])


def _vertex_correction(g: Green, gamma: Vertex) -> Complex[Array, ""]:
    """Σ_σ ∫dν tr[G Δ̇ G Σ̇], for which Γ is taken at no transfer in the t channel."""
    nu, weights = _window(g)
    G, (first, _) = g(nu), _counted(g.model, nu)
    source = weights[:, None, None] * (G @ first @ G)
    if len(source) == 1:
        terms = [(2, 0, 0, direct(UP, UP) + direct(UP, DOWN))]
    else:  # the two mixed terms are equal by crossing
        terms = [
            (1 + (s != r), s, r, direct(s, r)) for s, r in ((UP, UP), (UP, DOWN), (DOWN, DOWN))
        ]
    total = jnp.zeros((), complex)
    for count, s, r, mixture in terms:
        Gamma = gamma.evaluate("t", mixture, [jnp.zeros(()), nu[:, None], nu])
        Gamma = Gamma.reshape(len(nu), len(nu), 2, 2, 2, 2)
        total += count * jnp.einsum("nca,nmabcd,mdb->", source[s], Gamma, source[r])
    return -g.sigma.formalism.measure * total


@eqx.filter_jit
def noise(g: Green, gamma: Vertex) -> Float[Array, ""]:
    """S = 2∫dt ⟨δI(t) δI(0)⟩, by the equation above."""
    nu, weights = dressed_line(g.model, g.sigma)
    weights = jnp.where(_is_active(g.model, nu), weights, 0)
    G, (first, second) = g(nu), _counted(g.model, nu)
    traces = jnp.trace(G @ second + G @ first @ G @ first, axis1=-2, axis2=-1)
    return -(2 * traces.mean(0) @ weights + _vertex_correction(g, gamma)).real / jnp.pi
