"""The vertex in the plane of its fermionic frequencies."""

import itertools
from collections.abc import Sequence
from functools import partial

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes

from keldysh_jax._util import validation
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

    Args:
        omega, channel, spin, part, orbitals: as in `Solution.vertex`.
        nu: the values of both ν and ν′; a range that holds all features unless given.
        component: Keldysh indices such as "0001", or a list of them. Unless given it is all 16,
            or the fully retarded "0001" if `ax` is a single axes.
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

    omega = float(axes.snapped(solution.sigma.mesh, np.array([omega], float), 0.0)[0])
    points = axes.slice_axis(solution, omega) if nu is None else np.ravel(nu)
    function = partial(solution.vertex, channel=channel, spin=spin, part=part, orbitals=orbitals)
    x, y, values = axes.distinct(partial(function, omega), points, points)
    if part in ("full", "irreducible"):
        bare = np.asarray(solution.sigma.formalism.bare_vertex).squeeze()
        mixture = spin_component(spin, orbitals, solution.model.orbitals)
        values = values - bare_amplitudes([mixture], solution.model.U)[0] * bare
    unit = energy_unit(solution)
    values = (values.imag if imag else values.real) / unit.value
    slices = [values[(..., *map(int, k))] for k in components]
    limit = np.abs(slices).max() or 1.0

    panels = _new_panels(len(components)) if panels is None else panels
    for panel, k, z in zip(panels, components, slices, strict=True):
        image = panel.pcolormesh(
            x / unit.value, y / unit.value, z.T, cmap="RdBu_r", vmin=-limit, vmax=limit
        )
        image.set_rasterized(True)
        panel.set(xlabel=rf"$\nu/{unit.symbol}$", ylabel=rf"$\nu'/{unit.symbol}$", aspect="equal")
        panel.set_title(k and f"{k[:2]}|{k[2:]}", fontsize="medium")
        if len(panels) > 1 and panel.get_subplotspec() is not None:
            panel.label_outer()
    arrows = "".join(r"\uparrow" if s == "u" else r"\downarrow" for s in spin.lower())
    label = (
        rf"$\mathrm{{{'Im' if imag else 'Re'}}}\,({_SYMBOLS[part]})_{{{arrows}}}/{unit.symbol}$"
        rf" at $\omega_{channel}/{unit.symbol} = {omega / unit.value:.3g}$"
    )
    shrink = 1.0 if len(panels) <= 4 else 0.5
    panels[0].figure.colorbar(image, ax=list(panels), label=label, shrink=shrink)
    return panels[0] if len(panels) == 1 else panels
