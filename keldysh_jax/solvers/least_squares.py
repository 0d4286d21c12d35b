"""Least squares for a costly residual with a little noise, and what its Jacobian determines."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import combinations
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from jaxtyping import Float
from scipy.optimize import least_squares

from keldysh_jax.errors import ConvergenceError

Vector = Float[np.ndarray, " p"]

_FIRST_RADIUS = 0.4  # of the trust region
_SETTLED = 0.01  # the fall in χ² that is left to gain: a tenth of a standard deviation
_FINEST_STEP = 1e-5
_LOOSE = 0.1  # a standard deviation from which a strong correlation does harm
_UNSEEN = 1e-7  # a smaller singular value, relative to the largest, is rounding


class Point(Protocol):
    """An evaluation of the residual. Its Jacobian is asked for only if the step is accepted."""

    @property
    def residual(self) -> Float[np.ndarray, " n"]: ...

    @property
    def chi_squared(self) -> float: ...

    @property
    def jacobian(self) -> Float[np.ndarray, "n p"]: ...


P = TypeVar("P", bound=Point)


class Minimum(NamedTuple, Generic[P]):
    point: P
    steps: int


class _Settled(Exception):
    """Ends SciPy's search, whose own criteria know nothing of standard deviations."""


def _gauss_newton(point: Point) -> tuple[Vector, float]:
    """The step to the minimum of the linearised χ², and what it would gain."""
    step = np.linalg.lstsq(point.jacobian, -point.residual, rcond=_UNSEEN)[0]
    return step, float(np.sum((point.jacobian @ step) ** 2))


def minimise(
    evaluate: Callable[[Vector, P], P | None],
    start: P,
    variance: Callable[[P], float],
    max_steps: int,
    report: Callable[[int, P], None],
) -> Minimum[P]:
    """Minimise χ² = |residual|² by Gauss–Newton steps within a trust region, from x = 0.

    Args:
        evaluate: the point at x, from the best one so far; None if it cannot be reached.
            A change of 1 in x must be a large one.
        variance: the change of χ² that means one standard deviation.

    Raises:
        ConvergenceError: if more than that is left to gain, and cannot be had.
    """
    best, latest, steps = start, start, -1

    def residual(x: Vector) -> np.ndarray:
        nonlocal latest
        if not x.any():
            return start.residual
        trial = evaluate(x, best)
        if trial is not None and trial.chi_squared < best.chi_squared:
            if np.isfinite(trial.jacobian).all():
                latest = trial
                return trial.residual
        elif _gauss_newton(best)[1] < variance(best):
            raise _Settled  # the grid follows the model in steps, which can hide so small a gain
        return np.full_like(start.residual, np.nan)  # SciPy then tries a shorter step

    def jacobian(x: Vector) -> np.ndarray:
        """SciPy asks for it at each point that it has accepted."""
        nonlocal best, steps
        best, steps = latest, steps + 1
        report(steps, best)
        step, gain = _gauss_newton(best)
        if gain < _SETTLED * variance(best) or np.abs(step).max(initial=0) < _FINEST_STEP:
            raise _Settled
        if steps == max_steps:
            raise ConvergenceError(
                f"the fit did not settle in {max_steps} steps, and χ² is {best.chi_squared:.4g}: "
                "raise max_steps, or start closer"
            )
        return best.jacobian

    origin = np.zeros(start.jacobian.shape[1])
    with suppress(_Settled):
        if not origin.size:
            jacobian(origin)
        least_squares(
            residual,
            origin,
            jacobian,
            x_scale=_FIRST_RADIUS,
            ftol=None,
            gtol=None,
            xtol=_FINEST_STEP / 10,
            max_nfev=2 * max_steps + 6,
        )
        raise ConvergenceError(
            f"the fit is stuck at χ² = {best.chi_squared:.4g}: "
            "start elsewhere, or raise the accuracy"
        )
    return Minimum(best, steps)


def _in_words(names: Sequence[str]) -> str:
    return f"{', '.join(names[:-1])} and {names[-1]}"


def covariance_of(
    jacobian: Float[np.ndarray, "n p"], names: Sequence[str]
) -> Float[np.ndarray, "p p"]:
    """(JᵀJ)⁻¹.

    Raises:
        ConvergenceError: with the names of the parameters that leave the residual as it is.
    """
    _, strengths, directions = np.linalg.svd(jacobian, full_matrices=False)
    if strengths[-1] <= _UNSEEN * strengths[0]:
        shares = np.abs(directions[-1])
        unseen = [name for name, share in zip(names, shares, strict=True) if share > 0.05]
        if len(unseen) == 1:
            raise ConvergenceError(f"the data do not determine {unseen[0]}: do not fit it")
        raise ConvergenceError(
            f"the data do not determine {_in_words(unseen)}, which cannot be told apart: "
            "fit fewer of them"
        )
    return (directions.T / strengths**2) @ directions


def doubts(covariance: Float[np.ndarray, "p p"], names: Sequence[str]) -> list[str]:
    """A sentence for each pair that is hard to tell apart, and each other parameter that is loose.

    The covariance is in coordinates in which a change of 1 is a large one.
    """
    deviations = np.sqrt(np.diag(covariance))
    if not deviations.all():  # the fit is exact
        return []
    correlations = covariance / np.outer(deviations, deviations)
    sentences, paired = [], set()
    for i, j in combinations(range(len(names)), 2):
        is_loose = max(deviations[i], deviations[j]) > _LOOSE
        if abs(correlations[i, j]) > (0.99 if is_loose else 0.9999):
            paired |= {i, j}
            sentences.append(
                f"{names[i]} and {names[j]} cannot be told apart by these data (their correlation "
                f"is {correlations[i, j]:.4f}): hold one of them fixed"
            )
    alone = [name for k, name in enumerate(names) if deviations[k] > 1 and k not in paired]
    return sentences + [f"the data hardly determine {name}: hold it fixed" for name in alone]
