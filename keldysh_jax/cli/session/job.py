"""From a config to a call of the Python API."""

import math
import random
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import keldysh_jax as kj
from keldysh_jax._util.devices import Devices
from keldysh_jax._util.monitor import Monitor
from keldysh_jax.api.observing import checked_observables, with_observables
from keldysh_jax.api.solution import Run, Solution
from keldysh_jax.api.sweep import Method, PointStore, run_sweep
from keldysh_jax.cli.config.loading import (
    Config,
    solver_of,
    values_for,
)
from keldysh_jax.cli.config.sweeps import at_point, has_orbitals, swept_parameters
from keldysh_jax.cli.tables.data_tables import read_hybridisation, read_spectrum
from keldysh_jax.errors import InputError
from keldysh_jax.models.anderson import Anderson
from keldysh_jax.models.baths.bath import Bath
from keldysh_jax.models.baths.table import TabulatedBath
from keldysh_jax.models.description import build_bath, build_interaction
from keldysh_jax.models.impurity import Impurity
from keldysh_jax.models.leads import Lead
from keldysh_jax.models.model import Model
from keldysh_jax.models.regulators import REGULATORS
from keldysh_jax.options.fit import FitOptions
from keldysh_jax.options.regulators import RegulatorOptions
from keldysh_jax.options.solver_table import Solver
from keldysh_jax.result.sweep_grid import SweepGrid
from keldysh_jax.solvers.family import Demand

_SAMPLE = 100
"""So many points serve for a first estimate of the memory. Each takes about a millisecond."""


def _bath(section: Config) -> Bath:
    if section["shape"] != "table":
        return build_bath({key: value for key, value in section.items() if value is not None})
    file = section["file"]
    nu, values = read_hybridisation(file, section["columns"], section["axis"])
    try:
        return TabulatedBath(nu, values, axis=section["axis"] or "real")
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def _lead(section: Config) -> Lead:
    arguments: Config = section | {"bath": section["bath"] and _bath(section["bath"])}
    return Lead(**arguments)


def _impurity(section: Config) -> Impurity:
    arguments: Config = section | {"interaction": build_interaction(section["interaction"])}
    gate = arguments.pop("eps_d")
    model = Impurity(**arguments)
    return model if gate is None else model.with_numbers(eps_d=gate)


def _grid(section: Config) -> SweepGrid:
    axes = tuple((name, tuple(values)) for name, values in swept_parameters(section).items())
    # A list of one parameter's values has always given the axis "layer".
    is_one_list = len(axes) == 1 and isinstance(section.get(axes[0][0]), list)
    return SweepGrid(axes, as_layers=is_one_list and not has_orbitals(section))


def _builder(section: Config, grid: SweepGrid) -> Callable[[int], Model]:
    """Gives the model at a point of the grid. All share their baths, whose tables are read once."""
    given = section["bath"]
    bath = list(map(_bath, given)) if isinstance(given, list) else given and _bath(given)
    leads = section["leads"] and list(map(_lead, section["leads"]))

    def model_at(point: int) -> Model:
        keys: Config = at_point(section, grid.values_at(point)) | {"bath": bath, "leads": leads}
        return _impurity(keys) if has_orbitals(keys) else Anderson(**keys)

    return model_at


def keywords_for(solver: Solver, config: Config) -> dict[str, Any]:
    """The arguments of the solver's function, in which the grid and the regulator are objects."""
    keywords = values_for(solver, config)
    if keywords.get("grid"):
        keywords["grid"] = kj.Grid(**keywords["grid"])
    if "regulator" in keywords:
        given = RegulatorOptions(**{key: keywords.pop(key) for key in RegulatorOptions.declared()})
        keywords["regulator"] = REGULATORS[given.regulator](**given.arguments())
    return keywords


class Job:
    """A command with its models and tables, which have been read and accepted."""

    def __init__(self, command: str, config: Config) -> None:
        self.config, self.solver, self.is_fit = config, solver_of(command, config), command == "fit"
        self.grid = _grid(config["model"])
        self.swept, self._points = bool(self.grid.axes), range(math.prod(self.grid.shape))
        self._model_at = _builder(config["model"], self.grid)
        self.deals_points = (config["distributed"] or {}).get("divide") == "points"
        if self.deals_points and not self.swept:
            raise InputError(
                "distributed.divide is points, but this is no sweep: give a parameter several "
                "values, or divide the vertex"
            )
        self._observables = checked_observables(config["observables"])
        self._keywords = keywords_for(self.solver, config)
        if self.is_fit:
            self._keywords = {name: self._keywords.get(name) for name in ("accuracy", "grid")}
            self.spectrum = read_spectrum(config["fit"]["data"], config["fit"]["columns"])
            if config["approximation"] != "full" or config["error_estimate"]:
                warnings.warn("a fit uses neither approximation nor error_estimate", stacklevel=1)

    @cached_property
    def models(self) -> list[Model]:
        return list(map(self._model_at, self._points))

    def sample(self) -> list[Model]:
        """Some of a large sweep's models, drawn at random lest all lie on a line of symmetry."""
        if len(self._points) <= _SAMPLE:
            return self.models
        return list(map(self._model_at, random.Random(0).sample(self._points, _SAMPLE)))

    def demand(self, models: Sequence[Model], devices: Devices | None = None) -> Demand:
        """The largest of any model, since the points of a sweep may differ in their symmetries."""
        kept = len(self._points)
        if self.config["save_vertex"] == "none":  # only the neighbour is kept whole
            kept = min(kept, 2)
        of = partial(self.solver.family.demand, kept=kept, fitted=self.is_fit, devices=devices)
        demands = (of(self.solver.name, model, self._keywords) for model in models)
        return max(demands, key=lambda demand: demand.peak)

    @property
    def method(self) -> Method:
        function, keeps_vertex = getattr(kj, self.solver.name), self.config["save_vertex"] != "none"
        return Method(function, self._keywords, self._observables, keeps_vertex)

    def observed(self, solution: Solution) -> Solution:
        """The solution with the config's `observables`, unless it solves no model."""
        names = self._observables if solution.recipe.physical else ()
        return Solution.of(with_observables(solution, names))

    def solve(self, monitor: Monitor) -> Solution | Run:
        result = self.method.call(self.models[0], monitor)
        if isinstance(result, Run):
            return Run(tuple(map(self.observed, result.layers)))
        return self.observed(result)

    def sweep(self, monitor: Monitor, store: PointStore, share: slice = slice(None)) -> Run:
        return run_sweep(self.grid, self.models, self.method, monitor, store, share)

    def fit(self, monitor: Monitor) -> Any:
        assert isinstance(self.models[0], Anderson)
        options = vars(FitOptions.among(self.config["fit"])) | self._keywords
        return kj.fit(self.models[0], *self.spectrum.T, **options, progress=monitor)
