"""From a config to a call of the Python API."""

import warnings
from typing import Any, NamedTuple

import numpy as np

import keldysh_jax as kj
from keldysh_jax._util.monitor import Monitor
from keldysh_jax.api.observing import checked_observables, with_observables
from keldysh_jax.api.solution import Run, Solution
from keldysh_jax.api.sweep import Method, PointStore, run_sweep
from keldysh_jax.cli.config.loading import Config, baths_of, sweep_models, swept_parameters
from keldysh_jax.cli.config.orbital_config import has_orbitals
from keldysh_jax.cli.tables.data_tables import read_hybridisation, read_spectrum
from keldysh_jax.errors import InputError
from keldysh_jax.models.anderson import Anderson
from keldysh_jax.models.baths.bath import Bath, TabulatedBath
from keldysh_jax.models.description import build_bath, build_interaction
from keldysh_jax.models.impurity import Impurity
from keldysh_jax.models.leads import Lead
from keldysh_jax.models.model import Model
from keldysh_jax.models.regulators import REGULATORS, Regulator
from keldysh_jax.options.regulators import RegulatorOptions
from keldysh_jax.options.solvers import CommonOptions, FitOptions, FlowOptions, ParquetOptions
from keldysh_jax.result.sweep_grid import SweepGrid
from keldysh_jax.solvers.diagrammatic.accuracy.plan import make_plan
from keldysh_jax.solvers.diagrammatic.diagrams.workspace import Setup
from keldysh_jax.solvers.diagrammatic.methods.schemes import APPROXIMATIONS


class Demand(NamedTuple):
    """The arguments of the memory estimate."""

    setup: Setup
    solver: str
    loops: int | str
    layers: int


def _bath(section: Config) -> Bath:
    if section["shape"] != "table":
        return build_bath({key: value for key, value in section.items() if value is not None})
    file = section["file"]
    nu, values = read_hybridisation(file, section["columns"])
    try:
        return TabulatedBath(nu, values)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def _impurity(section: Config) -> Impurity:
    arguments: Config = section | {"interaction": build_interaction(section["interaction"])}
    gate = arguments.pop("eps_d")
    model = Impurity(**arguments)
    return model if gate is None else model.with_numbers(eps_d=gate)


def _models(config: Config) -> list[Model]:
    section = config["model"]
    baths = list(map(_bath, baths_of(section)))
    bath = baths if isinstance(section["bath"], list) else next(iter(baths), None)
    leads = section["leads"] and [Lead(**lead) for lead in section["leads"]]
    points: list[Config] = [
        point | {"bath": bath, "leads": leads} for point in sweep_models(config)
    ]
    return [_impurity(x) if has_orbitals(x) else Anderson(**x) for x in points]


def _regulator(flow: Config) -> Regulator:
    given = RegulatorOptions.among(flow)
    return REGULATORS[given.regulator](**given.arguments())


class Job:
    """A command with its models and tables, which have been read and accepted."""

    def __init__(self, command: str, config: Config) -> None:
        self.command, self.config, self.models = command, config, _models(config)
        self.swept = swept_parameters(config["model"])
        self.deals_points = (config["distributed"] or {}).get("divide") == "points"
        if self.deals_points and not self.swept:
            raise InputError(
                "distributed.divide is points, but this is no sweep: give a parameter several "
                "values, or divide the vertex"
            )
        self._observables = checked_observables(config["observables"])
        grid = config["grid"] and kj.Grid(**config["grid"])
        self._common = CommonOptions.among(config | {"grid": grid})
        self.spectrum: np.ndarray | None = None
        if command == "fit":
            self.spectrum = read_spectrum(config["fit"]["data"], config["fit"]["columns"])
            if config["approximation"] != "full" or config["error_estimate"]:
                warnings.warn("a fit uses neither approximation nor error_estimate", stacklevel=1)

    def demands(self) -> list[Demand]:
        """One for each model, since the points of a sweep may differ in their symmetries."""
        config, flow = self.config, self.config["flow"]
        solver = config["fit"]["method"] if self.command == "fit" else self.command
        approximation = "full" if self.command == "fit" else config["approximation"]
        options: dict[str, Any] = {
            "fermionic": solver != "pt2" and APPROXIMATIONS[approximation].fermionic,
            "regulated": solver == "flow" and _regulator(flow).sharp_at_zero,
            "particle_hole": self.command != "fit",
        }
        loops, layers = 1, len(self.models)
        if config["save_vertex"] == "none":  # only the neighbour is kept whole
            layers = min(layers, 2)
        if solver == "flow":
            loops = flow["loops"]
            layers += len(flow["save_at"]) + _regulator(flow).segments - 1
        plans = [make_plan(model, self._common, **options) for model in self.models]
        return [Demand(plan.setup, solver, loops, layers) for plan in plans]

    @property
    def method(self) -> Method:
        config, options = self.config, dict(vars(self._common))
        if self.command == "parquet":
            options |= vars(ParquetOptions.among(config | config["parquet"]))
        elif self.command == "flow":
            options |= vars(FlowOptions.among(config | config["flow"]))
            options["regulator"] = _regulator(config["flow"])
        solver = getattr(kj, self.command)
        return Method(solver, options, self._observables, config["save_vertex"] != "none")

    def observed(self, solution: Solution) -> Solution:
        """The solution with the config's `observables`, unless it solves no model."""
        names = self._observables if solution.recipe.physical else ()
        return Solution.of(with_observables(solution, names))

    def solve(self, monitor: Monitor) -> Solution | Run:
        result = self.method.call(self.models[0], monitor)
        if isinstance(result, Run):
            return Run(tuple(map(self.observed, result.layers)))
        return self.observed(result)

    @property
    def grid(self) -> SweepGrid:
        axes = tuple((name, tuple(values)) for name, values in self.swept.items())
        # A list of one parameter's values has always given the axis "layer".
        as_layers = len(axes) == 1 and isinstance(self.config["model"].get(axes[0][0]), list)
        as_layers &= not has_orbitals(self.config["model"])
        return SweepGrid(axes, as_layers=as_layers)

    def sweep(self, monitor: Monitor, store: PointStore, share: slice = slice(None)) -> Run:
        return run_sweep(self.grid, self.models, self.method, monitor, store, share)

    def fit(self, monitor: Monitor) -> Any:
        assert self.spectrum is not None and isinstance(self.models[0], Anderson)
        options = vars(FitOptions.among(self.config["fit"]))
        options |= {"accuracy": self._common.accuracy, "grid": self._common.grid}
        return kj.fit(self.models[0], *self.spectrum.T, **options, progress=monitor)
