"""The steady state of the hierarchy: Aρ = 0 with ⟨0|ρ⟩ = 1."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax._util.tracing import known
from keldysh_jax.models.model import Model
from keldysh_jax.solvers.hierarchy.liouville.dot import dot
from keldysh_jax.solvers.hierarchy.liouville.generator import System, generator, system_of
from keldysh_jax.solvers.hierarchy.liouville.resolvent import Operator, State, operator, resolve
from keldysh_jax.solvers.hierarchy.liouville.sectors import NEUTRAL, Level, Sector, sector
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
    level: Level = eqx.field(static=True)
    is_spin_symmetric: bool = eqx.field(static=True)


def null_vector(A: Operator, tolerance: Array) -> tuple[State, Float[Array, ""]]:
    """ρ from (Δ|0⟩⟨0| − A) ρ = Δ|0⟩, and its relative residual."""
    source = jnp.zeros(A.sector.size, complex).at[0].set(A.unit)
    return resolve(A.without_zero_mode(), jnp.array(0j), source, tolerance)


@compiled("the hierarchy's steady state", runs_once=False)
def _steady_state(system: System, neutral: Sector, tolerance: Array) -> tuple[Array, ...]:
    rho, error = null_vector(operator(generator(system), neutral, system.unit), tolerance)
    c, reduced = dot(len(system.U)).left, neutral.reduced(rho)
    bilinears = c.mT[:, None] @ c[:, :, None]
    number = c.mT @ c
    density, both = bilinears[..., 0, :] @ reduced, (number[0] @ number[1])[:, 0] @ reduced
    return rho, (density + density.mT.conj()) / 2, both.real, error


def steady_state(
    model: Model, modes: Modes, depth: int, tolerance: ArrayLike = TOLERANCE
) -> SteadyState:
    """ρ of the model's orbitals in the bath `modes`, with at most `depth` modes occupied."""
    system, level = system_of(model, modes), Level(model.orbitals, modes.count, depth)
    found = _steady_state(system, sector(level, NEUTRAL), jnp.asarray(tolerance, float))
    spins = (*(x.shape[1] for x in (modes.retarded, modes.keldysh, modes.flat)), len(modes.shift))
    rho, density, double_occupancy, error = found
    is_spin_symmetric = known(model.field) == 0 and max(spins) == 1
    return SteadyState(system, rho, density, double_occupancy, error, level, is_spin_symmetric)
