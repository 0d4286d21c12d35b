"""How a solver that runs step by step talks to the outside: progress and checkpoints."""

from typing import TypeVar

from jaxtyping import PyTree

T = TypeVar("T")


class Monitor:
    """Does nothing. A run is a sequence of named stages, which a subclass can show and store.

    To resume, the same code runs again, and each stage gets back what it last kept.
    """

    def report(self, stage: str, **figures: float) -> None:
        """One iteration or step is done."""

    def restore(self, name: str, template: T) -> T:
        """What an earlier run stored under this name, or else the template."""
        return template

    def keep(self, name: str, progress: PyTree, scratch: PyTree = None) -> None:
        """Note a stage's progress. `scratch` is needed only while that stage runs."""

    def scratch_name(self, name: str) -> str:
        return f"{name}-scratch"
