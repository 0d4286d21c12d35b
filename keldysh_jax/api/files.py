"""Saving and loading results."""

import os
import warnings
from pathlib import Path
from typing import Any

from keldysh_jax.api.lattice_state import LatticeRun, LatticeState
from keldysh_jax.api.solution import Run, Solution
from keldysh_jax.errors import InputError
from keldysh_jax.lattice.solved import LatticeSolved, LatticeSweep
from keldysh_jax.options.commands import OutputOptions
from keldysh_jax.result.solved import SolvedRun
from keldysh_jax.storage import lattice_file
from keldysh_jax.storage.figures import summary_layers
from keldysh_jax.storage.result_file import KINDS, read_result, write_result
from keldysh_jax.storage.summary import RESULT, read_summary, write_summary


def save(
    result: Solution | Run | LatticeState | LatticeRun,
    path: str | os.PathLike,
    *,
    save_vertex: str = "all",
) -> None:
    """Write a solution or a run. An earlier file is replaced only once the new one is whole.

    Args:
        result: a solution, a run, or what `dmft` gives.
        path: a file that ends in .h5, or a folder, which gets `result.h5` and `summary.json`.
        save_vertex: "last" leaves out K₃ of all layers but the last, and "none" keeps only K₁.

    Example:
        >>> kj.save(kj.pt2(kj.Anderson(U=1.0, T=0.1)), "pt2.h5")
    """
    path = Path(path).expanduser()
    save_vertex = OutputOptions(save_vertex=save_vertex).save_vertex
    write: Any = write_result
    summarise: Any = summary_layers
    if isinstance(result, LatticeSolved | LatticeSweep):
        write, summarise = lattice_file.write_lattice, lattice_file.summary_layers
    if path.suffix.lower() in (".h5", ".hdf5"):
        write(result, path, save_vertex)
        return
    if "command" in (read_summary(path) or {}):
        raise InputError(f"{path} is the output folder of a command: save to another folder")
    write(result, path / RESULT, save_vertex)
    write_summary(path, "done", layers=summarise(result))


def load(path: str | os.PathLike, layer: int | None = None) -> Any:
    """What `save` or a command wrote: a `Run` for a flow or a sweep, and else a `Solution`.

    Of `dmft` it is a `LatticeRun` or a `LatticeState`.

    Args:
        path: an output folder, or a result file.
        layer: read only this layer, as a `Solution`. −1 is the last.

    Raises:
        InputError: if the file is missing, damaged, or of a newer format.

    Example:
        >>> Z = kj.load("out/flow", layer=-1).Z
    """
    path = Path(path).expanduser()
    file = path / RESULT if path.is_dir() else path
    summary = read_summary(path) or {"status": "done"}
    if not file.exists():
        if summary["status"] != "done":
            raise InputError(f"the run in {path} has no result: its status is {summary['status']}")
        raise InputError(f"there is no result at {file}: check the path")
    if summary["status"] != "done":
        warnings.warn(
            f"the run in {path} is not complete (its status is {summary['status']}): "
            "these are the layers that it reached",
            stacklevel=2,
        )
    match result := read_result(file, layer, KINDS | lattice_file.KINDS):
        case LatticeSweep():
            return LatticeRun.of(result)
        case LatticeSolved():
            return LatticeState.of(result)
        case SolvedRun():
            return Run.of(result)
    return Solution.of(result)
