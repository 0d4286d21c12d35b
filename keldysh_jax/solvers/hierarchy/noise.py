"""The zero-frequency noise of the current, from the hierarchy with a counting field s.

The eigenvalue of A(s) that vanishes at s = 0 generates the cumulants of the charge that has passed.
With a prime for ∂/∂s at s = 0, perturbation theory gives the first two:

    I = ⟨0|A′|ρ⟩,    S/2 = ⟨0|A″|ρ⟩ + 2⟨0|A′ R(0) (A′ − I)|ρ⟩.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax.models.model import Model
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
from keldysh_jax.solvers.hierarchy.steady_state import TOLERANCE, stationary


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
    """The current from left to right, its noise S, and the larger residual of the two solves."""
    value, slope, curvature = _expansion(system_of(model, modes))
    level = Truncation(model.orbitals, modes.count, depth, probes=True)
    A = operator(value, sector(level, NEUTRAL), is_neutral=True)
    rho, error = stationary(A, A.weights[0], tolerance)
    counted = _applied(A, slope, rho)
    current = counted[0]
    response, second_error = stationary(A, counted - current * rho, tolerance)
    variance = _applied(A, curvature, rho)[0] + 2 * _applied(A, slope, response)[0]
    return current.real, 2 * variance.real, jnp.maximum(error, second_error)


def noise(model: Model, modes: Modes, depth: int) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """S = 2∫dt ⟨δI(t) δI(0)⟩, and the residual of its solves. Its hierarchy has probes."""
    return cumulants(model, modes, depth)[1:]
