"""The result file of `dmft`. Each layer is an impurity's, with the group `lattice` added."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from keldysh_jax._util.hdf5 import read_tree, write_tree
from keldysh_jax.lattice.dmft import checks_of
from keldysh_jax.lattice.hubbard import Hubbard
from keldysh_jax.lattice.lattices import build_lattice
from keldysh_jax.lattice.solved import LatticeErrors, LatticeSolved, LatticeSweep, states_of
from keldysh_jax.options.lattice import HUBBARD_PARAMETERS, LATTICE_OBSERVABLES
from keldysh_jax.result.solved import without_vertex
from keldysh_jax.solvers.family import family_of
from keldysh_jax.storage import result_file

_STATE, _SWEEP = "lattice state", "lattice run"


def write_lattice(result: LatticeSolved | LatticeSweep, path: Path, save_vertex: str) -> None:
    """An impurity without a vertex is written without χ(ω), which would have to be solved for."""
    states, is_sweep = states_of(result), isinstance(result, LatticeSweep)
    impurities = [
        x.impurity if "vertex" in x.impurity.gamma.has else without_vertex(x.impurity)
        for x in states
    ]
    with result_file.writing(path, _SWEEP if is_sweep else _STATE, len(states)) as file:
        if isinstance(result, LatticeSweep):
            result_file.write_grid(file, result.grid)
        result_file.write_layers(file, impurities, save_vertex)
        for k, state in enumerate(states):
            model, g = state.model, state.model.local(state.zeta(state.model.nodes))
            described = {
                "band": model.lattice.described(),
                "model": model.numbers(),
                "figures": state.figures,
                "errors": state.errors and state.errors._asdict(),
                "nu": model.nodes,
                "spectral_function": -g.imag / np.pi,
            }
            write_tree(file.create_group(f"layers/{k}/lattice"), described | state.numbers())


def _read_state(layer: h5py.Group) -> LatticeSolved:
    stored = read_tree(layer["lattice"])
    numbers = {name: stored["model"].get(name) for name in HUBBARD_PARAMETERS}
    model = Hubbard(build_lattice(stored["band"]), **numbers)
    errors = LatticeErrors(**stored["errors"]) if "errors" in stored else None
    impurity = result_file.read_layer(layer)
    return LatticeSolved(
        model, impurity, stored["mu"], stored["filling"], stored["figures"], errors
    )


KINDS = {
    _STATE: result_file.Kind(_read_state, None),
    _SWEEP: result_file.Kind(_read_state, LatticeSweep),
}


def _figures(state: LatticeSolved) -> dict[str, Any]:
    """The keys of an impurity's layer, as far as a lattice has them."""
    recipe, numbers, checks = state.impurity.recipe, state.numbers(), checks_of(state)
    taken = {x: state.figures[x] for x in LATTICE_OBSERVABLES if x in state.figures}
    bars = {name: bar for name in numbers if (bar := getattr(state.errors, name, None))}
    return {
        "lambda": None,
        "model": state.model.numbers() | {"lattice": state.model.lattice.described()},
        "physical": True,
        "rung": recipe.rung,
        **recipe.level,
        "resolved": checks["error"].passed,
        "method_error": family_of(state.impurity).method_error(state.impurity),
        **numbers | taken,
        "errors": bars,
        "checks": {
            name: {"value": check.value, "threshold": check.threshold, "passed": check.passed}
            for name, check in checks.items()
        },
        "solver": {name: x for name, x in state.figures.items() if name not in taken},
    }


def summary_layers(result: LatticeSolved | LatticeSweep) -> list[dict[str, Any]]:
    """The summary's `layers`. A point of a sweep that failed has its parameters and the reason."""
    entries = list(map(_figures, states_of(result)))
    if isinstance(result, LatticeSweep):
        for point, reason in result.grid.failures:
            entries.insert(point, {"model": result.grid.values_at(point), "failed": reason})
    return entries
