"""Crossing: what the other two channels add to each channel's irreducible vertex.

    I_r − R = Σ_{r′ ≠ r} γ_r′    (the parquet decomposition, Sec. I B)

Each γ_r′ is stored in its own frequencies, so it is interpolated at the points of channel r
(Sec. II G 7). `moves.py` says where, and `ridge.py` and `ridge_projection.py` correct for the
peaks of γ_r′ that are too narrow for the nodes of channel r.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from keldysh_jax._util.devices import Devices
from keldysh_jax.green.channels import combine
from keldysh_jax.numerics.interpolation import as_complex, as_real
from keldysh_jax.numerics.stencil import SortedStencil, Stencil
from keldysh_jax.solvers.diagrammatic.diagrams.ridge import ODD_SHARES, RidgeWeights, ridge_weights
from keldysh_jax.solvers.diagrammatic.diagrams.ridge_projection import (
    projected_share,
    projection_weights,
)
from keldysh_jax.solvers.diagrammatic.grid.mesh import Mesh
from keldysh_jax.solvers.diagrammatic.packing.moves import Move, moves
from keldysh_jax.solvers.diagrammatic.packing.packing import Blocks, Packing

T = TypeVar("T")


class _Tables(NamedTuple):
    """The weights of one move. Both act on the source's table [side, slab, ν, ν′, component]."""

    values: Stencil | SortedStencil  # its values at the move's points
    missed: Stencil  # the ridge correction, at the points on and beside the ridge


def _source_frequencies(
    mesh: Mesh, move: Move, slab: Int[Array, " slab"]
) -> Float[Array, "3 slab point"]:
    """The source's (ω, ν, ν′) at the move's points."""
    side, i, j = move.points
    omega, nu = mesh.omega[slab, None], mesh.nu[slab]
    return jnp.stack(combine(move.matrix, [(1 - 2 * side) * omega, nu[:, i], nu[:, j]]))


def _for_all_moves(function: Callable[..., T], *arguments: list[Array]) -> list[T]:
    """A function of points, called once for those of all moves, so that it is compiled once."""
    result = function(*(jnp.concatenate(parts, -1) for parts in arguments))
    ends = np.cumsum([0, *(part.shape[-1] for part in arguments[0])])
    return [jax.tree.map(lambda x, a=a, b=b: x[..., a:b], result) for a, b in pairwise(ends)]


def _ridge_stencil(
    move: Move, weights: RidgeWeights, in_slabs: Stencil, mesh: Mesh, lines: int
) -> Stencil:
    """A sum over all slabs of the source, from the stencils of the ridge's points in each slab."""
    ridge = move.ridge
    # The mean of the weights of the point's row and of its column, each counted from ν = 0.
    row_and_column = np.abs(move.points[1:, ridge.points] - (mesh.n_nu - 1) // 2)
    even, odd = (x[:, row_and_column].mean(1) for x in weights)
    odd *= np.array([0, *ODD_SHARES[lines]])[ridge.distance, None]
    of_slab = jnp.moveaxis(jnp.where(ridge.beside[:, None], odd, even), -1, 0)

    # The even part is the mean over both signs of the source's ω, and the odd part half their
    # difference. With one side only, the symmetries supply the other.
    sides = np.arange(len(move.sides))[:, None]
    own_side = sides == move.side[ridge.points]
    of_side: np.ndarray = np.where(ridge.beside, np.where(own_side, 0.5, -0.5), 1 / len(sides))
    patches = (of_side[:, None, None] * of_slab).reshape(-1, *of_slab.shape[1:])

    start, across, along = in_slabs.start, in_slabs.across, in_slabs.along
    side_size = mesh.slabs * mesh.n_nu**2
    start = jnp.concatenate([start + np.int32(side * side_size) for side in range(len(sides))])
    across, along = (
        x if len(x) == 1 else jnp.tile(x, (len(sides), 1, 1, 1)) for x in (across, along)
    )
    return Stencil(start, across * patches[:, None], along)


def _in_every_slab(mesh: Mesh, nus: Float[Array, "2 slab point"]) -> Stencil:
    """One patch for each slab of the source, at the coordinates that (ν, ν′) have at ω = 0."""
    every = jnp.broadcast_to(jnp.arange(mesh.slabs)[:, None, None], (mesh.slabs, *nus.shape[1:]))
    return mesh.slab_stencil(0, every, jnp.ones(every.shape), *mesh.nu_map(nus))


def _projection(
    mesh: Mesh, move: Move, weights: Float[Array, "slab i j 2*slabs"], missed: Stencil
) -> Float[Array, "slab point 2*slabs"]:
    """The weights of the source's K₁ [side, slab] that add its fit minus its sampled values."""
    # The table is that of ω = νᵢ − νⱼ among the finite nodes; any other sign is a mirror image.
    _, i, j = move.points
    _, sign_of_nu, sign_of_nu_prime = move.matrix[0]
    mirrored = mesh.n_nu - 1 - move.points
    row = i if sign_of_nu > 0 else mirrored[1]
    column = j if sign_of_nu_prime < 0 else mirrored[2]
    at_points = weights[:, row - 1, column - 1]

    # The fit already has the ridge's true weight, so its share of the ridge correction is removed.
    corrected = missed.across.sum(1).reshape(len(move.sides), mesh.slabs, *missed.start.shape[1:])
    if move.ridge.mirror is not None:  # the symmetries supply the other side, with this sign
        other_side = np.where(move.ridge.beside, -1, 0) * corrected
        corrected = jnp.concatenate([corrected, other_side])
    by_side = jnp.zeros((2, *corrected.shape[1:]))
    sides = [move.sides[0], 1 - move.sides[0]][: len(corrected)]
    by_side = by_side.at[np.array(sides)].set(corrected).reshape(-1, *corrected.shape[2:])
    at_points = at_points.at[:, move.ridge.points].add(-jnp.moveaxis(by_side, 0, -1))
    return at_points * jnp.tile(projected_share(mesh), 2)


class Crossing(eqx.Module):
    """The linear map γ → I − R. It depends on the mesh alone."""

    tables: list[_Tables]  # one for each move
    projections: list[Float[Array, "slab _point 2*slabs"] | None]
    packing: Packing = eqx.field(static=True)
    devices: Devices = eqx.field(static=True)
    slabs: int = eqx.field(static=True)
    lines: int = eqx.field(static=True)  # of the ridge correction, on each side

    def __init__(self, mesh: Mesh, packing: Packing, devices: Devices, lines: int) -> None:
        self.packing, self.devices, self.slabs, self.lines = packing, devices, mesh.slabs, lines
        self.tables, self.projections = [], []
        if not (plan := moves(packing, lines)):
            return
        slab = devices.deal(jnp.arange(mesh.slabs))
        weights = ridge_weights(mesh, slab)
        clusters = mesh.omega_map.clusters
        off_centre = clusters is not None and len(clusters.position) > 1
        fits = projection_weights(mesh, slab, devices) if off_centre else None
        where = [_source_frequencies(mesh, move, slab) for move in plan]
        sides = [jnp.asarray(move.side) for move in plan]
        values = _for_all_moves(lambda side, x: mesh.stencil(side, *x), sides, where)
        on_ridge = [x[1:, :, move.ridge.points] for x, move in zip(where, plan, strict=True)]
        in_slabs = _for_all_moves(partial(_in_every_slab, mesh), on_ridge)
        for move, its_values, its_slabs in zip(plan, values, in_slabs, strict=True):
            missed = _ridge_stencil(move, weights, its_slabs, mesh, lines)
            tables = _Tables(its_values, missed)
            if mesh.order > 4:  # cubic patches gain less than the sorting takes to compile
                tables = _Tables(SortedStencil.of(its_values, devices.count), missed)
            self.tables.append(jax.tree.map(lambda x: devices.split(x, x.ndim - 2), tables))
            projection = None if fits is None else _projection(mesh, move, fits, tables.missed)
            self.projections.append(devices.split(projection))

    def _moved(
        self, gamma: Blocks, move: Move, tables: _Tables, projection: Array | None
    ) -> Complex[Array, "slab point component"]:
        """One source at a move's points, with the components of its blocks one after another."""
        packing = self.packing
        entries = [entry for k in move.blocks for entry in packing.flavours.blocks[k].entries]
        source = packing.read_parts(gamma, move.source, entries, packing.table(move.sides))
        source = source.swapaxes(0, 1)
        missed = tables.missed.real(source)
        if move.ridge.mirror is not None:
            missed -= as_real(move.ridge.mirror(as_complex(missed)))
        values = tables.values.real(source).at[:, move.ridge.points].add(missed)
        if projection is not None:
            k1 = packing.read_parts(gamma, move.source, entries, packing.corners())
            values += projection.astype(k1.dtype) @ k1.swapaxes(0, 1).reshape(2 * self.slabs, -1)
        return as_complex(values)

    def __call__(self, gamma: Blocks) -> Blocks:
        layouts = self.packing.blocks
        whole = tuple(x[: self.slabs] for x in self.devices.share(gamma))  # the one bulk transfer
        result = [jnp.zeros_like(x) for x in gamma]
        for move, tables, fits in zip(
            moves(self.packing, self.lines), self.tables, self.projections, strict=True
        ):
            parts = self.packing.parted(self._moved(whole, move, tables, fits), move.blocks)
            for k, part in zip(move.blocks, parts, strict=True):
                result[k] += jnp.pad(part, ((0, 0), (layouts[k].edges, 0), (0, 0)))
        return self.devices.split(
            tuple(layout.symmetrised(x) for layout, x in zip(layouts, result, strict=True))
        )
