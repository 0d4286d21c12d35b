"""Calls of an impurity solver through its public function."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from keldysh_jax.errors import ConvergenceError, InputError
from keldysh_jax.lattice.hubbard import retarded
from keldysh_jax.lattice.loop import Ending, Loop, Step, Vector
from keldysh_jax.models.anderson import Anderson
from keldysh_jax.observables import scalars
from keldysh_jax.options.kinds import Accuracy
from keldysh_jax.options.lattice import DmftOptions
from keldysh_jax.options.solver_table import SOLVERS, Solver
from keldysh_jax.options.solvers import PRESET_ERRORS
from keldysh_jax.result.solved import Solved, layers_of

_NO_GAIN = 0.9  # of the error on the rung below
_TOP_RUNG = 5  # an iteration on the one above takes minutes; `rung` can ask for it


@dataclass(frozen=True)
class Method:
    """How each impurity is solved, and how the loop is run."""

    solver: Callable[..., Any]
    row: Solver | None  # None for a function of the user's
    keywords: dict[str, Any]
    options: DmftOptions

    @property
    def accuracy(self) -> str | float:
        given = self.keywords.get("accuracy")
        default = (self.row or SOLVERS["heom"]).keys["accuracy"].default
        return default if given is None else Accuracy(*PRESET_ERRORS).checked("accuracy", given)

    @property
    def aim(self) -> float:
        return (self.row or SOLVERS["heom"]).aim(self.accuracy)

    @property
    def has_free_rung(self) -> bool:
        is_given = any(self.keywords.get(name) is not None for name in ("rung", "grid"))
        return self.row is not None and self.row.level == ("rung",) and not is_given


class Calls:
    """Each starts from the last solution, if the solver gains from that.

    Attributes:
        caught: the warnings of the last call. Those of the baths on the way concern nobody.
    """

    def __init__(self, method: Method, last: Solved | None) -> None:
        self._method, self._last = method, last
        self.caught: list[warnings.WarningMessage] = []

    def solve(self, model: Anderson, **changes: Any) -> Solved:
        row, last, keywords = self._method.row, self._last, self._method.keywords | changes
        if row and row.warm_start and last and last.recipe.solver == row.name:
            keywords["initial"] = last if "whole" in last.gamma.has else None
        with warnings.catch_warnings(record=True) as self.caught:
            warnings.simplefilter("always")
            self._last = solved = layers_of(self._method.solver(model, **keywords))[-1]
        if solved.formalism != "keldysh":
            raise InputError("DMFT runs on the real axis: use formalism keldysh")
        return solved

    def step(self, model: Anderson, **level: int) -> Step:
        solved = self.solve(model, **level)
        Z, both = scalars.quasiparticle_weight(solved), scalars.double_occupancy(solved)
        sigma, error = retarded(solved.sigma, float(model.U)), float(solved.figures["error"])
        return Step(sigma, float(Z), float(both), level, error)


def climb(loop: Loop, start: Vector, method: Method, calls: Calls) -> Ending:
    """Settle the loop on one rung after another, until the solver's own error is within the aim.

    A solver that chose its rung in each iteration would jump between two, and would spend most of
    its time on the baths on the way. Hartree and PT2 fail only where their grid does.
    """
    if not (method.row and method.has_free_rung):
        return loop.settle("dmft", calls.step, start)
    row, iterations, noise = method.row, 0, math.inf
    is_iterated = "approximation" in row.keys
    first = row.family.fixed_level(row.name, loop.impurity(start), method.accuracy)["rung"]
    for rung in range(min(first, _TOP_RUNG), _TOP_RUNG + 1):
        settle = partial(loop.settle, f"dmft-{rung}", partial(calls.step, rung=rung))
        try:
            ending = settle(start, can_refine=rung < _TOP_RUNG)
        except ConvergenceError:
            if is_iterated or rung == _TOP_RUNG:
                raise
            continue
        start, iterations = ending.best.found, iterations + ending.iterations
        if ending.best.noise <= loop.aim:
            break
        if is_iterated and rung < _TOP_RUNG and ending.best.noise > _NO_GAIN * noise:
            # The error is that of the approximation, so this rung is the last.
            ending = loop.settle("dmft", partial(calls.step, rung=rung), start)
            iterations += ending.iterations
            break
        noise = ending.best.noise
    return ending._replace(iterations=iterations)
