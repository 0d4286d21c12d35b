"""One segment of a flow: adaptive Cash–Karp steps on a fixed mesh (Sec. III C 1).

The variable is s ∈ [0, 1], linear in ln Λ. The last step ends on s = 1 exactly.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax._util.devices import local
from keldysh_jax._util.monitor import Monitor, Resumed
from keldysh_jax._util.tracing import Scalar, replaced
from keldysh_jax.models.model import strength, width
from keldysh_jax.numerics.cash_karp import CashKarp
from keldysh_jax.solvers.diagrammatic.flow.multiloop import FlowEquations, Leftovers, Tolerances
from keldysh_jax.solvers.diagrammatic.grid.peaks import BOUND_STATE
from keldysh_jax.solvers.diagrammatic.methods.problem import Problem, State

RUNNING, ARRIVED, EXHAUSTED, DIVERGED = range(4)  # checkpoints hold these numbers

RECORDED_STEPS = 24
"""The most accepted steps of a segment that can be differentiated. It bounds the memory."""

_ORDER = 5  # of the error of a step
# Steps may be this much longer than the controller proposes, if a segment then needs one fewer.
# That is within the controller's safety margin.
_STRETCH = 1.08

# The error is reduced to one relative number before the controller sees it.
_CONTROLLER = diffrax.PIDController(rtol=0.0, atol=1.0, factormax=4.0)


class Path(NamedTuple):
    """Λ(s), geometric in Λ + offset. The offset lets a path end at Λ = 0."""

    first: Scalar
    last: Scalar
    offset: Scalar

    @property
    def length(self) -> Float[Array, ""]:
        """The change of ln(Λ + offset) from end to end."""
        return jnp.log((self.last + self.offset) / (self.first + self.offset))

    def __call__(self, s: Float[Array, "*n"] | float) -> Float[Array, "*n"]:
        """Λ(s), written so that Λ(1) is `last` to the last digit."""
        return self.last + (self.last + self.offset) * jnp.expm1((s - 1) * self.length)


class Segment(NamedTuple):
    """A part of a flow, on the mesh of its `problem`."""

    problem: Problem
    path: Path
    tolerances: Tolerances
    max_steps: Scalar  # of the whole flow


class Progress(NamedTuple):
    """How far a segment has come."""

    state: State  # at s
    leftovers: Leftovers  # integrated over the flow
    s: Float[Array, ""]
    trial: Float[Array, ""]  # where the next step is to end
    controller: Any
    error: Float[Array, ""]  # of the last step, relative to the state
    times: Float[Array, " recorded"]  # where the accepted steps ended
    accepted: Int[Array, ""]
    steps: Int[Array, ""]  # of the whole flow, with the rejected ones
    status: Int[Array, ""]


class _Point(NamedTuple):
    """What the Runge–Kutta method integrates."""

    state: State
    leftovers: Leftovers


class _Decision(NamedTuple):
    """The controller's answer to a step: whether it stands, and the span of the next."""

    accepted: Bool[Array, ""]
    s: Float[Array, ""]
    trial: Float[Array, ""]
    controller: Any


def _cash_karp(
    equations: FlowEquations,
    segment: Segment,
    start: _Point,
    s0: Array,
    s1: Array,
) -> tuple[_Point, State]:
    """The point at s1 from that at s0, and its state's error."""

    def rate(s: Array, point: _Point, segment: Segment) -> _Point:
        """d/ds = (dΛ/ds) d/dΛ."""
        lam, speed = jax.jvp(lambda s: segment.path(s), (s,), (jnp.ones(()),))
        problem = replaced(segment.problem, lam=lam)
        d_state, leftovers = equations(problem, point.state, segment.tolerances)
        d_state = jax.tree.map(lambda x: speed * x, d_state).placed(problem.space.setup.devices)
        return _Point(d_state, jnp.abs(jax.lax.stop_gradient(speed)) * leftovers + 0j)

    # diffrax wants one dtype throughout, so the leftovers travel as complex numbers.
    start = start._replace(leftovers=start.leftovers + 0j)
    field: Any = jax.checkpoint(rate) if equations.reversible else rate
    term: Any = diffrax.ODETerm(field)
    method = CashKarp(scan_kind="bounded" if equations.reversible else "lax")
    end, error, *_ = method.step(term, s0, s1, start, segment, None, False)
    return _Point(end.state, end.leftovers.real), error.state


def _evenly(s: Float[Array, ""], trial: Float[Array, ""]) -> Float[Array, ""]:
    """Where the next step ends, if equal steps of about this size are to reach s = 1."""
    steps = jnp.ceil((1 - s) / (_STRETCH * (trial - s)))
    return jnp.where(steps > 1, s + (1 - s) / steps, 1.0)


@compiled("the first step size")
def begin(segment: Segment, state: State, leftovers: Leftovers, steps: Array) -> Progress:
    """The progress at s = 0, with a first step that suits the tolerance.

    A step h in ln Λ errs by roughly 0.03 u h⁵, where u is the coupling at the segment's end.
    """
    length = jnp.abs(segment.path.length)
    coupling = jnp.clip(1 / segment.problem.rpa_limit, 0.01, 1)
    h = 0.9 * (segment.tolerances.step / (0.03 * coupling)) ** (1 / _ORDER)
    trial = jnp.minimum(1.0, h / (length + 1e-300))
    term, zero = diffrax.ODETerm(lambda s, y, args: y), jnp.zeros(())
    _, controller = _CONTROLLER.init(term, zero, 1.0, zero, trial, None, CashKarp().func, _ORDER)
    return Progress(
        state=state,
        leftovers=leftovers,
        s=zero,
        trial=_evenly(zero, trial),
        controller=jax.tree.map(lambda x: x + zero, controller),
        error=zero,
        times=jnp.ones(RECORDED_STEPS),
        accepted=jnp.zeros((), int),
        steps=steps,
        status=jnp.where(length > 1e-12, RUNNING, ARRIVED).astype(int),
    )


def _relative_error(segment: Segment, error: State, state: State) -> Float[Array, ""]:
    """|error|/|state|, or a huge number if the step has blown up."""
    model = segment.problem.model
    # Early in a flow the state is tiny, so errors are relative to the size that it will reach.
    U = strength(model.U)
    floor = 0.1 * U**2 / (jnp.pi * width(model) + U)
    relative = error.relative_to(state, floor)
    return jnp.where(jnp.isfinite(relative), relative, 1e10)


def _decided(segment: Segment, progress: Progress, error: Float[Array, ""]) -> _Decision:
    """Accept a step whose error is within the tolerance, and size the next by that error."""
    zero, excess = jnp.zeros(()), error / segment.tolerances.step
    accepted, s, trial, _, controller, _ = _CONTROLLER.adapt_step_size(
        progress.s, progress.trial, zero, zero, None, excess, _ORDER, progress.controller
    )
    return _Decision(jnp.asarray(accepted), jnp.asarray(s), jnp.asarray(trial), controller)


def _status(segment: Segment, progress: Progress, decision: _Decision) -> Int[Array, ""]:
    """Arrived at s = 1; or diverged, if the next step would hardly change Λ.

    Near the end, short steps do not count as a divergence, since d/dΛ may be singular at Λ = 0.
    """
    arrived = decision.accepted & (progress.trial >= 1)
    step, left = (jnp.abs(segment.path.length) * (x - decision.s) for x in (decision.trial, 1))
    stalled = step < jnp.clip(left / 100, 1e-10, 2e-4)
    status = jnp.where(progress.steps + 1 >= segment.max_steps, EXHAUSTED, RUNNING)
    status = jnp.where(stalled, DIVERGED, status)
    return jnp.where(arrived, ARRIVED, status).astype(int)


def _advance(equations: FlowEquations, segment: Segment, progress: Progress) -> Progress:
    """Try one step, from `progress.s` to `progress.trial`."""
    start = _Point(progress.state, progress.leftovers)
    end, state_error = _cash_karp(equations, segment, start, progress.s, progress.trial)
    error = _relative_error(*jax.lax.stop_gradient((segment, state_error, end.state)))
    decision = _decided(segment, progress, error)
    kept = jax.tree.map(lambda new, old: jnp.where(decision.accepted, new, old), end, start)
    time = jnp.where(decision.accepted, progress.trial, 1.0)
    return Progress(
        state=kept.state.placed(segment.problem.space.setup.devices),
        leftovers=kept.leftovers,
        s=decision.s,
        trial=_evenly(decision.s, decision.trial),
        controller=decision.controller,
        error=error,
        times=progress.times.at[progress.accepted].set(time, mode="drop"),
        accepted=progress.accepted + decision.accepted,
        steps=progress.steps + 1,
        status=_status(segment, progress, decision),
    )


step: Any = compiled("a step of the flow", runs_once=False)(_advance)


def _taken_up(resumed: Resumed, blank: Progress, segment: Segment) -> Progress:
    """An earlier run's progress. It goes on if the limit has been raised."""
    progress, status = resumed.progress, int(resumed.progress.status)
    if resumed.interpolated and status == DIVERGED:  # it may not diverge on this mesh
        return blank
    if status == EXHAUSTED and int(progress.steps) < float(segment.max_steps):
        return progress._replace(status=blank.status)
    return progress


def integrate_stepwise(
    equations: FlowEquations, segment: Segment, progress: Progress, monitor: Monitor, stage: str
) -> Progress:
    """Step from Python, so that the monitor sees every step."""
    if resumed := monitor.restore(stage, segment.problem, progress):
        progress = _taken_up(resumed, progress, segment)
        del resumed  # or its arrays would stay in memory throughout
    while int(progress.status) == RUNNING:
        progress = step(equations, segment, progress)
        lam = float(segment.path(float(progress.s)))
        monitor.report(stage, step=int(progress.steps), Λ=lam, error=float(progress.error))
        monitor.keep(stage, segment.problem, progress)
    return progress


def integrate_forward(equations: FlowEquations, segment: Segment, progress: Progress) -> Progress:
    """The same steps under `jax.jvp` of plain values. Their sizes have no derivative."""

    def frozen(progress: Progress) -> Progress:
        """With no derivative but that of the state."""
        return jax.lax.stop_gradient(progress)._replace(state=progress.state)

    while int(progress.status) == RUNNING:
        progress = step(equations, segment, frozen(progress))
    return frozen(progress)


def _replay(equations: FlowEquations, segment: Segment, state: State, end: Progress) -> State:
    """Take the accepted steps again, at fixed sizes. NaN if there were too many to record."""

    @jax.checkpoint
    def repeat(state: State, span: tuple[Array, Array]) -> tuple[State, None]:
        """One recorded step. The unused places of the record have no length."""
        s0, s1 = span

        def take(state: State) -> State:
            """The state at s1."""
            start = _Point(state, jnp.zeros(2))
            point, _ = _cash_karp(replace(equations, reversible=True), segment, start, s0, s1)
            return point.state

        return jax.lax.cond(s1 > s0, take, lambda x: x, state), None

    state, _ = jax.lax.scan(repeat, state, (jnp.append(0.0, end.times[:-1]), end.times))
    return jax.tree.map(lambda x: x * jnp.where(end.accepted <= RECORDED_STEPS, 1, jnp.nan), state)


@eqx.filter_custom_jvp
def _replayed(inputs: tuple[Segment, State], end: Progress, *, equations: FlowEquations) -> State:
    """The segment's final state, as a function of the segment and its first state."""
    return end.state


@_replayed.def_jvp
def _replayed_jvp(
    primals: tuple, tangents: tuple, *, equations: FlowEquations
) -> tuple[State, State]:
    """The derivative is that of the accepted steps."""
    (inputs, end), (d_inputs, _) = primals, tangents
    return eqx.filter_jvp(
        lambda segment, state: _replay(equations, segment, state, end), inputs, d_inputs
    )


def integrate_traced(equations: FlowEquations, segment: Segment, progress: Progress) -> Progress:
    """The same steps for jit, vmap, jvp and grad."""
    frozen, start = jax.lax.stop_gradient((segment, progress))
    end = jax.lax.while_loop(
        lambda p: p.status == RUNNING, lambda p: _advance(equations, frozen, p), start
    )
    return end._replace(state=_replayed((segment, progress.state), end, equations=equations))


def explain(progress: Progress, segment: Segment) -> str:
    """Why a segment failed, and what to change."""
    lam = float(segment.path(float(progress.s)))
    if int(progress.status) == EXHAUSTED:
        return (
            f"the flow stopped at Λ = {lam:.5g} after {int(progress.steps)} steps: "
            "raise max_steps or the tolerance"
        )
    if local(segment.problem.space.has_bound_state):
        return f"the flow diverged at Λ = {lam:.5g}. {BOUND_STATE}"
    return (
        f"the flow diverged at Λ = {lam:.5g}, where its steps shrank to nothing: "
        "use more loops or a finer grid, stay at weaker coupling, or use kj.heom"
    )
