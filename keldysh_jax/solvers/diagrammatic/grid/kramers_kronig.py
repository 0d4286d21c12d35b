"""The Kramers–Kronig relation on the self-energy's nodes, as a matrix."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from keldysh_jax.numerics.interpolation import dense
from keldysh_jax.numerics.quadrature import rule
from keldysh_jax.solvers.diagrammatic.grid.mesh import Mesh


def hilbert_matrix(mesh: Mesh) -> Float[Array, "n_sigma n_sigma"]:
    """H with Re f − f(∞) = H Im f, for a retarded function f.

        Re f(x) − f(∞) = ∫dy/π [Im f(y) − Im f(x)]/(y − x)

    The subtracted term has the principal value 0, and takes the pole out of the integrand.
    """
    x = mesh.sigma[1:-1]
    beyond = x[-1] * jnp.array([-4.0, -2.0, 2.0, 4.0])
    y, weights = rule([x, beyond], 0.0)
    kernel = weights / (jnp.pi * (y - x[:, None]))
    basis = dense(mesh.sigma_weights(y), len(mesh.sigma))[:, 1:-1]
    return jnp.pad(kernel @ basis - jnp.diag(kernel.sum(1)), 1)
