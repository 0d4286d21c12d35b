"""orbax checkpoints of a run's stages, which any number of devices can read.

A stage has a folder of numbered checkpoints. `7.scratch` is written before `7`, and orbax gives
each its name only when it is whole, so the highest plain number is always complete.
"""

import json
import logging
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from keldysh_jax import __version__
from keldysh_jax.errors import InputError
from keldysh_jax.storage.atomic import write_failure, write_text

T = TypeVar("T")

FORMAT = 1
_MANIFEST = "format.json"
_AFRESH = "start afresh with --overwrite"


def _named(tree: PyTree) -> dict[str, jax.Array]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="-"): x for path, x in leaves}


@contextmanager
def _quietly() -> Iterator[None]:
    """orbax logs the traceback of an error that it also raises."""
    logger = logging.getLogger("absl")
    before, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = before


class Checkpoints:
    """`layout` is what the arrays depend on beside the config, such as the grid's sizes."""

    def __init__(self, folder: Path, layout: dict[str, Any]) -> None:
        self.folder = folder.absolute()
        self._manifest = {"format": FORMAT, "version": __version__} | layout
        self._newest: dict[str, int] = {}

    def open(self) -> None:
        """Refuse checkpoints that do not suit this run. One process calls this, before the rest."""
        manifest = self.folder / _MANIFEST
        if not any(self.folder.glob("*/[0-9]*")):
            write_text(manifest, json.dumps(self._manifest) + "\n")
        try:
            stored = dict(json.loads(manifest.read_text()))
        except (OSError, ValueError, TypeError):
            raise InputError(f"{manifest} is missing or damaged: {_AFRESH}") from None
        for key, value in self._manifest.items():
            if stored.get(key) != value:
                raise InputError(
                    f"the checkpoints in {self.folder} have {key} {stored.get(key)}, not {value}: "
                    f"resume with the keldysh-jax that wrote them, or {_AFRESH}"
                )

    @cached_property
    def _orbax(self) -> Any:
        import orbax.checkpoint  # slow, and PT2 and fits never need it

        return orbax.checkpoint

    @cached_property
    def _checkpointer(self) -> Any:
        return self._orbax.Checkpointer(self._orbax.PyTreeCheckpointHandler())

    def newest(self, stage: str) -> int:
        """The number of a stage's last checkpoint, or 0."""
        if stage not in self._newest:
            names = [path.name for path in (self.folder / stage).glob("*")]
            self._newest[stage] = max(map(int, filter(str.isdigit, names)), default=0)
        return self._newest[stage]

    def save(self, stage: str, progress: PyTree, scratch: PyTree = None) -> None:
        """Return once all is on disk. Only then are the stage's older checkpoints removed."""
        number, home = self.newest(stage) + 1, self.folder / stage
        trees = {f"{number}.scratch": scratch, str(number): progress}
        trees = {name: tree for name, tree in trees.items() if tree is not None}
        try:
            for name, tree in trees.items():
                with _quietly():
                    self._checkpointer.save(home / name, _named(tree), force=True)
            self._newest[stage] = number
        except (OSError, ValueError) as error:
            self._tidy(home, [str(number - 1), f"{number - 1}.scratch"])
            raise write_failure(home, error) from None
        self._tidy(home, list(trees))

    def _tidy(self, home: Path, kept: list[str]) -> None:
        if jax.process_index() == 0:
            for path in sorted(home.glob("*")):
                if path.name not in kept:
                    shutil.rmtree(path, ignore_errors=True)

    def restore(self, stage: str, template: T, scratch: bool = False) -> T:
        """The stage's last progress or scratch, placed like the template; else the template.

        The slab axis is padded with zeros, or cut, to suit the number of devices.
        """
        path = self.folder / stage / f"{self.newest(stage)}{'.scratch' * scratch}"
        if not self.newest(stage) or (scratch and not path.exists()):
            return template
        orbax, wanted = self._orbax, _named(template)
        places = {
            name: orbax.ArrayRestoreArgs(sharding=x.sharding, global_shape=x.shape, strict=False)
            for name, x in wanted.items()
        }
        try:
            found = self._checkpointer.restore(
                path, args=orbax.args.PyTreeRestore(wanted, restore_args=places)
            )
        except Exception as error:  # orbax raises plain Exceptions for what it cannot read
            cause = " ".join(str(error).split())[:120]
            raise InputError(f"the checkpoint {path} is damaged ({cause}): {_AFRESH}") from None
        # An array that is committed to its device would have the step compiled again.
        leaves = [
            found[name] if x.committed else jax.device_put(np.asarray(found[name]))
            for name, x in wanted.items()
        ]
        return jax.tree.unflatten(jax.tree.structure(template), leaves)
