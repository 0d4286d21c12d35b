"""The zero-frequency noise of the current, from the hierarchy with a counting field s.

The eigenvalue of A(s) that vanishes at s = 0 generates the cumulants of the charge that has passed.
With a prime for ∂/∂s at s = 0, perturbation theory gives the first two:

    I = ⟨0|A′|ρ⟩,    S/2 = ⟨0|A″|ρ⟩ + 2⟨0|A′ R(0) (A′ − I)|ρ⟩.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax._util.tracing import as_arrays
from keldysh_jax.models.model import Model, strength, width
from keldysh_jax.models.reservoirs import lead_distributions, reservoirs, step_width
from keldysh_jax.solvers.hierarchy.liouville.generator import System, system_of
from keldysh_jax.solvers.hierarchy.liouville.resolvent import (
    Coefficients,
    Operator,
    State,
    coefficients_of,
    operator,
)
from keldysh_jax.solvers.hierarchy.liouville.sectors import NEUTRAL, Truncation, sector
from keldysh_jax.solvers.hierarchy.modes import Modes
from keldysh_jax.solvers.hierarchy.self_energy import PoleSelfEnergy, self_energy
from keldysh_jax.solvers.hierarchy.shifts import shifts
from keldysh_jax.solvers.hierarchy.steady_state import TOLERANCE, stationary, steady_state

Lines = Complex[Array, "n n m"]

_NODES = 601  # around each step and level; neighbours are then less than a tenth apart in ln ν
_REACH = 1e4  # in the fastest rate; the share of the fit's noise that lies beyond is its inverse


@compiled("the generator's derivatives in the counting field")
def _expansion(system: System) -> tuple[Coefficients, Coefficients, Coefficients]:
    """The coefficients of A, A′ and A″."""

    def with_slope(s: Array) -> tuple[Coefficients, Coefficients]:
        return jax.jvp(lambda s: coefficients_of(system, np.False_, s), (s,), (1.0,))

    (value, slope), (_, curvature) = jax.jvp(with_slope, (0.0,), (1.0,))
    return value, slope, curvature


@compiled("the current's operator")
def _applied(A: Operator, coefficients: Coefficients, x: State) -> State:
    """The product with A′ or A″. A is linear in its coefficients, and its pin is a constant."""
    return eqx.tree_at(lambda A: (A.coefficients, A.weights), A, (coefficients, 0 * A.weights))(x)


def cumulants(
    model: Model, modes: Modes, depth: int, tolerance: ArrayLike = TOLERANCE
) -> tuple[Float[Array, ""], Float[Array, ""], Float[Array, ""]]:
    """The current and its noise S in the bath `modes`, and the larger residual of the solves."""
    value, slope, curvature = _expansion(system_of(model, modes))
    level = Truncation(model.orbitals, modes.count, depth, probes=True)
    A = operator(value, sector(level, NEUTRAL), is_neutral=True)
    rho, error = stationary(A, A.weights[0], tolerance)
    counted = _applied(A, slope, rho)
    current = counted[0]
    response, second_error = stationary(A, counted - current * rho, tolerance)
    variance = _applied(A, curvature, rho)[0] + 2 * _applied(A, slope, response)[0]
    return current.real, 2 * variance.real, jnp.maximum(error, second_error)


def _frequencies(model: Model, modes: Modes) -> Float[Array, " m"]:
    """Nodes that crowd at the Fermi steps and at the dot's levels, and reach beyond every mode."""
    steps = [(mu, step_width(model, T)) for _, mu, T in reservoirs(model)]
    peaks = jnp.linalg.eigvalsh(model.level())[:, None] + strength(model.U) * np.array(
        [-0.5, 0, 0.5]
    )
    peaks = jnp.append(peaks - model.field, peaks + model.field)
    centres = jnp.append(jnp.array([mu for mu, _ in steps]), peaks)
    widths = jnp.append(jnp.array([T for _, T in steps]), jnp.full_like(peaks, width(model)))
    reach = jnp.arcsinh(_REACH * (jnp.abs(modes.rates).max() + width(model)) / widths)
    nodes = centres + widths * jnp.sinh(np.linspace(-1, 1, _NODES)[:, None] * reach)
    return jax.lax.stop_gradient(jnp.sort(nodes.ravel()))


def _triangular(retarded: Lines, keldysh: Lines) -> Complex[Array, "m 2*n 2*n"]:
    """[[R, K], [0, A]] at each frequency."""
    R, K = jnp.moveaxis(retarded, -1, 0), jnp.moveaxis(keldysh, -1, 0)
    return jnp.block([[R, K], [0 * R, R.mT.conj()]])


@compiled("the noise of the fit's error")
def _noise_of_the_fit(model: Model, levels: Array, sigma: PoleSelfEnergy) -> Float[Array, ""]:
    """What one spin's noise at fixed Σ gains from the fitted Δᴷ in the place of 2iF ImΔᴿ.

    That noise is −2∫dν/2π tr[GΔ″ + GΔ′GΔ′]. Each lead is counted with the other's share of Δ.
    """
    modes, n = sigma.modes, model.orbitals
    nu, one = _frequencies(model, modes), jnp.eye(n)[..., None]
    (left, *_), (right, *_) = reservoirs(model)
    angles = jnp.array([right, -left])[:, None, None, None] / 2
    tau, retarded = np.kron(np.array([[0, 1], [1, 0]]), np.eye(n)), modes.retarded_by_lead(nu)
    isolated = _triangular(one * nu - levels[..., None] - sigma.retarded(nu), -sigma.keldysh(nu))

    def integrand(keldysh: Complex[Array, "lead 1 n m"]) -> Float[Array, " m"]:
        by_lead = jax.vmap(_triangular)(one * retarded, one * keldysh)
        first = angles * (tau @ by_lead - by_lead @ tau)
        second = angles * (tau @ first - first @ tau)
        G = jnp.linalg.inv(isolated - by_lead.sum(0))
        once = G @ first.sum(0)
        return -jnp.trace(G @ second.sum(0) + once @ once, axis1=1, axis2=2).real / np.pi

    F = jnp.stack(lead_distributions(model, nu))[:, None, None]
    excess = integrand(modes.keldysh_by_lead(nu)) - integrand(2j * F * retarded.imag)
    return jnp.trapezoid(excess, nu)


def noise(model: Model, modes: Modes, depth: int) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """S = 2∫dt ⟨δI(t) δI(0)⟩ with the model's own Fermi functions, and the residual of its solves.

    A fitted F falls to 0 beyond the fastest mode, as if the leads were hot there. That adds a noise
    of about Δ²/|M| at any T and V, which is taken out with the fit's other errors at fixed Σ.
    """
    _, with_fitted_leads, error = cumulants(model, modes, depth)
    state, z = steady_state(model, modes, depth), shifts(model, modes)
    excess = [
        _noise_of_the_fit(as_arrays(model), state.system.levels[spin], self_energy(state, z, spin))
        for spin in range(1 if state.is_spin_symmetric else 2)
    ]
    return with_fitted_leads - excess[0] - excess[-1], error
