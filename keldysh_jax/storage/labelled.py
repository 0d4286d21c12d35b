"""Physical quantities on labelled axes, for readers without this package. `load` skips them."""

import h5py
import jax
import numpy as np

from keldysh_jax._util.hdf5 import write_coordinates, write_labelled_array
from keldysh_jax.numerics import lines
from keldysh_jax.observables.correlators import susceptibilities, whole_sigma
from keldysh_jax.result.solved import Solved
from keldysh_jax.result.two_particle import KINDS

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


def _orbital_axes(solution: Solved) -> tuple[str, ...]:
    return ("orbital", "orbital") if solution.model.has_orbital_axes else ()


def _write_self_energy(group: h5py.Group, solution: Solved, nu: np.ndarray) -> None:
    write_coordinates(group, "nu", nu)
    write_coordinates(group, "spin", ["up", "down"])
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
        write_labelled_array(
            group, name, values if orbitals else values[..., 0, 0], ("spin", "nu", *orbitals)
        )


def write_labelled(group: h5py.Group, solution: Solved) -> None:
    """Σ, G, A and the χ of one orbital, at the finite nodes of the solution's grid."""
    mesh, omega = solution.sigma.mesh, solution.gamma.omega_nodes()
    _write_self_energy(group, solution, np.asarray(mesh.sigma)[1:-1] * float(mesh.unit))
    write_coordinates(group, "omega", omega)
    if "susceptibility" in solution.gamma.has:
        for kind, chi in zip(KINDS, susceptibilities(solution, omega), strict=True):
            write_labelled_array(group, f"chi_{kind}", chi.ravel(), ("omega",))
