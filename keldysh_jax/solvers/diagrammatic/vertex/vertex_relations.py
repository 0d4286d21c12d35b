"""How far the vertex is from its exact relations, on its own nodes."""

import numpy as np
from jaxtyping import Float

from keldysh_jax.green.channels import LEGS
from keldysh_jax.models.model import Model, strength
from keldysh_jax.observables import relations
from keldysh_jax.observables.relations import TINY, relative
from keldysh_jax.observables.samples import Samples
from keldysh_jax.observables.vertex_identities import TO_CONTOUR, kms_defect
from keldysh_jax.solvers.diagrammatic.grid.mesh import Mesh
from keldysh_jax.solvers.diagrammatic.packing.lookup import Points
from keldysh_jax.solvers.diagrammatic.vertex.packed import PackedVertex, at_points
from keldysh_jax.solvers.diagrammatic.vertex.responses import K1Samples


def _legs(gamma: PackedVertex, channel: str, points: Points) -> Float[np.ndarray, "slab n 4"]:
    """The legs' frequencies. An infinite ν drops out of the relations, so it is set to 0."""
    side, i, j = points
    nu = np.asarray(gamma.mesh.nu) * (np.arange(gamma.mesh.n_nu) > 0)
    omega = np.asarray(gamma.mesh.omega)[:, None] * (1 - 2 * side)
    return np.stack([omega, nu[:, i], nu[:, j]], -1) @ LEGS[channel].T * float(gamma.mesh.unit)


def fdt(model: Model, gamma: PackedVertex, part: str) -> float:
    """The largest defect of "K1", "K2" (with K₂′) or "reducible", relative to its largest value."""
    defects, sizes = [], []
    for k, block in enumerate(gamma.packing.flavours.blocks):
        points = gamma.packing.blocks[k].points
        finite = (points[1:] > 0).sum(0)
        points = points[:, {"K1": finite == 0, "K2": finite == 1, "reducible": finite >= 0}[part]]
        values = at_points(gamma, k, points)
        if part == "K2":
            values = values - at_points(gamma, k, points * np.array([[1], [0], [0]]))
        values = values.reshape(*values.shape[:2], -1, 16)
        legs = _legs(gamma, block.channel, points)[:, :, None]
        defects.append(np.abs(kms_defect(model, legs, values)).max())
        sizes.append(np.abs(values @ TO_CONTOUR).max())
    return float(np.max(defects) / (np.max(sizes) + TINY))


def symmetry_violation(gamma: PackedVertex, name: str) -> float:
    """The largest change of γ under a symmetry, relative to max|γ|."""
    packing, changes, sizes = gamma.packing, [], []
    symmetry = packing.symmetry(name)
    for k, stored in enumerate(packing.blocks):
        if packing.flavours.image(k, symmetry.order) is not None:
            points, component, real, imag = stored.mapped(symmetry, stored.points)
            values, image = at_points(gamma, k, stored.points), at_points(gamma, k, points)
            image = image.real[..., component] * real + 1j * image.imag[..., component] * imag
            changes.append(np.abs(image - values).max())
            sizes.append(np.abs(values).max())
    return float(np.max(changes) / (np.max(sizes) + TINY))


def kramers_kronig_k1(samples: Samples, k1: K1Samples, gamma: PackedVertex) -> float:
    """Kramers–Kronig for K₁ᴿ of each susceptibility, relative to the largest of them."""
    nodes = np.outer(gamma.mesh.omega, [1, -1]).ravel() * float(gamma.mesh.unit)
    return relations.kramers_kronig(samples, k1.k1, nodes, k1.k1_nodes.reshape(-1, len(nodes)))


def equal_time_sum(model: Model, samples: Samples, k1: K1Samples, mesh: Mesh) -> float:
    """χ↑↑ at equal times is n(1 − n), since n² = n."""
    exact = float(strength(model.U)) ** 2 * relations.variance(samples).mean()
    omega = samples.nu + float(mesh.spacing) * float(mesh.unit) / 2
    nodes = np.asarray(mesh.omega)[-2:] * float(mesh.unit)
    integral = relations.integral_with_tail(
        samples, omega, k1.fluctuation, nodes, k1.fluctuation_nodes[-2:]
    )
    return relative(integral - exact, exact)
