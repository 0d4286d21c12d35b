"""How a vertex is stored: one point of each symmetry orbit, with all its components.

A block is an array [slab, point, component]; `lookup.py` says what a point (side, i, j) is. K₁ is
at i = j = `INFINITY`, K₂ and K₂′ have one of them there, and K₃ is the remainder (Sec. II C 1). A
component is an entry of spins and orbitals, and four Keldysh indices.

Every symmetry (Sec. II G 3) keeps |ω|, so it is an index map with signs that is the same in all
slabs. These maps depend on the node count alone and are built once, in NumPy.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from keldysh_jax.green.channels import SAME, Order, conversion
from keldysh_jax.green.formalisms import PARTICLE_HOLE, Formalism, Symmetry
from keldysh_jax.green.spin import Block, Mixture, SpinSymmetry
from keldysh_jax.models.orbitals import Orbitals
from keldysh_jax.solvers.diagrammatic.packing.flavours import Flavours
from keldysh_jax.solvers.diagrammatic.packing.lookup import (
    INFINITY,
    Lookup,
    Points,
    columns,
    transformed,
)

Blocks = tuple[Complex[Array, "_slab _point _component"], ...]
Components = Int[np.ndarray, " k"] | slice
"""A choice among the flat Keldysh indices."""


class Image(NamedTuple):
    """The right-hand side of a symmetry: γ[point, c] = ±γ[image of the point, component[c]]."""

    points: Points
    component: Int[np.ndarray, " c"]
    real: np.ndarray  # the sign of each component's real part
    imag: np.ndarray  # and that of its imaginary part


def _reordered(order: Order, dimension: int) -> Int[np.ndarray, " dimension**4"]:
    """For each flat Keldysh index k, the flat index of k[order]."""
    indices = np.indices((dimension,) * 4).reshape(4, -1)
    return np.ravel_multi_index(tuple(indices[list(order)]), (dimension,) * 4)


def _rank(points: Points, nodes: int) -> Int[np.ndarray, "*n"]:
    """The point of highest rank stands for its orbit: ω ≥ 0, then the largest ν′, then ν.

    With this order, another channel's ω = ±ν ± ν′ has the same sign on all stored points, where
    the symmetries allow it. The crossing step then unpacks only that half of the other channel.
    """
    side, i, j = points
    return np.ravel_multi_index((1 - side, j, i), (2, nodes, nodes))


class BlockPacking:
    """The orbits of one block's points.

    Attributes:
        group: the symmetries that map this block onto itself.
        points: the stored points [3, point]. The first `edges` of them have a node at ∞.
        sides: 1 if all stored points have ω ≥ 0, and else 2.
        lookup: where every [side, i, j, component] is among the stored values.
    """

    def __init__(self, packing: "Packing", index: int) -> None:
        self._packing, self._index, nodes = packing, index, packing.nodes
        self._block = packing.flavours.blocks[index]
        self.components = len(self._block.entries) * packing.formalism.dimension**4
        self.group = [g for g in packing.group if packing.flavours.image(index, g.order)]

        every = np.indices((2, nodes, nodes))
        ranks = np.stack([_rank(self.mapped(g, every).points, nodes) for g in self.group])
        outranks_its_images = ranks[0] == ranks.max(0)  # the group begins with the identity
        stored = every[:, outranks_its_images]
        on_edge = (stored[1:] == INFINITY).any(0)
        self.points: Points = np.concatenate([stored[:, on_edge], stored[:, ~on_edge]], 1)
        self.edges = int(on_edge.sum())
        self.sides = int(self.points[0].max()) + 1
        self.lookup = self._lookup(every, leads_to_stored=ranks.argmax(0))

    def _lookup(self, every: Points, leads_to_stored: Int[np.ndarray, "2 i j"]) -> Lookup:
        """Fetch each point through the symmetry that takes it to a stored one."""
        position = np.zeros(every.shape[1:], int)
        position[tuple(self.points)] = np.arange(self.points.shape[1])
        index, real, imag = np.zeros((3, *position.shape, self.components), int)
        for k, g in enumerate(self.group):
            chosen = leads_to_stored == k
            image = self.mapped(g, every[:, chosen])
            first_component = position[tuple(image.points)] * self.components
            index[chosen] = first_component[:, None] + image.component
            real[chosen], imag[chosen] = image.real, image.imag
        return Lookup(index, real, imag)

    def mapped(self, g: Symmetry, points: Points) -> Image:
        """What a symmetry equates the values at these points to."""
        formalism, channel = self._packing.formalism, self._block.channel
        matrix = conversion(channel, channel, g.order) * (-1 if g.negate else 1)
        entries = np.array(self._packing.flavours.image(self._index, g.order))
        keldysh = _reordered(g.order, formalism.dimension)
        sign = formalism.conjugation_sign.ravel() if g.conjugate else np.ones(keldysh.size)
        real = np.tile(sign, len(entries))
        return Image(
            points=transformed(points, matrix, self._packing.nodes),
            component=(entries[:, None] * keldysh.size + keldysh).ravel(),
            real=real,
            imag=-real if g.conjugate else real,
        )

    def image(
        self, g: Symmetry, block: Complex[Array, "slab point component"]
    ) -> Complex[Array, "slab point component"]:
        """The right-hand side of a symmetry at the stored points."""
        return self._image_lookup(g, self.points)(block)

    def _image_lookup(self, g: Symmetry, points: Points) -> Lookup:
        image = self.mapped(g, points)
        found = self.lookup.at((*image.points[..., None], image.component))
        return Lookup(found.index, found.real * image.real, found.imag * image.imag)

    def symmetrised(
        self, block: Complex[Array, "slab point component"]
    ) -> Complex[Array, "slab point component"]:
        """The mean over the symmetries. It changes only points that one of them leaves in place."""
        stays = [(self.mapped(g, self.points).points == self.points).all(0) for g in self.group]
        (fixed,) = np.nonzero(np.sum(stays, 0) > 1)
        if not fixed.size:
            return block
        images = [self._image_lookup(g, self.points[:, fixed]) for g in self.group]
        mean = Lookup(*np.array(images).swapaxes(0, 1))(block).mean(1)
        # XLA keeps the result of a scatter. That of a sum it would compute anew for each reader.
        return block.at[:, fixed].set(mean, unique_indices=True, mode="promise_in_bounds")


class _Reading(NamedTuple):
    """Some components of γ, each as a sum of terms."""

    sources: list[Complex[Array, "slab _size"]]  # sums of blocks that are stored alike
    terms: list[Lookup]  # [*n, mixture, Keldysh] in the sources, end to end; a missing one is 0


@dataclass(frozen=True)
class Packing:
    """The static structure of a vertex."""

    formalism: Formalism
    spin: SpinSymmetry
    symmetries: tuple[str, ...]  # the names of those that are used to store fewer points
    nodes: int  # n_nu − 1, since ±∞ are one node
    orbitals: Orbitals = Orbitals()

    @property
    def flavours(self) -> Flavours:
        return _flavours(self.spin, self.orbitals)

    def symmetry(self, name: str) -> Symmetry:
        return {**self.formalism.symmetries, "particle_hole": PARTICLE_HOLE}[name]

    @cached_property
    def group(self) -> list[Symmetry]:
        """All products of the symmetries, which commute. The identity is first."""
        group = [Symmetry(SAME)]
        for g in map(self.symmetry, self.symmetries):
            products = [
                Symmetry(
                    tuple(h.order[k] for k in g.order),  # type: ignore[arg-type]
                    g.negate != h.negate,
                    g.conjugate != h.conjugate,
                )
                for h in group
            ]
            group = list(dict.fromkeys(group + products))
        return group

    @property
    def blocks(self) -> tuple[BlockPacking, ...]:
        return _block_packings(self)

    def groups(self) -> list[list[int]]:
        """The blocks of one channel that store the same points, and are interpolated together."""
        groups: dict[tuple[str, bytes], list[int]] = {}
        for k, (block, stored) in enumerate(zip(self.flavours.blocks, self.blocks, strict=True)):
            groups.setdefault((block.channel, stored.points.tobytes()), []).append(k)
        return list(groups.values())

    def parted(self, values: Complex[Array, "... c"], blocks: Sequence[int]) -> list[Array]:
        """Split the last axis, which holds these blocks' components in turn, block by block."""
        return jnp.split(
            values, np.cumsum([self.blocks[k].components for k in blocks[:-1]], dtype=int), -1
        )

    def zeros(self, slabs: int) -> Blocks:
        return tuple(
            jnp.zeros((slabs, b.points.shape[1], b.components), complex) for b in self.blocks
        )

    def table(self, sides: tuple[int, ...] = (0, 1)) -> Points:
        """All points as [side, i, j], with ν = +∞ as a last node of its own, for interpolation."""
        axis = np.append(np.arange(self.nodes), INFINITY)
        return np.stack(np.meshgrid(sides, axis, axis, indexing="ij"))

    def corners(self) -> Points:
        """The points of K₁, one for each side."""
        return self.table()[:, :, INFINITY, INFINITY]

    def _sums(self, channel: str, mixture: Mixture) -> dict[tuple[int, Order, Block], tuple]:
        """A component's terms. Blocks that are stored alike are added before they are read."""
        blocks = self.flavours.blocks
        sums: dict[tuple[int, Order, Block], list] = {}
        for term in self.flavours.terms(channel, mixture):
            alike = next(block for block in blocks if _alike(block, blocks[term.block]))
            sums.setdefault((term.entry, term.order, alike), []).append(term[:2])
        return {key: tuple(weights) for key, weights in sums.items()}

    def _reading(
        self,
        gamma: Blocks,
        channel: str,
        mixtures: Sequence[Mixture],
        points: Points,
        keldysh: Components,
    ) -> _Reading:
        d, sums = self.formalism.dimension, [self._sums(channel, x) for x in mixtures]
        shape = *points.shape[1:], len(mixtures), np.arange(d**4)[keldysh].size
        tables = np.zeros((max(map(len, sums)), 3, *shape), np.int32)
        offsets, sources = {}, []  # type: ignore[var-annotated]
        for mixture, its_sums in enumerate(sums):
            for n, ((entry, order, alike), weights) in enumerate(its_sums.items()):
                if weights not in offsets:
                    offsets[weights] = sum(x.shape[1] for x in sources)
                    first, *others = (c * gamma[k] for c, k in weights)
                    sources.append(sum(others, first).reshape(len(first), -1))
                where = transformed(points, conversion(channel, alike.channel, order), self.nodes)
                component = entry * d**4 + _reordered(order, d)[keldysh]
                found = self.blocks[weights[0][1]].lookup.at((*where[..., None], component))
                tables[n, ..., mixture, :] = found._replace(index=found.index + offsets[weights])
        return _Reading(sources, [Lookup(*table) for table in tables])

    def read_all(
        self,
        gamma: Blocks,
        channel: str,
        mixtures: Sequence[Mixture],
        points: Points,
        keldysh: Components = slice(None),
    ) -> Complex[Array, "slab *n mixture k"]:
        """Components of γ_a, γ_p or γ_t at points of that channel's own grid."""
        sources, terms = self._reading(gamma, channel, mixtures, points, keldysh)
        count = np.arange(self.formalism.dimension**4)[keldysh].size
        zero = jnp.zeros((len(gamma[0]), *points.shape[1:], len(mixtures), count), complex)
        flat = jnp.concatenate(sources, 1) if sources else zero
        return sum((lookup(flat) for lookup in terms), zero)

    def read(
        self,
        gamma: Blocks,
        channel: str,
        mixture: Mixture,
        points: Points,
        keldysh: Components = slice(None),
    ) -> Complex[Array, "slab *n k"]:
        """`read_all` for one component."""
        return self.read_all(gamma, channel, [mixture], points, keldysh)[..., 0, :]

    def read_parts(
        self, gamma: Blocks, channel: str, mixtures: Sequence[Mixture], points: Points
    ) -> Float[Array, "slab *n k2"]:
        """`read_all` as all real parts and then all imaginary ones, written in one pass."""
        sources, terms = self._reading(gamma, channel, mixtures, points, slice(None))
        flat = jnp.concatenate([*(x.real for x in sources), *(x.imag for x in sources)], 1)
        parts = []
        for index, real, imag in terms:
            both = np.stack([index, index + flat.shape[1] // 2], -3)
            parts.append(columns(flat, both) * np.stack([real, imag], -3).ravel().astype(np.int8))
        return sum(parts[1:], parts[0]).reshape(len(flat), *points.shape[1:], -1)


def _alike(a: Block, b: Block) -> bool:
    """Whether two blocks have the same points and components."""
    return (a.channel, a.lines) == (b.channel, b.lines)


@cache
def _block_packings(packing: Packing) -> tuple[BlockPacking, ...]:
    return tuple(BlockPacking(packing, k) for k in range(len(packing.flavours.blocks)))


_flavours = cache(Flavours)
