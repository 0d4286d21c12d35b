"""Least squares for a costly residual with a little noise, and what its Jacobian determines."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
import optax
from jaxtyping import Float
from scipy.optimize import brentq

from keldysh_jax.errors import ConvergenceError

Vector = Float[np.ndarray, " p"]

_FIRST_RADIUS, _LARGEST_RADIUS = 0.4, 1.0  # of the trust region
_TRIALS = 6  # of one step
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


def damped_gauss_newton(
    jacobian: Float[np.ndarray, "n p"], radius: float
) -> optax.GradientTransformation:
    """Jᵀr → the step −(JᵀJ + λ)⁻¹Jᵀr, with the least λ that keeps it within `radius`."""
    _, strengths, directions = np.linalg.svd(jacobian, full_matrices=False)
    least_damping = (_UNSEEN * strengths[0]) ** 2

    def precondition(gradient: Any, _: Any) -> Vector:
        components = directions @ np.asarray(gradient)

        def step(damping: float) -> Vector:
            return directions.T @ (components / (strengths**2 + damping))

        if np.linalg.norm(step(least_damping)) <= radius:
            return step(least_damping)
        bracket = np.log([least_damping, 2 * np.linalg.norm(components) / radius])
        logarithm = brentq(lambda x: np.linalg.norm(step(np.exp(x))) - radius, *bracket)
        return step(np.exp(logarithm))

    return optax.chain(optax.stateless(precondition), optax.scale(-1.0))


def _proposal(point: Point, radius: float) -> tuple[Vector, float]:
    """The best step within the radius, and the fall in χ² that the Jacobian expects of it."""
    gradient = point.jacobian.T @ point.residual
    if not gradient.any():
        return gradient, 0.0
    optimiser = damped_gauss_newton(point.jacobian, radius)
    step = np.asarray(optimiser.update(gradient, optimiser.init(gradient))[0])
    return step, float(-2 * gradient @ step - np.sum((point.jacobian @ step) ** 2))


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
    x, best, radius = np.zeros(start.jacobian.shape[1]), start, _FIRST_RADIUS
    for steps in range(max_steps + 1):
        report(steps, best)
        whole_step, left_to_gain = _proposal(best, np.inf)
        if left_to_gain < _SETTLED * variance(best) or np.linalg.norm(whole_step) < _FINEST_STEP:
            return Minimum(best, steps)
        if steps == max_steps:
            break
        for _ in range(_TRIALS):
            step, expected = _proposal(best, radius)
            trial, length = evaluate(x + step, best), float(np.linalg.norm(step))
            if trial and trial.chi_squared < best.chi_squared and np.isfinite(trial.jacobian).all():
                break
            if left_to_gain < variance(best):  # the grid follows the model in steps that hide it
                return Minimum(best, steps)
            radius = length / 4
        else:
            raise ConvergenceError(
                f"the fit is stuck at χ² = {best.chi_squared:.4g}: "
                "start elsewhere, or raise the accuracy"
            )
        # A step that gains less than half of what was expected has overshot, and would zig-zag.
        has_overshot = best.chi_squared - trial.chi_squared < expected / 2
        radius = length / 2 if has_overshot else min(max(radius, 2 * length), _LARGEST_RADIUS)
        x, best = x + step, trial
    raise ConvergenceError(
        f"the fit did not settle in {max_steps} steps, and χ² is {best.chi_squared:.4g}: "
        "raise max_steps, or start closer"
    )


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
