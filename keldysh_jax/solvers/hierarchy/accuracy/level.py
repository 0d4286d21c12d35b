"""One solve, with a given number of modes and a given depth."""

from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float, Inexact

from keldysh_jax._util.compiled_code import make_room
from keldysh_jax._util.devices import on_device
from keldysh_jax._util.tracing import as_arrays, plain
from keldysh_jax.green.axis import SigmaAxis
from keldysh_jax.green.self_energy import SelfEnergy
from keldysh_jax.models.model import Model, strength, width
from keldysh_jax.solvers.hierarchy.accuracy.plan import Level
from keldysh_jax.solvers.hierarchy.accuracy.tabulation import axis_for, tabulated
from keldysh_jax.solvers.hierarchy.bath.fit import fit_bath
from keldysh_jax.solvers.hierarchy.responses import SOLVER_SHARE, Responses, steady_state_for
from keldysh_jax.solvers.hierarchy.self_energy import self_energy
from keldysh_jax.solvers.hierarchy.shifts import shifts
from keldysh_jax.solvers.hierarchy.susceptibility import static_susceptibilities

_STATIC_SHARE = 1e-3  # of the aim, for the residuals of the static χ


class Outcome(NamedTuple):
    """What one level gives."""

    sigma: SelfEnergy
    responses: Responses
    density: Inexact[Array, "2 n n"]  # from the steady state, and not from G
    misfit: Float[Any, ""]
    unconverged: Float[Any, ""]  # the relative error of the linear solves and the projection
    interpolation: Float[Any, ""]  # the absolute error of Σ between its nodes


def solve_level(
    model: Model,
    level: Level,
    aim: float,
    *,
    as_many_as: int = 0,
    axis: SigmaAxis | None = None,
    with_chi: bool = True,
) -> Outcome:
    """Fit the bath, find the steady state, and project for Σ.

    Args:
        as_many_as: the number of modes whose compiled code is to be used, if that is larger.
        axis: where to tabulate Σ, if not on nodes that follow its poles.
        with_chi: whether to solve for the static χ too, which only one orbital has at once.
    """
    make_room()
    modes, misfit = fit_bath(model, level.modes)
    state = steady_state_for(model, modes, level.depth, aim, as_many_as)
    # Σ's error is relative to its peak, which at strong coupling is far higher than 1/max|G|.
    gain = 1 + plain(jax.lax.stop_gradient(strength(model.U) / width(model))) / 4
    z = shifts(model, state.system.modes)
    spins = tuple(
        self_energy(state, z, spin, SOLVER_SHARE * aim / gain)
        for spin in range(1 if state.is_spin_symmetric else 2)
    )
    axis = axis or axis_for(as_arrays(model), tuple(x.projected for x in spins))
    sigma, interpolation = tabulated(spins, axis)
    static = None
    if with_chi and model.orbitals == 1:
        values = static_susceptibilities(state, _STATIC_SHARE * aim)
        static = dict(zip(("magnetic", "density"), values, strict=True))
    both = state.double_occupancy
    empty = on_device(1 + plain(both) - plain(state.density).diagonal(0, 1, 2).real.sum(0))
    responses = Responses(modes, both, empty, static, {}, level.depth, aim, model.orbitals == 1)
    unconverged = plain(state.error) + gain * sum(plain(x.error) for x in spins) / len(spins)
    return Outcome(sigma, responses, state.density, misfit, unconverged, interpolation)
