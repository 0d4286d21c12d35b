"""What all plots share: axes, units and labels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from matplotlib.axes import Axes

from keldysh_jax.api.solution import Run, Solution

Result = Solution | Run | Sequence[Solution]

DOTS: dict[str, Any] = {"marker": "o", "markersize": 3.5}

SYMBOLS = {
    "lambda": r"\Lambda",
    "U": "U",
    "delta": r"\Delta",
    "T": "T",
    "eps_d": r"\varepsilon_d",
    "field": "h",
    "bias": "V",
    "J": "J",
    "U_prime": "U'",
    "levels": "h",
    "matrix": "V",
}


class Unit(NamedTuple):
    value: float
    symbol: str


def energy_unit(solution: Solution) -> Unit:
    """Δ, or T for the isolated atom."""
    delta = float(solution.model.typical_delta())
    return Unit(delta, r"\Delta") if delta > 0 else Unit(float(solution.model.T), "T")


def symbol_of(name: str) -> str:
    """A parameter in LaTeX. After its name come the orbitals of an entry, as in levels_0_1."""
    stem, *orbitals = name.split("_")
    return SYMBOLS.get(name) or f"{SYMBOLS[stem]}_{{{''.join(orbitals)}}}"


def parameter_label(name: str, unit: Unit) -> str:
    last = r"_\mathrm{last}" if name == "delta" else ""
    return f"${symbol_of(name)}/{unit.symbol}{last}$"


def given_or_new(ax: Axes | None) -> Axes:
    """pyplot is imported only to open a window or to show a figure in a notebook."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(5, 3.5), layout="constrained")[1]


def argument(solution: Solution, symbol: str) -> str:
    return f"i{symbol}" if solution.formalism == "matsubara" else symbol


def legend(ax: Axes) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small")
