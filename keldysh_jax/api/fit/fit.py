"""Fitting a model to a spectrum."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
from jaxtyping import ArrayLike, Float

from keldysh_jax._util.monitor import Monitor
from keldysh_jax._util.text import table
from keldysh_jax._util.tracing import replaced
from keldysh_jax.api.fit.line_shape import LineShape, Spectrum
from keldysh_jax.api.fit.points import LOGARITHMIC, FitPoint, FitTask, retarded_of
from keldysh_jax.api.solution import Solution
from keldysh_jax.errors import ConvergenceError, InputError
from keldysh_jax.models.anderson import Anderson
from keldysh_jax.numerics.grid import Grid
from keldysh_jax.numerics.least_squares import covariance_of, doubts, minimise
from keldysh_jax.options.fit import FitOptions
from keldysh_jax.options.solver_table import SOLVERS, Solver
from keldysh_jax.options.solvers import CommonOptions
from keldysh_jax.solvers.progress import watching


@dataclass(frozen=True, repr=False)
class Fit:
    """What `fit` returns: the best model and line shape.

    Attributes:
        solution: that of the best `model`.
        parameters, uncertainties: the fitted values and one standard deviation of each, by name.
        covariance: in the order of `parameters`.
        chi_squared: at the best fit. Without errors it is the sum of the squared deviations.
        steps: how many the optimiser took.

    Example:
        >>> result = kj.fit(guess, nu, values, parameters=["U", "amplitude"])
        >>> result.parameters["U"], result.uncertainties["U"], values - result.curve(nu)
    """

    solution: Solution
    parameters: dict[str, float]
    uncertainties: dict[str, float]
    covariance: Float[np.ndarray, "p p"]
    chi_squared: float
    steps: int

    @property
    def model(self) -> Anderson:
        return cast(Anderson, self.solution.model)

    def curve(self, nu: ArrayLike) -> Float[np.ndarray, "..."]:
        """The fitted curve at the frequencies `nu`, in the units of the data."""
        shape = LineShape(**{k: x for k, x in self.parameters.items() if k in LineShape._fields})
        return np.asarray(shape.curve(np.asarray(nu, float), retarded_of(self.solution)))

    def __repr__(self) -> str:
        rows = [
            (name, x, f"± {self.uncertainties[name]:.2g}") for name, x in self.parameters.items()
        ]
        return table(f"Fit after {self.steps} steps", [*rows, ("χ²", self.chi_squared)])


def fit(
    model: Anderson,
    nu: ArrayLike,
    values: ArrayLike,
    errors: ArrayLike | None = None,
    *,
    parameters: Sequence[str] = FitOptions.parameters,
    method: str = FitOptions.method,
    max_steps: int = FitOptions.max_steps,
    accuracy: str | float = "draft",
    grid: Grid | None = None,
    progress: bool | Monitor | None = None,
) -> Fit:
    """Minimise χ² = Σ ((y(ν) − values)/errors)², in Keldysh and with Gᴿ averaged over the spins:

        y(ν) = background + slope·ν − amplitude·Im[exp(i·fano) Gᴿ(ν − shift)]/π

    Unless they are fitted, amplitude is 1 and the other four are 0, so that y is A(ν). They need
    no starting values: for each model, their best values are found at little cost. The model's
    parameters take Gauss–Newton steps, with the Jacobian from autodiff.

    Args:
        model: the starting point, and the values of all that is not fitted. A model at half
            filling stays there unless "eps_d" is fitted. U, Δ and T keep their signs.
        nu, values: the spectrum. `nu` is in the model's unit of energy.
        errors: standard deviations. Without them, the scatter about the fit sets the uncertainties.
        parameters: any of "U", "delta", "T", "eps_d", "field" and "bias", and of "amplitude",
            "background", "slope", "shift" and "fano".
        method: the name of any solver, such as "parquet" or "pt2".
        max_steps: the most steps of the optimiser.
        accuracy, grid, progress: as for that solver. If the best model needs a finer resolution
            than the one on which it was found, the fit goes on from there with that one.

    Returns:
        A `Fit`. A warning names the parameters that the data can hardly tell apart.

    Raises:
        ConvergenceError: if the fit does not settle, or the data do not determine a parameter.

    Example:
        >>> guess = kj.Anderson(U=0.006, delta=0.005, T=0.00036)  # in volts, as the bias is
        >>> kj.fit(guess, bias, conductance, parameters=["U", "delta", "amplitude", "fano"])
    """
    options = FitOptions.among(locals())
    _check_start(model, options.parameters)
    data = _checked_data(nu, values, errors, len(options.parameters))
    solver, accuracy = SOLVERS[options.method], CommonOptions(accuracy=accuracy).accuracy
    keywords = {"accuracy": accuracy} | ({} if grid is None else {"grid": grid})
    freedom = len(data.nu) - len(options.parameters)

    def scatter(point: FitPoint) -> float:
        return point.chi_squared / freedom

    def variance(point: FitPoint) -> float:
        return scatter(point) if errors is None else max(scatter(point), 1.0)

    with watching(progress) as monitor:
        steps = 0
        if earlier := monitor.load_record("fit"):  # a step depends only on the model's parameters
            steps, model = earlier.step, replaced(model, **earlier.content)

        def report(step: int, point: FitPoint) -> None:
            monitor.report("fit", step=steps + step, χ2=point.chi_squared, **point.parameters)
            if step:  # a run that stopped at its start would never get any further
                reached = {name: point.parameters[name] for name in task.physical}
                monitor.save_record("fit", steps + step, reached)

        # Derivatives keep to one level. At the best model a plain solve refines and warns.
        keywords |= solver.family.fixed_level(solver.name, model, accuracy)
        level = {name: keywords.pop(name) for name in solver.level}
        solve = partial(_solve, solver, **keywords)
        task = FitTask(model, options.parameters, data, solve)
        while True:
            if task.physical:
                task = replace(task, solve=partial(solve, **level))
            best, more = minimise(task.evaluate, _start(task), variance, options.max_steps, report)
            solution, steps = replaced(best.solution, model=best.model), steps + more
            if not task.physical or (isinstance(accuracy, str) and solution.resolved):
                break
            solution = solve(best.model, solution)
            needed = {name: max(x, solution.recipe.option(name)) for name, x in level.items()}
            if needed == level:
                break
            task, level = replace(task, start=best.model), needed

    names = (*task.physical, *task.line)
    covariance = covariance_of(best.full_jacobian, names)
    if errors is None:
        covariance *= scatter(best)
    for doubt in doubts(covariance, names):
        warnings.warn(doubt, stacklevel=2)
    order = [names.index(name) for name in options.parameters]
    covariance = (covariance * np.outer(best.units, best.units))[np.ix_(order, order)]
    uncertainties = dict(
        zip(options.parameters, np.sqrt(np.diag(covariance)).tolist(), strict=True)
    )
    return Fit(solution, best.parameters, uncertainties, covariance, best.chi_squared, steps)


def _solve(solver: Solver, model: Anderson, near: Solution | None, **keywords: Any) -> Solution:
    if solver.warm_start:
        keywords["initial"] = near
    result = solver.function(model, progress=False, **keywords)
    return Solution.of(result.layers[-1] if solver.has_layers else result)


def _start(task: FitTask) -> FitPoint:
    start = task.evaluate(np.zeros(len(task.physical)), None)
    if start is None or not np.isfinite(start.jacobian).all():
        raise ConvergenceError(
            "the solver fails at the fit's starting point: start from a smaller U"
        )
    return start


def _check_start(model: Anderson, names: Sequence[str]) -> None:
    if not isinstance(model, Anderson):
        raise InputError(f"a fit needs a kj.Anderson, not {type(model).__name__}")
    # The spin average of G is even in the field, and in the bias between equal leads.
    even = ("field",) if model.leads else ("field", "bias")
    for name in names:
        if name in (*LOGARITHMIC, *even) and getattr(model, name) == 0:
            raise InputError(f"a fit of {name} cannot start from 0: give the model a first guess")


def _checked_data(
    nu: ArrayLike, values: ArrayLike, errors: ArrayLike | None, count: int
) -> Spectrum:
    data = Spectrum(*(np.asarray(x, float) for x in (nu, values, 1 if errors is None else errors)))
    shape = data.nu.shape
    if len(shape) != 1 or data.values.shape != shape or data.errors.shape not in ((), shape):
        raise InputError("nu, values and errors must be lists of the same length")
    if not all(np.isfinite(column).all() for column in data):
        raise InputError("the data hold a NaN or an infinite value")
    if (data.errors <= 0).any():
        raise InputError(
            "every error must be greater than 0; leave the errors out if they are not known"
        )
    if len(data.nu) <= count:
        raise InputError(f"fitting {count} parameters needs more than {count} data points")
    return data
