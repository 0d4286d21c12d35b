"""Fitting a model to a spectrum."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy.special import chdtrc

from keldysh_jax._util.monitor import Monitor
from keldysh_jax._util.text import table
from keldysh_jax._util.tracing import replaced
from keldysh_jax.api.fit.broadening import retarded_of, table_nodes
from keldysh_jax.api.fit.line_shape import LineShape, Spectrum
from keldysh_jax.api.fit.points import LOGARITHMIC, FitPoint, FitTask
from keldysh_jax.api.solution import Solution
from keldysh_jax.errors import ConvergenceError, InputError, ValidityWarning, warn
from keldysh_jax.models.anderson import Anderson
from keldysh_jax.models.model import width
from keldysh_jax.numerics.grid import Grid
from keldysh_jax.numerics.least_squares import covariance_of, doubts, minimise
from keldysh_jax.options.fit import FitOptions
from keldysh_jax.options.solver_table import SOLVERS, Solver
from keldysh_jax.options.solvers import CommonOptions
from keldysh_jax.solvers.progress import watching
from keldysh_jax.solvers.validated_range import warn_beyond_range

_MISFIT = 2.0  # χ² for each degree of freedom; up to here, the errors may be only roughly known
_BY_CHANCE = 1e-4  # the probability below which so large a χ² is no accident of a few points


@dataclass(frozen=True, repr=False)
class Fit:
    """What `fit` returns: the best model and line shape.

    Attributes:
        solution: that of the best `model`.
        parameters, uncertainties: the fitted values and one standard deviation of each, by name.
        covariance: in the order of `parameters`.
        chi_squared: at the best fit. Without errors it is the sum of the squared deviations.
        steps: how many the optimiser took.
        broadening, thermal: those of the curve, whether held or fitted.

    Example:
        >>> names = ["U", "delta", "amplitude"]
        >>> result = kj.fit(guess, bias, conductance, parameters=names, method="pt2")
        >>> result.parameters["U"], result.uncertainties["U"], conductance - result.curve(bias)
    """

    solution: Solution
    parameters: dict[str, float]
    uncertainties: dict[str, float]
    covariance: Float[np.ndarray, "p p"]
    chi_squared: float
    steps: int
    broadening: float = 0.0
    thermal: bool = False

    @property
    def model(self) -> Anderson:
        return cast(Anderson, self.solution.model)

    def curve(self, nu: ArrayLike) -> Float[np.ndarray, "..."]:
        """The fitted curve at the frequencies `nu`, in the units of the data."""
        line = {name: x for name, x in self.parameters.items() if name in LineShape._fields}
        shape = LineShape(**line)._replace(broadening=self.broadening)
        nodes = table_nodes(self.solution) if self.broadening or self.thermal else None
        retarded = retarded_of(self.solution, nodes, self.thermal)
        return np.asarray(shape.curve(np.asarray(nu, float), retarded))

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
    broadening: float = FitOptions.broadening,
    thermal: bool = FitOptions.thermal,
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
            "background", "slope", "shift", "fano" and "broadening".
        method: the name of any solver, such as "pt2", "parquet" or "heom".
        broadening: the root-mean-square width of a Gaussian with which Gᴿ is folded, which stands
            for a lock-in's modulation and for noise. If it is fitted, this is a first guess, and
            may be left out.
        thermal: whether Gᴿ is also folded with −∂f/∂ν at the model's T, as in a tunnel junction.
        max_steps: the most steps of the optimiser.
        accuracy, grid, progress: as for that solver. If the best model needs a finer resolution
            than the one on which it was found, the fit goes on from there with that one.

    Returns:
        A `Fit`.

    Raises:
        ConvergenceError: if the fit does not settle, or the data do not determine a parameter.

    Warns:
        UserWarning: with the parameters that the data can hardly tell apart.
        ValidityWarning: if χ² is far too large for the given errors, or if the best model is beyond
            the method's range.

    Example:
        >>> guess = kj.Anderson(U=0.006, delta=0.005, T=0.00036)  # in volts, as the bias is
        >>> names = ["U", "delta", "amplitude", "fano"]
        >>> kj.fit(guess, bias, conductance, parameters=names, method="pt2")
    """
    options = FitOptions.among(locals())
    _check_start(model, options.parameters)
    data = _checked_data(nu, values, errors, len(options.parameters))
    keywords: dict[str, Any] = {"accuracy": CommonOptions(accuracy=accuracy).accuracy}
    solver = SOLVERS[options.method]
    if grid is not None:
        if "grid" not in solver.keys:
            raise InputError(f"the method {solver.name} takes no grid: leave it out")
        keywords["grid"] = grid
    freedom = len(data.nu) - len(options.parameters)

    def variance(point: FitPoint) -> float:
        scatter = point.chi_squared / freedom
        return scatter if errors is None else max(scatter, 1.0)

    with watching(progress) as monitor:
        best, solution, steps = _search(model, options, data, keywords, variance, monitor)

    if "broadening" in options.parameters and best.shape.broadening == 0:
        raise ConvergenceError("the data are no broader than the model: do not fit broadening")
    names = (*best.task.physical, *best.task.line)
    covariance = covariance_of(best.full_jacobian, names)
    if errors is None:
        covariance *= variance(best)
    else:
        _warn_of_misfit(best.chi_squared, freedom)
    for doubt in doubts(covariance, names):
        warn(doubt, UserWarning)
    order = [names.index(name) for name in options.parameters]
    covariance = (covariance * np.outer(best.units, best.units))[np.ix_(order, order)]
    deviations = np.sqrt(np.diag(covariance)).tolist()
    return Fit(
        solution=solution,
        parameters=best.parameters,
        uncertainties=dict(zip(options.parameters, deviations, strict=True)),
        covariance=covariance,
        chi_squared=best.chi_squared,
        steps=steps,
        broadening=float(best.shape.broadening),
        thermal=options.thermal,
    )


def _search(
    model: Anderson,
    options: FitOptions,
    data: Spectrum,
    keywords: dict[str, Any],
    variance: Callable[[FitPoint], float],
    monitor: Monitor,
) -> tuple[FitPoint, Solution, int]:
    """The best point, its solution and the steps to it, with those of an earlier run.

    Derivatives keep to one level of resolution. At the best model a plain solve refines and warns,
    and if it needs a higher level, the search goes on with that.
    """
    solver, accuracy = SOLVERS[options.method], keywords["accuracy"]
    task = FitTask(model, float(width(model)), options, data, partial(_solve, solver, **keywords))
    if not task.physical:
        best = _start(task)
        monitor.report("fit", step=0, χ2=best.chi_squared, **best.parameters)
        return best, replaced(best.solution, model=model), 0

    keywords = keywords | solver.family.fixed_level(solver.name, model, accuracy)
    level = {name: keywords.pop(name) for name in solver.level}
    solve: Callable[..., Solution] = partial(_solve, solver, **keywords)
    steps, reached = monitor.load_record("fit") or (0, {})

    def report(step: int, point: FitPoint) -> None:
        monitor.report("fit", step=steps + step, χ2=point.chi_squared, **point.parameters)
        if step:  # a run that stopped at its start would never get any further
            monitor.save_record("fit", steps + step, point.reached)

    while True:
        task = replace(task.restarted(reached), solve=partial(solve, **level))
        best, more = minimise(task.evaluate, _start(task), variance, options.max_steps, report)
        solution, steps = replaced(best.solution, model=best.model), steps + more
        if isinstance(accuracy, str) and solution.resolved:
            warn_beyond_range(solution)
            return best, solution, steps
        solution = solve(best.model, solution)
        needed = {name: max(x, solution.recipe.option(name)) for name, x in level.items()}
        if needed == level:
            return best, solution, steps
        reached, level = best.reached, needed


def _warn_of_misfit(chi_squared: float, freedom: int) -> None:
    if chi_squared > _MISFIT * freedom and chdtrc(freedom, chi_squared) < _BY_CHANCE:
        warn(
            f"χ² is {chi_squared:.4g}, where about {freedom} is expected: the curve does not "
            "describe the data within their errors, so the parameters and their uncertainties are "
            "not to be trusted. Check the errors, fit more parameters, or start elsewhere.",
            ValidityWarning,
        )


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
