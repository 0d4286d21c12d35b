"""One number from each point of a sweep, over two of its parameters."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from keldysh_jax._util import validation
from keldysh_jax.api.solution import Run
from keldysh_jax.errors import InputError
from keldysh_jax.plot.canvas import energy_unit, given_or_new, parameter_label
from keldysh_jax.plot.series import Quantity, ordinate
from keldysh_jax.result.sweep_grid import SweepGrid


def _plane(grid: SweepGrid, x: str | None, y: str | None, at: dict[str, float]) -> list[str]:
    """The two parameters to show: those that are named, and else the first that are not fixed."""
    names = tuple(dict(grid.axes))
    for name in filter(None, (x, y, *at)):
        validation.choice("a swept parameter", name, names)
    free = [name for name in names if name not in (x, y, *at)]
    plane = [name or (free.pop(0) if free else "") for name in (x, y)]
    if "" in plane or x and x == y or set(plane) & set(at):
        raise InputError("a map needs two swept parameters; for one, use kj.plot.along")
    if free:
        raise InputError(f"say at which {free[0]} to draw the map, as in at={{'{free[0]}': 0}}")
    return plane


def _is_geometric(values: np.ndarray) -> bool:
    if len(values) < 3 or values.min() <= 0 or values.max() < 10 * values.min():
        return False
    return bool(np.allclose(np.diff(np.log(values), 2), 0, atol=1e-6))


def map(
    run: Run,
    quantity: Quantity = "Z",
    x: str | None = None,
    y: str | None = None,
    *,
    at: dict[str, float] | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """A quantity over two parameters of a sweep. Points that failed are grey.

    Args:
        run: the result of a sweep.
        quantity: as for `along`, or one of the sweep's `observables`.
        x, y: the parameters on the two axes; the first two unless given.
        at: a value for each further parameter. The nearest one of the sweep is taken.
        ax: where to draw; a new pyplot figure unless given.
        style: keywords for `Axes.pcolormesh`.

    Returns:
        The axes.

    Example:
        >>> kj.plot.map(diagram, "differential_conductance", x="eps_d", y="bias")
    """
    if not isinstance(run, Run) or run.grid is None:
        raise InputError("a map needs the result of a sweep over two parameters")
    (x, y), axes = _plane(run.grid, x, y, at or {}), {k: np.array(v) for k, v in run.grid.axes}
    values, _, label = ordinate(run.layers, quantity)
    chosen = {name: np.abs(axes[name] - value).argmin() for name, value in (at or {}).items()}
    plane = run.grid.spread(values)[tuple(chosen.get(name, slice(None)) for name in axes)]
    plane = plane.T if list(axes).index(x) < list(axes).index(y) else plane
    columns, rows = np.argsort(axes[x]), np.argsort(axes[y])

    ax, unit = given_or_new(ax), energy_unit(run.final)
    across, up = axes[x][columns] / unit.value, axes[y][rows] / unit.value
    image = ax.pcolormesh(across, up, plane[np.ix_(rows, columns)], **style)
    ax.set(xlabel=parameter_label(x, unit), ylabel=parameter_label(y, unit), facecolor="0.7")
    if _is_geometric(across):
        ax.set(xlim=across[[0, -1]], xscale="log")
    if _is_geometric(up):
        ax.set(ylim=up[[0, -1]], yscale="log")
    ax.figure.colorbar(image, ax=ax, label=label)
    return ax
