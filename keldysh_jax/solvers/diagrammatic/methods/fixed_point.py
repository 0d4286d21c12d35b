"""Solving the parquet equations y = F(y) for y = (γ, Σ) (Sec. III B), and differentiating y.

Near the pole of a ladder, plain iteration from γ = 0 finds an unphysical solution or none. So the
search raises a *coupling*, the fraction of U that is switched on, in strides up to 1. At each
coupling it iterates with Anderson acceleration, and the solution is the guess for the next.

The search is a state machine with one step function, so the same logic runs in a Python loop,
with progress and checkpoints, and in `lax.while_loop` under jit, vmap and grad.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax._util.devices import local
from keldysh_jax._util.monitor import Monitor, Resumed
from keldysh_jax._util.tracing import Scalar, as_arrays
from keldysh_jax.errors import ConvergenceError, DivergenceError
from keldysh_jax.green.linear import largest
from keldysh_jax.green.propagator import dynamic_part, static_part
from keldysh_jax.models.model import signed_strength, strength
from keldysh_jax.solvers.diagrammatic.grid.peaks import BOUND_STATE
from keldysh_jax.solvers.diagrammatic.grid.rungs import PRESETS, RUNGS
from keldysh_jax.solvers.diagrammatic.methods.mixing import (
    History,
    difference,
    empty_history,
    mix,
    solve_linear,
)
from keldysh_jax.solvers.diagrammatic.methods.parquet import ParquetEquations
from keldysh_jax.solvers.diagrammatic.methods.perturbation import rough_hartree, static_state
from keldysh_jax.solvers.diagrammatic.methods.problem import Problem, State
from keldysh_jax.solvers.diagrammatic.vertex.packed import RESPONSES, response

RUNNING, CONVERGED, EXHAUSTED, STUCK = range(4)  # checkpoints hold these numbers

FIRST_COUPLING = 0.65  # of the coupling at which the RPA diverges
COLD_COUPLING = 0.1  # the factor on U in the first iteration from γ = 0; see `_evaluated`
COUPLING_STEP = 0.15  # the longest stride, in units of the coupling at which the RPA diverges
WAYPOINT_TOLERANCE = 2e-2  # at the weaker couplings on the way
# The iteration has stalled if PATIENCE iterations do not lower the residual by the factor PROGRESS.
PATIENCE = 25
PROGRESS = 0.7
# After a failure on the real axis, the search gives up if it would need more than MOST_STRIDES
# further strides, or if its stride is less than LEAST_STRIDE times the longest one.
MOST_STRIDES = 16
LEAST_STRIDE = 0.2


class Limits(NamedTuple):
    """When the search ends: at this residual, or after this many iterations."""

    tolerance: Scalar
    iterations: Scalar


class Search(NamedTuple):
    """The search's progress."""

    state: State  # the input of the next iteration
    anchor: State  # the solution at the coupling `reached`
    reached: Float[Array, ""]
    coupling: Float[Array, ""]  # of the next iteration
    stride: Float[Array, ""]  # from one coupling to the next
    damping: Float[Array, ""]
    residual: Float[Array, ""]  # |F(y) − y|/|F(y)| of the last iteration
    best: Float[Array, ""]  # the least residual since the history was last discarded
    record: Float[Array, ""]  # the residual when it last fell clearly, at this coupling
    idle: Int[Array, ""]  # iterations since then
    iteration: Int[Array, ""]
    status: Int[Array, ""]


class _Iterate(NamedTuple):
    """All that one step hands to the next."""

    search: Search
    history: History


class _Evaluation(NamedTuple):
    """One evaluation of the parquet equations."""

    image: State  # F(y)
    change: State  # F(y) − y
    residual: Float[Array, ""]
    cold: Bool[Array, ""]  # whether it began from γ = 0


class _Verdict(NamedTuple):
    """How the iteration at one coupling stands. It goes on until it has passed or failed."""

    passed: Bool[Array, ""]
    failed: Bool[Array, ""]
    futile: Bool[Array, ""]  # it stalled so near the solution that no better guess would help


def _longest_stride(problem: Problem) -> Float[Array, ""]:
    """The most by which the coupling grows at once."""
    return COUPLING_STEP * problem.rpa_limit


def _select(condition: Bool[Array, ""], a: State, b: State) -> State:
    """`a` if the condition holds, and else `b`."""
    return jax.tree.map(partial(jnp.where, condition), a, b)


def _rescaled(state: State, ratio: Array) -> State:
    """A guess at `ratio` times the coupling: linear in the Hartree term, else quadratic."""
    gamma = jax.tree.map(lambda x: ratio**2 * x, state.gamma)
    return State(gamma, ratio * static_part(state.sigma) + ratio**2 * dynamic_part(state.sigma))


def _is_stable(problem: Problem, state: State) -> Bool[Array, ""]:
    """Whether no static χ = K₁(ω = 0)/U² (Sec. II E) is far below 0, as beyond a ladder's pole."""
    at_zero = problem.space.setup.devices.share(tuple(block[:1] for block in state.gamma))
    static = jnp.concatenate(
        [response(problem.space.packing, at_zero, kind)[0, 0].real for kind in RESPONSES]
    )
    return static.min() >= -0.2 * strength(problem.model.U)


@compiled("the first guess")
def _begin(problem: Problem, initial: State | None) -> _Iterate:
    """A search from `initial` at the full coupling, or from Hartree at a safe one."""
    devices = problem.space.setup.devices
    coupling = jnp.minimum(1.0, FIRST_COUPLING * problem.rpa_limit)
    cold = static_state(problem, rough_hartree(problem, coupling * problem.model.U)).placed(devices)
    zero, one, count = jnp.zeros(()), jnp.ones(()), jnp.zeros((), int)
    search = Search(
        state=cold if initial is None else initial,
        anchor=cold,
        reached=zero,
        coupling=coupling if initial is None else one,
        stride=jnp.minimum(1.0, _longest_stride(problem)),
        damping=one,
        residual=jnp.inf * one,
        best=jnp.inf * one,
        record=jnp.inf * one,
        idle=count,
        iteration=count,
        status=RUNNING + count,
    )
    return _Iterate(search, empty_history(cold, devices))


def _evaluated(
    equations: ParquetEquations, problem: Problem, limits: Limits, search: Search
) -> _Evaluation:
    """F(y) at the search's coupling, and how far it is from y."""
    # From γ = 0 an iteration gives the RPA, which overshoots. So it is taken at a weak coupling
    # and scaled up, which gives nearly PT2.
    cold = largest(search.state.gamma) == 0
    weak = jnp.where(cold, COLD_COUPLING, 1.0)
    image = _rescaled(equations(problem, search.state, weak * search.coupling), 1 / weak)
    change = difference(image, search.state)
    # The floor is the rounding error of Γ − I, which matters only as U → 0.
    residual = change.relative_to(image, 1e-14 * strength(problem.model.U) / limits.tolerance)
    return _Evaluation(image, change, residual, cold)


def _accelerated(
    problem: Problem, search: Search, history: History, evaluation: _Evaluation
) -> _Iterate:
    """The search with its next y at the same coupling.

    Where acceleration leads away from the solution, it forgets the history and damps instead.
    """
    astray = (evaluation.residual > 4 * search.best) & (history.filled >= 4)
    has_fallen = evaluation.residual < PROGRESS * search.record
    damping = jnp.where(astray, 0.5, search.damping)
    history, mixed = mix(
        history.forgotten(astray),
        search.state,
        evaluation.change,
        damping,
        problem.space.setup.devices,
    )
    search = search._replace(
        state=mixed,
        damping=damping,
        residual=evaluation.residual,
        best=jnp.where(astray, evaluation.residual, jnp.minimum(search.best, evaluation.residual)),
        record=jnp.where(has_fallen, evaluation.residual, search.record),
        idle=jnp.where(has_fallen, 0, search.idle + 1),
        iteration=search.iteration + 1,
    )
    return _Iterate(search, history)


def _judged(problem: Problem, limits: Limits, search: Search, evaluation: _Evaluation) -> _Verdict:
    """Passed if it has converged to a stable solution; failed if unstable, stalled or diverged."""
    tolerance = jnp.where(search.coupling >= 1, limits.tolerance, WAYPOINT_TOLERANCE)
    settled = evaluation.residual < tolerance
    passed = settled & _is_stable(problem, evaluation.image)
    blown_up = ~(largest(evaluation.image) < 1e4 * strength(problem.model.U))  # true for NaN too
    stalled = ~passed & (search.idle > PATIENCE)
    is_near = (search.coupling >= 1) & (search.record < WAYPOINT_TOLERANCE / 4)
    return _Verdict(passed, ~passed & (settled | stalled | blown_up), stalled & is_near)


def _continued(problem: Problem, search: Search, image: State, verdict: _Verdict) -> Search:
    """Choose the next coupling: a stride further after a pass, or half as far after a failure.

    The guess there is the last solution that passed, rescaled.
    """
    passed, failed, _ = verdict
    decided, devices = passed | failed, problem.space.setup.devices
    anchor = _select(passed, image, search.anchor)
    reached = jnp.where(passed, search.coupling, search.reached)
    stride = jnp.where(failed, (search.coupling - reached) / 2, search.stride)
    ahead = jnp.where(reached + 1.2 * stride > 1, 1.0, reached + stride)
    coupling = jnp.where(decided, ahead, search.coupling)
    guess = _rescaled(anchor, jnp.where(reached > 0, coupling / reached, 1.0))
    return search._replace(
        state=_select(decided, guess, search.state).placed(devices),
        anchor=anchor.placed(devices),
        reached=reached,
        coupling=coupling,
        stride=jnp.where(passed, jnp.minimum(stride, _longest_stride(problem)), stride),
        damping=jnp.where(failed, 0.5, jnp.where(passed, 1.0, search.damping)),
        best=jnp.where(decided, jnp.inf, search.best),
        record=jnp.where(decided, jnp.inf, search.record),
        idle=jnp.where(decided, 0, search.idle),
    )


def _status(problem: Problem, limits: Limits, search: Search, verdict: _Verdict) -> Int[Array, ""]:
    """Converged once the full coupling is passed, and stuck once the stride is next to nothing.

    On the real axis the iteration only gets harder as the coupling grows. So there the search is
    stuck as soon as failures leave it with a short stride, or with many strides to go. With a bound
    state it is stuck after the first failure, since a weaker coupling damps that state even less.
    """
    hopeless = search.stride < 0.01 * jnp.maximum(search.reached, 0.1)
    if not problem.space.mesh.imaginary:
        hopeless |= 1 - search.reached > MOST_STRIDES * search.stride
        hopeless |= search.stride < LEAST_STRIDE * jnp.minimum(_longest_stride(problem), 1)
        hopeless |= problem.space.has_bound_state
    stuck = (verdict.failed & hopeless) | verdict.futile
    status = jnp.where(search.iteration >= limits.iterations, EXHAUSTED, RUNNING)
    status = jnp.where(stuck, STUCK, status)
    return jnp.where(verdict.passed & (search.reached >= 1), CONVERGED, status).astype(int)


def _advance(
    equations: ParquetEquations, problem: Problem, limits: Limits, search: Search, history: History
) -> _Iterate:
    """One step of the search."""
    evaluation = _evaluated(equations, problem, limits, search)
    search, history = _accelerated(problem, search, history, evaluation)
    verdict = _judged(problem, limits, search, evaluation)
    search = _continued(problem, search, evaluation.image, verdict)
    return _Iterate(
        search._replace(status=_status(problem, limits, search, verdict)),
        history.forgotten(verdict.passed | verdict.failed | evaluation.cold),
    )


def _iterations(
    equations: ParquetEquations, problem: Problem, limits: Limits, most: Scalar, start: _Iterate
) -> _Iterate:
    """Step until the search has ended, or has taken `most` more steps."""
    last = start.search.iteration + most
    return jax.lax.while_loop(
        lambda iterate: (iterate.search.status == RUNNING) & (iterate.search.iteration < last),
        lambda iterate: _advance(equations, problem, limits, *iterate),
        start,
    )


def _is_fine(problem: Problem) -> bool:
    """Whether it has at least the ν nodes of `standard`."""
    rung, mesh = RUNGS[PRESETS["standard"].rung], problem.space.mesh
    return mesh.n_nu >= (rung.matsubara if mesh.imaginary else rung.keldysh).sizes.nu


def _optimised_unless_a_start(what: str, function: Callable, donates: bool = False) -> Callable:
    """Compile a function of (equations, problem, …).

    The start of a flow takes only a few iterations, so on a coarse grid its code is compiled for a
    quick compilation, not for a quick run.
    """
    many, few = (compiled(what, runs_once=x, donates=donates)(function) for x in (False, True))

    def call(equations: ParquetEquations, problem: Problem, *others: Any) -> Any:
        is_brief = problem.regulator is not None and not _is_fine(problem)
        return (few if is_brief else many)(equations, problem, *others)

    return call


_steps = _optimised_unless_a_start("an iteration", _iterations, donates=True)


def _taken_up(resumed: Resumed, blank: _Iterate, limits: Limits) -> _Iterate:
    """An earlier run's search. It goes on if the mesh has changed or the limit has been raised."""
    search, status = resumed.progress, int(resumed.progress.status)
    if resumed.interpolated and status == STUCK:
        return blank
    if resumed.interpolated:  # the old mesh's residuals say nothing about the new one
        search = search._replace(
            best=blank.search.best, record=blank.search.record, idle=blank.search.idle
        )
    is_below_limit = int(search.iteration) < float(limits.iterations)
    if (status == CONVERGED and resumed.interpolated) or (status == EXHAUSTED and is_below_limit):
        search = search._replace(status=blank.search.status)
    return _Iterate(search, resumed.scratch)


def search_stepwise(
    equations: ParquetEquations,
    problem: Problem,
    initial: State | None,
    limits: Limits,
    monitor: Monitor,
    stage: str,
) -> Search:
    """Run the search from Python, so that the monitor can watch it."""
    search, history = _begin(problem, initial)
    if resumed := monitor.restore(stage, problem, search, history):
        search, history = _taken_up(resumed, _Iterate(search, history), limits)
        del resumed  # or its arrays would stay in memory throughout
    while int(search.status) == RUNNING:
        coupling = float(search.coupling)
        start = _Iterate(search, history)
        search, history = _steps(equations, problem, limits, as_arrays(monitor.stride), start)
        monitor.report(
            stage,
            iteration=int(search.iteration),
            coupling=coupling,
            residual=float(search.residual),
        )
        may_go_on = int(search.status) in (RUNNING, EXHAUSTED)
        monitor.keep(stage, problem, search, history if may_go_on else None)
    return search


def tangent(
    equations: ParquetEquations, problem: Problem, state: State, push: State, tolerance: Scalar
) -> State:
    """δy = (1 − ∂F/∂y)⁻¹ δF: how the fixed point y = F(y) moves when F changes by `push`."""
    _, slope = jax.linearize(lambda y: equations(problem, y), state)

    def solve(operator: Callable[[State], State], b: State) -> State:
        """Serves the system and, for reverse mode, its transpose."""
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
    """The implicit function theorem: δF is the change of F(y) with the problem, at fixed y."""
    problem, _, tolerance = primals
    d_problem, *_ = tangents
    state = _implicit(*primals, equations=equations)  # this makes second derivatives right
    _, push = eqx.filter_jvp(lambda p: equations(p, state), (problem,), (d_problem,))
    push = jax.tree.map(lambda y, dy: jnp.zeros_like(y) if dy is None else dy, state, push)
    return state, tangent(equations, problem, state, push, tolerance)


@partial(_optimised_unless_a_start, "the derivative")
def _attached(
    equations: ParquetEquations, problem: Problem, state: State, tolerance: Scalar
) -> State:
    return _implicit(problem, state, tolerance, equations=equations)


def search_traced(
    equations: ParquetEquations, problem: Problem, initial: State | None, limits: Limits
) -> Search:
    """The same search for jit, vmap and grad. Memory does not grow with the iteration count."""
    frozen, initial = jax.lax.stop_gradient((problem, initial))
    search = _steps(equations, frozen, limits, as_arrays(jnp.inf), _begin(frozen, initial)).search
    return search._replace(state=_attached(equations, problem, search.state, limits.tolerance / 4))


def failure(search: Search, problem: Problem) -> ConvergenceError:
    """Why a search failed, and what to change."""
    residual, share = float(search.residual), float(search.reached)
    if int(search.status) == STUCK and local(problem.space.has_bound_state):
        return ConvergenceError(f"parquet diverged (residual {residual:.2g}). {BOUND_STATE}")
    if int(search.status) == EXHAUSTED:
        return ConvergenceError(
            f"parquet did not converge in {int(search.iteration)} iterations "
            f"(residual {residual:.2g}): raise max_iterations, or use a finer grid"
        )
    U = share * float(signed_strength(local(problem.model).U))
    reached = f"it reached U = {U:.4g}" if U else "no weaker coupling converged either"
    if is_near := residual < WAYPOINT_TOLERANCE:
        reached = "more iterations do not lower it"
    other_axis = "" if problem.space.mesh.imaginary else "formalism matsubara in equilibrium, "
    message = f"parquet diverged or stalled (residual {residual:.2g}; {reached}): use "
    beyond = f"{other_axis}a weaker coupling, or else kj.heom, which is exact"
    if is_near and _is_fine(problem):  # a finer grid would stall as well
        return ConvergenceError(f"{message}a larger tolerance, {beyond}")
    if 0 < share < 0.5 and not is_near:  # no grid would double the U that converges
        return ConvergenceError(message + beyond)
    return DivergenceError(f"{message}a finer grid, a larger tolerance, {beyond}")
