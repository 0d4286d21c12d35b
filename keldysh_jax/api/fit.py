"""Fitting a model to a spectral function."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float

from keldysh_jax.api.progress import watching
from keldysh_jax.api.public import parquet, pt2
from keldysh_jax.api.solution import Solution
from keldysh_jax.errors import ConvergenceError, InputError
from keldysh_jax.grids.grid import Grid
from keldysh_jax.models.anderson import Anderson, width
from keldysh_jax.models.parameters import replaced
from keldysh_jax.options.solvers import FitOptions
from keldysh_jax.solvers.monitor import Monitor
from keldysh_jax.text import table

_POSITIVE = ("U", "delta", "T")
_LONGEST_STEP = 0.4  # in ln U, ln Δ and ln T, and in units of Δ for the others
_SETTLED = 0.01  # the fall in χ² that is left to gain: a tenth of a standard deviation
_TOLERANCE = 1e-5  # of parquet; stopping sooner would show as noise in χ²


@dataclass(frozen=True, repr=False)
class Fit:
    """The best model, with one standard deviation of each fitted parameter."""

    solution: Solution
    parameters: dict[str, float]
    uncertainties: dict[str, float]
    covariance: Float[np.ndarray, "p p"]
    chi_squared: float
    steps: int

    @property
    def model(self) -> Anderson:
        return self.solution.model

    def __repr__(self) -> str:
        rows = [
            (name, x, f"± {self.uncertainties[name]:.2g}") for name, x in self.parameters.items()
        ]
        return table(f"Fit after {self.steps} steps", [*rows, ("χ²", self.chi_squared)])


def _checked_data(
    nu: ArrayLike, values: ArrayLike, errors: ArrayLike | None, count: int
) -> list[np.ndarray]:
    columns = [np.asarray(x, float) for x in (nu, values, 1.0 if errors is None else errors)]
    if (
        columns[0].ndim != 1
        or columns[1].shape != columns[0].shape
        or columns[2].shape not in ((), columns[0].shape)
    ):
        raise InputError("nu, values and errors must be lists of the same length")
    if not all(np.isfinite(x).all() for x in columns):
        raise InputError("the data hold a NaN or an infinite value")
    if (columns[2] <= 0).any():
        raise InputError(
            "every error must be greater than 0; leave the errors out if they are not known"
        )
    if len(columns[0]) <= count:
        raise InputError(f"fitting {count} parameters needs more than {count} data points")
    return columns


def _least_squares(jacobian: Array) -> optax.GradientTransformation:
    """Gauss–Newton as an optax transformation: the gradient times the inverse of JᵀJ."""
    curvature = jacobian.T @ jacobian
    inverse = jnp.linalg.inv(curvature + 1e-10 * jnp.trace(curvature) * jnp.eye(len(curvature)))
    precondition = optax.stateless(lambda gradient, _: inverse @ gradient)
    return optax.chain(precondition, optax.clip_by_global_norm(_LONGEST_STEP), optax.scale(-1.0))


def fit(
    model: Anderson,
    nu: ArrayLike,
    values: ArrayLike,
    errors: ArrayLike | None = None,
    *,
    parameters: Sequence[str] = FitOptions.parameters,
    method: str = FitOptions.method,
    max_steps: int = FitOptions.max_steps,
    accuracy: str = "draft",
    grid: Grid | None = None,
    progress: bool | Monitor | None = None,
) -> Fit:
    """Minimise χ² = Σ ((A(ν) − values)/errors)², with A the spin average.

    Each step solves from the last solution, takes the Jacobian by autodiff, and halves a
    Gauss–Newton step until χ² falls. U, Δ and T keep their signs, as their logarithms are fitted.

    Args:
        model: the starting point, and the values of all that is not fitted.
        errors: standard deviations. Without them, the scatter about the fit sets the uncertainties.
        parameters: any of "U", "delta", "T", "eps_d", "field" and "bias".
        method: "parquet" or "pt2".
        max_steps: the most steps of the optimiser.

    Raises:
        ConvergenceError: if the fit does not settle, or the data do not determine a parameter.
    """
    given = FitOptions.among(locals())
    names, method, max_steps = given.parameters, given.method, given.max_steps
    for name in names:
        # The spin average of A is even in the field, and in the bias between equal leads.
        if name != "eps_d" and getattr(model, name) == 0 and not (name == "bias" and model.leads):
            raise InputError(f"a fit of {name} cannot start from 0: give the model a first guess")
    nu, values, sigma = _checked_data(nu, values, errors, len(names))
    unit = float(width(model))

    def decoded(x: Array) -> dict[str, Array]:
        return {
            name: getattr(model, name) * jnp.exp(x[k])
            if name in _POSITIVE
            else getattr(model, name) + unit * x[k]
            for k, name in enumerate(names)
        }

    def solve(x: Array, start: Solution | None) -> tuple[Array, Solution]:
        options: dict[str, Any] = {"accuracy": accuracy, "grid": grid}
        if method == "parquet":
            options |= {"initial": start, "tolerance": _TOLERANCE, "progress": False}
        solution = (parquet if method == "parquet" else pt2)(
            replaced(model, **decoded(x)), **options
        )
        spectrum = (solution.spectral_function(nu) + solution.spectral_function(nu, "down")) / 2
        return (spectrum - values) / sigma, solution

    def linearised(x: Array, start: Solution | None) -> tuple[Array, Array, Solution]:
        """The residual, its Jacobian and the solution; NaN if the solver fails at x."""
        columns = []
        for direction in jnp.eye(len(x)):
            residual, column, start = jax.jvp(
                lambda x, s=start: solve(x, s), (x,), (direction,), has_aux=True
            )
            columns.append(column)
        assert start is not None
        return residual, jnp.stack(columns, 1), start

    x = jnp.zeros(len(names))
    with watching(progress) as monitor:
        residual, jacobian, solution = linearised(x, None)
        if not jnp.isfinite(jacobian).all():
            raise ConvergenceError(
                f"{method} fails at the fit's starting point: start from a smaller U"
            )
        for step in range(max_steps + 1):
            chi_squared, gradient = float(residual @ residual), jacobian.T @ residual
            variance = 1.0 if errors is not None else chi_squared / (len(nu) - len(names))
            monitor.report(
                "fit", step=step, χ2=chi_squared, **{k: float(v) for k, v in decoded(x).items()}
            )
            optimiser = _least_squares(jacobian)
            update, _ = optimiser.update(gradient, optimiser.init(x))
            gain = -float(gradient @ update)
            if (
                gain < _SETTLED * max(variance, chi_squared / len(nu))
                or jnp.abs(update).max() < _TOLERANCE
            ):
                break
            if step == max_steps:
                raise ConvergenceError(
                    f"the fit did not settle in {max_steps} steps: raise max_steps, or start closer"
                )
            for shrink in 0.5 ** np.arange(6):
                trial = optax.apply_updates(x, shrink * update)
                found = linearised(trial, solution)
                if found[0] @ found[0] < chi_squared and jnp.isfinite(found[1]).all():
                    x, (residual, jacobian, solution) = trial, found
                    break
            else:
                # The grid follows the model in steps, which can hide a gain of this size.
                if gain < max(variance, chi_squared / len(nu)):
                    break
                raise ConvergenceError(
                    f"the fit is stuck at χ² = {chi_squared:.4g}: "
                    "start elsewhere, or raise the accuracy"
                )

    if np.linalg.cond(np.asarray(jacobian)) > 1e7:
        raise ConvergenceError("the data do not determine all of the parameters: fit fewer of them")
    best = {name: float(value) for name, value in decoded(x).items()}
    slopes = np.array([best[name] if name in _POSITIVE else unit for name in names])
    covariance = variance * np.linalg.inv(jacobian.T @ jacobian) * np.outer(slopes, slopes)
    uncertainties = dict(zip(names, np.sqrt(np.diag(covariance)).tolist(), strict=True))
    return Fit(
        replaced(solution, model=replaced(model, **best)),
        best,
        uncertainties,
        covariance,
        chi_squared,
        step,
    )
