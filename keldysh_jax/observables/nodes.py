"""A solution's values on its own nodes, in NumPy unless they are traced. Nothing compiles."""

import numpy as np
from jaxtyping import Complex, Float

from keldysh_jax._util.tracing import plain
from keldysh_jax.green.axis import SigmaAxis
from keldysh_jax.green.propagator import dynamic_part
from keldysh_jax.green.self_energy import SelfEnergy


def dynamic_sigma(sigma: SelfEnergy) -> Complex[np.ndarray, "line n_sigma"]:
    """Σᴿ(ν) − Σᴿ(∞), or the same for Σ(iν)."""
    values = plain(sigma.values)[:, :, 0, sigma.formalism.retarded]
    return dynamic_part(values)  # type: ignore[arg-type, return-value]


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
