"""What takes one more bubble: χ from the full vertex, and the Bethe–Salpeter eigenvalues."""

import math
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax._util.devices import Devices
from keldysh_jax._util.memory import gigabytes
from keldysh_jax.errors import InputError
from keldysh_jax.green.dressed import Green
from keldysh_jax.green.panels import Features
from keldysh_jax.green.spin import Block
from keldysh_jax.models.interactions import DensityDensity
from keldysh_jax.result.two_particle import KINDS
from keldysh_jax.solvers.diagrammatic.diagrams.memory import capacity, estimate
from keldysh_jax.solvers.diagrammatic.diagrams.workspace import Setup, Workspace
from keldysh_jax.solvers.diagrammatic.grid.mesh import Mesh, build_mesh
from keldysh_jax.solvers.diagrammatic.grid.resolution import Resolution
from keldysh_jax.solvers.diagrammatic.grid.rungs import PRESETS, RUNGS
from keldysh_jax.solvers.diagrammatic.packing.flavours import Flavours
from keldysh_jax.solvers.diagrammatic.packing.matrices import Matrices
from keldysh_jax.solvers.diagrammatic.packing.packing import Packing
from keldysh_jax.solvers.diagrammatic.packing.unpacking import Unpacking
from keldysh_jax.solvers.diagrammatic.vertex.packed import (
    PackedVertex,
    response,
    workspace,
)
from keldysh_jax.solvers.diagrammatic.vertex.responses import on_omega_axis


class Contraction(NamedTuple):
    """It costs about as much as one iteration of the parquet equations."""

    mesh: Mesh
    chi: Complex[Array, "kind slab side pair"]  # χ = Π + ΠΓΠ
    k1: list[Complex[Array, "slab _side _"]]  # U²χ of each kind
    kernels: list[Complex[Array, "_rows _columns"]]  # IΠ of each block at ω = 0


def _resolution_for_k1(packing: Packing) -> Resolution:
    """A vertex that is K₁ alone has no ν nodes, but its other channels depend on ν."""
    preset = PRESETS["standard" if packing.orbitals.count == 1 else "draft"]
    return getattr(RUNGS[preset.rung], packing.formalism.name)


def _with_fermionic_axis(gamma: PackedVertex) -> PackedVertex:
    mesh = gamma.mesh
    if mesh.n_nu > 2:
        return gamma
    sizes = _resolution_for_k1(gamma.packing).sizes
    maps = mesh.omega_map, mesh.nu_map, mesh.sigma_map
    mesh = build_mesh(sizes, maps, mesh.unit, mesh.spacing, mesh.imaginary)
    packing = replace(gamma.packing, nodes=sizes.nu - 1)
    return PackedVertex(gamma.U, *gamma.on(mesh, packing, Devices()), mesh, packing)


def _contracted(
    space: Workspace, Gamma: Matrices, g: Green
) -> Complex[Array, "kind slab side pair"]:
    """χ_ab = Π + ΠΓΠ, between a pair of legs on orbital a and a pair on orbital b.

    A unit interaction on each orbital closes the two ends, so χ is read as K₁ would be.
    """
    packing, n = space.packing, space.packing.orbitals.count
    local = replace(packing, nodes=1, orbitals=packing.orbitals.local())
    sampled = space.bubble.sampled(g)

    def bubble(rows: Block, columns: Block, sides: int) -> Complex[Array, "slab side node k l"]:
        between = space.bubble.between(
            [(sampled, sampled)], rows.channel, rows.lines, columns.lines, sides
        )
        return rows.weight * between

    totals = []
    for k, (ends, stored) in enumerate(zip(local.flavours.blocks, local.blocks, strict=True)):
        total = bubble(ends, ends, stored.sides).sum(2)
        for m, block in enumerate(packing.flavours.blocks):
            if packing.flavours.spin_block(m) == k:
                left, right = bubble(ends, block, stored.sides), bubble(block, ends, stored.sides)
                left = left.swapaxes(2, 3).reshape(*total.shape[:3], -1)
                total += (
                    left @ Gamma.blocks[m] @ right.reshape(*total.shape[:2], left.shape[-1], -1)
                )
        totals.append(total)
    closing = Unpacking(local).bare_corner(DensityDensity(np.eye(n)).tensor(n))
    chi = Unpacking(local).pack(closing @ Matrices(tuple(totals), closing.layout) @ closing)
    entries = [((a, a), (b, b)) for a in range(n) for b in range(n)]
    return jnp.stack([response(local, chi, kind, entries) for kind in KINDS])


@compiled("the contracted vertex")
def _contraction(g: Green, gamma: PackedVertex) -> Contraction:
    """With I = R + the crossed γ and Γ = I + γ: χ = Π + ΠΓΠ, and IΠ."""
    gamma = _with_fermionic_axis(gamma)
    space, packing, slabs = (
        workspace(g.model, gamma, gamma.packing),
        gamma.packing,
        gamma.mesh.slabs,
    )
    blocks = tuple(x[:slabs] for x in gamma.blocks)
    rest = None if gamma.rest is None else tuple(x[:slabs] for x in gamma.rest)
    irreducible = space.unpack(space.bare(gamma.U), rest, space.crossing(blocks))
    return Contraction(
        gamma.mesh,
        _contracted(space, irreducible + space.unpack(blocks), g),
        [response(packing, blocks, kind) for kind in KINDS],
        [x[0, 0] for x in (irreducible @ space.bubble(g)).blocks],
    )


def _require_room(gamma: PackedVertex) -> None:
    """Of several orbitals, K₁ may fit where the whole vertex does not."""
    if gamma.packing.nodes == 1:
        resolution = _resolution_for_k1(gamma.packing)
        packing = replace(gamma.packing, nodes=resolution.sizes.nu - 1)
        setup = Setup(packing, resolution, Features(True, True, moving=True))
        if (needed := estimate(setup, "pt2")) > capacity(setup, 0):
            raise InputError(f"the χ of these orbitals needs {gigabytes(needed)}: use fewer")


def contraction(g: Green, gamma: PackedVertex) -> Contraction:
    """The full vertex, closed with two bubbles (paper, Sec. II E 5)."""
    if gamma.packing.orbitals.count > 1:
        _require_room(gamma)
    return _contraction(g, gamma)


@eqx.filter_jit
def chi_at(found: Contraction, omega: Float[Array, "*m"]) -> Complex[Array, "kind *m n n"]:
    """χ = Π + ΠΓΠ between the nodes."""
    n = math.isqrt(found.chi.shape[-1])
    by_pair = jax.vmap(lambda table: on_omega_axis(found.mesh, table, omega), -1, -1)
    return jax.vmap(by_pair)(found.chi).reshape(len(KINDS), *jnp.shape(omega), n, n)


def k1_mismatch(found: Contraction, U: float) -> tuple[np.ndarray, np.ndarray]:
    """K₁ − U²χ with the contracted χ, and K₁, for all kinds of one orbital on the ω nodes."""
    k1 = np.array(found.k1)
    return k1 - U**2 * np.asarray(found.chi), k1


def eigenvalues(found: Contraction, flavours: Flavours) -> dict[str, float]:
    """The largest real part among the eigenvalues of IΠ at ω = 0, for each block of the spin."""
    by_channel: dict[str, list[float]] = {}
    for k, kernel in enumerate(map(np.asarray, found.kernels)):
        largest = np.linalg.eigvals(kernel).real.max() if np.isfinite(kernel).all() else np.nan
        channel = flavours.spin.channels[flavours.spin_block(k)]
        by_channel.setdefault(channel, []).append(largest)
    return {channel: float(np.max(values)) for channel, values in by_channel.items()}
