"""The options that only a config has: its files, and the processes that run it."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from keldysh_jax.errors import InputError
from keldysh_jax.options.declaration import REQUIRED, Options, option
from keldysh_jax.options.kinds import (
    Address,
    Choice,
    Column,
    InputFile,
    Integer,
    ListOf,
    Name,
    Number,
    OutputFolder,
)
from keldysh_jax.options.regulators import (
    REGULATORS,
    RegulatorOptions,
    check_regulator,
    check_span,
    flow_span,
)
from keldysh_jax.options.solvers import FlowOptions

MOST_POINTS = 100_000


def check_sweep_size(points: int) -> None:
    if points > MOST_POINTS:
        raise InputError(f"the sweep has {points:,} points, and {MOST_POINTS:,} is the most")


def require_file(name: str, path: str) -> None:
    if not os.path.isfile(path):
        raise InputError(
            f"{name}: there is no file {path}: check the path, which counts from the config's "
            "folder, or from the working directory in an override"
        )


def _check_columns(name: str, columns: Sequence[int | str] | None) -> None:
    if columns is not None and (len(columns) not in (2, 3) or len(set(columns)) < len(columns)):
        raise InputError(f"{name} must list two or three different columns, such as [1, 3]")


@dataclass(frozen=True, kw_only=True)
class OutputOptions(Options):
    output: str | None = option(OutputFolder(), "The output folder", unset="`results/<command>`")
    save_vertex: str = option(
        Choice("all", "last", "none"),
        "The layers whose three-frequency vertex is saved. `none` keeps only K₁.",
        default="all",
    )
    observables: Sequence[str] = option(
        ListOf(Name("[observable](analysis.md#sweeps)"), or_one=True),
        "Further numbers to take for each layer",
        default=(),
    )
    checkpoint_interval: float = option(
        Number(minimum=0), "Seconds between [checkpoints](clusters.md#checkpoints)", default=300.0
    )


@dataclass(frozen=True, kw_only=True)
class FlowConfig(FlowOptions, RegulatorOptions):
    """A config names a built-in regulator, and gives its arguments beside the flow's."""

    def check_together(self) -> None:
        if self.start is None:
            self.settle("start", REGULATORS[self.regulator].start)
        RegulatorOptions.check_together(self)
        FlowOptions.check_together(self)

    def check_models(
        self, formalism: str, swept: Sequence[str], models: Iterable[Mapping[str, Any]]
    ) -> None:
        """Whether the flow can reach each of the models."""
        if swept and self.save_at:
            raise InputError(
                f"a sweep over {swept[0]} keeps the last layer of each flow: remove flow.save_at"
            )
        descending = REGULATORS[self.regulator].descends
        for model in models:
            check_regulator(self, formalism=formalism, delta=model["delta"], T=model["T"])
            first, last = flow_span(self, U=model["U"], delta=model["delta"], T=model["T"])
            check_span(
                first=first,
                last=last,
                save_at=self.save_at,
                descending=descending,
                start=self.start,
            )


@dataclass(frozen=True, kw_only=True)
class BathFileOptions(Options):
    file: str = option(
        InputFile(),
        "A [table](#a-baths-table) of ν and −ImΔᴿ/Δ, or of ν, ReΔᴿ/Δ and ImΔᴿ/Δ",
        default=REQUIRED,
    )
    columns: Sequence[int | str] | None = option(
        ListOf(Column()), "Which [columns](#columns) those are", unset="all"
    )
    axis: str | None = option(
        Choice("real", "imaginary"),
        "`imaginary` takes Δ(iν) in place of Δᴿ(ν), and serves Matsubara only",
        unset="`real`, unless the table looks otherwise",
    )

    def check_together(self) -> None:
        require_file("model.bath.file", self.file)
        _check_columns("model.bath.columns", self.columns)


@dataclass(frozen=True, kw_only=True)
class FitFileOptions(Options):
    data: str | None = option(
        InputFile(),
        "A [table](#tables) of ν, the spectrum and optionally its error",
        unset="required by `fit`",
    )
    columns: Sequence[int | str] | None = option(
        ListOf(Column()), "Which [columns](#columns) those are", unset="all"
    )

    def check_together(self) -> None:
        if self.data is None:
            raise InputError("a fit needs data: set fit.data to a table of frequencies and A")
        require_file("fit.data", self.data)
        _check_columns("fit.columns", self.columns)


@dataclass(frozen=True, kw_only=True)
class DistributedOptions(Options):
    launcher: str = option(
        Choice("manual", "slurm", "openmpi"),
        "What starts the processes. `manual` needs the next three keys.",
        default="manual",
    )
    coordinator: str | None = option(
        Address(), "Where process 0 listens. With a launcher, JAX looks for it unless it is given."
    )
    processes: int | None = option(Integer(), "How many processes there are")
    process_id: int | None = option(Integer(minimum=0), "This one's number")
    divide: str = option(
        Choice("vertex", "points"),
        "What the processes [divide](clusters.md#sweeps): each vertex, or the points of a sweep",
        default="vertex",
    )

    def check_together(self) -> None:
        missing = [name for name, value in vars(self).items() if value is None]
        if self.launcher == "manual" and missing:
            raise InputError(
                f"distributed with launcher manual needs {' and '.join(missing)}: "
                "add what is missing, or use launcher slurm or openmpi"
            )
        if self.processes and self.process_id and self.process_id >= self.processes:
            raise InputError(
                f"process_id counts from 0: use 0 to {self.processes - 1}, not {self.process_id}"
            )
