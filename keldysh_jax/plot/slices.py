"""The vertex, and each of its asymptotic classes against the frequencies that it depends on."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes

from keldysh_jax._util import validation
from keldysh_jax.api.solution import Solution
from keldysh_jax.errors import InputError
from keldysh_jax.green.spin import bare_amplitudes
from keldysh_jax.observables.correlators import spin_component
from keldysh_jax.plot.canvas import Result, energy_unit
from keldysh_jax.result.solved import layers_of
from keldysh_jax.views import axes

_COMPONENTS = ["".join(k) for k in itertools.product("01", repeat=4)]
_SYMBOLS = {
    "full": r"\Gamma - \Gamma_0",
    "irreducible": r"I - \Gamma_0",
    "reducible": r"\gamma",
    "K1": "K_1",
    "K2": "K_2",
    "K2'": "K_2'",
    "K3": "K_3",
    "core": r"\Gamma_\mathrm{core}",
}


def _components(given: str | Sequence[str] | None, real: bool, panels: int | None) -> list[str]:
    if not real:
        if given is not None:
            raise InputError("a Matsubara vertex has no Keldysh components")
        return [""]
    if given is None:
        return ["0001"] if panels == 1 else _COMPONENTS
    chosen = [given] if isinstance(given, str) else given
    return [validation.choice("component", k, _COMPONENTS) for k in chosen]


def _new_panels(count: int) -> np.ndarray:
    from matplotlib import pyplot

    columns = min(count, 4)
    rows, side = -(-count // columns), 3.5 if count == 1 else 2.1
    size = (side * columns + 1.2, side * rows + 0.3)
    figure = pyplot.figure(figsize=size, layout="constrained")
    return np.array([figure.add_subplot(rows, columns, k + 1) for k in range(count)])


class _Section(NamedTuple):
    axes: dict[str, np.ndarray]  # the frequencies that vary, by their symbols
    values: np.ndarray
    omega: float | None = None  # if it is held fixed


def _section(
    solution: Solution,
    function: Callable[..., ArrayLike],
    part: str,
    channel: str,
    omega: float,
    nu: ArrayLike | None,
) -> _Section:
    """K₁(ω), K₂(ω, ν), K₂′(ω, ν′), or any other part over (ν, ν′) at the given ω."""
    mesh, bosonic = solution.sigma.mesh, rf"\omega_{channel}"
    is_at_one_omega = part not in ("K1", "K2", "K2'")
    omega = float(axes.snapped(mesh, np.array([omega], float), 0.0)[0]) if is_at_one_omega else 0.0
    points = axes.slice_axis(solution, omega) if nu is None else np.ravel(nu)
    if is_at_one_omega:
        x, y, values = axes.distinct(partial(function, omega), points, points)
        return _Section({r"\nu": x, r"\nu'": y}, values, omega)
    if part == "K1":
        x, values = axes.distinct(lambda w: function(w, 0.0, 0.0), axes.snapped(mesh, points, 0.0))
        return _Section({bosonic: x}, values)
    # In Matsubara at T > 0, the legs ν ± ω/2 are fermionic frequencies at every other ω.
    even = 2 * axes.snapped(mesh, points / 2, 0.0)
    x, y, values = axes.distinct(lambda w, v: function(w, v, v), even, points)
    return _Section({bosonic: x, r"\nu" if part == "K2" else r"\nu'": y}, values)


def _draw_curves(
    panels: np.ndarray, coordinates: dict[str, np.ndarray], curves: list[np.ndarray], label: str
) -> None:
    ((name, x),) = coordinates.items()
    limit = 1.05 * np.abs(curves).max() or 1.0
    for panel, y in zip(panels, curves, strict=True):
        panel.plot(x, y)
        panel.set(xlabel=name, ylabel=label, ylim=(-limit, limit))


def _draw_maps(
    panels: np.ndarray, coordinates: dict[str, np.ndarray], planes: list[np.ndarray], label: str
) -> None:
    (across, x), (up, y) = coordinates.items()
    limit = np.abs(planes).max() or 1.0
    for panel, z in zip(panels, planes, strict=True):
        image = panel.pcolormesh(x, y, z.T, cmap="RdBu_r", vmin=-limit, vmax=limit)
        image.set_rasterized(True)
        panel.set(xlabel=across, ylabel=up, aspect="equal")
    shrink = 1.0 if len(panels) <= 4 else 0.5
    panels[0].figure.colorbar(image, ax=list(panels), label=label, shrink=shrink)


def vertex(
    result: Result,
    omega: float = 0.0,
    nu: ArrayLike | None = None,
    *,
    channel: str = "t",
    spin: str = "udud",
    part: str = "full",
    orbitals: Sequence[int] | None = None,
    component: str | Sequence[str] | None = None,
    imag: bool = False,
    ax: Axes | Sequence[Axes] | np.ndarray | None = None,
) -> Axes | np.ndarray:
    """The vertex of the last layer at one ω, without its bare part, on one colour scale.

    The class "K1" is drawn as a curve against ω, "K2" over (ω, ν) and "K2'" over (ω, ν′).

    Args:
        omega, channel, spin, part, orbitals: as in `Solution.vertex`.
        nu: the values of each frequency that varies; a range that holds all features unless given.
        component: Keldysh indices such as "0001", or a list of them. Unless given it is all 16,
            or "0001" if `ax` is a single axes. The fully retarded ones, such as "0111", have one 0.
        imag: whether to show the imaginary part instead of the real one.
        ax: one axes for each component; a new pyplot figure unless given.

    Returns:
        The axes, or an array of them for several components.

    Example:
        >>> kj.plot.vertex(sol, channel="a", part="K3", component="0001")
    """
    solution = layers_of(result)[-1]
    part = validation.choice("part", part, tuple(_SYMBOLS))
    panels = None if ax is None else np.ravel(np.asarray(ax, object))
    real = solution.formalism == "keldysh"
    components = _components(component, real, None if panels is None else len(panels))
    if panels is not None and len(panels) != len(components):
        raise InputError(f"ax must hold {len(components)} axes, one for each component")

    function = partial(solution.vertex, channel=channel, spin=spin, part=part, orbitals=orbitals)
    section = _section(solution, function, part, channel, omega, nu)
    values, unit = section.values, energy_unit(solution)
    if part in ("full", "irreducible"):
        bare = np.asarray(solution.sigma.formalism.bare_vertex).squeeze()
        mixture = spin_component(spin, orbitals, solution.model.orbitals)
        values = values - bare_amplitudes([mixture], solution.model.U)[0] * bare
    values = (values.imag if imag else values.real) / unit.value
    slices = [values[(..., *map(int, k))] for k in components]

    arrows = "".join(r"\uparrow" if s == "u" else r"\downarrow" for s in spin.lower())
    label = rf"$\mathrm{{{'Im' if imag else 'Re'}}}\,({_SYMBOLS[part]})_{{{arrows}}}/{unit.symbol}$"
    if section.omega is not None:
        label += rf" at $\omega_{channel}/{unit.symbol} = {section.omega / unit.value:.3g}$"
    panels = _new_panels(len(components)) if panels is None else panels
    coordinates = {f"${name}/{unit.symbol}$": x / unit.value for name, x in section.axes.items()}
    draw = _draw_curves if len(coordinates) == 1 else _draw_maps
    draw(panels, coordinates, slices, label)
    for panel, k in zip(panels, components, strict=True):
        panel.set_title(k and f"{k[:2]}|{k[2:]}", fontsize="medium")
        if len(panels) > 1 and panel.get_subplotspec() is not None:
            panel.label_outer()
    return panels[0] if len(panels) == 1 else panels
