"""A flow on one grid: from its starting point to each of its layers."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax._util.devices import local
from keldysh_jax._util.monitor import Monitor
from keldysh_jax._util.tracing import as_arrays, is_traced, replaced
from keldysh_jax.green.self_energy import SelfEnergy
from keldysh_jax.options.solvers import ParquetOptions
from keldysh_jax.result.solved import Solved
from keldysh_jax.solvers.diagrammatic.accuracy.stages import converge, with_irreducible
from keldysh_jax.solvers.diagrammatic.flow.forward_mode import in_forward_mode
from keldysh_jax.solvers.diagrammatic.flow.multiloop import FlowEquations
from keldysh_jax.solvers.diagrammatic.flow.segments import (
    Course,
    compile_ahead,
    flow_forward,
    flow_stepwise,
    flow_traced,
    itinerary,
)
from keldysh_jax.solvers.diagrammatic.methods.approximations import SecondOrder
from keldysh_jax.solvers.diagrammatic.methods.fixed_point import Limits
from keldysh_jax.solvers.diagrammatic.methods.layers import Layer, as_layer, in_flow_units
from keldysh_jax.solvers.diagrammatic.methods.parquet import ParquetEquations
from keldysh_jax.solvers.diagrammatic.methods.perturbation import second_order
from keldysh_jax.solvers.diagrammatic.methods.problem import Problem, State, moved
from keldysh_jax.solvers.diagrammatic.vertex.given import (
    GivenState,
    GivenVertex,
    sampled_state,
    sampled_vertex,
)
from keldysh_jax.solvers.diagrammatic.vertex.vertex import Vertex

Initial = Solved | GivenState
Irreducible = GivenVertex | Callable


@compiled("the start")
def _kept(equations: FlowEquations, problem: Problem, state: State) -> tuple[SelfEnergy, Vertex]:
    """The part of a state that the flow's approximation keeps, with its mesh."""
    space = problem.space
    gamma = equations.approximation.projected(space, space.bare(problem.model.U), state.gamma)
    return problem.objects(State(gamma, state.sigma))


def _given_start(problem: Problem, first: Any, initial: Initial) -> tuple[Problem, State]:
    """The user's Σ and Γ on the problem's mesh, and the problem with that vertex's R − Γ₀."""
    if isinstance(initial, Solved) and isinstance(initial.gamma, Vertex):
        sigma, gamma = initial.sigma, initial.gamma
    else:
        blank = local(as_layer(problem, second_order(problem), {}))
        mesh, packing = blank.gamma.mesh, problem.space.setup.packing
        if isinstance(initial, GivenState):
            sigma, gamma = sampled_state(initial, blank.model.U, mesh, packing)
        else:
            sigma = replaced(blank.sigma, values=initial.sigma.on(mesh, packing.spin.spins))
            gamma = sampled_vertex(initial, mesh, packing)
    state, rest = moved(problem, *local(in_flow_units(local(problem), first, sigma, gamma)))
    return (problem if rest is None else replaced(problem, rest=rest)), state


def _start(
    course: Course,
    initial: Initial | None,
    irreducible: Irreducible | None,
    monitor: Monitor,
    stage: str,
) -> tuple[SelfEnergy, Vertex, ArrayLike]:
    """Σ and Γ at the first Λ, on the first segment's mesh, and whether they converged."""
    stops = local(itinerary(course).stops)
    first: Any
    second: Any
    first, second = stops[:2] if is_traced(stops) else map(np.asarray, np.asarray(stops)[:2])
    problem = with_irreducible(replaced(course.problem(second), lam=first), irreducible)
    if initial is None and irreducible is None:
        compile_ahead(course, problem)
    approximation = course.equations.approximation
    converged: ArrayLike = True
    if initial is not None:
        problem, state = _given_start(problem, first, initial)
    elif isinstance(approximation, SecondOrder):
        state = second_order(problem)
    else:
        equations = ParquetEquations(approximation.truncation)
        limits = as_arrays(Limits(course.tolerances.step, float(ParquetOptions.max_iterations)))
        search, converged = converge(equations, problem, None, limits, monitor, stage)
        state = search.state
    return *_kept(course.equations, problem, state), converged


def reached_layers(
    course: Course,
    initial: Initial | None,
    irreducible: Irreducible | None,
    monitor: Monitor,
    prefix: str,
) -> Iterator[tuple[Layer, ArrayLike]]:
    """The flow's layers, and whether each is good. Without tracing, a bad one raises.

    `prefix` begins the names under which the stages are reported and checkpointed.
    """

    def start(course: Course) -> tuple[SelfEnergy, Vertex, ArrayLike]:
        return _start(course, initial, irreducible, monitor, f"{prefix}start")

    if initial is None and irreducible is None and is_traced(course):
        yield from in_forward_mode(
            lambda course: flow_traced(course, *start(course)),
            lambda course: flow_forward(course, *start(course)),
            course,
        )
        return
    sigma, gamma, started = start(course)
    if is_traced((course, sigma, gamma)):
        yield from flow_traced(course, sigma, gamma, started)
    else:
        for layer in flow_stepwise(course, sigma, gamma, monitor, f"{prefix}flow"):
            yield layer, True
