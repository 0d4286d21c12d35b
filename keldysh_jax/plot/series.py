"""One number from each of several solutions."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from keldysh_jax._util import validation
from keldysh_jax.api.derivatives import derivative
from keldysh_jax.api.solution import Solution
from keldysh_jax.errors import InputError
from keldysh_jax.models.description import number_columns
from keldysh_jax.models.model import signed_strength
from keldysh_jax.observables import scalars
from keldysh_jax.plot.canvas import DOTS, Result, energy_unit, given_or_new, legend, parameter_label
from keldysh_jax.result.solved import layers_of
from keldysh_jax.solvers.diagrammatic.vertex.vertex import Vertex
from keldysh_jax.views import printout

Quantity = str | Callable[[Solution], ArrayLike]

_COUNTS = {"n_omega": r"$n_\omega$", "n_nu": r"$n_\nu$", "loops": "loop order"}


def _in_units(symbol: str, dimension: int, unit: str) -> str:
    """The label of a quantity that is made dimensionless with the unit of energy."""
    power = unit if abs(dimension) == 1 else f"{unit}^{{{abs(dimension)}}}"
    if dimension > 0:
        return f"${symbol}/{power}$"
    return rf"${power}\,{symbol}$" if dimension < 0 else f"${symbol}$"


def ordinate(
    layers: Sequence[Solution], quantity: Quantity
) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"] | None, str]:
    """The values, their error bars if all layers have one, and the label."""
    if callable(quantity):
        values = np.array([quantity(layer) for layer in layers])
        if values.ndim != 1 or np.iscomplexobj(values):
            raise InputError("quantity must return one real number for each solution")
        name = getattr(quantity, "__name__", "<lambda>")
        return values, None, "value" if name == "<lambda>" else name.replace("_", " ")
    stem, orbital = re.fullmatch(r"(.*?)(?:_(\d+))?", str(quantity)).groups()  # type: ignore[union-attr]
    name = validation.choice("quantity", stem, tuple(scalars.SCALARS))
    observable, unit = scalars.SCALARS[name], energy_unit(layers[-1])
    scale = unit.value**observable.dimension

    def one(values: ArrayLike) -> float:
        """The orbital that is named, or the mean of all."""
        if orbital is not None and int(orbital) >= np.size(values):
            raise InputError(f"{name} has no orbital {orbital}")
        return float(np.mean(values) if orbital is None else np.ravel(values)[int(orbital)])

    values = np.array([one(scalars.value(layer, name, derivative)) for layer in layers])
    bars = [scalars.error_values(layer).get(name) for layer in layers]
    errors = np.array([np.nan if bar is None else one(bar) for bar in bars])
    label = _in_units(observable.symbol, observable.dimension, unit.symbol)
    return values / scale, None if np.isnan(errors).any() else errors / scale, label


def _given(values: ArrayLike, count: int) -> Float[np.ndarray, " n"]:
    if np.shape(values) != (count,):
        raise InputError(f"against must be a name, or {count} numbers: one for each solution")
    return np.asarray(values, float)


def _parameter(layers: Sequence[Solution], name: str | None) -> tuple[np.ndarray, str]:
    """Λ or a model parameter of each layer, and its label."""
    name = printout.abscissa(layers)[0] if name is None else name
    numbers = number_columns([x.model for x in layers])
    name = validation.choice("against", name, ("lambda", "layer", "U/delta", *numbers))
    unit = energy_unit(layers[-1])
    if name == "layer":
        return np.arange(len(layers)), "layer"
    if name == "U/delta":
        return np.array(
            [signed_strength(x.model.U) / x.model.typical_delta() for x in layers]
        ), r"$U/\Delta$"
    if name != "lambda":
        values = np.array(numbers[name])
    elif all("lambda" in x.figures for x in layers):
        values = np.array([float(x.figures["lambda"]) for x in layers])
        regulator = layers[-1].regulator
        if regulator is None or not regulator.lambda_is_energy:
            return values, r"$\Lambda$"
    else:
        raise InputError("only the layers of a flow have a lambda: name a model parameter")
    return values / unit.value, parameter_label(name, unit)


def along(
    result: Result,
    quantity: Quantity = "Z",
    against: str | ArrayLike | None = None,
    *,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """A quantity along a flow or a sweep, with error bars if the layers have them.

    Args:
        result: a run or a list of solutions.
        quantity: the name of a scalar observable, such as "Z", "n_up", "chi_m" or "current", or a
            function of a solution. With several orbitals "Z" is their mean, and "Z_0" the first's.
        against: "lambda", a model parameter, "U/delta", or one number for each layer. Unless
            given it is Λ, or the parameter that varies.
        ax: where to draw; a new pyplot figure unless given.
        style: keywords for `Axes.errorbar`.

    Returns:
        The axes.

    Example:
        >>> kj.plot.along(run, "chi_m", against="U/delta")
    """
    layers = layers_of(result)
    if against is None or isinstance(against, str):
        x, xlabel = _parameter(layers, against)
    else:
        x, xlabel = _given(against, len(layers)), "parameter"
    y, errors, ylabel = ordinate(layers, quantity)
    ax = given_or_new(ax)
    ax.errorbar(x, y, errors, **DOTS | style)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    legend(ax)
    return ax


def _counts(layers: Sequence[Solution], name: str | None) -> tuple[np.ndarray, str]:
    """A node count or the loop order of each layer; unless named, the first that varies."""
    sizes = [x.gamma.mesh.sizes for x in layers if isinstance(x.gamma, Vertex)]
    levels = {key: [x.recipe.option(key) for x in layers] for key in layers[-1].recipe.level}
    counts = (
        levels
        if len(sizes) < len(layers)
        else {
            "n_omega": [size.omega for size in sizes],
            "n_nu": [size.nu for size in sizes],
            "loops": [x.recipe.option("loops", np.inf) for x in layers],
        }
    )
    varying = [k for k, values in counts.items() if len(set(values)) > 1]
    if "loops" in varying and len({x.recipe.accuracy for x in layers}) == 1:
        varying = ["loops"]  # one accuracy may have taken the flows to different rungs
    name = name or next(iter(varying), None)
    if name is None:
        raise InputError("the solutions have the same grid and loop order: give `against`")
    name = validation.choice("against", name, tuple(counts))
    return np.array(counts[name], float), _COUNTS.get(name, name)


def convergence(
    solutions: Result,
    quantity: Quantity = "Z",
    against: str | ArrayLike | None = None,
    *,
    reference: Solution | float | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """The distance of a quantity from a reference, on a logarithmic scale.

    Args:
        solutions: a list of solutions, from the roughest to the best.
        against: "n_omega", "n_nu", "loops", or one number for each solution. Unless given it is
            the first of those that varies, but "loops" for flows of one `accuracy`.
        reference: a solution or the exact value, in the units shown; the last solution unless
            given.

    The other arguments are those of `along`.

    Example:
        >>> model = kj.Anderson(U=1.5, T=0.05)
        >>> solutions = [kj.pt2(model, accuracy="draft", rung=rung) for rung in (1, 2, 3)]
        >>> kj.plot.convergence(solutions, "Z")
    """
    layers = layers_of(solutions)
    if reference is None and len(layers) < 2:
        raise InputError("convergence needs at least two solutions, or a reference")
    if against is None or isinstance(against, str):
        x, xlabel = _counts(layers, against)
    else:
        x, xlabel = _given(against, len(layers)), "parameter"
    layers += (reference,) if isinstance(reference, Solution) else ()
    y, _, label = ordinate(layers, quantity)
    if reference is None or isinstance(reference, Solution):
        y, reference = y[:-1], y[-1]
    ax = given_or_new(ax)
    ax.semilogy(x[: len(y)], np.abs(y - reference), **DOTS | style)
    ax.set(xlabel=xlabel, ylabel=f"|{label} − reference|")
    if against is None or isinstance(against, str):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(ax)
    return ax
