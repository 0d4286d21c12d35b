"""Crossing: what the other two channels add to each channel's irreducible vertex.

Another channel's vertex is a ridge along ν′ = ±ν, where its own ω is 0. At large ν the ridge is
narrower than the distance between nodes, so a node sum misjudges its weight. The ridge
correction adds what is missed to the diagonal. That makes the diagonal a quadrature device,
which is never shown to users as the vertex's value.
"""

from functools import cache
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from keldysh_jax.diagrams.channels import LEGS, combine, conversion
from keldysh_jax.diagrams.packing import Blocks, Packing, Points, signed
from keldysh_jax.grids.devices import Devices
from keldysh_jax.grids.interpolation import Weights, as_complex
from keldysh_jax.grids.mesh import Mesh
from keldysh_jax.grids.quadrature import Rule, even_rule, rule
from keldysh_jax.grids.stencil import Stencil


class _Move(NamedTuple):
    """One channel, interpolated at the inner points that some blocks have in common."""

    blocks: tuple[int, ...]
    source: str
    matrix: np.ndarray  # from the blocks' frequencies to the source's
    points: Points
    sides: tuple[int, ...]  # the signs of the source's ω that occur
    side: np.ndarray  # for each point, an index into `sides`
    ridge: np.ndarray  # the points at which the source's ω is 0


@cache
def _moves(packing: Packing) -> list[_Move]:
    groups: dict[tuple[str, bytes], list[int]] = {}
    for k, (block, stored) in enumerate(zip(packing.spin.blocks, packing.blocks, strict=True)):
        groups.setdefault((block.channel, stored.points.tobytes()), []).append(k)
    moves = []
    for (channel, _), members in groups.items():
        stored = packing.blocks[members[0]]
        points = stored.points[:, stored.edges :]
        for source in LEGS if points.size else ():
            if source != channel:
                matrix = conversion(channel, source)
                omega = matrix[0] @ signed(points, packing.nodes)
                sides = (0,) * bool((omega > 0).any()) + (1,) * bool((omega < 0).any())
                side = (omega < 0) * (len(sides) - 1)
                ridge = np.flatnonzero(omega == 0)
                moves.append(_Move(tuple(members), source, matrix, points, sides, side, ridge))
    return moves


def _moments(weights: Weights, mass: Float[Array, "*batch n"], size: int) -> Array:
    """Σₙ massₙ · (basis function k at point n), as [*batch, k]."""

    def one(first: Array, values: Array) -> Array:
        index = first + jnp.arange(len(values))[:, None]
        return jnp.zeros(size).at[index].add(values, mode="promise_in_bounds")

    first, values = weights
    add = jnp.vectorize(one, signature="(n),(p,n)->(k)")
    return add(first, jnp.moveaxis(values * mass, 0, -2))


def _ridge_weights(mesh: Mesh, slab: Array) -> Float[Array, "slab i k"]:
    """c[ω, i, k]: what row i's node sum misses of slab k's basis function, per weight of node i.

    Both are integrated against a smooth density that stands in for the bubble. The rows are
    those with ν ≥ 0, which serve their mirror images too.
    """
    omega, nu = mesh.omega[slab, None], mesh.nu[slab, 1:-1]
    rows = nu[:, nu.shape[1] // 2 :, None]

    def mass(fine: Rule, omega: Array) -> Array:
        return fine.weights * mesh.nu_map.density(omega, fine.points)

    fine = even_rule([nu[:, nu.shape[1] // 2 :], 2 * nu[:, -1:]], mesh.spacing, omega / 2)
    basis = mesh.nu_weights(mesh.nu_map.pair(omega, fine.points), slab[:, None])
    node = _moments(basis, mass(fine, omega), mesh.n_nu)[:, None, 1:-1]
    summed = _moments(mesh.omega_weights(nu[:, None] - rows), node, mesh.slabs + 1)

    offsets = mesh.omega + mesh.spacing / 2
    edges = [nu[:, None], rows + offsets, rows - offsets]
    fine = rule(edges, mesh.spacing, omega[..., None] / 2)
    basis = mesh.omega_weights(fine.points - rows)
    exact = _moments(basis, mass(fine, omega[..., None]), mesh.slabs + 1)

    own = node[:, 0, nu.shape[1] // 2 :, None]
    # A node that is no lattice site can have no weight at all; it then needs no correction.
    slight = 0.03 * mesh.spacing * mesh.nu_map.density(omega[..., None], rows)
    return (exact - summed)[..., :-1] * own / (own**2 + slight**2)


class Crossing(eqx.Module):
    """The linear map γ → I − R. It depends on the mesh alone."""

    stencils: list[tuple[Stencil, Stencil]]  # of each move: the values, and the ridge correction
    packing: Packing = eqx.field(static=True)
    devices: Devices = eqx.field(static=True)
    slabs: int = eqx.field(static=True)

    def __init__(self, mesh: Mesh, packing: Packing, devices: Devices) -> None:
        self.packing, self.devices, self.slabs = packing, devices, mesh.slabs
        self.stencils = []
        if not _moves(packing):
            return
        slab = devices.deal(jnp.arange(mesh.slabs))
        omega, nu, ridge = mesh.omega[slab, None], mesh.nu[slab], _ridge_weights(mesh, slab)
        for move in _moves(packing):
            side, i, j = move.points
            where = combine(move.matrix, [(1 - 2 * side) * omega, nu[:, i], nu[:, j]])
            values = mesh.stencil(move.side, *where)

            # With one side only, the symmetries supply the mean over both signs of the source's ω.
            count = len(move.sides)
            weights = jnp.moveaxis(ridge[:, np.abs(i[move.ridge] - packing.nodes // 2)], -1, 0)
            weights = jnp.tile(weights, (count, 1, 1)) / count
            each = jnp.arange(count * mesh.slabs)[:, None, None] + jnp.zeros(weights.shape, int)
            coordinates = [mesh.nu_map(x[:, move.ridge]) for x in where[1:]]
            correction = mesh.slab_stencil(
                each // mesh.slabs, each % mesh.slabs, weights, *coordinates
            )
            self.stencils.append(
                jax.tree.map(lambda x: devices.split(x, x.ndim - 2), (values, correction))
            )

    def __call__(self, gamma: Blocks) -> Blocks:
        packing = self.packing
        whole = tuple(x[: self.slabs] for x in self.devices.share(gamma))  # the one bulk transfer
        result = [jnp.zeros_like(x) for x in gamma]
        for move, (values, correction) in zip(_moves(packing), self.stencils, strict=True):
            entries = [e for k in move.blocks for e in packing.spin.blocks[k].entries]
            points = packing.table(move.sides)
            table = packing.read_parts(whole, move.source, entries, points).swapaxes(0, 1)
            moved = as_complex(values.real(table).at[:, move.ridge].add(correction.real(table)))
            splits = np.cumsum([packing.blocks[k].components for k in move.blocks])[:-1]
            for k, part in zip(move.blocks, jnp.split(moved, splits, -1), strict=True):
                result[k] += jnp.pad(part, ((0, 0), (packing.blocks[k].edges, 0), (0, 0)))
        return self.devices.split(
            tuple(stored.symmetrised(x) for stored, x in zip(packing.blocks, result, strict=True))
        )
