"""Physical quantities on labelled axes, for readers without this package. `load` skips them."""

from collections.abc import Sequence

import h5py
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax.numerics import lines
from keldysh_jax.observables.correlators import chi_from_k1, spin_component, whole_sigma
from keldysh_jax.result.solved import Solved
from keldysh_jax.solvers.diagrammatic.packing.packing import Blocks, Packing
from keldysh_jax.solvers.diagrammatic.vertex.vertex import RESPONSES

CONVENTIONS = """\
H = sum_s (eps_d +- field) n_s + U n_up n_down + bath, with + for up.
G0^R = 1/(nu - eps_d + i delta).
Energies are in the unit of the model's parameters. Self-energies include the Hartree term.
Matsubara quantities are at i nu and i omega; at T > 0 only Matsubara frequencies are physical.
chi_magnetic and chi_density are chi_upup -+ chi_updown, retarded, and 1/(pi delta) at U = T = 0.
Vertex legs are (1', 2', 1, 2); the spin axis and the Keldysh axis name them in that order.
Keldysh index: 0 and 1 as in G = [[0, G^A], [G^R, G^K]].
The flat Keldysh index is 8 k1' + 4 k2' + 2 k1 + k2.
The bare vertex udud is -U/2 where the Keldysh indices have an odd sum, and -U in Matsubara.
Leg frequencies: a (nu - w/2, nu' + w/2, nu' - w/2, nu + w/2), p (w/2 + nu, w/2 - nu, w/2 + nu',
w/2 - nu'), t (nu - w/2, nu' + w/2, nu + w/2, nu' - w/2), with w = omega.
gamma_r = K1(omega) + K2(omega, nu) + K2_prime(omega, nu') + K3(omega, nu, nu').
Several orbitals have H = sum h_ab c+_a c_b + 1/2 sum U_abcd c+_a,s c+_b,s' c_d,s' c_c,s + ...,
G = (nu - h - Delta - Sigma)^-1 as a matrix, and U_abcd for U in the bare vertex udud."""

_SPINS = {1: ("udud", "uddu"), 2: ("udud", "uddu", "uuuu", "dudu", "duud", "dddd")}


def _dataset(group: h5py.Group, name: str, values: ArrayLike, axes: Sequence[str]) -> None:
    """An axis is linked to the dataset of its name, if that holds its coordinates."""
    dataset = group.create_dataset(name, data=np.asarray(values))
    for axis, label in zip(dataset.dims, axes, strict=True):
        axis.label = label
        if label in group and group[label].is_scale:
            axis.attach_scale(group[label])


def _coordinates(group: h5py.Group, name: str, values: np.ndarray | Sequence[str]) -> None:
    group.create_dataset(name, data=values).make_scale(name)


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


def _orbital_axes(solution: Solved) -> tuple[str, ...]:
    return ("orbital", "orbital") if solution.model.has_orbital_axes else ()


def _write_self_energy(group: h5py.Group, solution: Solved, nu: np.ndarray) -> None:
    _coordinates(group, "nu", nu)
    _coordinates(group, "spin", ["up", "down"])
    n, orbitals = solution.model.orbitals, _orbital_axes(solution)
    sigma = whole_sigma(solution, solution.sigma.values)[:, 1:-1]
    g = np.asarray(solution.g(jax.device_put(nu)))
    if solution.sigma.mesh.imaginary:
        functions = {"self_energy": sigma[..., 0, 0], "propagator": g[..., 0, 0]}
    else:
        functions = {
            "self_energy": sigma[..., 0, 1],
            "self_energy_keldysh": sigma[..., 0, 0],
            "propagator": g[..., 1, 0],
            "propagator_keldysh": g[..., 1, 1],
            "spectral_function": -lines.imaginary_part(g[..., 1, 0], n) / np.pi,
        }
    for name, values in functions.items():
        values = np.moveaxis(lines.as_matrices(values, n)[[0, -1]], -1, 1)
        _dataset(group, name, values if orbitals else values[..., 0, 0], ("spin", "nu", *orbitals))


def _write_classes(group: h5py.Group, solution: Solved, omega: np.ndarray) -> None:
    vertex = solution.gamma
    nu = np.asarray(vertex.mesh.nu)[:, 1:-1] * float(vertex.mesh.unit)
    _coordinates(group, "omega", omega)
    _coordinates(group, "spin", list(_SPINS[vertex.packing.spin.spins]))
    if nu.size:
        _dataset(group, "nu", np.concatenate([nu[:0:-1], nu]), ("omega", "node"))
    legs, several = _orbitals_of_legs(vertex.packing), solution.model.has_orbital_axes
    if several:
        _dataset(group, "orbitals_of_legs", np.array(legs), ("orbitals", "leg"))
    for channel, values in _edges(vertex.packing, vertex.blocks).items():
        edges = np.moveaxis(_whole_axis(np.asarray(values)), -2, 0)
        edges = edges.reshape(-1, *[len(legs)] * several, *edges.shape[1:])
        k1, first = edges[..., 0, 0, :], ("spin", *["orbitals"] * several, "omega")
        _dataset(group, f"{channel}/K1", k1, (*first, "keldysh"))
        for k, name in enumerate(("K2", "K2_prime") if nu.size else ()):
            k2 = edges[..., k, 1:, :] - k1[..., None, :]
            _dataset(group, f"{channel}/{name}", k2, (*first, "node", "keldysh"))


def write_labelled(group: h5py.Group, solution: Solved) -> None:
    """Σ, G, A, K₁, K₂, K₂′ and the χ of one orbital, at the finite nodes of the solution's grid."""
    mesh = solution.sigma.mesh
    nu, omega = (np.asarray(x) * float(mesh.unit) for x in (mesh.sigma, mesh.omega))
    omega = np.concatenate([-omega[:0:-1], omega])
    _write_self_energy(group, solution, nu[1:-1])
    _coordinates(group, "omega", omega)
    for kind in RESPONSES if solution.model.orbitals == 1 else ():
        _dataset(group, f"chi_{kind}", chi_from_k1(solution, kind, omega), ("omega",))
    _write_classes(group.create_group("vertex"), solution, omega)
