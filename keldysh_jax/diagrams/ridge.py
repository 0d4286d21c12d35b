"""The ridge correction.

Another channel's vertex is a ridge along ν′ = ±ν, where its own ω is 0. At large ν the ridge is
narrower than the distance between nodes, so a node sum misjudges it. The part that is even in ω
gets the wrong weight, which is put right on the diagonal. The odd part, a 1/ω tail on the real
axis, gets the wrong first moment, which is put right on the two lines beside the diagonal. That
makes those entries a quadrature device, which is never shown to users as the vertex's value.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from keldysh_jax.grids.interpolation import Weights
from keldysh_jax.grids.mesh import Mesh
from keldysh_jax.grids.quadrature import Rule, even_rule, rule


def _moments(weights: Weights, mass: Float[Array, "*batch n"], size: int) -> Array:
    """Σₙ massₙ · (basis function k at point n), as [*batch, k]."""

    def one(first: Array, values: Array) -> Array:
        index = first + jnp.arange(len(values))[:, None]
        return jnp.zeros(size).at[index].add(values, mode="promise_in_bounds")

    first, values = weights
    add = jnp.vectorize(one, signature="(n),(p,n)->(k)")
    return add(first, jnp.moveaxis(values * mass, 0, -2))


def ridge_weights(mesh: Mesh, slab: Array) -> Float[Array, "2 slab i k"]:
    """c[ω, i, k]: the weights of the source's slab k on the diagonal of row i, and beside it.

    They supply what the row's node sum misses of that slab's basis function and of its first
    moment, against a smooth density that stands in for the bubble. The rows are those with ν ≥ 0,
    which serve their mirror images too.
    """
    omega, nu = mesh.omega[slab, None], mesh.nu[slab, 1:-1]
    rows = nu[:, nu.shape[1] // 2 :, None]

    def mass(fine: Rule, omega: Array) -> Array:
        return fine.weights * mesh.nu_map.density(omega, fine.points)

    def moments(points: Array, mass: Array) -> Array:
        x, centre = (mesh.nu_map.pair(omega[..., None], y) for y in (points, rows))
        steps = jnp.abs(x - centre) * (mesh.n_nu - 1) / 2  # the distance, counted in nodes
        basis = mesh.omega_weights(points - rows)
        return jnp.stack([_moments(basis, y, mesh.slabs + 1) for y in (mass, mass * steps / 2)])

    fine = even_rule([nu[:, nu.shape[1] // 2 :], 2 * nu[:, -1:]], mesh.spacing, omega / 2)
    basis = mesh.nu_weights(mesh.nu_map.pair(omega, fine.points), slab[:, None])
    node = _moments(basis, mass(fine, omega), mesh.n_nu)[:, None, 1:-1]

    offsets = mesh.omega + mesh.spacing / 2
    edges = [nu[:, None], rows + offsets, rows - offsets]
    fine = rule(edges, mesh.spacing, omega[..., None] / 2)
    missed = moments(fine.points, mass(fine, omega[..., None])) - moments(nu[:, None], node)

    own = node[:, 0, nu.shape[1] // 2 :, None]
    # A node that is no lattice site can have no weight at all; it then needs no correction.
    slight = 0.03 * mesh.spacing * mesh.nu_map.density(omega[..., None], rows)
    return missed[..., :-1] * own / (own**2 + slight**2)
