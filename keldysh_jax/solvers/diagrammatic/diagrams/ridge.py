"""The ridge correction.

Another channel's vertex is a ridge along ν′ = ±ν, where its own ω is 0. At large ν the ridge is
narrower than the distance between nodes, so a node sum misjudges it. The part that is even in ω
gets the wrong weight, and the missing weight is added on the diagonal. The odd part, a 1/ω tail on
the real axis, gets the wrong first moment, which is corrected on the two lines beside the diagonal.
The corrected entries give right integrals but are not the vertex's values, so users never see them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from keldysh_jax.numerics.interpolation import Weights
from keldysh_jax.numerics.quadrature import even_rule, rule
from keldysh_jax.solvers.diagrammatic.grid.mesh import Mesh

ODD_SHARES = {1: (1.0,), 2: (2.0, -0.5)}
"""How the missing first moment is spread over one or two lines on each side of the diagonal.

Samples 1/k of the tail act right on a smooth function if ½ is added at k = 1. A product of two
tails also needs Σ(1/k)² to be π², which cancels the even parts of two retarded ridges. One line
gives 5.8, and two with the same first moment give 8.9.
"""


class RidgeWeights(NamedTuple):
    """The weight of the source's slab k in the row of the i-th node ν ≥ 0, or of its mirror."""

    even: Float[Array, "slab i k"]  # on the diagonal
    odd: Float[Array, "slab i k"]  # beside it


def _basis_integrals(
    basis: Weights, mass: Float[Array, "*batch n"], size: int
) -> Float[Array, "... size"]:
    """Σₙ massₙ · (basis function k at point n), for each k."""

    def one(first: Array, values: Array) -> Array:
        index = first + jnp.arange(len(values))[:, None]
        return jnp.zeros(size).at[index].add(values, mode="promise_in_bounds")

    first, values = basis
    add = jnp.vectorize(one, signature="(n),(p,n)->(k)")
    return add(first, jnp.moveaxis(values * mass, 0, -2))


def _node_masses(mesh: Mesh, slab: Int[Array, " slab"]) -> Float[Array, "slab node"]:
    """mⱼ = ∫dν ρ(ν) bⱼ(ν), the weights of the node sum at the finite nodes."""
    omega, nu = mesh.omega[slab, None], mesh.nu[slab, 1:-1]
    fine = even_rule([nu[:, nu.shape[1] // 2 :], 2 * nu[:, -1:]], mesh.spacing, omega / 2)
    basis = mesh.nu_weights(mesh.coordinate(omega, fine.points), slab[:, None])
    mass = fine.weights * mesh.density(omega, fine.points)
    return _basis_integrals(basis, mass, mesh.n_nu)[:, 1:-1]


def ridge_weights(mesh: Mesh, slab: Int[Array, " slab"]) -> RidgeWeights:
    """What the node sum of each row i misses of the basis function Bₖ of the source's slab k.

        evenᵢₖ = [∫dν ρ(ν) Bₖ(|ν − νᵢ|) − Σⱼ mⱼ Bₖ(|νⱼ − νᵢ|)]/mᵢ

    `odd` is the same with a factor of half the distance from νᵢ, counted in nodes. The smooth
    density ρ of the nodes stands in for the bubble.
    """
    omega, nu = mesh.omega[slab, None, None], mesh.nu[slab, None, 1:-1]
    middle = nu.shape[-1] // 2
    rows = nu[:, 0, middle:, None]

    def moments(points: Array, mass: Array) -> Float[Array, "2 slab i k"]:
        """The zeroth and the first moment of each Bₖ, from a rule with these points and masses."""
        x, centre = mesh.coordinate(omega, points), mesh.coordinate(omega, rows)
        distance = jnp.abs(x - centre) * (mesh.n_nu - 1) / 2
        basis, size = mesh.omega_weights(points - rows), mesh.slabs + 1
        both = [_basis_integrals(basis, y, size) for y in (mass, mass * distance / 2)]
        return jnp.stack(both)[..., :-1]  # γ vanishes at ω = ∞

    offsets = mesh.omega + mesh.spacing / 2
    fine = rule([nu, rows + offsets, rows - offsets], mesh.spacing, omega / 2)
    masses = _node_masses(mesh, slab)
    exact = moments(fine.points, fine.weights * mesh.density(omega, fine.points))
    missed = exact - moments(nu, masses[:, None])

    own = masses[:, middle:, None]
    # A node that is no Matsubara frequency can have no weight, and then needs no correction.
    slight = 0.03 * mesh.spacing * mesh.density(omega, rows)
    return RidgeWeights(*(missed * own / (own**2 + slight**2)))
