"""One solve on one rung, and what its checks say about it."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from keldysh_jax._util.compiled_code import make_room
from keldysh_jax._util.tracing import is_traced, replaced
from keldysh_jax.errors import ConvergenceError, DivergenceError
from keldysh_jax.result.solved import Solved
from keldysh_jax.solvers.diagrammatic.accuracy import comparison, estimate, validity
from keldysh_jax.solvers.diagrammatic.accuracy.plan import Plan
from keldysh_jax.solvers.diagrammatic.accuracy.stages import Reached
from keldysh_jax.solvers.diagrammatic.accuracy.validity import Violation
from keldysh_jax.solvers.diagrammatic.methods.layers import defect

Solver = Callable[[Plan, Solved | None, str], Iterable[Reached]]
"""(plan, a solution to start from, the prefix of its stages' names) → the layers, one by one."""


@dataclass(frozen=True)
class Judged:
    """A layer with the indicators of its error. Under tracing it has no violations."""

    solved: Solved
    unconverged: Any
    indicators: dict[str, Any]
    violations: list[Violation]
    isolated_level: float | None = None
    defect: str | None = None  # why it may not be returned
    coarse: Solved | None = None  # the same layer on a coarser grid

    @property
    def error(self) -> float:
        """The estimated error; infinite for a layer that is not finite."""
        error = float(estimate.largest_indicator(self.indicators))
        return math.inf if math.isnan(error) else error

    @property
    def worst_indicator(self) -> str:
        return max(self.indicators, key=self.indicators.__getitem__)

    def compared(self, coarse: Solved) -> "Judged":
        difference = comparison.relative_difference(self.solved, coarse)
        return replace(self, indicators=self.indicators | {"difference": difference}, coarse=coarse)

    def finished(self) -> Solved:
        """The solution with its estimate, and with error bars if it has been compared."""
        figures = self.solved.figures | {"error": estimate.largest_indicator(self.indicators)}
        solved = replaced(self.solved, figures=figures)
        if self.coarse is None:
            return solved
        return replaced(solved, errors=comparison.error_bars(solved, self.coarse, self.unconverged))


def _judged(reached: Reached, rung: int) -> Judged:
    solved, samples, unconverged = reached
    solved = replaced(solved, recipe=solved.recipe.on_rung(rung))
    indicators = estimate.grid_indicators(solved, samples)
    if is_traced(reached):
        # A failed solve is NaN throughout, and so is its error.
        indicators["tolerance"] = estimate.UNCONVERGED * unconverged + 0 * solved.sigma.norm()
        return Judged(solved, unconverged, jax.lax.stop_gradient(indicators), [])
    indicators["tolerance"] = estimate.UNCONVERGED * np.asarray(unconverged)
    samples = jax.device_get(samples)
    return Judged(
        solved,
        unconverged,
        indicators,
        validity.broken_relations(solved, samples),
        validity.isolated_level(solved, samples),
        defect(solved.figures, solved.recipe),
    )


@dataclass(frozen=True)
class Attempt:
    """The layers that one rung gave. If it failed, they end where it did."""

    plan: Plan
    layers: list[Judged]
    failure: ConvergenceError | None = None

    @property
    def is_hopeless(self) -> bool:
        """Whether it failed in a way that a finer grid cannot mend, such as a user's limit."""
        return self.failure is not None and not isinstance(self.failure, DivergenceError)

    @property
    def worst(self) -> Judged:
        """Of the layers that solve a model, the one with the largest error."""
        return max(self.layers, key=lambda layer: (layer.solved.recipe.physical, layer.error))

    @property
    def error(self) -> float:
        """Infinite if the solver gave up. A result that is refused still has its error."""
        ended_early = self.failure and not (self.layers and self.layers[-1].defect)
        return math.inf if ended_early else self.worst.error

    @property
    def is_compared(self) -> bool:
        return all(layer.coarse is not None for layer in self.layers)

    def compared(self, coarse: "Attempt") -> "Attempt":
        pairs = zip(self.layers, coarse.layers, strict=True)
        return replace(self, layers=[fine.compared(other.solved) for fine, other in pairs])


def attempt(solve: Solver, plan: Plan, start: Attempt | None, prefix: str) -> Attempt:
    """Solve from the last layer of `start`, and stop at the first layer that is refused."""
    make_room()
    layers: list[Judged] = []
    try:
        for reached in solve(plan, start.layers[-1].solved if start else None, prefix):
            layers.append(_judged(reached, plan.rung))
            if layers[-1].defect:
                return Attempt(plan, layers, DivergenceError(layers[-1].defect))
    except ConvergenceError as failure:
        # The traceback holds the solver's arrays.
        return Attempt(plan, layers, failure.with_traceback(None))
    return Attempt(plan, layers)
