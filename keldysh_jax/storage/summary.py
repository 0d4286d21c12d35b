"""`summary.json`: the state of a run, and the main figures of each layer. It needs no JAX."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from keldysh_jax import __version__
from keldysh_jax._util.atomic import write_text

FORMAT = 1
SUMMARY, RESULT = "summary.json", "result.h5"


def _plain(value: Any) -> Any:
    """Strict JSON, in which a number that is not finite is null, and a complex one is text."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, complex):
        return str(value).strip("()")
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_summary(folder: Path, status: str, **entries: Any) -> None:
    summary = {"format": FORMAT, "version": __version__, "status": status, "layers": []} | entries
    write_text(folder / SUMMARY, json.dumps(_plain(summary), indent=2) + "\n")


def read_summary(folder: Path) -> dict[str, Any] | None:
    """None if the folder has no summary that can be read."""
    try:
        summary = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None
    return summary if isinstance(summary, dict) and "status" in summary else None
