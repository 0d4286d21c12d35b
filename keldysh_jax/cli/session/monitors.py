"""What watches a command's solver: one line for each step, checkpoints, and signals."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jaxtyping import PyTree

from keldysh_jax._util.checkpoint_folder import Record, read_record, write_record
from keldysh_jax._util.monitor import Monitor, Resumed
from keldysh_jax.cli.cluster import processes
from keldysh_jax.solvers.family import ArrayStore

_SIGNALS = [s for s in signal.Signals if s.name in ("SIGINT", "SIGTERM", "SIGUSR1")]


class Stopped(Exception):
    """A signal has ended the run, after a checkpoint."""

    def __init__(self, number: int) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name}")
        self.number = number


class Printer(Monitor):
    """Prints a line for each iteration or step."""

    def __init__(self) -> None:
        self._began = time.monotonic()

    def note(self, stage: str, text: str) -> None:
        processes.say(f"{time.monotonic() - self._began:7.1f} s  {stage:<10}  {text}")

    def report(self, stage: str, **figures: float) -> None:
        self.note(stage, "  ".join(f"{name} {x:<9.4g}" for name, x in figures.items()).rstrip())

    def compiling(self, what: str) -> None:
        self.note("compiling", what)


class Checkpointer(Printer):
    """Also saves checkpoints, and puts a signal off until the next one is saved.

    A record is saved at once. Arrays are saved at an interval, at the end of each stage, and on a
    signal.
    """

    def __init__(self, folder: Path, arrays: ArrayStore | None, interval: float) -> None:
        super().__init__()
        self._folder, self._arrays, self._interval = folder, arrays, interval
        self._saved, self._signal = time.monotonic(), 0

    def _notice(self, number: int, frame: object) -> None:
        if self._signal == number == signal.SIGINT:
            raise KeyboardInterrupt
        self._signal = number
        processes.spread_signal(number)

    def _heard(self) -> int:
        return self._signal or processes.signal_of_others()

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Put signals off until the step is done and saved. A second Ctrl-C does not wait."""
        wanted = _SIGNALS if threading.current_thread() is threading.main_thread() else []
        previous = {number: signal.signal(number, self._notice) for number in wanted}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler or signal.SIG_DFL)

    def _stop_on_signal(self) -> None:
        (number,) = processes.largest(self._heard())
        if number:
            raise Stopped(number)

    def report(self, stage: str, **figures: float) -> None:
        if stage == "sweep":  # between two points, all is saved already
            self._stop_on_signal()
        super().report(stage, **figures)

    def load_record(self, stage: str) -> Record | None:
        record = processes.on_all(lambda: read_record(self._folder / stage))
        if record:
            self.note(stage, "resumed from its checkpoint")
        return record

    def save_record(self, stage: str, step: int, content: dict[str, Any]) -> None:
        processes.on_first(lambda: write_record(self._folder / stage, Record(step, content)))
        self._stop_on_signal()

    def restore(
        self, stage: str, problem: Any, progress: PyTree, scratch: PyTree = None
    ) -> Resumed | None:
        assert self._arrays is not None
        resumed = self._arrays.restore(stage, problem, progress, scratch)
        if resumed:
            how = ", interpolated from another grid" if resumed.interpolated else ""
            self.note(stage, f"resumed from its checkpoint{how}")
        return resumed

    def keep(self, stage: str, problem: Any, progress: PyTree, scratch: PyTree = None) -> None:
        arrays = self._arrays
        assert arrays is not None
        due = time.monotonic() - self._saved >= self._interval
        # Clocks and signals differ between processes, and all must take the same turn.
        number, anywhere_due = processes.largest(self._heard(), due)
        if number or anywhere_due or int(progress.status):
            processes.on_first(lambda: arrays.begin(stage, problem))
            arrays.save(stage, progress, scratch)
            self._saved = time.monotonic()
        if number:
            raise Stopped(number)
