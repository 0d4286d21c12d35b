"""The static plan of the crossing: which channel is read at which stored points.

A *move* reads one channel, the source, at the stored points of another. The plan depends on the
packing alone, and is built once, in NumPy.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from keldysh_jax.green.channels import LEGS, conversion
from keldysh_jax.green.formalisms import Symmetry
from keldysh_jax.solvers.diagrammatic.packing.lookup import Lookup, Points, signed
from keldysh_jax.solvers.diagrammatic.packing.packing import Packing


class Ridge(NamedTuple):
    """The points of a move that take the ridge correction."""

    points: Int[np.ndarray, " r"]  # where the source's ω is 0, and on the real axis beside that
    distance: Int[np.ndarray, " r"]  # from the ridge, in nodes
    mirror: Lookup | None  # from the source at ω to the source at −ω, if only one side is read

    @property
    def beside(self) -> Bool[np.ndarray, " r"]:
        return self.distance > 0


class Move(NamedTuple):
    """One channel, interpolated at the inner points that some blocks have in common."""

    blocks: tuple[int, ...]
    source: str
    matrix: np.ndarray  # from the blocks' (ω, ν, ν′) to the source's
    points: Points
    sides: tuple[int, ...]  # the sides of the source's ω that occur
    side: Int[np.ndarray, " n"]  # for each point, an index into `sides`
    ridge: Ridge


def _mirror(
    packing: Packing, blocks: list[int], to_omega: np.ndarray, points: Points, beside: np.ndarray
) -> Lookup:
    """The symmetry that negates the source's ω, as a lookup among the points' own components.

    With it, the ridge correction needs the source at one sign of ω only.
    `to_omega` @ (ω, ν, ν′) is the source's ω. The lookup gives 0 on the ridge itself.
    """
    first, omega = packing.blocks[blocks[0]], to_omega @ signed(points, packing.nodes)

    def reflects(g: Symmetry) -> bool:
        image = first.mapped(g, points).points
        keeps_the_ridge = (image == points)[:, ~beside].all()
        negates_omega = (to_omega @ signed(image, packing.nodes) == -omega).all()
        return bool(keeps_the_ridge and negates_omega)

    reflection = next(filter(reflects, first.group))
    # A move holds the components of its blocks one after another.
    parts, size = [], 0
    for k in blocks:
        image = packing.blocks[k].mapped(reflection, points)
        parts.append(np.stack([size + image.component, image.real, image.imag]).astype(int))
        size += len(image.component)
    component, real, imag = np.concatenate(parts, 1)
    index = size * np.arange(len(beside))[:, None] + component
    return Lookup(index, beside[:, None] * real, beside[:, None] * imag)


def _move(
    packing: Packing, blocks: list[int], channel: str, source: str, points: Points, lines: int
) -> Move:
    """Read the channel `source` at points of `channel`."""
    matrix = conversion(channel, source)
    omega = matrix[0] @ signed(points, packing.nodes)  # the source's ω = ±ν ± ν′, counted in nodes
    sides = tuple(side for side, found in enumerate((omega > 0, omega < 0)) if found.any())
    side = np.where(omega < 0, len(sides) - 1, 0)

    # On the imaginary axis a ridge has no odd 1/ω tail, so it needs no line beside it.
    ridge = np.flatnonzero(np.abs(omega) <= (0 if packing.formalism.imaginary else lines))
    beside, mirror = omega[ridge] != 0, None
    if len(sides) == 1 and beside.any():
        mirror = _mirror(packing, blocks, matrix[0], points[:, ridge], beside)
    distance = np.abs(omega[ridge]).astype(int)
    return Move(tuple(blocks), source, matrix, points, sides, side, Ridge(ridge, distance, mirror))


@cache
def moves(packing: Packing, lines: int) -> list[Move]:
    """Two moves, one from each other channel, for each group of blocks that store the same points.

    Another channel vanishes where ν or ν′ is infinite, so the edges need none. The ridge
    correction takes this many `lines` on each side of the ridge.
    """
    found = []
    for blocks in packing.groups():
        channel, stored = packing.flavours.blocks[blocks[0]].channel, packing.blocks[blocks[0]]
        inner = stored.points[:, stored.edges :]
        if inner.size:
            found += [
                _move(packing, blocks, channel, r, inner, lines) for r in LEGS if r != channel
            ]
    return found
