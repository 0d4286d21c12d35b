"""A solution's values on its own nodes, in NumPy unless they are traced. Nothing compiles."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Complex, Float

from keldysh_jax._util.tracing import plain
from keldysh_jax.green.axis import SigmaAxis
from keldysh_jax.green.propagator import dynamic_part
from keldysh_jax.green.self_energy import SelfEnergy


def is_frequency(mesh: SigmaAxis) -> Bool[Any, " n_sigma"]:
    """False for the node ν = 0 in Matsubara at T > 0, which only keeps the axis symmetric."""
    return (plain(mesh.sigma) != 0) | (plain(mesh.spacing) == 0)


def dynamic_sigma(sigma: SelfEnergy) -> Complex[Any, "line n_sigma"]:
    """Σᴿ(ν) − Σᴿ(∞), or the same for Σ(iν). It is 0 on a node that is no frequency."""
    values = plain(sigma.values)[:, :, 0, sigma.formalism.retarded]
    return dynamic_part(values) * is_frequency(sigma.mesh)


def is_discrete(mesh: SigmaAxis) -> bool:
    """Whether only Matsubara frequencies are allowed, as at T > 0."""
    return float(mesh.spacing) > 0


def finite_nodes(mesh: SigmaAxis, nodes: np.ndarray) -> Float[np.ndarray, " n"]:
    """Fermionic nodes in the user's units, without ±∞, and without ν = 0 if they are discrete."""
    nodes = nodes[1:-1] * float(mesh.unit)
    return nodes[nodes != 0] if is_discrete(mesh) else nodes


def sigma_nodes(mesh: SigmaAxis) -> Float[np.ndarray, " n"]:
    """The finite nodes of Σ, in the user's units."""
    return finite_nodes(mesh, np.asarray(mesh.sigma))
