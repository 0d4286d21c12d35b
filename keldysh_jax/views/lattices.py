"""Lattice states as short tables and as labelled arrays."""

import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike

from keldysh_jax._util.atomic import write_text
from keldysh_jax._util.text import cell, counted, table
from keldysh_jax.errors import InputError
from keldysh_jax.lattice.solved import LatticeSolved, LatticeSweep, real_frequencies, states_of
from keldysh_jax.options.lattice import LATTICE_OBSERVABLES
from keldysh_jax.options.solvers import method_error_in_words
from keldysh_jax.solvers.family import family_of

if TYPE_CHECKING:
    import xarray


def method(state: LatticeSolved) -> str:
    """Such as "heom, modes 6, depth 5"."""
    recipe = state.impurity.recipe
    return ", ".join([recipe.solver, *(f"{name} {x}" for name, x in recipe.level.items())])


def parameters(state: LatticeSolved) -> str:
    given = state.model.numbers()
    return ", ".join(f"{x} = {cell(given[x])}" for x in given if given[x] or x != "damping")


def _cells(state: LatticeSolved) -> dict[str, str]:
    cells, error = {}, state.figures["error"]
    for name, value in state.numbers().items():
        bar = getattr(state.errors, name, 0)
        cells[name] = cell(value) + (f" ± {bar:.1e}" if bar else "")
    of_method = family_of(state.impurity).method_error(state.impurity)
    return cells | {
        "numerical error": f"{error:.1e}" + ("" if error <= state.figures["aim"] else " (MISSED)"),
        "solver's method error": method_error_in_words(of_method),
    }


def state_table(state: LatticeSolved) -> str:
    title = f"DMFT on {state.model.lattice!r} ({method(state)})"
    return table(title, [("model", parameters(state)), *_cells(state).items()])


def sweep_table(sweep: LatticeSweep) -> str:
    grid, title = sweep.grid, f"DMFT at {counted(len(sweep.layers), 'point')}"
    rows = [
        grid.values_at(point) | _cells(state)
        for point, state in zip(grid.solved_points, sweep.layers, strict=True)
    ]
    if rows:
        title += f" on {sweep.layers[0].model.lattice!r}"
        title = table(title, [list(rows[0]), *(list(row.values()) for row in rows)])
    return "\n".join(filter(None, [title, grid.verdict()]))


def _kept_figures(state: LatticeSolved) -> dict[str, float]:
    """The error, and the observables that a command has taken."""
    return {x: state.figures[x] for x in ("error", *LATTICE_OBSERVABLES) if x in state.figures}


def dataset(result: LatticeSolved | LatticeSweep, nu: ArrayLike | None) -> "xarray.Dataset":
    """Σ, G and A at the frequencies, and the listed numbers. A sweep's parameters come first."""
    import xarray

    states = states_of(result)
    axis = states[-1].model.nodes if nu is None else np.atleast_1d(real_frequencies("nu", nu))
    if axis.ndim != 1:
        raise InputError("nu must be a one-dimensional array of frequencies")
    rows: list[dict[str, Any]] = []
    for state in states:
        g = state.model.local(state.zeta(axis))
        functions = {"self_energy": state.sigma(axis), "propagator": g}
        functions["spectral_function"] = -g.imag / np.pi
        rows.append(functions | state.numbers() | _kept_figures(state))
    swept = dict(result.grid.axes) if isinstance(result, LatticeSweep) else {}
    variables = {}
    for name in rows[0].keys() - swept.keys():
        values = np.array([row[name] for row in rows])
        spread = result.grid.spread(values) if isinstance(result, LatticeSweep) else values[0]
        variables[name] = [*swept, *["nu"] * (values.ndim - 1)], spread
    fixed = {x: y for x, y in states[0].model.numbers().items() if x not in (*swept, *variables)}
    coordinates = {name: list(values) for name, values in swept.items()} | {"nu": axis} | fixed
    attributes = {
        "lattice": repr(states[0].model.lattice),
        "solver": states[0].impurity.recipe.solver,
    }
    return xarray.Dataset(dict(sorted(variables.items())), coordinates, attributes)


def write_lattice_columns(result: LatticeSolved | LatticeSweep, folder: Path) -> list[Path]:
    """Σ and the local G in a data block for each layer, and a row of numbers for each."""
    states = states_of(result)
    blocks = []
    for k, state in enumerate(states):
        nu = state.model.nodes
        sigma, g = state.sigma(nu), state.model.local(state.zeta(nu))
        columns = {"nu": nu, "re_sigma": sigma.real, "im_sigma": sigma.imag}
        columns |= {"re_g": g.real, "im_g": g.imag, "A": -g.imag / np.pi}
        blocks.append(_block(f"layer {k} ({method(state)}): {parameters(state)}", columns))
    rows = [x.model.numbers() | x.numbers() | _kept_figures(x) for x in states]
    numbers = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    texts = {"local.dat": "\n\n".join(blocks), "layers.dat": _block(method(states[-1]), numbers)}
    for name, text in texts.items():
        write_text(folder / name, text)
    return [folder / name for name in texts]


def _block(title: str, columns: dict[str, np.ndarray]) -> str:
    text = io.StringIO()
    header = f"{title}\n{' '.join(columns)}"
    np.savetxt(text, np.column_stack(list(columns.values())), "%.10g", header=header)
    return text.getvalue()
