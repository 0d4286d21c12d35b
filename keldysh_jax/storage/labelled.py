"""Physical quantities on labelled axes, for readers without this package. `load` skips them."""

from collections.abc import Sequence

import equinox as eqx
import h5py
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from keldysh_jax.analysis.correlators import chi_from_k1
from keldysh_jax.analysis.solved import Solved
from keldysh_jax.diagrams.packing import Blocks, Packing
from keldysh_jax.diagrams.vertex import RESPONSES

CONVENTIONS = """\
H = sum_s (eps_d +- field) n_s + U n_up n_down + bath, with + for up.
G0^R = 1/(nu - eps_d + i delta).
Energies are in the unit of the model's parameters. Self-energies include the Hartree term.
Matsubara quantities are at i nu and i omega; at T > 0 only the nodes on the lattice are physical.
chi_magnetic and chi_density are chi_upup -+ chi_updown, retarded, and 1/(pi delta) at U = T = 0.
Vertex legs are (1', 2', 1, 2); the spin axis and the Keldysh axis name them in that order.
Keldysh index: 0 and 1 as in G = [[0, G^A], [G^R, G^K]].
The flat Keldysh index is 8 k1' + 4 k2' + 2 k1 + k2.
The bare vertex udud is -U/2 where the Keldysh indices have an odd sum, and -U in Matsubara.
Leg frequencies: a (nu - w/2, nu' + w/2, nu' - w/2, nu + w/2), p (w/2 + nu, w/2 - nu, w/2 + nu',
w/2 - nu'), t (nu - w/2, nu' + w/2, nu + w/2, nu' - w/2), with w = omega.
gamma_r = K1(omega) + K2(omega, nu) + K2_prime(omega, nu') + K3(omega, nu, nu')."""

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


@eqx.filter_jit
def _edges(packing: Packing, gamma: Blocks) -> dict[str, list[Complex[Array, "slab 2 2 node k"]]]:
    """Each channel's γ(ω, ν, ∞) and γ(ω, ∞, ν), for each spin component."""
    table = packing.table()[:, :, :-1, :-1]
    points = np.stack([table[..., 0], table[:, :, 0]], 2)
    spins = [tuple(map("ud".index, name)) for name in _SPINS[packing.spin.spins]]
    return {
        channel: [packing.read(gamma, channel, ((1.0, s),), points) for s in spins]  # type: ignore[arg-type]
        for channel in "apt"
    }


def _write_self_energy(group: h5py.Group, solution: Solved, nu: np.ndarray) -> None:
    _coordinates(group, "nu", nu)
    _coordinates(group, "spin", ["up", "down"])
    identity = solution.sigma.formalism.identity
    sigma = np.asarray(solution.sigma.values)[[0, -1], 1:-1]
    sigma = sigma + float(solution.model.U) / 2 * identity
    g = np.asarray(solution.g(jax.device_put(nu)))[[0, -1]]
    if solution.sigma.mesh.imaginary:
        functions = {"self_energy": sigma[..., 0, 0], "propagator": g[..., 0, 0]}
    else:
        functions = {
            "self_energy": sigma[..., 0, 1],
            "self_energy_keldysh": sigma[..., 0, 0],
            "propagator": g[..., 1, 0],
            "propagator_keldysh": g[..., 1, 1],
            "spectral_function": -g[..., 1, 0].imag / np.pi,
        }
    for name, values in functions.items():
        _dataset(group, name, values, ("spin", "nu"))


def _write_classes(group: h5py.Group, solution: Solved, omega: np.ndarray) -> None:
    vertex = solution.gamma
    nu = np.asarray(vertex.mesh.nu)[:, 1:-1] * float(vertex.mesh.unit)
    _coordinates(group, "omega", omega)
    _coordinates(group, "spin", list(_SPINS[vertex.packing.spin.spins]))
    if nu.size:
        _dataset(group, "nu", np.concatenate([nu[:0:-1], nu]), ("omega", "node"))
    for channel, spins in _edges(vertex.packing, vertex.blocks).items():
        edges = np.stack([_whole_axis(np.asarray(x)) for x in spins])
        k1 = edges[:, :, 0, 0]
        _dataset(group, f"{channel}/K1", k1, ("spin", "omega", "keldysh"))
        for k, name in enumerate(("K2", "K2_prime") if nu.size else ()):
            k2 = edges[:, :, k, 1:] - k1[:, :, None]
            _dataset(group, f"{channel}/{name}", k2, ("spin", "omega", "node", "keldysh"))


def write_labelled(group: h5py.Group, solution: Solved) -> None:
    """Σ, G, A, χ, K₁, K₂ and K₂′ at the finite nodes of the solution's grid."""
    mesh = solution.sigma.mesh
    nu, omega = (np.asarray(x) * float(mesh.unit) for x in (mesh.sigma, mesh.omega))
    omega = np.concatenate([-omega[:0:-1], omega])
    _write_self_energy(group, solution, nu[1:-1])
    _coordinates(group, "omega", omega)
    for kind in RESPONSES:
        _dataset(group, f"chi_{kind}", chi_from_k1(solution, kind, omega), ("omega",))
    _write_classes(group.create_group("vertex"), solution, omega)
