"""A solution's values on its own nodes, in NumPy unless they are traced. Nothing compiles."""

from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from keldysh_jax._util.tracing import library
from keldysh_jax.green.propagator import dynamic_part
from keldysh_jax.green.self_energy import SelfEnergy
from keldysh_jax.solvers.diagrammatic.grid.mesh import Mesh
from keldysh_jax.solvers.diagrammatic.packing.lookup import Points
from keldysh_jax.solvers.diagrammatic.vertex.vertex import Vertex


def plain(x: Any) -> Any:
    """x as a NumPy array, unless it is traced."""
    return library(x).asarray(x)


def at_points(gamma: Vertex, block: int, points: Points) -> Complex[np.ndarray, "slab *n c"]:
    """One block of γ at the points (side, i, j), whether or not they are the stored ones."""
    slabs = gamma.mesh.slabs
    index, real, imag = gamma.packing.blocks[block].lookup.at(tuple(points))
    values = plain(gamma.blocks[block])[:slabs].reshape(slabs, -1)[:, index]
    return values.real * real + 1j * (values.imag * imag)


def dynamic_sigma(sigma: SelfEnergy) -> Complex[np.ndarray, "line n_sigma"]:
    """Σᴿ(ν) − Σᴿ(∞), or the same for Σ(iν)."""
    values = plain(sigma.values)[:, :, 0, sigma.formalism.retarded]
    return dynamic_part(values)  # type: ignore[arg-type, return-value]


def is_discrete(mesh: Mesh) -> bool:
    """Whether only Matsubara frequencies are allowed, as at T > 0."""
    return float(mesh.spacing) > 0


def _finite(mesh: Mesh, nodes: np.ndarray) -> Float[np.ndarray, " n"]:
    """Fermionic nodes in the user's units, without ±∞, and without ν = 0 if they are discrete."""
    nodes = nodes[1:-1] * float(mesh.unit)
    return nodes[nodes != 0] if is_discrete(mesh) else nodes


def sigma_nodes(mesh: Mesh) -> Float[np.ndarray, " n"]:
    """The finite nodes of Σ, in the user's units."""
    return _finite(mesh, np.asarray(mesh.sigma))


def nu_nodes(mesh: Mesh) -> Float[np.ndarray, " n"]:
    """The vertex's fermionic nodes at ω = 0, or those of Σ for a vertex that is K₁ alone."""
    return _finite(mesh, np.asarray(mesh.nu)[0]) if mesh.n_nu > 2 else sigma_nodes(mesh)


def omega_nodes(mesh: Mesh) -> Float[np.ndarray, " n"]:
    """The finite bosonic nodes of both signs, in the user's units."""
    omega = np.asarray(mesh.omega) * float(mesh.unit)
    return np.concatenate([-omega[:0:-1], omega])
