"""One segment of a flow: adaptive Cash–Karp steps on a fixed mesh.

The variable is s ∈ [0, 1], linear in ln Λ. The last step ends on s = 1 exactly.
"""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from keldysh_jax.models.anderson import width
from keldysh_jax.models.parameters import Scalar, replaced
from keldysh_jax.solvers.cash_karp import CashKarp
from keldysh_jax.solvers.monitor import Monitor
from keldysh_jax.solvers.multiloop import FlowEquations, Leftovers, Tolerances
from keldysh_jax.solvers.problem import Problem, State

RUNNING, ARRIVED, EXHAUSTED, DIVERGED = range(4)

RECORDED_STEPS = 24
"""The most accepted steps of a segment that can be differentiated. It bounds the memory."""


class Path(NamedTuple):
    """Λ(s), geometric in Λ + offset. The offset lets a path end at Λ = 0."""

    first: Scalar
    last: Scalar
    offset: Scalar

    @property
    def length(self) -> Array:
        return jnp.log((self.last + self.offset) / (self.first + self.offset))

    def __call__(self, s: Scalar) -> Array:
        return self.last + (self.last + self.offset) * jnp.expm1((s - 1) * self.length)


class Segment(NamedTuple):
    problem: Problem
    path: Path
    tolerances: Tolerances
    max_steps: Scalar


class Progress(NamedTuple):
    state: State
    leftovers: Leftovers  # integrated over the flow
    s: Float[Array, ""]
    trial: Float[Array, ""]  # where the next step is to end
    controller: Any
    error: Float[Array, ""]
    times: Float[Array, " recorded"]  # where the accepted steps ended
    accepted: Int[Array, ""]
    steps: Int[Array, ""]  # of the whole flow, with the rejected ones
    status: Int[Array, ""]


def _cash_karp(
    equations: FlowEquations, segment: Segment, y: Any, s0: Array, s1: Array, kind: Any
) -> tuple[Any, Any]:
    """One step of y = (state, leftovers), and its error."""

    @jax.checkpoint
    def rate(s: Array, y: Any, segment: Segment) -> Any:
        lam, speed = jax.jvp(lambda s: segment.path(s), (s,), (jnp.ones(()),))
        d_state, leftovers = equations(replaced(segment.problem, lam=lam), y[0], segment.tolerances)
        d_state = jax.tree.map(lambda x: speed * x, d_state).placed(
            segment.problem.space.setup.devices
        )
        return d_state, jnp.abs(jax.lax.stop_gradient(speed)) * leftovers + 0j

    term, solver = diffrax.ODETerm(rate), CashKarp(scan_kind=kind)
    # diffrax wants one dtype throughout, so the leftovers travel as complex numbers.
    (state, leftovers), error, *_ = solver.step(
        term, s0, s1, (y[0], y[1] + 0j), segment, None, False
    )
    return (state, leftovers.real), error


# The error is reduced to one relative number before the controller sees it.
_CONTROLLER = diffrax.PIDController(rtol=0.0, atol=1.0, factormax=4.0)


@eqx.filter_jit
def begin(segment: Segment, state: State, leftovers: Leftovers, steps: Array) -> Progress:
    length = jnp.abs(segment.path.length)
    trial = jnp.minimum(1.0, 6 * segment.tolerances.step**0.2 / (length + 1e-300))
    term, zero = diffrax.ODETerm(lambda s, y, args: y), jnp.zeros(())
    _, controller = _CONTROLLER.init(term, zero, 1.0, zero, trial, None, CashKarp().func, 5)
    controller = jax.tree.map(lambda x: x + zero, controller)
    status = jnp.where(length > 1e-12, RUNNING, ARRIVED).astype(int)
    return Progress(
        state,
        leftovers,
        zero,
        trial,
        controller,
        zero,
        jnp.ones(RECORDED_STEPS),
        jnp.zeros((), int),
        steps,
        status,
    )


def _advance(equations: FlowEquations, segment: Segment, p: Progress) -> Progress:
    model, y0 = segment.problem.model, (p.state, p.leftovers)
    y1, (error, _) = _cash_karp(equations, segment, y0, p.s, p.trial, "lax")
    # Early in a flow the state is tiny, and its errors count against the size it will reach.
    error = error.relative_to(y1[0], 0.1 * model.U**2 / (jnp.pi * width(model) + jnp.abs(model.U)))
    error = jnp.where(jnp.isfinite(error), error, 1e10)
    zero = jnp.zeros(())
    keep, s, trial, _, controller, _ = _CONTROLLER.adapt_step_size(
        p.s, p.trial, zero, zero, None, error / segment.tolerances.step, 5, p.controller
    )
    state, leftovers = jax.tree.map(lambda new, old: jnp.where(keep, new, old), y1, y0)
    arrived = keep & (p.trial >= 1)
    status = jnp.where(p.steps + 1 >= segment.max_steps, EXHAUSTED, RUNNING)
    status = jnp.where((trial - s) * jnp.abs(segment.path.length) < 2e-4, DIVERGED, status)
    return Progress(
        state=state.placed(segment.problem.space.setup.devices),
        leftovers=leftovers,
        s=jnp.asarray(s),
        trial=jnp.where(s + 1.05 * (trial - s) >= 1, 1.0, trial),
        controller=controller,
        error=error,
        times=p.times.at[p.accepted].set(jnp.where(keep, p.trial, 1.0), mode="drop"),
        accepted=p.accepted + keep,
        steps=p.steps + 1,
        status=jnp.where(arrived, ARRIVED, status).astype(int),
    )


_step = eqx.filter_jit(_advance)


def integrate_stepwise(
    equations: FlowEquations, segment: Segment, progress: Progress, monitor: Monitor, stage: str
) -> Progress:
    """Step from Python, so that the monitor sees every step."""
    progress = monitor.restore(stage, progress)
    while int(progress.status) == RUNNING:
        progress = _step(equations, segment, progress)
        lam = float(segment.path(float(progress.s)))
        monitor.report(stage, step=int(progress.steps), Λ=lam, error=float(progress.error))
        monitor.keep(stage, progress)
    return progress


@eqx.filter_custom_jvp
def _replayed(inputs: tuple[Segment, State], end: Progress, *, equations: FlowEquations) -> State:
    """The segment's final state. Its derivative is that of the accepted steps, taken again."""
    return end.state


@_replayed.def_jvp
def _replayed_jvp(
    primals: tuple, tangents: tuple, *, equations: FlowEquations
) -> tuple[State, State]:
    inputs, end = primals

    def replay(inputs: tuple[Segment, State]) -> State:
        segment, state = inputs

        @jax.checkpoint
        def step(state: State, span: tuple[Array, Array]) -> tuple[State, None]:
            def take(state: State) -> State:
                return _cash_karp(equations, segment, (state, jnp.zeros(2)), *span, "bounded")[0][0]

            return jax.lax.cond(span[1] > span[0], take, lambda x: x, state), None

        state, _ = jax.lax.scan(step, state, (jnp.append(0.0, end.times[:-1]), end.times))
        return jax.tree.map(
            lambda x: x * jnp.where(end.accepted <= RECORDED_STEPS, 1, jnp.nan), state
        )

    return eqx.filter_jvp(replay, (inputs,), (tangents[0],))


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
    return (
        f"the flow diverged at Λ = {lam:.5g}, where its steps shrank to nothing: "
        "use more loops or a finer grid, or stay at weaker coupling"
    )
