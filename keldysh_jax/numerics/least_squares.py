"""Least squares for a costly residual with a little noise, and what its Jacobian determines."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Protocol, TypeVar

import numpy as np
from jaxtyping import Float
from scipy.optimize import least_squares

from keldysh_jax.errors import ConvergenceError

Vector = Float[np.ndarray, " p"]

_FIRST_RADIUS = 0.4  # of the trust region; in a logarithm, this is a factor of 1.5
_TRIALS = 6  # of one step, each a quarter as long as the one before
_SETTLED = 0.01  # the fall in χ² that is left to gain: a tenth of a standard deviation
_FINEST_STEP = 1e-5  # for data without noise; no solver is more accurate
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


def _whole_step(point: Point) -> tuple[float, float]:
    """The length of the Gauss–Newton step, and the fall in χ² that it is expected to give."""
    step = np.linalg.lstsq(point.jacobian, -point.residual, _UNSEEN)[0]
    return float(np.linalg.norm(step)), float(np.sum((point.jacobian @ step) ** 2))


class _Overshot(Exception):
    """A step has gained less than half of what was expected, so that the next would zig-zag."""


def minimise(
    evaluate: Callable[[Vector, P], P | None],
    start: P,
    variance: Callable[[P], float],
    max_steps: int,
    report: Callable[[int, P], None],
) -> tuple[P, int]:
    """The point of least χ² and the steps to it from x = 0, by SciPy's dogleg method.

    It stops once a further step would be lost in the uncertainty, which SciPy cannot know.

    Args:
        evaluate: the point at x, from the best one so far; None if it cannot be reached.
            A change of 1 in x must be a large one.
        variance: the change of χ² that means one standard deviation.

    Raises:
        ConvergenceError: if more than that is left to gain, and cannot be had.
    """
    best, steps, rejected = start, 0, 0
    here, radius = np.zeros(start.jacobian.shape[1]), _FIRST_RADIUS

    def stuck() -> ConvergenceError:
        advice = "start elsewhere, or raise the accuracy"
        return ConvergenceError(f"the fit is stuck at χ² = {best.chi_squared:.4g}: {advice}")

    def residual(offset: Vector, origin: Vector) -> Float[np.ndarray, " n"]:
        nonlocal best, steps, rejected, here, radius
        if not offset.any():
            return best.residual
        step, trial = origin + offset - here, evaluate(origin + offset, best)
        if trial and trial.chi_squared < best.chi_squared and np.isfinite(trial.jacobian).all():
            expected = np.sum((best.residual + best.jacobian @ step) ** 2)
            halfway = (best.chi_squared + expected) / 2
            best, steps, rejected, here = trial, steps + 1, 0, origin + offset
            if trial.chi_squared > halfway:
                radius = np.abs(step).max() / 2
                raise _Overshot
            return trial.residual
        if _whole_step(best)[1] < variance(best):  # the solver's own noise hides the rest
            raise StopIteration
        if (rejected := rejected + 1) == _TRIALS:
            raise stuck()
        return np.full_like(best.residual, np.nan)  # SciPy then shrinks the trust region

    def jacobian(*_: Vector) -> Float[np.ndarray, "n p"]:
        report(steps, best)
        length, left_to_gain = _whole_step(best)
        if left_to_gain < _SETTLED * variance(best) or length < _FINEST_STEP:
            raise StopIteration
        if steps == max_steps:
            raise ConvergenceError(
                f"the fit did not settle in {max_steps} steps, and χ² is {best.chi_squared:.4g}: "
                "raise max_steps, or start closer"
            )
        return best.jacobian

    settings = {"method": "dogbox", "ftol": None, "gtol": None, "max_nfev": _TRIALS * max_steps + 2}
    while True:
        try:
            least_squares(residual, 0 * here, jacobian, x_scale=radius, args=[here], **settings)
        except _Overshot:
            continue
        except StopIteration:
            return best, steps
        raise stuck()  # SciPy's steps have become tiny, at the edge of what can be solved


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
