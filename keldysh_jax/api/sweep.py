"""A solver at every point of a grid of parameters."""

import inspect
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from keldysh_jax._util import validation
from keldysh_jax._util.monitor import Monitor, Prefixed
from keldysh_jax._util.tracing import is_traced
from keldysh_jax.api import mirrors, public
from keldysh_jax.api.observing import checked_observables, with_observables
from keldysh_jax.api.solution import Run, Solution
from keldysh_jax.api.sweep_order import tasks
from keldysh_jax.errors import ConvergenceError, InputError, warn
from keldysh_jax.models.anderson import Anderson
from keldysh_jax.models.impurity import Impurity, checked
from keldysh_jax.models.model import Model
from keldysh_jax.models.regulators import REGULATORS
from keldysh_jax.observables import scalars
from keldysh_jax.options.commands import OutputOptions, check_sweep_size
from keldysh_jax.options.kinds import Choice, ListOf, Number
from keldysh_jax.options.solver_table import SOLVERS, Solver
from keldysh_jax.result.solved import Solved, layers_of, without_vertex
from keldysh_jax.result.sweep_grid import SweepGrid
from keldysh_jax.solvers.progress import watching


class PointStore:
    """Keeps nothing. A command's store keeps the finished points on disk, so that it can resume."""

    def recall(self, point: int) -> Solved | None:
        return None

    def keep(self, point: int, solved: Solved) -> None:
        pass


@dataclass(frozen=True)
class Method:
    """What is done at each point."""

    solver: Callable[..., Any]
    options: dict[str, Any]
    observables: tuple[str, ...]
    keeps_vertex: bool

    @property
    def row(self) -> Solver | None:
        """The solver's row in the table; None for a function of the user's."""
        return next((x for x in SOLVERS.values() if getattr(public, x.name) is self.solver), None)

    def images(self, model: Model) -> Iterator[mirrors.Image]:
        """Anything that a user brings may break a symmetry."""
        regulator = self.options.get("regulator")
        is_given = any(self.options.get(name) is not None for name in ("irreducible", "initial"))
        is_symmetric = regulator is None or type(regulator) in REGULATORS.values()
        if self.row is not None and is_symmetric and not is_given:
            yield from mirrors.images(model)

    def is_met_by(self, solved: Solved) -> bool:
        """Whether all that is asked for now follows from a solution of an earlier run."""
        lacks_errors = self.options.get("error_estimate") and solved.errors is None
        needs_vertex = self.keeps_vertex or not set(self.observables) <= set(solved.figures)
        return not lacks_errors and ("whole" in solved.gamma.has or not needs_vertex)

    def call(self, model: Model, monitor: Monitor, nearest: Solved | None = None) -> Any:
        """The solver's result. One that gains from it starts from the `nearest` solution."""
        options = dict(self.options)
        if "progress" in inspect.signature(self.solver).parameters:
            options["progress"] = monitor
        if self.row and self.row.warm_start and nearest is not None:
            options["initial"] = nearest
        return self.solver(model, **options)


def _at_one_point(
    method: Method,
    model: Model,
    earlier: Solved | None,
    nearest: Solved | None,
    monitor: Monitor,
) -> Solved:
    """The solution with its observables. Of an `earlier` one, as much as can be is used."""
    if earlier is None or not method.is_met_by(earlier):
        start = earlier if earlier is not None and "whole" in earlier.gamma.has else nearest
        earlier = layers_of(method.call(model, monitor, start))[-1]
    return with_observables(earlier, method.observables)


def run_sweep(
    grid: SweepGrid,
    models: Sequence[Model],
    method: Method,
    monitor: Monitor,
    store: PointStore,
    share: slice = slice(None),
) -> Run:
    """Solve one model for each point of the grid, or for a `share` of those that are no images.

    The run's grid names the points that failed. Those that it names already are left out.
    """
    layers: dict[int, Solved] = {}
    failures, nearest = dict(grid.failures), None
    for point, images in tasks(models, grid.shape, method.images)[share]:
        if point in failures:
            continue
        monitor.report("sweep", layer=point, **grid.values_at(point))
        earlier, watcher = store.recall(point), Prefixed(monitor, f"{point}-")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                solved = _at_one_point(method, models[point], earlier, nearest, watcher)
            except ConvergenceError as error:
                failures |= dict.fromkeys([point, *images], str(error))
                continue
        for warning in caught:
            warn(f"at {grid.label(point)}, {warning.message}", warning.category)
        if solved is not earlier:
            store.keep(point, solved)
        nearest = solved if "whole" in solved.gamma.has else nearest
        layers[point] = kept = solved if method.keeps_vertex else without_vertex(solved)
        for other, image in images.items():
            layers[other] = scalars.refreshed(mirrors.mirrored(kept, image))
    grid = replace(grid, failures=tuple(sorted(failures.items())))
    return Run(tuple(Solution.of(layers[k]) for k in sorted(layers)), grid)


def _checked_grid(model: Model, parameters: Mapping[str, ArrayLike]) -> SweepGrid:
    if not isinstance(model, Model) or is_traced(model):
        raise InputError(
            "a sweep needs a kj.Anderson or a kj.Impurity of plain numbers; under jit, use jax.vmap"
        )
    if not isinstance(parameters, Mapping) or not parameters:
        raise InputError('name the parameters with their values, as in {"U": [0.5, 1.0, 1.5]}')
    axes = {}
    for name, values in parameters.items():
        name = Choice(*model.numbers()).checked("a swept parameter", name)
        axes[name] = tuple(map(float, ListOf(Number()).checked(name, values)))
        if not axes[name]:
            raise InputError(f"{name} has no values to sweep over")
    check_sweep_size(math.prod(map(len, axes.values())))
    return SweepGrid(tuple(axes.items()))


def models_on(grid: SweepGrid, model: Model) -> list[Model]:
    """The model at each point, checked as any new one is."""
    points: list[dict[str, Any]] = [grid.values_at(k) for k in range(math.prod(grid.shape))]
    if isinstance(model, Impurity):
        return [checked(model.with_numbers(**point)) for point in points]
    fixed: dict[str, Any] = model.numbers() | {"bath": model.baths()[0], "leads": model.leads}
    if model.is_centred():
        fixed["eps_d"] = None
    return [Anderson(**fixed | point) for point in points]


def sweep(
    model: Model,
    parameters: Mapping[str, ArrayLike],
    *,
    solver: Callable[..., Any] = public.parquet,  # type: ignore[has-type]
    observables: Sequence[str] = OutputOptions.observables,
    save_vertex: str = OutputOptions.save_vertex,
    progress: bool | Monitor | None = None,
    **options: Any,
) -> Run:
    """Solve the model at every point of a grid of parameters.

    Parquet starts each point from its neighbour. Mirror images under V → −V and under
    ε_d + U/2 → −(ε_d + U/2) are not solved twice.

    Args:
        model: has the parameters that are not swept. An `Anderson` at half filling stays there
            while U changes, unless `eps_d` is swept.
        parameters: the values of each swept parameter, by its name. An `Impurity` has the names
            that it prints, such as `J`, `levels_0`, `levels_0_1`, and `eps_d` to shift all levels.
        solver: `hartree`, `pt2`, `parquet` or `flow`, of which the last layer is kept.
        observables: further numbers to take at each point, such as "differential_conductance"
            or "noise".
        save_vertex: "none" keeps only K₁ of each vertex, which is enough for χ; else "all".
        progress: as for `parquet`.
        options: the solver's keywords, such as `accuracy`.

    Returns:
        A `Run` with a layer for each point that was solved. The last parameter varies fastest.
        Its `to_xarray` has the parameters as dimensions, and `failures` names the other points.

    Raises:
        ConvergenceError: if no point is solved. If only some fail, that is a warning.

    Example:
        >>> grid = {"eps_d": np.linspace(-4, 2, 7), "bias": np.linspace(-6, 6, 7)}
        >>> run = kj.sweep(kj.Anderson(U=2.0, T=0.05), grid, solver=kj.pt2)
        >>> kj.plot.map(run, "current")
    """
    grid = _checked_grid(model, parameters)
    if not callable(solver):
        raise InputError(f"solver must be a function such as kj.parquet, not {solver!r}")
    if len(np.atleast_1d(options.get("save_at", ()))):
        raise InputError("a sweep keeps the last layer of each flow: leave save_at out")
    keeps_vertex = validation.choice("save_vertex", save_vertex, ("all", "none")) == "all"
    method = Method(solver, options, checked_observables(observables), keeps_vertex)
    with watching(progress) as monitor:
        run = run_sweep(grid, models_on(grid, model), method, monitor, PointStore())
    if message := run.grid and run.grid.verdict():
        if not run.layers:
            raise ConvergenceError(message)
        warn(message, UserWarning)
    return run
