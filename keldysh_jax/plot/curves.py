"""Functions of one frequency."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D

from keldysh_jax._util import validation
from keldysh_jax._util.validation import shown
from keldysh_jax.api.solution import Solution
from keldysh_jax.errors import InputError
from keldysh_jax.observables.nodes import is_discrete
from keldysh_jax.plot.canvas import (
    DOTS,
    Result,
    argument,
    energy_unit,
    given_or_new,
    legend,
    symbol_of,
)
from keldysh_jax.result.solved import layers_of, require_real_axis
from keldysh_jax.result.two_particle import KINDS
from keldysh_jax.views import axes, printout

_PREFIXES = {"real": r"\mathrm{Re}\,", "imag": r"\mathrm{Im}\,"}
_ARROWS = {"up": r"$\uparrow$", "down": r"$\downarrow$"}
_MOST_LABELS = 8
_OVERLAY = {"color": "black", "linewidth": 0.8}


def _layer_labels(layers: tuple[Solution, ...]) -> list[str]:
    if len(layers) == 1:
        return [""]
    name, values = printout.abscissa(layers)
    if name == "layer":
        return [printout.method(layer) for layer in layers]
    return [f"${symbol_of(name)} = {x:.3g}$" for x in values]


def _spins(layer: Solution, spin: str | None) -> dict[str, str]:
    """The spins to draw, with their labels. Both are drawn if they differ."""
    if spin is None and layer.sigma.spins == 2:
        return _ARROWS
    return {spin or "up": ""}


def _curves(
    functions: dict[str, Callable[..., ArrayLike]], where: np.ndarray
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """The label and the points of each function. Of a matrix, each diagonal entry is a curve."""
    for name, function in functions.items():
        x, y = axes.distinct(function, where)
        if y.ndim == 1:
            yield name, x, y
        for a in range(y.shape[1] if y.ndim > 1 else 0):
            yield ", ".join(filter(None, (name, f"orbital {a}"))), x, y[:, a, a]


def _comparable(exact: Solution, last: Solution) -> Solution:
    if not isinstance(exact, Solution):
        raise InputError(f"exact must be a solution, such as kj.heom(model), not {shown(exact)}")
    if last.formalism == "keldysh":
        require_real_axis(exact, "an overlay on a Keldysh result")
    return exact


def _draw(
    ax: Axes | None,
    result: Result,
    functions: Callable[[Solution, bool], dict[str, Callable[..., ArrayLike]]],
    symbol: str,
    *,
    bosonic: bool = False,
    power: int,
    part: str | None,
    points: ArrayLike | None,
    exact: Solution | None,
    style: dict[str, Any],
) -> Axes:
    """Draw each layer's labelled functions, whose dimension is energy to the `power` ±1.

    Each function has a colour. Of a complex one the real part is dashed if both are drawn.
    `functions` takes a layer, and whether to continue it to the imaginary axis.
    """
    layers = layers_of(result)
    part = part and validation.choice("part", part, ("real", "imag", "both"))
    ax, unit, style = given_or_new(ax), energy_unit(layers[-1]), normalize_kwargs(style, Line2D)
    own_label, end = style.pop("label", ""), axes.reach(layers[-1])
    every, labels = -(-len(layers) // _MOST_LABELS), _layer_labels(layers)

    def draw(layer: Solution, like: Solution, label: str | None, style: dict[str, Any]) -> None:
        """The layer's curves, at the frequencies that suit `like`. None is no label at all."""
        where = axes.curve_axis(like, bosonic, end) if points is None else np.ravel(points)
        for name, x, y in _curves(functions(layer, layer.formalism != like.formalism), where):
            x, y = x / unit.value, y / unit.value**power
            text = "" if label is None else ", ".join(filter(None, (label, name)))
            (line,) = ax.plot(x, y.real if part in (None, "real") else y.imag, **style, label=text)
            if part == "both":
                dashed: dict[str, Any] = {"color": line.get_color(), "linestyle": "--"}
                ax.plot(x, y.real, **style | dashed)

    if exact is not None and len(layers) == 1:
        labels = [layers[0].recipe.solver]
    for k, (layer, layer_label) in enumerate(zip(layers, labels, strict=True)):
        label = ", ".join(filter(None, (own_label, layer_label)))
        dots = DOTS if is_discrete(layer.sigma.mesh) else {}
        draw(layer, layer, label if (len(layers) - 1 - k) % every == 0 else None, dots | style)
    if exact is not None:
        draw(_comparable(exact, layers[-1]), layers[-1], exact.recipe.solver, _OVERLAY)

    frequency = r"\omega" if bosonic else r"\nu"
    value = _PREFIXES.get(part or "", "")
    value += f"{symbol}({argument(layers[-1], frequency)})"
    value = f"${value}/{unit.symbol}$" if power == 1 else rf"${unit.symbol}\,{value}$"
    ax.set_xlabel(f"${frequency}/{unit.symbol}$")
    ax.set_ylabel(f"{value}  (Im solid, Re dashed)" if part == "both" else value)
    ax.margins(x=0)
    legend(ax)
    return ax


def spectral_function(
    result: Result,
    nu: ArrayLike | None = None,
    *,
    spin: str | None = None,
    exact: Solution | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """A(ν) of a solution, or of each layer of a run or list. Matsubara shows −ImG(iν)/π instead.

    Args:
        result: a solution, a run or a list of solutions.
        nu: the frequencies, in the user's units; a range that holds all features unless given.
        spin: "up" or "down"; both if they differ, unless given.
        exact: a solution to draw on top in black, such as `kj.heom(model)`. Over a Matsubara
            result it is taken on the imaginary axis.
        ax: where to draw; a new pyplot figure unless given.
        style: keywords for `Axes.plot`, such as `label` or `color`.

    Returns:
        The axes.

    Example:
        >>> kj.plot.spectral_function(sol, color="black")
    """

    def functions(layer: Solution, imaginary: bool) -> dict[str, Callable[..., ArrayLike]]:
        def weight(x: np.ndarray, spin: str) -> np.ndarray:
            return -np.asarray(layer.propagator(x, spin=spin, imaginary=imaginary)).imag / np.pi

        return {label: partial(weight, spin=s) for s, label in _spins(layer, spin).items()}

    real = layers_of(result)[-1].formalism == "keldysh"
    symbol = "A" if real else r"(-1/\pi)\,\mathrm{Im}\,G"
    return _draw(
        ax, result, functions, symbol, power=-1, part=None, points=nu, exact=exact, style=style
    )


def self_energy(
    result: Result,
    nu: ArrayLike | None = None,
    *,
    component: str = "R",
    part: str = "both",
    spin: str | None = None,
    exact: Solution | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Σ(ν) without its value at ν = ∞, the Hartree term.

    `component` is "R", "A" or "K", and `part` is "real", "imag" or "both". The other arguments
    are those of `spectral_function`.

    Example:
        >>> kj.plot.self_energy(run, part="imag")
    """
    component = validation.choice("component", component, ("R", "A", "K"))

    def functions(layer: Solution, imaginary: bool) -> dict[str, Callable[..., ArrayLike]]:
        def dynamic(x: np.ndarray, spin: str) -> np.ndarray:
            far = np.full(x.shape, np.inf)
            values, static = (
                np.asarray(layer.self_energy(y, component, spin, imaginary=imaginary))
                for y in (x, far)
            )
            return values - static

        return {label: partial(dynamic, spin=s) for s, label in _spins(layer, spin).items()}

    real = layers_of(result)[-1].formalism == "keldysh"
    symbol = rf"\Sigma^{component}" if real else r"\Sigma"
    symbol = symbol if component == "K" else rf"[{symbol} - \Sigma_\mathrm{{H}}]"
    return _draw(
        ax, result, functions, symbol, power=1, part=part, points=nu, exact=exact, style=style
    )


def susceptibility(
    result: Result,
    kind: str | None = None,
    omega: ArrayLike | None = None,
    *,
    method: str = "K1",
    part: str | None = None,
    exact: Solution | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """χ(ω), as in `Solution.susceptibility`.

    Unless `kind` is given, one solution shows the magnetic and the density χ, and several show
    the magnetic one. `part` is "real", "imag" or "both"; Matsubara shows the real part unless it
    is given. The other arguments are those of `spectral_function`.

    Example:
        >>> kj.plot.susceptibility(sol, "pairing", part="imag")
    """
    layers = layers_of(result)
    kinds = ["magnetic", "density"][: 2 if len(layers) == 1 else 1]
    kinds = kinds if kind is None else [validation.choice("kind", kind, KINDS)]

    def functions(layer: Solution, imaginary: bool) -> dict[str, Callable[..., ArrayLike]]:
        return {
            k if len(kinds) > 1 else "": partial(
                layer.susceptibility, k, method=method, imaginary=imaginary
            )
            for k in kinds
        }

    symbol = r"\chi" if len(kinds) > 1 else rf"\chi_\mathrm{{{kinds[0][0]}}}"
    part = part or ("both" if layers[-1].formalism == "keldysh" else "real")
    return _draw(
        ax,
        result,
        functions,
        symbol,
        bosonic=True,
        power=-1,
        part=part,
        points=omega,
        exact=exact,
        style=style,
    )
