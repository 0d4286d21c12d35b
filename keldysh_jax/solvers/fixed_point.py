"""Solving the parquet equations, and differentiating their solution.

The search is a state machine with one step function, so the same logic runs in a Python loop,
with progress and checkpoints, and in `lax.while_loop` under jit, vmap and grad.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from keldysh_jax.diagrams.linear import largest
from keldysh_jax.diagrams.vertex import RESPONSES, response
from keldysh_jax.models.anderson import width
from keldysh_jax.models.parameters import Scalar
from keldysh_jax.solvers.mixing import History, difference, empty_history, mix, solve_linear
from keldysh_jax.solvers.monitor import Monitor
from keldysh_jax.solvers.parquet import ParquetEquations
from keldysh_jax.solvers.perturbation import rough_hartree, static_state
from keldysh_jax.solvers.problem import Problem, State

RUNNING, CONVERGED, EXHAUSTED, STUCK = range(4)

FIRST_COUPLING = 0.65  # of the coupling at which the RPA diverges
COLD_COUPLING = 0.1
COUPLING_STEP = 0.15
WAYPOINT_TOLERANCE = 2e-2  # at the weaker couplings on the way
PATIENCE = 30  # sweeps without a new best residual


class Limits(NamedTuple):
    tolerance: Scalar
    iterations: Scalar


class Search(NamedTuple):
    """The search's progress. `anchor` solves the equations at the weaker coupling `reached`."""

    state: State
    anchor: State
    reached: Float[Array, ""]
    coupling: Float[Array, ""]
    stride: Float[Array, ""]
    damping: Float[Array, ""]
    residual: Float[Array, ""]
    best: Float[Array, ""]
    idle: Int[Array, ""]
    iteration: Int[Array, ""]
    status: Int[Array, ""]


def _rpa_limit(problem: Problem) -> Array:
    """Roughly the fraction of U at which a ladder with bare lines diverges."""
    model, U = problem.model, problem.model.U
    if problem.regulator is not None:
        U = problem.regulator.layer_model(model, problem.lam).U
        model = problem.regulator.grid_model(model, problem.lam)
    inverse_bubble = jnp.where(model.delta > 0, jnp.pi * width(model) + 2 * model.T, 4 * model.T)
    return inverse_bubble / (jnp.abs(U) + 1e-300)


def _select(condition: Bool[Array, ""], a: State, b: State) -> State:
    return jax.tree.map(partial(jnp.where, condition), a, b)


def _rescaled(state: State, ratio: Array) -> State:
    """A guess at `ratio` times the coupling: linear in the Hartree term, else quadratic."""
    static = state.sigma[:, :1]
    gamma = jax.tree.map(lambda x: ratio**2 * x, state.gamma)
    return State(gamma, ratio * static + ratio**2 * (state.sigma - static))


def _is_stable(problem: Problem, state: State) -> Bool[Array, ""]:
    """Beyond the pole of a ladder there are solutions with a negative static susceptibility."""
    first = problem.space.setup.devices.share(tuple(x[:1] for x in state.gamma))
    static = jnp.stack(
        [response(problem.space.packing, first, kind)[0, 0].real for kind in RESPONSES]
    )
    return static.min() >= -0.2 * jnp.abs(problem.model.U)


@eqx.filter_jit
def _begin(problem: Problem, initial: State | None) -> tuple[Search, History]:
    limit, devices = _rpa_limit(problem), problem.space.setup.devices
    coupling = jnp.minimum(1.0, FIRST_COUPLING * limit)
    cold = static_state(problem, rough_hartree(problem, coupling * problem.model.U)).placed(devices)
    zero, one, count = jnp.zeros(()), jnp.ones(()), jnp.zeros((), int)
    search = Search(
        state=cold if initial is None else initial,
        anchor=cold,
        reached=zero,
        coupling=coupling if initial is None else one,
        stride=jnp.minimum(1.0, COUPLING_STEP * limit),
        damping=one,
        residual=jnp.inf * one,
        best=jnp.inf * one,
        idle=count,
        iteration=count,
        status=RUNNING + count,
    )
    return search, empty_history(cold, devices)


def _advance(
    equations: ParquetEquations, problem: Problem, limits: Limits, s: Search, history: History
) -> tuple[Search, History]:
    devices = problem.space.setup.devices
    # From γ = 0 a sweep is the RPA, which overshoots. At a weak coupling, scaled up, it is PT2.
    cold = largest(s.state.gamma) == 0
    weak = jnp.where(cold, COLD_COUPLING, 1.0)
    image = _rescaled(equations(problem, s.state, weak * s.coupling), 1 / weak)
    change = difference(image, s.state)
    # The floor is the rounding error of Γ − I, which matters only as U → 0.
    residual = change.relative_to(image, 1e-14 * jnp.abs(problem.model.U) / limits.tolerance)

    # Where acceleration leads away from the solution, forget the history and damp instead.
    astray = (residual > 4 * s.best) & (history.filled >= 4)
    damping = jnp.where(astray, 0.5, s.damping)
    history, mixed = mix(history.forgotten(astray), s.state, change, damping, devices)

    final = s.coupling >= 1
    settled = residual < jnp.where(final, limits.tolerance, WAYPOINT_TOLERANCE)
    idle = jnp.where(residual < s.best, 0, s.idle + 1)
    passed = settled & _is_stable(problem, image)
    failed = ~passed & (
        settled | (idle > PATIENCE) | ~(largest(image) < 1e4 * jnp.abs(problem.model.U))
    )

    # After either, go on from the anchor: a stride further, or half as far as what failed.
    anchor = _select(passed, image, s.anchor)
    reached = jnp.where(passed, s.coupling, s.reached)
    stride = jnp.where(failed, (s.coupling - reached) / 2, s.stride)
    restart = passed | failed
    ahead = jnp.where(reached + 1.2 * stride > 1, 1.0, reached + stride)
    coupling = jnp.where(restart, ahead, s.coupling)
    guess = _rescaled(anchor, jnp.where(reached > 0, coupling / reached, 1.0))

    status = jnp.where(s.iteration + 1 >= limits.iterations, EXHAUSTED, RUNNING)
    status = jnp.where(failed & (stride < 0.01 * jnp.maximum(reached, 0.1)), STUCK, status)
    search = Search(
        state=_select(restart, guess, mixed).placed(devices),
        anchor=anchor.placed(devices),
        reached=reached,
        coupling=coupling,
        stride=jnp.where(passed, jnp.minimum(stride, COUPLING_STEP * _rpa_limit(problem)), stride),
        damping=jnp.where(failed, 0.5, jnp.where(passed, 1.0, damping)),
        residual=residual,
        best=jnp.where(
            restart, jnp.inf, jnp.where(astray, residual, jnp.minimum(s.best, residual))
        ),
        idle=jnp.where(restart, 0, idle),
        iteration=s.iteration + 1,
        status=jnp.where(passed & final, CONVERGED, status).astype(int),
    )
    return search, history.forgotten(restart | cold)


_step = jax.jit(_advance, static_argnums=0, donate_argnums=4)


def search_stepwise(
    equations: ParquetEquations,
    problem: Problem,
    initial: State | None,
    limits: Limits,
    monitor: Monitor,
    stage: str,
) -> Search:
    """Run the search from Python, so that the monitor sees every sweep."""
    search, history = _begin(problem, initial)
    search = monitor.restore(stage, search)
    history = monitor.restore(monitor.scratch_name(stage), history)
    while int(search.status) == RUNNING:
        coupling = float(search.coupling)
        search, history = _step(equations, problem, limits, search, history)
        monitor.report(
            stage,
            iteration=int(search.iteration),
            coupling=coupling,
            residual=float(search.residual),
        )
        monitor.keep(stage, search, history if int(search.status) == RUNNING else None)
    return search


def tangent(
    equations: ParquetEquations, problem: Problem, state: State, push: State, tolerance: Scalar
) -> State:
    """The change of the fixed point y = F(y) when F changes by `push`: (1 − ∂F/∂y)⁻¹ push."""
    _, slope = jax.linearize(lambda y: equations(problem, y), state)

    def solve(operator: Callable[[State], State], b: State) -> State:
        return solve_linear(operator, b, tolerance, problem.space.setup.devices)

    return jax.lax.custom_linear_solve(lambda v: difference(v, slope(v)), push, solve, solve)


@eqx.filter_custom_jvp
def _implicit(
    problem: Problem, state: State, tolerance: Scalar, *, equations: ParquetEquations
) -> State:
    """The converged state, as a function of the problem that it solves."""
    return state


@_implicit.def_jvp
def _implicit_jvp(
    primals: tuple, tangents: tuple, *, equations: ParquetEquations
) -> tuple[State, State]:
    problem, _, tolerance = primals
    state = _implicit(*primals, equations=equations)  # this makes second derivatives right
    _, push = eqx.filter_jvp(lambda p: equations(p, state), (problem,), (tangents[0],))
    push = jax.tree.map(lambda y, dy: jnp.zeros_like(y) if dy is None else dy, state, push)
    return state, tangent(equations, problem, state, push, tolerance)


@eqx.filter_jit
def _finish(
    equations: ParquetEquations, problem: Problem, limits: Limits, start: tuple[Search, History]
) -> Search:
    return jax.lax.while_loop(
        lambda carry: carry[0].status == RUNNING,
        lambda carry: _advance(equations, problem, limits, *carry),
        start,
    )[0]


def search_traced(
    equations: ParquetEquations, problem: Problem, initial: State | None, limits: Limits
) -> Search:
    """The same search for jit, vmap and grad. Memory does not grow with the iteration count."""
    frozen, initial = jax.lax.stop_gradient((problem, initial))
    search = _finish(equations, frozen, limits, _begin(frozen, initial))
    attach = eqx.filter_jit(_implicit)
    return search._replace(
        state=attach(problem, search.state, limits.tolerance / 4, equations=equations)
    )


def explain(search: Search, problem: Problem) -> str:
    """Why a search failed, and what to change."""
    residual, U = float(search.residual), float(search.reached * problem.model.U)
    reached = f"it reached U = {U:.4g}" if U else "no weaker coupling converged either"
    if int(search.status) == EXHAUSTED:
        return (
            f"parquet did not converge in {int(search.iteration)} iterations "
            f"(residual {residual:.2g}): raise max_iterations, or use a finer grid"
        )
    return (
        f"parquet diverged or stalled (residual {residual:.2g}; {reached}): "
        "use a finer grid, a smaller U, a higher T or a larger tolerance"
    )
