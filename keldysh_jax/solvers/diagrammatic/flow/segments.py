"""A whole flow (Sec. III C): a start, then segments, each on the mesh that suits its end.

All meshes have the same shapes, so following Λ compiles nothing. Every `save_at` ends a segment.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax._util.devices import local
from keldysh_jax._util.monitor import Monitor
from keldysh_jax._util.tracing import Scalar, as_arrays, is_traced, replaced
from keldysh_jax.errors import ConvergenceError, DivergenceError
from keldysh_jax.green.linear import largest
from keldysh_jax.green.propagator import dynamic_part
from keldysh_jax.green.self_energy import SelfEnergy
from keldysh_jax.models.model import Model, width
from keldysh_jax.models.regulators import Regulator
from keldysh_jax.solvers.diagrammatic.diagrams.workspace import Setup
from keldysh_jax.solvers.diagrammatic.flow import integrator
from keldysh_jax.solvers.diagrammatic.flow.integrator import Path, Progress, Segment
from keldysh_jax.solvers.diagrammatic.flow.multiloop import FlowEquations, Leftovers, Tolerances
from keldysh_jax.solvers.diagrammatic.grid.resolution import Scales
from keldysh_jax.solvers.diagrammatic.methods.layers import Layer, as_layer
from keldysh_jax.solvers.diagrammatic.methods.problem import Problem, State, moved, prepare
from keldysh_jax.solvers.diagrammatic.packing.packing import Blocks
from keldysh_jax.solvers.diagrammatic.vertex.vertex import Vertex


class Course(eqx.Module):
    """A flow's model, regulator and limits."""

    model: Model
    regulator: Regulator
    save_at: Float[Array, " saves"]
    scales: Scales | None
    tolerances: Tolerances
    max_steps: Scalar
    setup: Setup = eqx.field(static=True)
    equations: FlowEquations = eqx.field(static=True)

    def problem(self, lam: Scalar) -> Problem:
        """The flow at Λ, on the mesh that suits it there."""
        return prepare(self.model, self.setup, self.scales, self.regulator, lam)


class Itinerary(NamedTuple):
    """Where the segments meet."""

    stops: Float[Array, " segments+1"]  # Λ, from the first to the last
    saved: Int[Array, " layers"]  # the segments that end in a layer
    offset: Float[Array, ""]  # of every segment's `Path`


@compiled("the segments")
def itinerary(course: Course) -> Itinerary:
    """Cut the flow into the regulator's equal segments, and again at each `save_at`."""
    model, count = course.model, course.regulator.segments
    first, last = (jnp.asarray(x, float) for x in course.regulator.span(model))
    low, high = jnp.minimum(first, last), jnp.maximum(first, last)
    offset = jnp.where(low > 0, 0.0, 0.02 * width(model) + model.T - low)
    between = Path(first, last, offset)(jnp.arange(1, count) / count)
    ends = jnp.concatenate([course.save_at.clip(low, high), between])
    order = jnp.argsort(ends * jnp.sign(last - first))
    segment_of_end = jnp.argsort(order)
    saved = jnp.sort(segment_of_end[: len(course.save_at)])
    stops = jnp.concatenate([first[None], ends[order], last[None]])
    return Itinerary(stops, jnp.append(saved, len(ends)), offset)


class _Handover(NamedTuple):
    """What one segment passes to the next."""

    sigma: SelfEnergy
    gamma: Vertex
    leftovers: Leftovers
    steps: Int[Array, ""]


@compiled("the change of grid", runs_once=False)
def _moved_optimised(problem: Problem, *state: Any) -> tuple[State, Blocks | None]:
    """With quintic stencils, the segments together repay the longer compilation."""
    return moved(problem, *state)


def _depart(course: Course, path: Path, handover: _Handover) -> tuple[Segment, Progress]:
    """A segment along `path`, and the handed-over state interpolated onto its mesh."""
    problem = course.problem(path.last)
    move = _moved_optimised if course.setup.resolution.sizes.order > 4 else moved
    state, rest = move(problem, handover.sigma, handover.gamma)
    segment = Segment(replaced(problem, rest=rest), path, course.tolerances, course.max_steps)
    return segment, integrator.begin(segment, state, handover.leftovers, handover.steps)


def compile_ahead(course: Course, problem: Problem) -> None:
    """Have another core compile the step, while this one solves `problem` for the start."""
    if is_traced((course, problem)) or course.setup.devices.count > 1:
        return
    path, packing = as_arrays(Path(2.0, 1.0, 0.0)), course.setup.packing  # any will do
    d = packing.formalism.dimension
    gamma: Any = tuple(np.zeros(x.shape, x.dtype) for x in jax.eval_shape(problem.space.zeros))
    sigma: Any = np.zeros((packing.flavours.lines, len(problem.space.mesh.sigma), d, d), complex)
    segment = Segment(problem, path, course.tolerances, course.max_steps)
    blank = integrator.begin(segment, State(gamma, sigma), *_nothing_yet())
    integrator.step.ahead(course.equations, segment, blank)


def _nothing_yet() -> tuple[Any, Any]:
    """The leftovers and the steps with which a flow begins."""
    return np.zeros(2), np.zeros((), int)


@compiled("the result")
def _arrive(segment: Segment, end: Progress) -> tuple[_Handover, Layer]:
    """The end of a segment, for the next one and as a layer."""
    sizes = jnp.stack([largest(end.state.gamma), largest(dynamic_part(end.state.sigma))])
    last_loop, unsettled = jax.lax.stop_gradient(end.leftovers / (sizes + 1e-300))
    figures = {
        "lambda": segment.path.last,
        "steps": end.steps,
        "last_loop": last_loop,
        "sigma_iteration": unsettled,
    }
    handover = _Handover(*segment.problem.objects(end.state), end.leftovers, end.steps)
    return handover, as_layer(segment.problem, end.state, figures)


def flow_stepwise(
    course: Course, sigma: SelfEnergy, gamma: Vertex, monitor: Monitor, stage: str
) -> Iterator[Layer]:
    """Yield the layers one by one, with the monitor watching."""
    stops, saved, offset = jax.device_get(local(itinerary(course)))
    handover = _Handover(sigma, gamma, *_nothing_yet())
    for k in range(len(stops) - 1):
        segment, progress = _depart(
            course, Path(stops[k, ...], stops[k + 1, ...], offset), handover
        )
        end = integrator.integrate_stepwise(
            course.equations, segment, progress, monitor, f"{stage}-{k}"
        )
        if int(end.status) != integrator.ARRIVED:
            kind = DivergenceError if int(end.status) == integrator.DIVERGED else ConvergenceError
            raise kind(integrator.explain(end, segment))
        handover, layer = _arrive(segment, end)
        for _ in range(list(saved).count(k)):
            yield layer


class _Crossed(NamedTuple):
    """The flow up to the end of a segment."""

    handover: _Handover
    is_good: Bool[Array, ""]

    @classmethod
    def start(cls, sigma: SelfEnergy, gamma: Vertex, is_good: ArrayLike) -> "_Crossed":
        return cls(_Handover(sigma, gamma, jnp.zeros(2), jnp.zeros((), int)), jnp.asarray(is_good))


def _cross(
    integrate: Callable[[FlowEquations, Segment, Progress], Progress],
    course: Course,
    before: _Crossed,
    path: Path,
) -> tuple[_Crossed, tuple[Layer, Bool[Array, ""]]]:
    """One segment, where nothing may be raised. After one that has failed, it takes no step."""
    segment, progress = _depart(course, path, before.handover)
    status = jnp.where(before.is_good, progress.status, integrator.DIVERGED)
    end = integrate(course.equations, segment, progress._replace(status=status))
    handover, layer = _arrive(segment, end)
    is_good = end.status == integrator.ARRIVED
    return _Crossed(handover, is_good), (layer, is_good)


@compiled("the flow", runs_once=False)
def flow_traced(
    course: Course, sigma: SelfEnergy, gamma: Vertex, is_started: ArrayLike
) -> list[tuple[Layer, Bool[Array, ""]]]:
    """The layers, and whether each was reached, for jit, vmap, jvp and grad."""
    stops, saved, offset = itinerary(course)
    paths = Path(stops[:-1], stops[1:], jnp.full(len(stops) - 1, offset))
    cross = partial(_cross, integrator.integrate_traced, course)
    layers: Any
    _, layers = jax.lax.scan(cross, _Crossed.start(sigma, gamma, is_started), paths)
    return [jax.tree.map(lambda x, k=k: x[k], layers) for k in saved]


def flow_forward(
    course: Course, sigma: SelfEnergy, gamma: Vertex, is_started: ArrayLike
) -> list[tuple[Layer, Bool[Array, ""]]]:
    """The same for `jax.jvp` of plain values. With its loops in Python it compiles much less."""
    stops, saved, offset = itinerary(course)
    crossed, layers = _Crossed.start(sigma, gamma, is_started), []
    for k in range(len(stops) - 1):
        path = Path(stops[k], stops[k + 1], offset)
        crossed, layer = _cross(integrator.integrate_forward, course, crossed, path)
        layers += [layer] * saved.tolist().count(k)
    return layers
