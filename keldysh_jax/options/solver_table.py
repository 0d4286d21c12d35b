"""The table of solvers. Sweeps, fits, derivatives, result files, commands and configs read it.

A new solver is a folder of `solvers/`, and a row here. A row names its code and does not import
it, so that a command can check its config before JAX is loaded.
"""

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from keldysh_jax.errors import InputError
from keldysh_jax.options.commands import FlowConfig
from keldysh_jax.options.declaration import Option, Options
from keldysh_jax.options.solvers import (
    LOOSEST,
    PRESET_ERRORS,
    CommonOptions,
    FlowOptions,
    HeomOptions,
    ParquetOptions,
    VertexOptions,
)

SHARED_KEYS = CommonOptions.declared() | VertexOptions.declared()
"""The solvers' keys at the top level of a config. Any other stands in its solver's section."""


@dataclass(frozen=True, kw_only=True)
class Solver:
    """One row.

    Attributes:
        name: that of its function `kj.<name>`, its command and its section of a config.
        summary: a line for `--help`.
        folder: its folder in `solvers/`, whose `family.py` does what `solvers/family.py` lists.
        module: the module in that folder which holds its function.
        options: its own options. One that has the name of a shared key sets that key's default.
        shared: the other shared keys that it takes. A command refuses the rest, unless they are
            at their defaults or `ignored`.
        config_options: its options as a config has them, where that is not as its function does.
        check_config: (those options, the formalism, the swept names, the numbers of each model)
            → None. It refuses what can be seen without JAX.
        limits: the options that decide only when it gives up. A run resumes with other values.
        checkpoints: what one solve keeps through its monitor. For arrays, its family has a store.
        level: the keywords that fix its resolution. A solution's recipe records those it reached.
        warm_start: whether it gains from a nearby solution, which it then takes as `initial`.
        loosest: the largest error at which it aims, whatever the accuracy.
        has_layers: whether it returns a `Run`, whose last layer solves the model.
    """

    name: str
    summary: str
    folder: str
    module: str
    options: type[Options] | None = None
    shared: tuple[str, ...] = tuple(CommonOptions.declared())
    ignored: tuple[str, ...] = ()
    config_options: type[Options] | None = None
    check_config: Callable[..., None] | None = None
    limits: tuple[str, ...] = ()
    checkpoints: Literal["nothing", "records", "arrays"] = "nothing"
    level: tuple[str, ...] = ("rung",)
    warm_start: bool = False
    loosest: float = LOOSEST
    has_layers: bool = False

    def aim(self, accuracy: str | float) -> float:
        """The relative error that a preset's name or a number asks of it."""
        return PRESET_ERRORS[accuracy] if isinstance(accuracy, str) else min(accuracy, self.loosest)

    @property
    def own_keys(self) -> type[Options]:
        return self.config_options or self.options or Options

    @property
    def keys(self) -> dict[str, Option]:
        """All keys of a config that it takes."""
        return {name: SHARED_KEYS[name] for name in self.shared} | self.own_keys.declared()

    @property
    def section(self) -> dict[str, Option]:
        """Those that stand in its own section."""
        return {name: key for name, key in self.keys.items() if name not in SHARED_KEYS}

    @property
    def function(self) -> Callable[..., Any]:
        """(model, **keywords) → a `Solved`, or a `SolvedRun` if it has layers."""
        return pkgutil.resolve_name(f"keldysh_jax.solvers.{self.folder}.{self.module}:{self.name}")

    @property
    def family(self) -> Any:
        return pkgutil.resolve_name(f"keldysh_jax.solvers.{self.folder}.family")


_ROWS = (
    Solver(
        name="hartree",
        summary="the Hartree–Fock approximation, for one model or a sweep",
        folder="diagrammatic",
        module="static",
        shared=("formalism", "accuracy", "rung", "grid"),
    ),
    Solver(
        name="pt2",
        summary="second-order perturbation theory, for one model or a sweep",
        folder="diagrammatic",
        module="static",
        ignored=("approximation",),
    ),
    Solver(
        name="parquet",
        summary="solve the parquet equations, for one model or a sweep",
        folder="diagrammatic",
        module="static",
        options=ParquetOptions,
        limits=("max_iterations",),
        checkpoints="arrays",
        warm_start=True,
    ),
    Solver(
        name="flow",
        summary="integrate the multiloop fRG flow",
        folder="diagrammatic",
        module="flow.solver",
        options=FlowOptions,
        config_options=FlowConfig,
        check_config=FlowConfig.check_models,
        limits=("max_steps",),
        checkpoints="arrays",
        has_layers=True,
    ),
    Solver(
        name="heom",
        summary="solve the hierarchical equations of motion, which are exact at any coupling",
        folder="hierarchy",
        module="solver",
        options=HeomOptions,
        shared=(),
        ignored=("error_estimate",),
        checkpoints="records",
        level=("modes", "depth"),
        warm_start=True,
        loosest=0.1,
    ),
)

SOLVERS = {row.name: row for row in _ROWS}


def solver_named(name: str) -> Solver:
    """The row of the solver that made a result, which may be of a later version."""
    if name not in SOLVERS:
        raise InputError(f"the solver {name!r} is not known here: upgrade keldysh-jax")
    return SOLVERS[name]
