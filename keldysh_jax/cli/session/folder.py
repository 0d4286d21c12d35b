"""The output folder, and the guards that keep a run from harming another, or the user's files."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock

from keldysh_jax._util import checkpoint_folder
from keldysh_jax._util.atomic import PARTIAL, write_failure, write_text
from keldysh_jax._util.checkpoint_folder import entries, unreadable
from keldysh_jax.cli.config.identity import (
    LIMITS,
    changed_keys,
    identity,
    is_extra,
    is_written_config,
)
from keldysh_jax.cli.config.loading import Config, dump_config, saves_checkpoints
from keldysh_jax.errors import InputError
from keldysh_jax.storage.summary import FORMAT, RESULT, SUMMARY, read_summary, write_summary

CONFIG, CHECKPOINTS, OVERVIEW, FIT_PLOT = "config.yaml", "checkpoints", "overview.png", "fit.png"
OVERLAY = "overlay.h5"
SPARE_CONFIG = "config.used.yaml"  # if config.yaml is the user's own

_NO_FLOCK = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


def _products(command: str | None) -> list[str]:
    """The files that a command leaves beside its summary. None stands for `kj.save`."""
    if command is None:
        return [RESULT]
    return [RESULT, OVERVIEW, FIT_PLOT] if command == "fit" else [RESULT, OVERVIEW]


def has_overlay(summary: dict[str, Any]) -> bool:
    """Whether a file of the overlay's name is that of the summary's run."""
    stored = summary.get("identity")
    return isinstance(stored, dict) and bool(stored.get("overlay"))


class OutputFolder:
    """One run's folder. `summary.json` says whose it is, and is written first and last."""

    def __init__(self, command: str, config: Config, overwrite: bool) -> None:
        self.path = Path(config["output"])
        self._command, self._config, self._overwrite = command, config, overwrite
        self._identity = identity(command, config)
        self._lock: filelock.BaseFileLock = filelock.FileLock(self.path / ".lock", blocking=False)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise write_failure(self.path, error) from None

    def _acquire(self) -> None:
        """Where the system cannot lock a file, the lock is that a file exists."""
        try:
            self._lock.acquire()
        except (NotImplementedError, OSError) as error:
            if isinstance(error, OSError) and error.errno not in _NO_FLOCK:
                raise
            self._lock = filelock.SoftFileLock(self.path / ".lock.soft", blocking=False)
            self._lock.acquire()

    def lock(self) -> None:
        """The system frees a lock of its own when the process dies, however it dies."""
        with self._writing():
            self.path.mkdir(parents=True, exist_ok=True)
            try:
                self._acquire()
            except filelock.Timeout:
                raise InputError(
                    f"another run is writing to {self.path}: wait for it, or set another output; "
                    f"if that run is dead, its lock has outlived it: remove {self._lock.lock_file}"
                ) from None

    def unlock(self) -> None:
        self._lock.release()

    def _text(self, name: str) -> str | None:
        """The content of a file, or None if there is none."""
        try:
            return (self.path / name).read_text(encoding="utf-8", errors="replace")
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise unreadable(self.path / name, error) from None

    def _summary(self) -> dict[str, Any]:
        """The summary that a command or `kj.save` has written here, or an empty one."""
        summary = read_summary(self.path) if self._text(SUMMARY) is not None else None
        return summary if summary and {"format", "version"} <= set(summary) else {}

    def _is_users_config(self, name: str, summary: dict[str, Any]) -> bool:
        text, stored = self._text(name), summary.get("identity")
        if text is None or text == dump_config(self._config):
            return False
        return not (isinstance(stored, dict) and is_written_config(text, stored))

    def _refuse_foreign_files(self, summary: dict[str, Any]) -> None:
        """What we did not write is never replaced, not even with --overwrite."""
        ours = [SUMMARY, *_products(summary.get("command"))] if summary else []
        present = [path.name for path in entries(self.path)]
        needed = SUMMARY, *_products(self._command)
        foreign = [name for name in needed if name in present and name not in ours]
        if self._config.get("overlay") and OVERLAY in present and not has_overlay(summary):
            foreign.append(OVERLAY)
        needs_checkpoints = saves_checkpoints(self._command, self._config)
        if needs_checkpoints and checkpoint_folder.is_foreign(self.path / CHECKPOINTS):
            foreign.append(CHECKPOINTS)
        if foreign:
            raise InputError(
                f"{self.path} holds {', '.join(foreign)} of unknown origin, which no run "
                "replaces: set another output, or move that away"
            )

    def _has_work(self) -> bool:
        """A run that was refused, or stopped at once, has nothing to lose."""
        checkpoints = self.path / CHECKPOINTS
        if (self.path / RESULT).exists():
            return True
        ours = not checkpoint_folder.is_foreign(checkpoints)
        return ours and bool(checkpoint_folder.all_newest(checkpoints))

    def _other_run(self, summary: dict[str, Any]) -> str | None:
        """What the folder holds that this run cannot continue."""
        if not isinstance(summary.get("identity"), dict):
            return "a result that was saved from Python"
        if summary["format"] not in range(1, FORMAT + 1):
            return f"a run in format {summary['format']}, which this version cannot continue"
        if not self._has_work():
            return None
        if summary.get("command") != self._command:
            return f"a different run (of the command {summary.get('command')})"
        changed = changed_keys(summary["identity"], self._command, self._config)
        keys = [key for key in changed if key not in LIMITS and not is_extra(key, self._command)]
        return f"a different run (differing in {', '.join(keys)})" if keys else None

    def is_finished(self) -> bool:
        """Whether this very run is done. A folder that is not this run's is refused."""
        summary = self._summary()
        self._refuse_foreign_files(summary)
        if self._overwrite:
            return False
        if not summary:
            if self._is_users_config(CONFIG, summary):
                raise InputError(
                    f"{self.path} holds {CONFIG} of unknown origin: set another output, or run "
                    "beside it with --overwrite, which leaves it as it is"
                )
            return False
        if other := self._other_run(summary):
            raise InputError(
                f"{self.path} holds {other}: set another output, or replace it with --overwrite"
            )
        changed = changed_keys(summary["identity"], self._command, self._config)
        same_extras = not any(is_extra(key, self._command) for key in changed)
        return summary["status"] == "done" and (self.path / RESULT).exists() and same_extras

    def remove_checkpoints(self) -> None:
        with self._writing():
            checkpoint_folder.remove_all(self.path / CHECKPOINTS)

    def begin(self) -> None:
        """Claim the folder. An old run's files go before its name does, so none is inherited."""
        summary = self._summary()
        names = [x for x in (CONFIG, SPARE_CONFIG) if not self._is_users_config(x, summary)]
        with self._writing():
            if self._overwrite:
                self.remove_checkpoints()
                for name in _products(summary.get("command")) if summary else []:
                    (self.path / name).unlink(missing_ok=True)
            if has_overlay(summary):  # each attempt solves its own
                (self.path / OVERLAY).unlink(missing_ok=True)
            for name in (SUMMARY, CONFIG, SPARE_CONFIG, OVERLAY, *_products("fit")):
                for leftover in self.path.glob(f".{name}.*{PARTIAL}"):
                    leftover.unlink()
        self.record("running")
        try:
            if names:
                write_text(self.path / names[0], dump_config(self._config))
        except InputError as error:
            self.abandon("interrupted", str(error))
            raise

    def record(self, status: str, **entries: Any) -> None:
        write_summary(self.path, status, **entries, command=self._command, identity=self._identity)

    def abandon(self, status: str, message: str) -> None:
        """Note why the run has ended, if the disk still allows it."""
        with suppress(InputError):
            self.record(status, message=message)
