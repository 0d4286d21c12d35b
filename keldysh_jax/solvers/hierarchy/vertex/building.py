"""The reduced vertex of one level of the hierarchy, built so that a stopped run can go on."""

import base64
import io
from typing import Any

import h5py
import jax
import numpy as np

from keldysh_jax._util.hdf5 import as_tree, read_tree, write_tree
from keldysh_jax._util.monitor import Monitor
from keldysh_jax._util.tracing import replaced
from keldysh_jax.solvers.hierarchy.size import memory, unknowns
from keldysh_jax.solvers.hierarchy.steady_state import SteadyState
from keldysh_jax.solvers.hierarchy.vertex.legs import End, Leg, reduced_legs
from keldysh_jax.solvers.hierarchy.vertex.operators import Hierarchy
from keldysh_jax.solvers.hierarchy.vertex.reduced_vertex import ReducedVertex, needed_splittings
from keldysh_jax.solvers.hierarchy.vertex.splittings import Splitting, reduced_splitting

_SPLITTING_SHARE = 0.02  # of the aim: the small components need it, beside the largest one
_LEG_SHARE = 0.2  # the legs' error reaches the vertex about ten times smaller
_VECTORS = 1000  # that are held at once: the sources, the basis, and the legs' bases


def bytes_needed(modes: int, depth: int) -> int:
    """The hierarchy's tables, for twice as many sectors as Σ has, and the reduction's vectors."""
    return 2 * memory(1, modes, depth) + 16 * _VECTORS * unknowns(1, modes, depth)


def reduction_error(vertex: ReducedVertex) -> float:
    """Relative to max|Γ − Γ₀|. The errors of a few splittings may add up at one point."""
    return 4 * max((float(x.error) for x in vertex.splittings.values()), default=0.0)


def read_vertex(group: h5py.Group) -> ReducedVertex:
    tree = read_tree(group)
    legs = {name: Leg(End(**x["earliest"]), End(**x["latest"])) for name, x in tree["legs"].items()}
    splittings = {name: Splitting(**x) for name, x in tree["splittings"].items()}
    vertex = ReducedVertex(tree["U"], legs, splittings, tree["is_spin_symmetric"], tree["of_holes"])
    return jax.tree.map(np.asarray, vertex)


def _as_record(vertex: ReducedVertex) -> dict[str, Any]:
    """The vertex as a result file holds it, in text."""
    with h5py.File(image := io.BytesIO(), "w") as file:
        write_tree(file, as_tree(vertex))
    return {"hdf5": base64.b64encode(image.getbuffer()).decode()}


def _recorded(monitor: Monitor, stage: str) -> ReducedVertex | None:
    if (record := monitor.load_record(stage)) is None:
        return None
    try:
        with h5py.File(io.BytesIO(base64.b64decode(record.content["hdf5"]))) as file:
            return read_vertex(file)
    except (OSError, KeyError, ValueError):  # it is damaged, and only costs the time to repeat it
        return None


def _have_same_legs(first: ReducedVertex, second: ReducedVertex) -> bool:
    """On another machine the same solves may lead to other bases, which no splitting would fit."""
    pairs = zip(jax.tree.leaves(first.legs), jax.tree.leaves(second.legs), strict=True)
    return all(x.shape == y.shape and abs(x - y).max() <= 1e-9 * abs(y).max() for x, y in pairs)


def reduced_vertex(state: SteadyState, aim: float, monitor: Monitor, stage: str) -> ReducedVertex:
    """The legs, and then one splitting after another. Each finished one is recorded."""
    U, needed = (
        np.asarray(state.system.U).real.reshape(()),
        needed_splittings(state.is_spin_symmetric),
    )
    if U == 0:
        return ReducedVertex(U, {}, {}, state.is_spin_symmetric)
    recorded = _recorded(monitor, stage)
    if recorded and len(recorded.splittings) == len(needed):
        return recorded
    hierarchy = Hierarchy(state)
    legs = reduced_legs(hierarchy, _LEG_SHARE * aim)
    vertex = ReducedVertex(
        U, {x.name: leg for x, leg in legs.reduced.items()}, {}, state.is_spin_symmetric
    )
    vertex = recorded if recorded and _have_same_legs(recorded, vertex) else vertex
    for image in needed[len(vertex.splittings) :]:
        size = max((float(x.size) for x in vertex.splittings.values()), default=0.0)
        found = reduced_splitting(hierarchy, legs, *image.pairs, size, _SPLITTING_SHARE * aim)
        error = np.maximum(found.error, legs.error * _SPLITTING_SHARE / _LEG_SHARE)
        found = replaced(found, error=np.asarray(error))
        vertex = replaced(vertex, splittings=vertex.splittings | {image.name: found})
        done = len(vertex.splittings)
        monitor.report(stage, part=done, of=len(needed), poles=len(found.rates))
        monitor.save_record(stage, done, _as_record(vertex))
    return vertex
