"""K₁, K₂ and K₂′ on labelled axes, for those who read a result file without this package."""

import h5py
import numpy as np
from jaxtyping import Array, Complex

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax._util.hdf5 import write_coordinates, write_labelled_array
from keldysh_jax.observables.correlators import spin_component
from keldysh_jax.solvers.diagrammatic.packing.packing import Blocks, Packing
from keldysh_jax.solvers.diagrammatic.vertex.vertex import Vertex

_SPINS = {1: ("udud", "uddu"), 2: ("udud", "uddu", "uuuu", "dudu", "duud", "dddd")}


def _whole_axis(halves: np.ndarray) -> np.ndarray:
    """[slab, side, ...] → [ω, ...], from the lowest ω to the highest."""
    return np.concatenate([halves[:0:-1, 1], halves[:, 0]])


@compiled("the result file")
def _edges(packing: Packing, gamma: Blocks) -> dict[str, Complex[Array, "slab 2 2 node mixture k"]]:
    """Each channel's γ(ω, ν, ∞) and γ(ω, ∞, ν), for each spin component and then all orbitals."""
    table = packing.table()[:, :, :-1, :-1]
    points = np.stack([table[..., 0], table[:, :, 0]], 2)
    mixtures = [
        spin_component(spin, legs, packing.orbitals.count)
        for spin in _SPINS[packing.spin.spins]
        for legs in _orbitals_of_legs(packing)
    ]
    return {channel: packing.read_all(gamma, channel, mixtures, points) for channel in "apt"}


def _orbitals_of_legs(packing: Packing) -> list[tuple[int, ...]]:
    """Those for which the vertex is not 0, and a few more."""
    sectors = packing.orbitals.particle_particle
    return [(*row, *column) for sector in sectors for row in sector for column in sector]


def write_classes(group: h5py.Group, vertex: Vertex, several: bool) -> None:
    """With `several`, the classes have an axis for the orbitals of the legs."""
    nu = np.asarray(vertex.mesh.nu)[:, 1:-1] * float(vertex.mesh.unit)
    write_coordinates(group, "omega", vertex.omega_nodes())
    write_coordinates(group, "spin", list(_SPINS[vertex.packing.spin.spins]))
    if nu.size:
        write_labelled_array(group, "nu", np.concatenate([nu[:0:-1], nu]), ("omega", "node"))
    legs = _orbitals_of_legs(vertex.packing)
    if several:
        write_labelled_array(group, "orbitals_of_legs", np.array(legs), ("orbitals", "leg"))
    for channel, values in _edges(vertex.packing, vertex.blocks).items():
        edges = np.moveaxis(_whole_axis(np.asarray(values)), -2, 0)
        edges = edges.reshape(-1, *[len(legs)] * several, *edges.shape[1:])
        k1, first = edges[..., 0, 0, :], ("spin", *["orbitals"] * several, "omega")
        write_labelled_array(group, f"{channel}/K1", k1, (*first, "keldysh"))
        for k, name in enumerate(("K2", "K2_prime") if nu.size else ()):
            k2 = edges[..., k, 1:, :] - k1[..., None, :]
            write_labelled_array(group, f"{channel}/{name}", k2, (*first, "node", "keldysh"))
