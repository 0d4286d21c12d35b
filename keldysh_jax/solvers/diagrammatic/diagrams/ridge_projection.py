"""The ridges of K₁ away from its ω = 0, wherever they are.

A peak of another channel's K₁ at ω = p is a ridge along ν ∓ ν′ = p. Far from the Fermi level it
runs between the nodes, whose samples then either miss it or give it a whole cell's weight. So the
samples are replaced by the least-squares fit in the basis of the nodes, which has the ridge's true
weight in the right place. Where the nodes resolve K₁, the fit and the samples agree.

The part of K₁ near ω = 0 is left to `ridge.py`: a fit would smear its kink, and break the FDT.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from keldysh_jax._util.devices import Devices
from keldysh_jax.numerics.interpolation import dense
from keldysh_jax.numerics.linalg import inverse
from keldysh_jax.numerics.quadrature import rule
from keldysh_jax.solvers.diagrammatic.grid.mesh import Mesh

_BUBBLE_WIDTH = 2.0  # of two levels, in the unit of a clustered mesh


def projected_share(mesh: Mesh) -> Float[Array, " slabs"]:
    """The share of K₁ that is fitted. It is 0 throughout if the mesh expects no peak but at 0."""
    clusters = mesh.omega_map.clusters
    assert clusters is not None
    off_centre = ((clusters.position != 0) & (clusters.weight > 1e-6)).any()
    return off_centre * mesh.omega**2 / (mesh.omega**2 + _BUBBLE_WIDTH**2)


def _source_basis(mesh: Mesh, omega: Float[Array, "*n"]) -> Float[Array, "*n 2*slabs"]:
    """Bₖ(ω), the basis functions of the source's slabs at ω ≥ 0, and then those at ω ≤ 0."""
    values = dense(mesh.omega_weights(omega), mesh.slabs + 1)[..., :-1]
    positive = (1 + jnp.sign(omega)[..., None]) / 2
    return jnp.concatenate([positive * values, (1 - positive) * values], -1)


def projection_weights(
    mesh: Mesh, slab: Int[Array, " slab"], devices: Devices
) -> Float[Array, "slab i j 2*slabs"]:
    """W, such that Σₖ Wᵢⱼₖ K₁(ωₖ) is the fit of K₁(νᵢ − νⱼ) minus its sample, at the finite nodes.

    Along row i, with the nodes' basis bⱼ, their density ρ, and Mⱼₗ = ∫ρ bⱼ bₗ,

        Wᵢⱼₖ = Σₗ (M⁻¹)ⱼₗ ∫dν ρ(ν) bₗ(ν) [Bₖ(νᵢ − ν) − Σₘ bₘ(ν) Bₖ(νᵢ − νₘ)].

    One matrix must serve products from the left and from the right. So each entry is fitted along
    its row or along its column, whichever has the sparser nodes there.
    """
    omega, nu = mesh.omega[slab, None], mesh.nu[slab, 1:-1]

    def integrals(row: Float[Array, " slab"]) -> tuple[Array, Array]:
        """M, and the integral above, for one row of each slab."""
        row = row[:, None]
        outside = 2 * nu[:, :: nu.shape[1] - 1]
        points, weights = rule([nu, outside, row + mesh.omega, row - mesh.omega[1:]], 0.0)
        stencils = mesh.nu_weights(mesh.coordinate(omega, points), slab[:, None])
        basis = dense(stencils, mesh.n_nu)[..., 1:-1]
        weighted = (basis * (weights * mesh.density(omega, points))[..., None]).mT
        overlap = weighted @ basis
        exact, sampled = (_source_basis(mesh, row - x) for x in (points, nu))
        return overlap, weighted @ exact - overlap @ sampled

    def at_opposite_omega(weights: Array) -> Array:
        return jnp.roll(weights, mesh.slabs, -1)

    overlaps, missed = jax.lax.map(integrals, nu[:, nu.shape[1] // 2 :].T)
    upper_rows = (inverse(devices, overlaps[0]) @ missed).swapaxes(0, 1)  # those with ν ≥ 0
    lower_rows = at_opposite_omega(upper_rows[:, :0:-1, ::-1])
    along_row = jnp.concatenate([lower_rows, upper_rows], 1)
    along_column = at_opposite_omega(along_row.swapaxes(1, 2))

    sharpness = mesh.density(omega, nu)[..., None] ** 4
    row_share = sharpness[:, :, None] / (sharpness[:, :, None] + sharpness[:, None])
    return row_share * along_row + (1 - row_share) * along_column
