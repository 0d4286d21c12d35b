"""Crossing: what the other two channels add to each channel's irreducible vertex.

    I_r − R = Σ_{r′ ≠ r} γ_r′    (the parquet decomposition, Sec. I B)

Each γ_r′ is stored in its own frequencies, so it is interpolated at the points of channel r
(Sec. II G 7). `moves.py` says where, and `ridge.py` mends what those samples miss.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from keldysh_jax.diagrams.channels import combine
from keldysh_jax.diagrams.moves import Move, moves
from keldysh_jax.diagrams.packing import Blocks, Packing
from keldysh_jax.diagrams.ridge import RidgeWeights, ridge_weights
from keldysh_jax.grids.devices import Devices
from keldysh_jax.grids.interpolation import as_complex, as_real
from keldysh_jax.grids.mesh import Mesh
from keldysh_jax.grids.stencil import Stencil


class _Tables(NamedTuple):
    """The weights of one move. Both act on the source's table [side, slab, ν, ν′, component]."""

    values: Stencil  # its values at the move's points
    missed: Stencil  # the ridge correction, at the points on and beside the ridge


def _source_frequencies(
    mesh: Mesh, move: Move, slab: Int[Array, " slab"]
) -> list[Float[Array, "slab point"]]:
    """The source's (ω, ν, ν′) at the move's points."""
    side, i, j = move.points
    omega, nu = mesh.omega[slab, None], mesh.nu[slab]
    return combine(move.matrix, [(1 - 2 * side) * omega, nu[:, i], nu[:, j]])


def _ridge_stencil(
    mesh: Mesh, move: Move, weights: RidgeWeights, nus: list[Float[Array, "slab point"]]
) -> Stencil:
    """A sum over all slabs of the source, at its own (ν, ν′) = `nus` of each ridge point."""
    ridge = move.ridge
    # The mean of the weights of the point's row and of its column, each counted from ν = 0.
    row_and_column = np.abs(move.points[1:, ridge.points] - (mesh.n_nu - 1) // 2)
    even, odd = (x[:, row_and_column].mean(1) for x in weights)
    of_slab = jnp.moveaxis(jnp.where(ridge.beside[:, None], odd, even), -1, 0)

    # The even part is the mean over both signs of the source's ω, and the odd part half their
    # difference. With one side only, the symmetries supply the other.
    sides = np.arange(len(move.sides))[:, None]
    own_side = sides == move.side[ridge.points]
    of_side = np.where(ridge.beside, np.where(own_side, 0.5, -0.5), 1 / len(sides))
    patches = (of_side[:, None, None] * of_slab).reshape(-1, *of_slab.shape[1:])

    patch = jnp.broadcast_to(jnp.arange(len(patches))[:, None, None], patches.shape)
    coordinates = [mesh.nu_map(nu[:, ridge.points]) for nu in nus]
    return mesh.slab_stencil(patch // mesh.slabs, patch % mesh.slabs, patches, *coordinates)


class Crossing(eqx.Module):
    """The linear map γ → I − R. It depends on the mesh alone."""

    tables: list[_Tables]  # one for each move
    packing: Packing = eqx.field(static=True)
    devices: Devices = eqx.field(static=True)
    slabs: int = eqx.field(static=True)

    def __init__(self, mesh: Mesh, packing: Packing, devices: Devices) -> None:
        self.packing, self.devices, self.slabs = packing, devices, mesh.slabs
        self.tables = []
        if not moves(packing):
            return
        slab = devices.deal(jnp.arange(mesh.slabs))
        weights = ridge_weights(mesh, slab)
        for move in moves(packing):
            omega, *nus = _source_frequencies(mesh, move, slab)
            tables = _Tables(
                mesh.stencil(move.side, omega, *nus), _ridge_stencil(mesh, move, weights, nus)
            )
            self.tables.append(jax.tree.map(lambda x: devices.split(x, x.ndim - 2), tables))

    def _moved(
        self, gamma: Blocks, move: Move, tables: _Tables
    ) -> Complex[Array, "slab point component"]:
        """One source at a move's points, with the components of its blocks one after another."""
        packing = self.packing
        entries = [entry for k in move.blocks for entry in packing.spin.blocks[k].entries]
        source = packing.read_parts(gamma, move.source, entries, packing.table(move.sides))
        source = source.swapaxes(0, 1)
        missed = tables.missed.real(source)
        if move.ridge.mirror is not None:
            missed -= as_real(move.ridge.mirror(as_complex(missed)))
        return as_complex(tables.values.real(source).at[:, move.ridge.points].add(missed))

    def __call__(self, gamma: Blocks) -> Blocks:
        layouts = self.packing.blocks
        whole = tuple(x[: self.slabs] for x in self.devices.share(gamma))  # the one bulk transfer
        result = [jnp.zeros_like(x) for x in gamma]
        for move, tables in zip(moves(self.packing), self.tables, strict=True):
            ends = np.cumsum([layouts[k].components for k in move.blocks])
            parts = jnp.split(self._moved(whole, move, tables), ends[:-1], -1)
            for k, part in zip(move.blocks, parts, strict=True):
                result[k] += jnp.pad(part, ((0, 0), (layouts[k].edges, 0), (0, 0)))
        return self.devices.split(
            tuple(layout.symmetrised(x) for layout, x in zip(layouts, result, strict=True))
        )
