"""The multiloop flow."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from keldysh_jax import validation
from keldysh_jax.analysis.solved import Recipe, Solved, SolvedRun
from keldysh_jax.api.plan import Plan, make_plan
from keldysh_jax.api.progress import watching
from keldysh_jax.api.stages import (
    as_solution,
    checked_initial,
    converge,
    finished,
    with_irreducible,
)
from keldysh_jax.api.static import coarse_failure, shared_options
from keldysh_jax.diagrams.given import GivenState, GivenVertex, sampled_state
from keldysh_jax.diagrams.self_energy import SelfEnergy
from keldysh_jax.diagrams.vertex import Vertex
from keldysh_jax.errors import ConvergenceError, InputError
from keldysh_jax.grids.devices import local
from keldysh_jax.grids.grid import Grid
from keldysh_jax.models.anderson import Anderson
from keldysh_jax.models.parameters import as_arrays, is_traced, known, replaced
from keldysh_jax.models.regulators import DeltaFlow, Regulator
from keldysh_jax.solvers.approximations import SecondOrder
from keldysh_jax.solvers.fixed_point import Limits
from keldysh_jax.solvers.flow import Course, flow_stepwise, flow_traced, itinerary
from keldysh_jax.solvers.layers import Layer, as_layer, in_flow_units
from keldysh_jax.solvers.memory import require_memory
from keldysh_jax.solvers.monitor import Monitor
from keldysh_jax.solvers.multiloop import FlowEquations, Tolerances
from keldysh_jax.solvers.parquet import ParquetEquations
from keldysh_jax.solvers.perturbation import second_order
from keldysh_jax.solvers.problem import Problem, State, moved
from keldysh_jax.solvers.schemes import APPROXIMATIONS


def _checked_stops(
    model: Anderson, regulator: Regulator, formalism: str, save_at: Any
) -> list[float]:
    """Refuse a regulator that does not suit the model. Returns `save_at`, without the end."""
    regulator.check_model(model, formalism)
    first, last = map(known, regulator.span(model))
    save_at = [save_at] if np.ndim(save_at) == 0 else list(save_at)
    validation.check_span(first=first, last=last, save_at=save_at, descending=False)
    return sorted(
        {float(x) for x in save_at if last is None or not math.isclose(x, last, rel_tol=1e-12)}
    )


@eqx.filter_jit
def _kept(equations: FlowEquations, problem: Problem, state: State) -> tuple[SelfEnergy, Vertex]:
    """The part of a state that the flow's approximation keeps, with its mesh."""
    space = problem.space
    gamma = equations.approximation.projected(space, space.bare(problem.model.U), state.gamma)
    return problem.objects(State(gamma, state.sigma))


def _start(
    course: Course,
    initial: Solved | GivenState | None,
    irreducible: Any,
    monitor: Monitor,
    stage: str,
) -> tuple[SelfEnergy, Vertex, ArrayLike]:
    """Σ and Γ at the first Λ, on the first segment's mesh, and whether they converged."""
    stops = local(itinerary(course).stops)
    first: Any
    second: Any
    first, second = stops[:2] if is_traced(stops) else map(np.asarray, np.asarray(stops)[:2])
    problem = with_irreducible(replaced(course.problem(second), lam=first), irreducible)
    approximation, converged = course.equations.approximation, True
    if isinstance(initial, GivenState):
        blank = local(as_layer(problem, second_order(problem), {}))
        given = sampled_state(initial, blank.model.U, blank.sigma.mesh, course.setup.packing)
    elif initial is not None:
        given = initial.sigma, initial.gamma
    if initial is not None:
        state, rest = moved(problem, *local(in_flow_units(local(problem), first, *given)))
        problem = problem if rest is None else replaced(problem, rest=rest)
    elif isinstance(approximation, SecondOrder):
        state = second_order(problem)
    else:
        equations = ParquetEquations(approximation.truncation)
        limits = as_arrays(Limits(course.tolerances.step, 400.0))
        search, converged = converge(equations, problem, None, limits, monitor, stage)  # type: ignore[assignment]
        state = search.state
    return *_kept(course.equations, problem, state), converged


def _reached(
    course: Course,
    initial: Solved | GivenState | None,
    irreducible: Any,
    monitor: Monitor,
    prefix: str,
) -> Iterator[tuple[Layer, ArrayLike]]:
    """The flow's layers, and whether each is good. Without tracing, a bad one raises."""
    sigma, gamma, started = _start(course, initial, irreducible, monitor, f"{prefix}start")
    if is_traced((course, sigma, gamma)):
        for layer, good in flow_traced(course, sigma, gamma):
            yield layer, jnp.logical_and(good, started)
    else:
        for layer in flow_stepwise(course, sigma, gamma, monitor, f"{prefix}flow"):
            yield layer, True


def flow(
    model: Anderson,
    regulator: Regulator | None = None,
    *,
    loops: int | str | None = None,
    save_at: Sequence[float] = (),
    formalism: str = "keldysh",
    accuracy: str = "standard",
    grid: Grid | None = None,
    approximation: str = "full",
    katanin: bool = True,
    self_energy_corrections: bool = True,
    self_energy_iterations: int = 10,
    self_energy_rtol: float | None = None,
    self_energy_atol: float = 1e-9,
    loop_tolerance: float | None = None,
    tolerance: float | None = None,
    max_steps: int = 200,
    irreducible: GivenVertex | Callable | None = None,
    initial: Solved | GivenState | None = None,
    symmetries: bool = True,
    error_estimate: bool = False,
    devices: int | None = None,
    progress: bool | Monitor | None = None,
) -> SolvedRun:
    """Integrate the multiloop fRG equations, from the parquet solution at the regulator's start.

    Args:
        regulator: `DeltaFlow()` unless given.
        loops: the loop order, or "inf" for the exact derivative of the parquet solution. It is 3
            unless given, or 1 where the other options allow no more.
        save_at: values of Λ at which to keep a layer, beside the last.
        approximation: "full", "K2", "K1", "static", "static_bare", "second_order", "sbe",
            "sbe_a" or "sbe_b".
        katanin: whether Π̇ holds the full Ġ = S + GΣ̇G, or S alone.
        self_energy_corrections: whether Σ̇ has the multiloop terms, which begin at three loops.
        self_energy_iterations: the most passes of Σ̇ through the loop series.
        self_energy_rtol, self_energy_atol: the change of Σ̇ that ends those passes.
        loop_tolerance: a loop order smaller than this, relative to the sum, is the last.
        tolerance: the relative error of one step.
        max_steps: the most steps, with the rejected ones.
        initial: Σ and Γ at the regulator's start, in place of the parquet solution.

    The other arguments are those of `parquet`.

    Raises:
        ConvergenceError: if the flow diverges. Its `layers` are those that were reached. Under
            jit, vmap and grad the layers that were not reached are NaN instead.
    """
    approximation = validation.choice("approximation", approximation, validation.APPROXIMATIONS)
    if loops is None:
        loops = 1 if approximation in validation.ONE_LOOP_APPROXIMATIONS or not katanin else 3
    shared: dict[str, Any] = shared_options(formalism, accuracy, grid) | {"symmetries": symmetries}
    options: dict[str, Any] = {
        "approximation": approximation,
        "loops": "inf" if loops == math.inf else known(loops),
        "katanin": katanin,
        "self_energy_corrections": self_energy_corrections,
        "self_energy_iterations": self_energy_iterations,
        "self_energy_rtol": self_energy_rtol,
        "self_energy_atol": self_energy_atol,
        "loop_tolerance": loop_tolerance,
        "tolerance": tolerance,
        "max_steps": max_steps,
    }
    validation.check_flow(formalism=formalism, **options)
    regulator = DeltaFlow() if regulator is None else regulator
    if not isinstance(regulator, Regulator):
        raise InputError(
            f"the regulator must be an object such as kj.DeltaFlow(), not {regulator!r}"
        )
    own_start = initial is None and irreducible is None
    if irreducible is not None and (initial is not None or approximation not in ("full", "K2")):
        raise InputError(
            "irreducible needs approximation full or K2, and no initial, which holds its own"
        )
    if initial is not None and not isinstance(initial, GivenState):
        checked_initial(initial, shared["formalism"])
    equations = FlowEquations(
        APPROXIMATIONS[approximation],
        options["loops"],
        katanin,
        self_energy_corrections,
        self_energy_iterations,
    )
    plan = make_plan(
        model,
        **shared,
        devices=devices,
        fermionic=equations.approximation.fermionic,
        particle_hole=own_start and regulator.keeps_particle_hole,
        regulated=regulator.sharp_at_zero,
    )
    coarse_plan = plan.coarser() if error_estimate else None
    stops = _checked_stops(model, regulator, shared["formalism"], save_at)
    require_memory(plan.setup, "flow", options["loops"], len(stops) + regulator.segments)

    step = float(tolerance or plan.preset.flow_tolerance)
    tolerances = Tolerances(
        step,
        float(step / 3 if loop_tolerance is None else loop_tolerance),
        float(step if self_energy_rtol is None else self_energy_rtol),
        float(self_energy_atol),
    )
    recipe = Recipe("flow", tuple((shared | options).items()), repeatable=own_start)
    on_the_way = recipe
    if not regulator.physical_layers:
        on_the_way = replace(recipe, physical=False, repeatable=False)

    def layers(plan: Plan, monitor: Monitor, prefix: str) -> Iterator[Solved]:
        inputs = model, regulator, np.array(stops), plan.scales, tolerances, float(max_steps)
        arguments: tuple = (*as_arrays(inputs), plan.setup, equations)
        course = Course(*arguments)
        for k, (layer, good) in enumerate(_reached(course, initial, irreducible, monitor, prefix)):
            final = k == len(stops)
            yield as_solution(
                layer, good, recipe if final else on_the_way, model if final else None, regulator
            )

    done: list[Solved] = []
    with watching(progress) as monitor:
        try:
            for solution in layers(plan, monitor, ""):
                done.append(solution)
            coarse = (
                list(layers(coarse_plan, monitor, "coarse-")) if coarse_plan else [None] * len(done)
            )
        except ConvergenceError as error:
            message = coarse_failure(error) if len(done) > len(stops) else str(error)
            raise ConvergenceError(message, tuple(done)) from None
    return SolvedRun(tuple(finished(a, b, step) for a, b in zip(done, coarse, strict=True)))
