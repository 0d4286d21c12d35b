"""How a solver that runs step by step talks to the outside: progress and checkpoints."""

from typing import Any, NamedTuple

from jaxtyping import PyTree

from keldysh_jax._util.checkpoint_folder import Record


class Resumed(NamedTuple):
    """What an earlier run kept of a stage, on the mesh of today's problem."""

    progress: Any
    scratch: Any  # the blank one, if none was kept or the mesh has changed
    interpolated: bool  # whether it was kept on another mesh


class Monitor:
    """Does nothing. A run is a sequence of named stages, which a subclass can show and store.

    To resume, the same code runs again, and each stage gets back what it last kept. That is
    a small record, or arrays that belong to a `problem` which only the solver's family understands.
    """

    stride = 1.0
    """Parquet's iterations between two reports. Each call of compiled code gets fresh memory from
    the system, which on a CPU takes a quarter as long as an iteration."""

    def report(self, stage: str, **figures: float) -> None:
        """One iteration or step is done."""

    def note(self, stage: str, text: str) -> None:
        """Something that should stay in view, such as the error of a rung that has missed."""

    def compiling(self, what: str) -> None:
        """A function is about to be compiled, or fetched from the disk."""

    def load_record(self, stage: str) -> Record | None:
        """The last record that an earlier run saved, or None."""
        return None

    def save_record(self, stage: str, step: int, content: dict[str, Any]) -> None:
        """Note what a stage needs to go on after this step. A command may stop here."""

    def restore(
        self, stage: str, problem: Any, progress: PyTree, scratch: PyTree = None
    ) -> Resumed | None:
        """What an earlier run kept, in the shapes of a blank `progress` and `scratch`, or None."""
        return None

    def keep(self, stage: str, problem: Any, progress: PyTree, scratch: PyTree = None) -> None:
        """Note a stage's progress. `scratch` is needed only while that stage can go on."""


class Prefixed(Monitor):
    """Gives each point of a sweep stages of its own."""

    def __init__(self, monitor: Monitor, prefix: str) -> None:
        self._monitor, self._prefix, self.stride = monitor, prefix, monitor.stride

    def report(self, stage: str, **figures: float) -> None:
        self._monitor.report(self._prefix + stage, **figures)

    def note(self, stage: str, text: str) -> None:
        self._monitor.note(self._prefix + stage, text)

    def compiling(self, what: str) -> None:
        self._monitor.compiling(what)

    def load_record(self, stage: str) -> Record | None:
        return self._monitor.load_record(self._prefix + stage)

    def save_record(self, stage: str, step: int, content: dict[str, Any]) -> None:
        self._monitor.save_record(self._prefix + stage, step, content)

    def restore(
        self, stage: str, problem: Any, progress: PyTree, scratch: PyTree = None
    ) -> Resumed | None:
        return self._monitor.restore(self._prefix + stage, problem, progress, scratch)

    def keep(self, stage: str, problem: Any, progress: PyTree, scratch: PyTree = None) -> None:
        self._monitor.keep(self._prefix + stage, problem, progress, scratch)
