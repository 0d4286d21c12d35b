"""The steady state of the hierarchy: Aρ = 0 with ⟨0|ρ⟩ = 1."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax._util.tracing import known
from keldysh_jax.models.model import Model
from keldysh_jax.solvers.hierarchy.liouville.dot import dot
from keldysh_jax.solvers.hierarchy.liouville.generator import System, system_of
from keldysh_jax.solvers.hierarchy.liouville.resolvent import (
    Operator,
    State,
    coefficients_of,
    operator,
    resolve,
)
from keldysh_jax.solvers.hierarchy.liouville.sectors import NEUTRAL, Sector, Truncation, sector
from keldysh_jax.solvers.hierarchy.modes import Modes

TOLERANCE = 1e-8
"""Of ρ's relative residual. Each further digit adds about a tenth to the cost of ρ."""


class SteadyState(eqx.Module):
    """ρ at one level of the hierarchy. Its values are NaN if the solve has failed."""

    system: System
    rho: Complex[Array, " state"]
    density: Complex[Array, "2 n n"]  # ⟨c†_b c_a⟩ of each spin
    double_occupancy: Float[Array, " n"]
    error: Float[Array, ""]  # the relative residual
    level: Truncation = eqx.field(static=True)
    is_spin_symmetric: bool = eqx.field(static=True)


def stationary(A: Operator, source: State, tolerance: ArrayLike) -> tuple[State, Float[Array, ""]]:
    """R(0) source, and its relative residual."""
    return resolve(A, np.zeros((), complex), source, jnp.asarray(tolerance, float))


@compiled("the occupations")
def _occupations(n: int, neutral: Sector, rho: State) -> tuple[Array, Array]:
    c = dot(n).left
    bilinears, number = c.mT[:, None] @ c[:, :, None], c.mT @ c
    density = neutral.traced(jnp.asarray(bilinears[..., 0, :]), rho)
    both = neutral.traced(jnp.asarray((number[0] @ number[1])[:, 0]), rho)
    return (density + density.mT.conj()) / 2, both.real


def steady_state(
    model: Model, modes: Modes, depth: int, tolerance: ArrayLike = TOLERANCE
) -> SteadyState:
    """ρ of the model's orbitals in the bath `modes`, with at most `depth` modes occupied."""
    system, level = system_of(model, modes), Truncation(model.orbitals, modes.count, depth)
    A = operator(coefficients_of(system, np.False_), sector(level, NEUTRAL), is_neutral=True)
    rho, error = stationary(A, A.weights[0], tolerance)  # (Δ|0⟩⟨0| − A) ρ = Δ|0⟩
    density, double_occupancy = _occupations(level.orbitals, A.sector, rho)
    spins = (*(x.shape[1] for x in (modes.retarded, modes.keldysh, modes.flat)), len(modes.shift))
    is_spin_symmetric = bool(known(model.field) == 0) and max(spins) == 1
    return SteadyState(system, rho, density, double_occupancy, error, level, is_spin_symmetric)
