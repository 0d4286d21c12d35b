"""The checkpoints of a fit. A step depends only on the parameters, so they are all it needs.

`fit/7` is a JSON file with the parameters after seven steps.
"""

import json
from pathlib import Path
from typing import NamedTuple

from keldysh_jax._util import checkpoint_folder as files
from keldysh_jax._util.atomic import write_failure, write_text

_STAGE = "fit"


class FitProgress(NamedTuple):
    steps: int
    parameters: dict[str, float]


def save_fit(folder: Path, progress: FitProgress) -> None:
    """One process calls this. The older checkpoint goes once the new one is whole."""
    checkpoint = files.Checkpoint(folder / _STAGE, progress.steps)
    files.write_manifest(folder)
    write_text(checkpoint.progress, json.dumps(progress.parameters) + "\n")
    try:
        files.tidy(checkpoint.stage, checkpoint.paths)
    except OSError as error:
        raise write_failure(checkpoint.stage, error) from None


def restore_fit(folder: Path) -> FitProgress:
    """The last checkpoint, or no steps and no parameters."""
    checkpoint = files.newest(folder / _STAGE)
    if checkpoint is None:
        return FitProgress(0, {})
    files.require_format(folder, files.read_manifest(folder))
    try:
        stored = json.loads(checkpoint.progress.read_bytes())
        return FitProgress(checkpoint.number, {name: float(x) for name, x in stored.items()})
    except OSError as error:
        raise files.unreadable(checkpoint.progress, error) from None
    except (ValueError, TypeError, AttributeError) as error:
        raise files.damaged(checkpoint.progress, error) from None
