"""How a result was made: the solver's name and its options."""

from dataclasses import dataclass, replace
from typing import Any

from keldysh_jax.options.solver_table import solver_named


@dataclass(frozen=True)
class Recipe:
    """How a state was made."""

    solver: str  # its name in the table of solvers
    options: tuple[tuple[str, Any], ...]  # the solver's keywords that change the result
    physical: bool = True  # False within a flow whose G₀(Λ) is that of no model
    repeatable: bool = True  # False if it also needs code or arrays that the state does not hold

    def option(self, name: str, default: Any = None) -> Any:
        """The value of one of the solver's keywords, or `default` if it has no such keyword."""
        return dict(self.options).get(name, default)

    @property
    def accuracy(self) -> str | float:
        """The preset or the relative error that was asked for."""
        return self.option("accuracy", "standard")

    @property
    def accuracy_in_words(self) -> str:
        return self.accuracy if isinstance(self.accuracy, str) else f"to {self.accuracy:g}"

    @property
    def aim(self) -> float:
        """The relative error that was sought."""
        return solver_named(self.solver).aim(self.accuracy)

    @property
    def level(self) -> dict[str, Any]:
        """The keywords that fix the resolution which was reached, as far as they are recorded."""
        values = {name: self.option(name) for name in solver_named(self.solver).level}
        return {name: value for name, value in values.items() if value is not None}

    @property
    def rung(self) -> int | None:
        """The rung of the sequence of grids that was reached; None if a stored result has none."""
        return self.option("rung")

    def on_rung(self, rung: int) -> "Recipe":
        """The recipe that goes straight to this rung."""
        return replace(self, options=tuple((dict(self.options) | {"rung": rung}).items()))

    @property
    def is_iterated(self) -> bool:
        """Whether G and the vertex were found self-consistently, as in parquet and the flows."""
        return self.option("approximation") is not None

    @property
    def is_truncated_flow(self) -> bool:
        """Whether the result depends on the regulator, and so may break the FDT and causality."""
        return self.option("loops", "inf") != "inf"

    @property
    def is_static_scheme(self) -> bool:
        """Whether each channel saw the others as constants."""
        return self.option("approximation") in ("static", "static_bare")
