"""What watches a command's solver: one line for each step, checkpoints, and signals."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxtyping import PyTree

from keldysh_jax._util.monitor import Monitor, Resumed
from keldysh_jax.cli.cluster import processes
from keldysh_jax.options.model import PARAMETERS
from keldysh_jax.solvers.diagrammatic.checkpoints.checkpoints import Checkpoints
from keldysh_jax.solvers.diagrammatic.methods.problem import Problem
from keldysh_jax.storage.fit_checkpoints import FitProgress, save_fit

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


class Listener(Printer):
    """Also notes a signal, for a subclass to act on."""

    def __init__(self) -> None:
        super().__init__()
        self._signal = 0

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


class Checkpointer(Listener):
    """Saves a checkpoint at an interval, at the end of each stage, and on a signal."""

    def __init__(self, checkpoints: Checkpoints, interval: float) -> None:
        super().__init__()
        self._checkpoints, self._interval = checkpoints, interval
        self._saved = time.monotonic()

    def report(self, stage: str, **figures: float) -> None:
        """Between two points of a sweep, all is saved already."""
        if stage == "sweep" and (number := processes.largest(self._heard())[0]):
            raise Stopped(number)
        super().report(stage, **figures)

    def restore(
        self, stage: str, problem: Problem, progress: PyTree, scratch: PyTree = None
    ) -> Resumed | None:
        resumed = self._checkpoints.restore(stage, problem, progress, scratch)
        if resumed:
            how = ", interpolated from another grid" if resumed.interpolated else ""
            self.note(stage, f"resumed from its checkpoint{how}")
        return resumed

    def keep(self, stage: str, problem: Problem, progress: PyTree, scratch: PyTree = None) -> None:
        due = time.monotonic() - self._saved >= self._interval
        # Clocks and signals differ between processes, and all must take the same turn.
        number, anywhere_due = processes.largest(self._heard(), due)
        if number or anywhere_due or int(progress.status):
            processes.on_first(lambda: self._checkpoints.save_mesh(stage, problem))
            self._checkpoints.save(stage, progress, scratch)
            self._saved = time.monotonic()
        if number:
            raise Stopped(number)


class FitKeeper(Listener):
    """Saves the model's parameters after each step of a fit."""

    def __init__(self, folder: Path, earlier_steps: int) -> None:
        super().__init__()
        self._folder, self._earlier_steps = folder, earlier_steps

    def report(self, stage: str, **figures: float) -> None:
        steps = self._earlier_steps + int(figures["step"])
        super().report(stage, **figures | {"step": steps})
        if steps == self._earlier_steps:  # a run that stopped here would never get any further
            return
        reached = FitProgress(
            steps, {name: figures[name] for name in PARAMETERS if name in figures}
        )
        processes.on_first(lambda: save_fit(self._folder, reached))
        (number,) = processes.largest(self._heard())
        if number:
            raise Stopped(number)
