"""The output folder, and the guards that keep one run from harming another."""

import hashlib
import shutil
from contextlib import suppress
from copy import deepcopy
from pathlib import Path
from typing import Any

import filelock

from keldysh_jax.cli.config import Config, differences, dump_config
from keldysh_jax.errors import InputError
from keldysh_jax.storage.atomic import PARTIAL, write_failure, write_text
from keldysh_jax.storage.summary import FORMAT, RESULT, SUMMARY, read_summary, write_summary

CONFIG, CHECKPOINTS, OVERVIEW, FIT_PLOT = "config.yaml", "checkpoints", "overview.png", "fit.png"

_PRODUCTS = (RESULT, OVERVIEW, FIT_PLOT, CHECKPOINTS)
_MAY_CHANGE = ("output", "checkpoint_interval", "devices", "distributed")
_SECTIONS = {"flow": ["flow"], "parquet": ["parquet"], "pt2": [], "fit": ["fit"]}


def identity(command: str, config: Config) -> Config:
    """What decides the result. An input file counts by its content, wherever it lies."""
    unused = {"flow", "parquet", "fit"} - set(_SECTIONS[command])
    kept = {k: deepcopy(v) for k, v in config.items() if k not in (*_MAY_CHANGE, *unused)}
    for section, key in ((kept["model"]["bath"], "file"), (kept.get("fit"), "data")):
        if section and section[key]:
            try:
                content = Path(section[key]).read_bytes()
            except OSError as error:
                raise InputError(f"cannot read {section[key]} ({error.strerror})") from None
            section[key] = f"sha256:{hashlib.sha256(content).hexdigest()}"
    return kept


class OutputFolder:
    """One run's folder. `summary.json` says whose it is, and is written first and last."""

    def __init__(self, command: str, config: Config, overwrite: bool) -> None:
        self.path = Path(config["output"])
        self._command, self._config, self._overwrite = command, config, overwrite
        self._identity = identity(command, config)
        self._lock = filelock.FileLock(self.path / ".lock", blocking=False)

    def lock(self) -> None:
        """The system frees the lock when the process dies, however it dies."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock.acquire()
        except filelock.Timeout:
            raise InputError(
                f"another run is writing to {self.path}: wait for it, or set another output"
            ) from None
        except NotImplementedError:
            raise InputError(
                f"the file system of {self.path} has no locks: set an output on another one"
            ) from None
        except OSError as error:
            raise write_failure(self.path, error) from None

    def unlock(self) -> None:
        self._lock.release()

    def _conflict(self) -> str | None:
        """What the folder holds that is not this run's."""
        summary = read_summary(self.path)
        if summary is None or not isinstance(summary.get("identity"), dict):
            found = [name for name in (SUMMARY, CONFIG, *_PRODUCTS) if (self.path / name).exists()]
            return f"{', '.join(found)} of unknown origin" if found else None
        if summary.get("format") != FORMAT:
            return f"a run in format {summary.get('format')}, which this version cannot continue"
        if not (self.path / RESULT).exists() and not any(self.path.glob(f"{CHECKPOINTS}/*/*")):
            return None  # a run that was refused or stopped before it had anything to lose
        if summary.get("command") != self._command:
            return f"a different run (of the command {summary.get('command')})"
        keys = differences(summary["identity"], self._identity)
        return f"a different run (differing in {', '.join(keys)})" if keys else None

    def is_finished(self) -> bool:
        """Whether this very run is done. Another run's folder is refused."""
        if self._overwrite:
            return False
        if conflict := self._conflict():
            raise InputError(
                f"{self.path} holds {conflict}: set another output, or replace it with --overwrite"
            )
        summary = read_summary(self.path) or {}
        return summary.get("status") == "done" and (self.path / RESULT).exists()

    def remove(self, *names: str) -> None:
        for path in (self.path / name for name in names):
            try:
                if path.is_dir() and not path.is_symlink():
                    shutil.rmtree(path)
                else:
                    path.unlink(missing_ok=True)
            except OSError as error:
                raise write_failure(path, error) from None

    def begin(self) -> None:
        """Claim the folder. An old run's files go before its name does, so none is inherited."""
        if self._overwrite:
            self.remove(SUMMARY, *_PRODUCTS)
        self.remove(*(path.name for path in self.path.glob(f".*{PARTIAL}")))
        self.record("running")
        write_text(self.path / CONFIG, dump_config(self._config))

    def record(self, status: str, **entries: Any) -> None:
        write_summary(self.path, status, **entries, command=self._command, identity=self._identity)

    def abandon(self, status: str, message: str) -> None:
        """Note why the run has ended, if the disk still allows it."""
        with suppress(InputError):
            self.record(status, message=message)
