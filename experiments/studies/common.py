"""What the studies share."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

import keldysh_jax as kj

_POSITIVE = np.geomspace(1e-2, 1e3, 150)
AXIS = np.concatenate([-_POSITIVE[::-1], [0.0], _POSITIVE])
"""Frequencies that stand for the whole axis."""


class Row(NamedTuple):
    """A measured figure, and the range in which it should lie, if there is one."""

    what: str
    value: float
    low: float = -np.inf
    high: float = np.inf

    @property
    def met(self) -> bool:
        return bool(self.low <= self.value <= self.high)


class Record(NamedTuple):
    """A line of a table with several columns."""

    what: str
    figures: dict[str, float | str]


Study = Iterator[Row | Record]
Solver = Callable[..., kj.Solution]


def below(what: str, value: Any, bound: float) -> Row:
    return Row(what, float(value), high=bound)


def near(what: str, value: Any, target: float, margin: float) -> Row:
    return Row(what, float(value), target - margin, target + margin)


def benchmark_model(**changes: Any) -> kj.Anderson:
    parameters: dict[str, Any] = {"U": np.pi / 2, "T": np.pi / 200} | changes
    return kj.Anderson(**parameters)


def chi(solution: kj.Solution, kind: str = "magnetic") -> float:
    return float(solution.susceptibility(kind).real)


def sigma_error(solution: kj.Solution, reference: kj.Solution, nu: np.ndarray = AXIS) -> float:
    """max|Σᴿ − reference|, relative to the reference's max|Σᴿ − Σ(∞)|."""
    ours, exact = (np.asarray(x.self_energy(np.append(nu, np.inf))) for x in (solution, reference))
    return float(np.abs(ours - exact).max() / np.abs(exact - exact[-1]).max())


def errors(solution: kj.Solution, reference: kj.Solution) -> tuple[float, float, float]:
    """The relative errors of Σ, Z and χ_m."""
    Z = abs(float(solution.Z / reference.Z) - 1)
    return sigma_error(solution, reference), Z, abs(chi(solution) / chi(reference) - 1)


def power(couplings: Sequence[float], deviations: Sequence[Any]) -> float:
    """The exponent p of deviation ∝ Uᵖ."""
    return float(np.polyfit(np.log(couplings), np.log(np.abs(np.array(deviations))), 1)[0])
