"""Crossing: what the other two channels add to each channel's irreducible vertex."""

from functools import cache
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from keldysh_jax.diagrams.channels import LEGS, combine, conversion
from keldysh_jax.diagrams.packing import Blocks, Lookup, Packing, Points, signed
from keldysh_jax.diagrams.ridge import ridge_weights
from keldysh_jax.grids.devices import Devices
from keldysh_jax.grids.interpolation import as_complex, as_real
from keldysh_jax.grids.mesh import Mesh
from keldysh_jax.grids.stencil import Stencil
from keldysh_jax.models.formalisms import Symmetry


class _Move(NamedTuple):
    """One channel, interpolated at the inner points that some blocks have in common."""

    blocks: tuple[int, ...]
    source: str
    matrix: np.ndarray  # from the blocks' frequencies to the source's
    points: Points
    sides: tuple[int, ...]  # the signs of the source's ω that occur
    side: np.ndarray  # for each point, an index into `sides`
    ridge: np.ndarray  # the points at which the source's ω is 0, and on the real axis those beside
    beside: np.ndarray  # which of these are beside
    mirror: Lookup | None  # from the source at ω to the source at −ω, beside a one-sided ridge


def _mirror(
    packing: Packing, blocks: list[int], row: np.ndarray, points: Points, beside: np.ndarray
) -> Lookup:
    """The components of the symmetry that reflects points in the ridge where row · point = 0."""
    first, omega = packing.blocks[blocks[0]], row @ signed(points, packing.nodes)

    def reflects(g: Symmetry) -> bool:
        image = first.mapped(g, points)[0]
        fixed = (image == points)[:, ~beside].all()
        return bool(fixed and (row @ signed(image, packing.nodes) == -omega).all())

    g, parts, size = next(filter(reflects, first.group)), [], 0
    for k in blocks:
        _, component, real, imag = packing.blocks[k].mapped(g, points)
        parts.append(np.stack([size + component, real, imag]).astype(int))
        size += len(component)
    component, real, imag = np.concatenate(parts, 1)
    index = size * np.arange(len(beside))[:, None] + component
    return Lookup(index, beside[:, None] * real, beside[:, None] * imag)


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
                ridge = np.flatnonzero(np.abs(omega) <= (0 if packing.formalism.imaginary else 1))
                beside, mirror = omega[ridge] != 0, None
                if len(sides) == 1 and beside.any():
                    mirror = _mirror(packing, members, matrix[0], points[:, ridge], beside)
                moves.append(
                    _Move(
                        tuple(members), source, matrix, points, sides, side, ridge, beside, mirror
                    )
                )
    return moves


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
        omega, nu, ridge = mesh.omega[slab, None], mesh.nu[slab], ridge_weights(mesh, slab)
        for move in _moves(packing):
            side, i, j = move.points
            where = combine(move.matrix, [(1 - 2 * side) * omega, nu[:, i], nu[:, j]])
            values = mesh.stencil(move.side, *where)

            # The mean over both signs of the source's ω, or beside the ridge half their difference.
            # With one side only, the symmetries supply the other.
            sides = np.arange(len(move.sides))[:, None]
            odd = np.where(sides == move.side[move.ridge], 0.5, -0.5)
            factor = np.where(move.beside, odd, 1 / len(sides))[:, None, None]
            ends = np.abs(move.points[1:, move.ridge] - packing.nodes // 2)
            weights = ridge[move.beside.astype(int), :, ends].mean(0).T
            weights = (weights * factor).reshape(-1, *weights.shape[1:])
            each = jnp.arange(len(weights))[:, None, None] + jnp.zeros(weights.shape, int)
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
            missed = correction.real(table)
            if move.mirror is not None:
                missed -= as_real(move.mirror(as_complex(missed)))
            moved = as_complex(values.real(table).at[:, move.ridge].add(missed))
            splits = np.cumsum([packing.blocks[k].components for k in move.blocks])[:-1]
            for k, part in zip(move.blocks, jnp.split(moved, splits, -1), strict=True):
                result[k] += jnp.pad(part, ((0, 0), (packing.blocks[k].edges, 0), (0, 0)))
        return self.devices.split(
            tuple(stored.symmetrised(x) for stored, x in zip(packing.blocks, result, strict=True))
        )
