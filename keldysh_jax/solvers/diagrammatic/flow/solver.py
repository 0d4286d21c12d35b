"""The multiloop flow: check its arguments, and refine its grid to the accuracy."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from keldysh_jax._util.monitor import Monitor
from keldysh_jax._util.tracing import as_arrays, known
from keldysh_jax.errors import InputError, ResolutionWarning, warn
from keldysh_jax.models.model import Model
from keldysh_jax.models.regulators import DeltaFlow, Regulator, TemperatureFlow
from keldysh_jax.numerics.grid import Grid
from keldysh_jax.options.regulators import check_span
from keldysh_jax.options.solvers import CommonOptions, FlowOptions
from keldysh_jax.result.recipe import Recipe
from keldysh_jax.result.solved import Solved, SolvedRun
from keldysh_jax.solvers.diagrammatic.accuracy.climb import climb
from keldysh_jax.solvers.diagrammatic.accuracy.plan import Plan, make_plan
from keldysh_jax.solvers.diagrammatic.accuracy.stages import Reached, as_reached, checked_initial
from keldysh_jax.solvers.diagrammatic.diagrams.memory import require_memory
from keldysh_jax.solvers.diagrammatic.flow.flow_layers import Initial, Irreducible, reached_layers
from keldysh_jax.solvers.diagrammatic.flow.multiloop import FlowEquations, Tolerances
from keldysh_jax.solvers.diagrammatic.flow.segments import Course
from keldysh_jax.solvers.diagrammatic.grid.rungs import PRESETS, RUNGS
from keldysh_jax.solvers.diagrammatic.methods.schemes import APPROXIMATIONS
from keldysh_jax.solvers.diagrammatic.vertex.given import GivenState, GivenVertex
from keldysh_jax.solvers.progress import watching

_BEYOND_SINGLE_PRECISION = 1e-5  # a hundred times its rounding


def flow(
    model: Model,
    regulator: Regulator | None = None,
    *,
    loops: int | str | None = None,
    save_at: Sequence[float] = FlowOptions.save_at,
    formalism: str = CommonOptions.formalism,
    accuracy: str | float = CommonOptions.accuracy,
    grid: Grid | None = None,
    rung: int | None = None,
    approximation: str = FlowOptions.approximation,
    katanin: bool = FlowOptions.katanin,
    self_energy_corrections: bool = FlowOptions.self_energy_corrections,
    self_energy_iterations: int = FlowOptions.self_energy_iterations,
    self_energy_rtol: float | None = None,
    self_energy_atol: float = FlowOptions.self_energy_atol,
    loop_tolerance: float | None = None,
    tolerance: float | None = None,
    max_steps: int = FlowOptions.max_steps,
    irreducible: GivenVertex | Callable | None = None,
    initial: Solved | GivenState | None = None,
    symmetries: bool = CommonOptions.symmetries,
    error_estimate: bool = CommonOptions.error_estimate,
    devices: int | None = None,
    progress: bool | Monitor | None = None,
) -> SolvedRun:
    """Integrate the multiloop fRG equations, from the parquet solution at the regulator's start.

    Args:
        model, formalism, accuracy, grid, rung, irreducible, symmetries, error_estimate, devices,
            progress: as for `parquet`. On each finer rung the whole flow is repeated.
        regulator: `DeltaFlow()` unless given.
        loops: the loop order, or "inf" for the exact derivative of the parquet solution. It is 3
            unless given, or 1 where the other options allow no more.
        save_at: values of Λ at which to keep a layer, beside the last.
        approximation: "full", "K2", "K1", "static", "static_bare", "second_order", "sbe",
            "sbe_a" or "sbe_b".
        katanin: whether Π̇ holds the full Ġ = S + GΣ̇G, or S alone.
        self_energy_corrections: whether Σ̇ has the multiloop terms, which begin at three loops.
        self_energy_iterations: the most passes of Σ̇ through the loop series.
        self_energy_rtol, self_energy_atol: the passes end once the next would change Σ̇ by less.
        loop_tolerance: a loop order smaller than this, relative to the sum, is the last.
        tolerance: the relative error of one step.
        max_steps: the most steps, with the rejected ones.
        initial: Σ and Γ at the regulator's start, in place of the parquet solution.

    Returns:
        A `Run`, with a `Solution` for each of `save_at` and, as `final`, one for the model.

    Raises:
        ConvergenceError: if the flow diverges. Its `layers` are those that were reached. Under
            jit, vmap and grad the layers that were not reached are NaN instead.

    Warns:
        ResolutionWarning, ValidityWarning: as for `parquet`.

    Example:
        >>> run = kj.flow(kj.Anderson(U=1.0, T=0.1), loops=1, save_at=[4, 2], accuracy="draft")
        >>> [layer.Z for layer in run.layers]
    """
    common, options = CommonOptions.among(locals()), FlowOptions.among(locals())
    regulator = _checked_regulator(regulator)
    _check_start(initial, irreducible, common.formalism, options.approximation, model)
    own_start = initial is None and irreducible is None

    equations = _equations(options)
    plan = make_plan(
        model,
        common,
        fermionic=equations.approximation.fermionic,
        particle_hole=own_start,
        regulator=regulator,
        flow=options,
    )
    if model.orbitals > 1 and (reason := equations.approximation.one_orbital_because):
        raise InputError(
            f"approximation {options.approximation} is for one orbital, since {reason}: "
            "use full, K2 or K1"
        )
    if plan.setup.packing.formalism.imaginary and options.loops != "inf":
        _warn_of_slow_tail(regulator)
    stops = _stops(model, regulator, options.save_at)
    kept = len(stops) + regulator.segments
    fits = partial(require_memory, solver="flow", loops=options.loops, layers=kept)
    fits(plan.setup)
    keywords = common.recorded() | options.recorded()
    recipe = on_the_way = Recipe("flow", tuple(keywords.items()), repeatable=own_start)
    if not regulator.physical_layers:
        on_the_way = replace(recipe, physical=False, repeatable=False)

    def solve(monitor: Monitor, plan: Plan, _: Solved | None, prefix: str) -> Iterator[Reached]:
        tolerances = _tolerances(options, plan)
        single_precision = _may_round(plan, tolerances)
        course = Course(
            model=as_arrays(model),
            regulator=as_arrays(regulator),
            save_at=np.array(stops),  # type: ignore[arg-type]
            scales=plan.scales,
            tolerances=as_arrays(tolerances),
            max_steps=as_arrays(float(options.max_steps)),
            setup=plan.setup,
            equations=replace(equations, single_precision=single_precision),
        )
        layers = reached_layers(course, initial, irreducible, monitor, prefix)
        for k, (layer, good) in enumerate(layers):
            final = k == len(stops)
            yield as_reached(
                layer,
                recipe if final else on_the_way,
                model if final else None,
                converged=good,
                unconverged=tolerances.step,
                regulator=regulator,
            )

    with watching(progress) as monitor:
        return SolvedRun(climb(partial(solve, monitor), plan, fits, monitor))


def _checked_regulator(regulator: Regulator | None) -> Regulator:
    if not isinstance(regulator, Regulator | None):
        raise InputError(
            f"the regulator must be an object such as kj.DeltaFlow(), not {regulator!r}"
        )
    return DeltaFlow() if regulator is None else regulator


def _warn_of_slow_tail(regulator: Regulator) -> None:
    """Warn that a Matsubara temperature flow has an error which no check detects.

    Its S falls only as 1/ν, so Σ̇ depends on the vertex at large ω. There the interpolation smooths
    the kink that the vertex has where a leg's frequency passes through 0.
    """
    if isinstance(regulator, TemperatureFlow):
        warn(
            "in Matsubara, the temperature flow at a finite loop order has an error of order U⁴ "
            'from its grid (1% of Σ at U = πΔ/2), which the estimate does not see: use loops="inf"',
            ResolutionWarning,
        )


def _check_start(
    initial: Initial | None,
    irreducible: Irreducible | None,
    formalism: str,
    approximation: str,
    model: Model,
) -> None:
    if irreducible is not None and (initial is not None or approximation not in ("full", "K2")):
        raise InputError(
            "irreducible needs approximation full or K2, and no initial, which holds its own"
        )
    if initial is not None and not isinstance(initial, GivenState):
        checked_initial(initial, formalism, model)


def _stops(model: Model, regulator: Regulator, save_at: Sequence[float]) -> list[float]:
    """`save_at` in order, without repeats and without the flow's end, which is always kept."""
    first, last = map(known, regulator.span(model))
    check_span(first=first, last=last, save_at=save_at, descending=False)
    before_the_end = (
        x for x in save_at if last is None or not math.isclose(x, last, rel_tol=1e-12)
    )
    return sorted(set(map(float, before_the_end)))


def _equations(options: FlowOptions) -> FlowEquations:
    return FlowEquations(
        APPROXIMATIONS[options.approximation],
        options.loops,
        options.katanin,
        options.self_energy_corrections,
        options.self_energy_iterations,
    )


def _may_round(plan: Plan, tolerances: Tolerances) -> bool:
    """Whether single precision is good enough for the higher loop orders, and saves much time."""
    is_large = plan.setup.resolution.sizes.nu >= RUNGS[PRESETS["draft"].rung].keldysh.sizes.nu
    tightest = min(tolerances.step, tolerances.sigma_rtol)
    return plan.multiloop and is_large and bool(tightest >= _BEYOND_SINGLE_PRECISION)


def _tolerances(options: FlowOptions, plan: Plan) -> Tolerances:
    """Those that are not given follow the tolerance of a step."""
    step = float(options.tolerance or plan.promise.flow_tolerance)
    loop = step / 3 if options.loop_tolerance is None else options.loop_tolerance
    relative = step if options.self_energy_rtol is None else options.self_energy_rtol
    return Tolerances(step, float(loop), float(relative), float(options.self_energy_atol))
