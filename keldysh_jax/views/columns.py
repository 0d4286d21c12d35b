"""Plain columns, for gnuplot and the like."""

import itertools
from collections.abc import Callable
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from keldysh_jax._util.atomic import write_text
from keldysh_jax._util.text import one_by_one
from keldysh_jax.models.description import plain_numbers
from keldysh_jax.observables import correlators, scalars
from keldysh_jax.result.solved import Solved, SolvedRun, layers_of
from keldysh_jax.result.two_particle import KINDS
from keldysh_jax.views import axes, printout

Columns = dict[str, np.ndarray]
_SPINS = ("up", "down")


def _real(columns: Columns) -> Columns:
    """Each complex column as two real ones."""
    real: Columns = {}
    for name, x in columns.items():
        real |= {f"Re_{name}": x.real, f"Im_{name}": x.imag} if np.iscomplexobj(x) else {name: x}
    return real


def _curves(
    solution: Solved, axis: str, functions: dict[str, Callable[..., ArrayLike]]
) -> list[Columns]:
    points = axes.curve_axis(solution, axis == "omega", 3 * axes.reach(solution))
    columns = {}
    for name, function in functions.items():
        columns[axis], values = axes.distinct(function, points)
        for orbitals in np.ndindex(values.shape[1:]):
            columns["_".join([name, *map(str, orbitals)])] = values[(slice(None), *orbitals)]
    return [columns]


def _single_particle(solution: Solved, name: str, function: Callable) -> list[Columns]:
    components = {"R": "R", "K": "K"} if solution.formalism == "keldysh" else {"R": ""}
    functions: dict[str, Callable[..., ArrayLike]] = {
        f"{name}{label}_{spin}": partial(function, solution, component=component, spin=spin)
        for component, label in components.items()
        for spin in _SPINS
    }
    return _curves(solution, "nu", functions)


def _vertex(solution: Solved) -> list[Columns]:
    """One scan for each ν, as gnuplot's `splot` expects."""
    points = axes.slice_axis(solution, 0.0)[::2]
    vertex = partial(correlators.vertex, solution, 0.0, channel="t")
    nu, nu_prime, values = axes.distinct(vertex, points, points)
    labels = ["_" + "".join(k) for k in itertools.product("01", repeat=4)]
    names = [f"Gamma{k}" for k in (labels if values.ndim > 2 else [""])]
    return [
        {"nu": np.full_like(nu_prime, x), "nu_prime": nu_prime}
        | dict(zip(names, row.reshape(len(nu_prime), -1).T, strict=True))
        for x, row in zip(nu, values, strict=True)
    ]


def _files(solution: Solved) -> dict[str, list[Columns]]:
    files = {
        "self_energy": _single_particle(solution, "Sigma", correlators.self_energy),
        "propagator": _single_particle(solution, "G", correlators.propagator),
    }
    if "susceptibility" in solution.gamma.has:
        chi: Any = {f"chi_{k}": partial(correlators.susceptibility, solution, k) for k in KINDS}
        files["susceptibility"] = _curves(solution, "omega", chi)
    if "vertex" in solution.gamma.has:
        files["vertex"] = _vertex(solution)
    if solution.formalism == "keldysh":
        files["spectral_function"] = _curves(
            solution,
            "nu",
            {f"A_{s}": partial(correlators.spectral_function, solution, spin=s) for s in _SPINS},
        )
    return files


def _text(title: str, scans: list[Columns]) -> str:
    scans = [_real(scan) for scan in scans]
    header = f"# {title}\n# " + " ".join(scans[0]) + "\n"
    rows = (zip(*(x.tolist() for x in scan.values()), strict=True) for scan in scans)
    return header + "\n".join(
        "".join(" ".join(f"{x:.10g}" for x in row) + "\n" for row in scan) for scan in rows
    )


def write_columns(result: Solved | SolvedRun, folder: str | PathLike) -> list[Path]:
    """Write one file for each function, and `layers.dat` with a row of scalars for each layer.

    In the files of functions each layer is one data block, which gnuplot's `index` selects.

    Args:
        result: a solution or a run.
        folder: where to write; it is made if need be.

    Returns:
        The paths of the files.

    Example:
        >>> kj.write_columns(kj.load("out/flow"), "columns")
    """
    layers = layers_of(result)
    blocks: dict[str, list[str]] = {}
    for k, layer in enumerate(layers):
        title = f"layer {k} ({printout.method(layer)}): {printout.parameters(layer)}"
        for name, scans in _files(layer).items():
            blocks.setdefault(name, []).append(_text(title, scans))
    rows = [
        {"layer": k, "lambda": float(layer.figures.get("lambda", np.nan))}
        | plain_numbers(layer.model)
        | one_by_one(scalars.listed_values(layer))
        for k, layer in enumerate(layers)
    ]
    names = max(rows, key=len) | {name: 0.0 for row in rows for name in row}
    columns = {name: np.array([row.get(name, np.nan) for row in rows]) for name in names}
    blocks["layers"] = [_text(printout.method(layers[-1]), [columns])]

    paths = [Path(folder) / f"{name}.dat" for name in blocks]
    for path, texts in zip(paths, blocks.values(), strict=True):
        write_text(path, "\n\n".join(texts))
    return paths
