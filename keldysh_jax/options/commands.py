"""The options that only a config has: its files, and the processes that run it."""

import os
from dataclasses import dataclass

from keldysh_jax.errors import InputError
from keldysh_jax.options.declaration import REQUIRED, Options, option
from keldysh_jax.options.kinds import Address, Choice, InputFile, Integer, Number, OutputFolder


def require_file(name: str, path: str) -> None:
    if not os.path.isfile(path):
        raise InputError(
            f"{name}: there is no file {path}: check the path, which counts from the config's "
            "folder, or from the working directory in an override"
        )


@dataclass(frozen=True, kw_only=True)
class OutputOptions(Options):
    output: str | None = option(OutputFolder(), "The output folder", unset="`results/<command>`")
    save_vertex: str = option(
        Choice("all", "last"), "The layers whose three-frequency vertex is saved", default="all"
    )
    checkpoint_interval: float = option(
        Number(minimum=0), "Seconds between [checkpoints](clusters.md#checkpoints)", default=300.0
    )


@dataclass(frozen=True, kw_only=True)
class BathFileOptions(Options):
    file: str = option(InputFile(), "A [table](#tables) of ν and −ImΔᴿ(ν)/Δ", default=REQUIRED)

    def check_together(self) -> None:
        require_file("model.bath.file", self.file)


@dataclass(frozen=True, kw_only=True)
class FitFileOptions(Options):
    data: str | None = option(
        InputFile(),
        "A [table](#tables) of ν, A(ν) and optionally the error of A",
        unset="required by `fit`",
    )

    def check_together(self) -> None:
        if self.data is None:
            raise InputError("a fit needs data: set fit.data to a table of frequencies and A")
        require_file("fit.data", self.data)


@dataclass(frozen=True, kw_only=True)
class DistributedOptions(Options):
    launcher: str = option(
        Choice("manual", "slurm", "openmpi"),
        "What starts the processes. `manual` needs the other three keys.",
        default="manual",
    )
    coordinator: str | None = option(
        Address(), "Where process 0 listens. With a launcher, JAX looks for it unless it is given."
    )
    processes: int | None = option(Integer(), "How many processes there are")
    process_id: int | None = option(Integer(minimum=0), "This one's number")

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
