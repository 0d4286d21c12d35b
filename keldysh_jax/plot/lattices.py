"""Figures of what `dmft` gives. Energies are in the user's own units."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from keldysh_jax._util import validation
from keldysh_jax.api.lattice_state import LatticeRun, LatticeState
from keldysh_jax.errors import InputError
from keldysh_jax.lattice.axis import spectrum_between
from keldysh_jax.lattice.lattices import Crystal, require_crystal
from keldysh_jax.lattice.solved import real_frequencies
from keldysh_jax.options.lattice import LATTICE_OBSERVABLES
from keldysh_jax.plot.canvas import DOTS, given_or_new, legend
from keldysh_jax.views import lattices as views

Result = LatticeState | LatticeRun | Sequence[LatticeState]

_CORNERS: dict[int, dict[str, tuple[int, ...]]] = {
    1: {"Γ": (0,), "X": (1,)},
    2: {"Γ": (0, 0), "X": (1, 0), "Y": (0, 1), "M": (1, 1)},
    3: {"Γ": (0, 0, 0), "X": (1, 0, 0), "M": (1, 1, 0), "R": (1, 1, 1)},
}
_PATHS = {1: "ΓX", 2: "ΓXMΓ", 3: "ΓXMΓR"}
_COLOURS: dict[str, Any] = {"cmap": "magma", "rasterized": True}
_MOST_LABELS = 8


def is_lattice(result: Any) -> bool:
    if isinstance(result, list | tuple):
        return bool(result) and all(isinstance(x, LatticeState) for x in result)
    return isinstance(result, LatticeState | LatticeRun)


def _states(result: Result) -> tuple[LatticeState, ...]:
    if not is_lattice(result):
        raise InputError(f"expected what kj.dmft gives, not {type(result).__name__}")
    if isinstance(result, LatticeState):
        return (result,)
    return result.layers if isinstance(result, LatticeRun) else tuple(result)


def _one(result: LatticeState, what: str) -> tuple[LatticeState, Crystal]:
    if not isinstance(result, LatticeState):
        raise InputError(f"{what} needs one state from kj.dmft, not {type(result).__name__}")
    return result, require_crystal(result.lattice, what)


def _varied(states: Sequence[LatticeState]) -> list[str]:
    rows = [state.model.numbers() for state in states]
    return [name for name in rows[0] if len({row.get(name) for row in rows}) > 1]


def _span(state: LatticeState) -> Float[np.ndarray, " n"]:
    """The nodes that cover all but a trace of the spectrum."""
    nu, (low, high) = state.model.nodes, spectrum_between(state, 0.005)
    return nu[(nu >= low - 0.1 * (high - low)) & (nu <= high + 0.1 * (high - low))]


def _curves(
    result: Result,
    function: Callable[[LatticeState, np.ndarray], np.ndarray],
    points: ArrayLike | None,
    ax: Axes | None,
    style: dict[str, Any],
) -> Axes:
    states, ax, own = _states(result), given_or_new(ax), style.pop("label", "")
    varied, every = _varied(states), -(-len(states) // _MOST_LABELS)
    for k, state in enumerate(states):
        x = (
            _span(state)
            if points is None
            else np.ravel(real_frequencies("the frequencies", points))
        )
        given = state.model.numbers()
        words = [own, *(f"{name} = {given[name]:.3g}" for name in varied if name in given)]
        label = ", ".join(filter(None, words)) if (len(states) - 1 - k) % every == 0 else ""
        ax.plot(x, function(state, x), label=label, **style)
    legend(ax)
    return ax


def spectral_function(
    result: Result, nu: ArrayLike | None = None, *, ax: Axes | None = None, **style: Any
) -> Axes:
    ax = _curves(result, LatticeState.spectral_function, nu, ax, style)
    ax.set(xlabel=r"$\nu$", ylabel=r"$A(\nu)$")
    return ax


def self_energy(
    result: Result,
    nu: ArrayLike | None = None,
    *,
    part: str = "imag",
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    part = validation.choice("part", part, ("real", "imag"))
    ax = _curves(result, lambda state, x: getattr(state.sigma(x), part), nu, ax, style)
    ax.set(xlabel=r"$\nu$", ylabel=rf"$\mathrm{{{part[:2].title()}}}\,\Sigma^R(\nu)$")
    return ax


def optical_conductivity(
    result: Result,
    omega: ArrayLike | None = None,
    *,
    vertex_corrections: bool = False,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """σ(Ω) of a state from `dmft`, or of each state of a run or list.

    Args:
        result: a `LatticeState`, a `LatticeRun` or a list of states.
        omega: the frequencies; a range across the whole spectrum unless given.
        vertex_corrections: whether to add those of the ladders to the bubble.
        ax: where to draw; a new pyplot figure unless given.
        style: keywords for `Axes.plot`.

    Returns:
        The axes.
    """
    if omega is None:
        omega = np.ptp(_span(_states(result)[-1])) * np.linspace(0, 0.85, 61) ** 2
    sigma = partial(LatticeState.optical_conductivity, vertex_corrections=vertex_corrections)
    ax = _curves(result, sigma, omega, ax, style)
    ax.set(xlabel=r"$\Omega$", ylabel=r"$\sigma(\Omega)$")
    return ax


def along(
    result: Result,
    quantity: str | Callable[[LatticeState], float] = "Z",
    against: str | None = None,
    *,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    states = _states(result)
    rows = [state.model.numbers() | state.numbers() for state in states]
    against = validation.choice("against", against or [*_varied(states), "T"][0], list(rows[0]))
    bars = None
    if callable(quantity):
        name, values = getattr(quantity, "__name__", "").strip("<>"), list(map(quantity, states))
    elif (
        name := validation.choice("quantity", quantity, [*rows[0], *LATTICE_OBSERVABLES])
    ) in rows[0]:
        values, bars = [row[name] for row in rows], [getattr(x.errors, name, 0) for x in states]
    else:
        values = [getattr(state, name)() for state in states]
    ax = given_or_new(ax)
    ax.errorbar([row[against] for row in rows], values, bars, **DOTS | style)
    ax.set(xlabel=against, ylabel=name.replace("_", " "))
    legend(ax)
    return ax


def walk(
    crystal: Crystal, path: str | ArrayLike | None, points: int, ax: Axes
) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, "k d"]]:
    """The distances and wave vectors along a path, whose corners it marks on the axes."""
    path = _PATHS[crystal.dimension] if path is None else path
    if isinstance(path, str):
        known = _CORNERS[crystal.dimension]
        names = [validation.choice("a corner", x, list(known)) for x in path.replace("G", "Γ")]
        corners = np.pi * np.array([known[name] for name in names], float)
    else:
        corners = crystal.wave_vectors("path", path).reshape(-1, crystal.dimension)
        names = [f"({', '.join(f'{x / np.pi:.2g}' for x in k)})π" for k in corners]
    lengths = np.linalg.norm(np.diff(corners, axis=0), axis=1) if len(corners) else np.zeros(0)
    if not len(lengths) or not lengths.all():
        raise InputError("a path needs two or more corners, each different from the one before")
    marks = np.r_[0, lengths.cumsum()]
    legs = [
        np.linspace(a, b, points, endpoint=False) for a, b in zip(marks, marks[1:], strict=False)
    ]
    distance = np.r_[*legs, marks[-1]]
    ax.set_xticks(marks, names)
    return distance, np.stack([np.interp(distance, marks, x) for x in corners.T], -1)


def bands(
    state: LatticeState,
    path: str | ArrayLike | None = None,
    nu: ArrayLike | None = None,
    *,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """A(k, ν) along a path through the Brillouin zone.

    Args:
        state: from `dmft`, on a lattice with wave vectors.
        path: its corners, as wave vectors or as letters such as "ΓXMΓ", which is the default in
            two dimensions. X is (π, 0), M is (π, π), R is (π, π, π), and G stands for Γ.
        nu: the frequencies; a range that holds the whole spectrum unless given.
        ax: where to draw; a new pyplot figure unless given.
        style: keywords for `Axes.pcolormesh`.

    Returns:
        The axes.
    """
    (state, crystal), ax = _one(state, "a plot of the bands"), given_or_new(ax)
    distance, k = walk(crystal, path, 100, ax)
    nu = _span(state) if nu is None else np.sort(real_frequencies("nu", nu), None)
    values = state.spectral_function(nu, k).T
    style = _COLOURS | {"vmax": np.quantile(values, 0.995)} | style
    ax.figure.colorbar(ax.pcolormesh(distance, nu, values, **style), ax=ax, label=r"$A(k,\nu)$")
    ax.axhline(0, color="white", linewidth=0.5)
    ax.set(ylabel=r"$\nu$")
    return ax


def susceptibility(
    result: LatticeState,
    kind: str | None = None,
    omega: ArrayLike | None = None,
    *,
    path: str | ArrayLike | None = None,
    points: int = 12,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """The static χ(q) along a path with so many `points` on each leg, or Imχ(q, ω) as colours."""
    (state, crystal), ax = _one(result, "a plot of χ(q, ω)"), given_or_new(ax)
    validation.integer("points", points, minimum=1)
    (distance, q), kind = walk(crystal, path, points, ax), kind or "magnetic"
    symbol = rf"\chi_\mathrm{{{str(kind)[:1]}}}"
    if omega is None:
        ax.plot(distance, state.susceptibility(kind, q=q).real, **DOTS | style)
        ax.set(ylabel=f"${symbol}(q, 0)$")
        legend(ax)
        return ax
    omega = np.sort(real_frequencies("omega", omega), None)
    values = state.susceptibility(kind, omega, q=q).imag.T
    image = ax.pcolormesh(distance, omega, values, **_COLOURS | style)
    ax.figure.colorbar(image, ax=ax, label=rf"$\mathrm{{Im}}\,{symbol}(q,\omega)$")
    ax.set(ylabel=r"$\omega$")
    return ax


def fermi_surface(
    state: LatticeState, nu: float = 0.0, *, k_z: float = 0.0, ax: Axes | None = None, **style: Any
) -> Axes:
    """A(k, ν) at one frequency, over the plane of k_x and k_y.

    A lattice in three dimensions is cut at `k_z`. The other arguments are those of `bands`.
    """
    state, crystal = _one(state, "a Fermi surface")
    if crystal.dimension == 1:
        raise InputError("a chain has no Fermi surface to draw: use kj.plot.bands")
    validation.number("nu", nu)
    ax, x = given_or_new(ax), np.linspace(-1, 1, 241)
    components = np.broadcast_arrays(np.pi * x, np.pi * x[:, None], k_z)
    values = state.spectral_function(nu, np.stack(components[: crystal.dimension], -1))
    image = ax.pcolormesh(x, x, values, **_COLOURS | style)
    ax.figure.colorbar(image, ax=ax, label=rf"$A(k,{nu:g})$")
    ax.set(xlabel=r"$k_x/\pi$", ylabel=r"$k_y/\pi$", aspect="equal")
    return ax


def overview(result: Result, *, exact: None = None, figure: Figure | None = None) -> Figure:
    """A(ν) and Σ(ν) of each layer; the last one's bands; and a number along a sweep."""
    if exact is not None:
        raise InputError("the overview of a lattice has no overlay: leave exact out")
    states = _states(result)
    last, is_crystal = states[-1], isinstance(states[-1].lattice, Crystal)
    figure = Figure(figsize=(10, 7.5), layout="constrained") if figure is None else figure
    panels = figure.subplots(2, 2).ravel()
    spectral_function(states, ax=panels[0])
    self_energy(states, ax=panels[1])
    if is_crystal:
        bands(last, ax=panels[2])
    else:
        self_energy(states, part="real", ax=panels[2])
    if len(states) > 1:
        taken = [
            name for name in LATTICE_OBSERVABLES if np.isfinite(last.figures.get(name, np.nan))
        ]
        along(states, [*taken, "double_occupancy"][0], ax=panels[3])
    elif isinstance(last.lattice, Crystal) and last.lattice.dimension > 1:
        fermi_surface(last, ax=panels[3])
    else:
        bath = last.impurity.model.hybridisation(nu := _span(last) + 0j)
        panels[3].plot(nu.real, -np.asarray(bath).imag.ravel())
        panels[3].set(xlabel=r"$\nu$", ylabel=r"$-\mathrm{Im}\,\Delta^R(\nu)$")
    figure.suptitle(f"{last.lattice!r}, {views.parameters(last)}  ({views.method(last)})")
    return figure
