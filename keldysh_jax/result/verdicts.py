"""The result of a check, and tables of them."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from keldysh_jax._util.text import table


class Check(NamedTuple):
    """How far a relation is violated, how far it may be, and what to change if it is further.

    Example:
        >>> value, threshold, advice = sol.checks["fdt_sigma"]
    """

    value: float
    threshold: float
    advice: str

    @property
    def passed(self) -> bool:
        """Whether the value is at most the threshold. A NaN fails."""
        return bool(self.value <= self.threshold)


class Checks(Mapping[str, Check]):
    """Checks by name. It is read-only, and prints as a table with the advice of each failure."""

    def __init__(self, checks: Mapping[str, Check]) -> None:
        self._checks = dict(checks)

    def __getitem__(self, name: str) -> Check:
        return self._checks[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._checks)

    def __len__(self) -> int:
        return len(self._checks)

    @property
    def passed(self) -> bool:
        """Whether all of them passed."""
        return all(check.passed for check in self.values())

    def __repr__(self) -> str:
        if not self:
            return "Checks: none applies to this solution"
        rows = [
            (name, f"{c.value:.2e}", f"{c.threshold:.2e}", "passed" if c.passed else "FAILED")
            for name, c in self.items()
        ]
        advice = [f"{name}: {c.advice}" for name, c in self.items() if not c.passed]
        title = f"Checks: {len(self) - len(advice)} of {len(self)} passed"
        return "\n".join([table(title, [("check", "value", "threshold"), *rows]), *advice])
