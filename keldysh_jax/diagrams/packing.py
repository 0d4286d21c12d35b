"""How a vertex is stored: one point of each symmetry orbit, with all its components.

A block is an array [slab, point, component]; `lookup.py` says what a point (side, i, j) is. K₁ is
at i = j = `INFINITY`, K₂ and K₂′ have one of them there, and K₃ is the remainder (Sec. II C 1). A
component is a spin entry and four Keldysh indices.

Every symmetry (Sec. II G 3) keeps |ω|, so it is an index map with signs that is the same in all
slabs. These maps depend on the node count alone and are built once, in NumPy.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from keldysh_jax.diagrams.channels import SAME, Order, conversion
from keldysh_jax.diagrams.lookup import INFINITY, Lookup, Points, columns, transformed
from keldysh_jax.diagrams.spin import Block, Mixture, SpinSymmetry
from keldysh_jax.models.formalisms import PARTICLE_HOLE, Formalism, Symmetry

Blocks = tuple[Complex[Array, "slab point component"], ...]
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

    So the other channels' ω has one sign on all of them, and half of each channel is enough.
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

    def __init__(self, packing: "Packing", block: Block) -> None:
        self._packing, self._block, nodes = packing, block, packing.nodes
        self.components = len(block.entries) * packing.formalism.dimension**4
        self.group = [g for g in packing.group if packing.spin.image(block, g.order) is not None]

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
        entries = np.array(self._packing.spin.image(self._block, g.order))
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
        image = self.mapped(g, self.points)
        found = self.lookup.at((*image.points[..., None], image.component))
        return Lookup(found.index, found.real * image.real, found.imag * image.imag)(block)

    def symmetrised(
        self, block: Complex[Array, "slab point component"]
    ) -> Complex[Array, "slab point component"]:
        """The mean over the symmetries. It changes only points that one of them leaves in place."""
        return sum((self.image(g, block) for g in self.group[1:]), block) / len(self.group)


class _Term(NamedTuple):
    """One term of a spin component: a sum of stored blocks, and where to read it."""

    values: Complex[Array, "slab point component"]
    lookup: Lookup


@dataclass(frozen=True)
class Packing:
    """The static structure of a vertex."""

    formalism: Formalism
    spin: SpinSymmetry
    symmetries: tuple[str, ...]  # the names of those that reduce it
    nodes: int  # n_nu − 1, since ±∞ are one node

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

    def _terms(
        self, gamma: Blocks, channel: str, mixture: Mixture, points: Points, keldysh: Components
    ) -> list[_Term]:
        """A spin component as a sum of lookups. Blocks that are stored alike are added first."""
        sums: dict[tuple[int, int, Order], Array] = {}
        for term in self.spin.terms(channel, mixture):
            block = self.spin.blocks[term.block]
            alike = next(k for k, b in enumerate(self.spin.blocks) if _alike(b, block))
            key = alike, term.entry, term.order
            sums[key] = sums.get(key, 0) + term.coefficient * gamma[term.block]
        terms, d = [], self.formalism.dimension
        for (alike, entry, order), values in sums.items():
            to_stored_channel = conversion(channel, self.spin.blocks[alike].channel, order)
            where = transformed(points, to_stored_channel, self.nodes)[..., None]
            component = entry * d**4 + _reordered(order, d)[keldysh]
            terms.append(_Term(values, self.blocks[alike].lookup.at((*where, component))))
        return terms

    def read(
        self,
        gamma: Blocks,
        channel: str,
        mixture: Mixture,
        points: Points,
        keldysh: Components = slice(None),
    ) -> Complex[Array, "slab *n k"]:
        """A spin component of γ_a, γ_p or γ_t at points of that channel's own grid."""
        count = np.arange(self.formalism.dimension**4)[keldysh].size
        zero = jnp.zeros((len(gamma[0]), *points.shape[1:], count), complex)
        terms = self._terms(gamma, channel, mixture, points, keldysh)
        return sum((lookup(values) for values, lookup in terms), zero)

    def read_parts(
        self, gamma: Blocks, channel: str, mixtures: list[Mixture], points: Points
    ) -> Float[Array, "slab *n k2"]:
        """`read` for several spin components, as all real parts and then all imaginary ones.

        To write this large table in one pass, the real and imaginary parts of all terms are laid
        end to end, and the n-th terms of all components are fetched from there together.
        """
        terms = [self._terms(gamma, channel, x, points, slice(None)) for x in mixtures]
        most_terms, keldysh = max(map(len, terms)), self.formalism.dimension**4
        # [term, *points, real or imaginary, mixture, Keldysh]; a missing term keeps the sign 0.
        shape = (most_terms, *points.shape[1:], 2, len(mixtures), keldysh)
        index, sign = np.zeros((2, *shape), np.int32)
        pieces, offset = [], 0
        for mixture, its_terms in enumerate(terms):
            for n, (values, lookup) in enumerate(its_terms):
                parts = (values.real, lookup.real), (values.imag, lookup.imag)
                for part, (numbers, signs) in enumerate(parts):
                    index[n, ..., part, mixture, :] = offset + lookup.index
                    sign[n, ..., part, mixture, :] = signs
                    pieces.append(numbers.reshape(len(numbers), -1))
                    offset += pieces[-1].shape[1]
        flat = jnp.concatenate(pieces, 1)
        table = sum(
            columns(flat, i) * s.ravel().astype(np.int8) for i, s in zip(index, sign, strict=True)
        )
        return jnp.reshape(table, (len(flat), *points.shape[1:], -1))


def _alike(a: Block, b: Block) -> bool:
    """Whether two blocks have the same points and components."""
    return (a.channel, a.lines) == (b.channel, b.lines)


@cache
def _block_packings(packing: Packing) -> tuple[BlockPacking, ...]:
    return tuple(BlockPacking(packing, block) for block in packing.spin.blocks)
