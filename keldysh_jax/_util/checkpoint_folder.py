"""The files of a run's checkpoints. It needs no JAX.

    format.json          the format of all that follows
    STAGE/7.mesh.h5      the mesh and the symmetries of the arrays
    STAGE/7.scratch/     the mixing history, while the stage can go on
    STAGE/7/             the stage's progress
    STAGE/7              in place of these three, a record in JSON, such as a fit's parameters

They are written in this order, and each gets its name only when it is whole, so the highest plain
number is always complete. Format 2 had no `centre` in a mesh. Format 1 had no mesh files, and the
grid's sizes in `format.json`.
"""

import json
import os
import re
import shutil
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from keldysh_jax import __version__
from keldysh_jax._util.atomic import PARTIAL, write_failure, write_text
from keldysh_jax.errors import InputError

FORMAT = 3
_READABLE = 2, 3  # format 1 is brought up to date before the folder is opened
MANIFEST = "format.json"

_ENTRY = re.compile(
    rf"\d+(\.scratch|\.mesh\.h5)?(\.orbax-checkpoint-tmp.*)?|\.\d+(\.mesh\.h5)?\.\d+{PARTIAL}"
)


class Checkpoint(NamedTuple):
    """The paths of one checkpoint."""

    stage: Path
    number: int

    @property
    def progress(self) -> Path:
        return self.stage / str(self.number)

    @property
    def scratch(self) -> Path:
        return self.stage / f"{self.number}.scratch"

    @property
    def mesh(self) -> Path:
        return self.stage / f"{self.number}.mesh.h5"

    @property
    def paths(self) -> tuple[Path, ...]:
        return self.progress, self.scratch, self.mesh


class Record(NamedTuple):
    """What a stage needs to go on after a step, where that is small enough for JSON."""

    step: int
    content: dict[str, Any]


def unreadable(path: Path, error: OSError) -> InputError:
    """For an error of the system, which may pass, and which says nothing about the content."""
    cause = os.strerror(error.errno) if error.errno else " ".join(str(error).split())[:120]
    return InputError(
        f"cannot read {path} ({cause}): it may well be whole, so check the file system and "
        "run the same command again"
    )


def damaged(path: Path, cause: object) -> InputError:
    """For a file of a checkpoint whose content is wrong. The other stages may be whole."""
    return InputError(
        f"the checkpoint {path} is damaged ({' '.join(str(cause).split())[:120]}): "
        f"move {path.parent} away, and the same command repeats that stage alone"
    )


def entries(folder: Path) -> list[Path]:
    """What a folder holds, if it exists. Unlike `glob`, this does not take a failure for empty."""
    try:
        return sorted(folder.iterdir())
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise unreadable(folder, error) from None


def newest(stage: Path) -> Checkpoint | None:
    """The last whole checkpoint in a stage's folder."""
    numbers = [int(path.name) for path in entries(stage) if path.name.isdecimal()]
    return Checkpoint(stage, max(numbers)) if numbers else None


def all_newest(folder: Path) -> list[Checkpoint]:
    """The last whole checkpoint of each stage."""
    return [found for stage in entries(folder) if (found := newest(stage))]


def is_foreign(folder: Path) -> bool:
    """Whether something that we did not write has taken the folder's name."""
    names = [path.name for path in entries(folder) if not path.name.endswith(PARTIAL)]
    return folder.is_file() or (bool(names) and MANIFEST not in names)


def read_manifest(folder: Path) -> dict[str, Any]:
    """The content of `format.json`, which has at least the key "format"."""
    path = folder / MANIFEST
    try:
        manifest = json.loads(path.read_bytes())
    except OSError as error:
        raise unreadable(path, error) from None
    except ValueError:
        manifest = None
    if not isinstance(manifest, dict) or "format" not in manifest:
        raise InputError(f"{path} is damaged: restore it, or move {folder} away to start again")
    return manifest


def open_folder(folder: Path) -> None:
    """Make the folder ready, or refuse it. One process calls this, before any is written to."""
    stored = read_manifest(folder)["format"] if all_newest(folder) else FORMAT
    if stored not in _READABLE:
        raise InputError(
            f"the checkpoints in {folder} have format {stored}, and this "
            f"keldysh-jax reads up to {FORMAT}: resume with the version that wrote them"
        )
    write_manifest(folder)


def write_manifest(folder: Path) -> None:
    """The version is for people only: the format alone decides who can resume."""
    write_text(folder / MANIFEST, json.dumps({"format": FORMAT, "version": __version__}) + "\n")


def tidy(stage: Path, kept: Collection[Path] = ()) -> None:
    """Remove a stage's checkpoints, whole or not, but for the paths that are `kept`."""
    for path in entries(stage):  # each plain number sorts, and so goes, before its companions
        if path not in kept and _ENTRY.fullmatch(path.name):
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink()


def write_record(stage: Path, record: Record) -> None:
    """One process calls this. The older record goes once the new one is whole."""
    path = Checkpoint(stage, record.step).progress
    write_text(path, json.dumps(record.content, default=lambda array: array.tolist()) + "\n")
    try:
        tidy(stage, [path])
    except OSError as error:
        raise write_failure(stage, error) from None


def read_record(stage: Path) -> Record | None:
    """The stage's last record, if it has one."""
    checkpoint = newest(stage)
    if checkpoint is None:
        return None
    try:
        return Record(checkpoint.number, {**json.loads(checkpoint.progress.read_bytes())})
    except OSError as error:
        raise unreadable(checkpoint.progress, error) from None
    except (ValueError, TypeError) as error:
        raise damaged(checkpoint.progress, error) from None


def remove_all(folder: Path) -> None:
    """Remove our checkpoints. Anything else stays, and the manifest with it."""
    if is_foreign(folder):
        return
    for stage in entries(folder):
        tidy(stage)
        with suppress(OSError):  # it is no folder, or not empty
            stage.rmdir()
    if entries(folder) == [folder / MANIFEST]:
        (folder / MANIFEST).unlink()
        with suppress(OSError):  # it is a link to another disk
            folder.rmdir()
