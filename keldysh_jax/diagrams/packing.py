"""How a vertex is stored: one point of each symmetry orbit, with all its components.

A block is an array [slab, point, component]. A point is (side, i, j): the sign of ω and two
fermionic nodes, where node 0 is both ν = −∞ and ν = +∞. So K₁ is the point (0, 0), K₂ and K₂′
have one index 0, and K₃ is the rest. A component is a spin entry and four Keldysh indices.

Every symmetry keeps |ω|, so it is an index map with signs that is the same in all slabs. These
maps depend on the node count alone and are built once, in NumPy.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from keldysh_jax.diagrams.channels import SAME, Order, conversion
from keldysh_jax.diagrams.spin import Block, Mixture, SpinSymmetry
from keldysh_jax.models.formalisms import PARTICLE_HOLE, Formalism, Symmetry

Blocks = tuple[Complex[Array, "slab point component"], ...]
Points = Int[np.ndarray, "3 *n"]
"""(side, i, j), where side is 0 for ω ≥ 0 and 1 for ω ≤ 0."""
Components = Int[np.ndarray, " k"] | slice


def _columns(flat: Array, index: np.ndarray) -> Array:
    return flat.at[:, index.ravel().astype(np.int32)].get(mode="promise_in_bounds")


class Lookup(NamedTuple):
    """Where values are in a flat slab, and the factors of their real and imaginary parts."""

    index: np.ndarray  # type: ignore[assignment]
    real: np.ndarray
    imag: np.ndarray

    def __call__(self, block: Complex[Array, "slab ..."]) -> Complex[Array, "slab *n"]:
        values = _columns(block.reshape(len(block), -1), self.index)
        real, imag = (x.ravel().astype(np.int8) for x in (self.real, self.imag))
        return jax.lax.complex(values.real * real, values.imag * imag).reshape(
            -1, *self.index.shape
        )

    def at(self, key: tuple) -> "Lookup":
        return Lookup(*(table[key] for table in self))


def signed(points: Points, nodes: int) -> np.ndarray:
    """Integers that are ordered like (ω, ν, ν′) and change sign with them."""
    return np.stack([1 - 2 * points[0], *(points[1:] - nodes // 2)])


def _moved(points: Points, matrix: np.ndarray, nodes: int) -> Points:
    """The image of points under a signed permutation of (ω, ν, ν′)."""
    image = np.tensordot(matrix.astype(int), signed(points, nodes), 1)
    return np.stack([(1 - image[0]) // 2, *((image[1:] + nodes // 2) % nodes)])


def _reordered(order: Order, dimension: int) -> np.ndarray:
    """For each flat Keldysh index k, the flat index of k[order]."""
    indices = np.indices((dimension,) * 4).reshape(4, -1)
    return np.ravel_multi_index(tuple(indices[list(order)]), (dimension,) * 4)


class BlockPacking:
    """The orbits of one block's points."""

    def __init__(self, packing: "Packing", block: Block) -> None:
        self._packing, self._block, nodes = packing, block, packing.nodes
        self.components = len(block.entries) * packing.formalism.dimension**4
        every = np.indices((2, nodes, nodes))
        self.group = [g for g in packing.group if packing.spin.image(block, g.order) is not None]

        # The point that stands for its orbit has ω ≥ 0, then the largest ν′, then the largest ν.
        # So the other channels' ω has one sign on all of them, and half of each is enough.
        images = [self.mapped(g, every)[0] for g in self.group]
        ranks = np.stack([((1 - side) * nodes + j) * nodes + i for side, i, j in images])
        points = every[:, ranks[0] == ranks.max(0)]
        inside = (points[1:] > 0).all(0)
        self.points: Points = np.concatenate([points[:, ~inside], points[:, inside]], 1)
        self.edges = int((~inside).sum())  # the points with a node at ∞ come first
        self.sides = int(self.points[0].max()) + 1

        position = np.zeros((2, nodes, nodes), int)
        position[tuple(self.points)] = np.arange(self.points.shape[1])
        shape = (2, nodes, nodes, self.components)
        self.lookup = Lookup(np.zeros(shape, int), np.zeros(shape, int), np.zeros(shape, int))
        for k, g in enumerate(self.group):
            chosen = ranks.argmax(0) == k
            image, component, real, imag = self.mapped(g, every[:, chosen])
            self.lookup.index[chosen] = (
                position[tuple(image)][:, None] * self.components + component
            )
            self.lookup.real[chosen], self.lookup.imag[chosen] = real, imag

    def mapped(
        self, g: Symmetry, points: Points
    ) -> tuple[Points, np.ndarray, np.ndarray, np.ndarray]:
        """The points, components and signs on the right-hand side of a symmetry."""
        formalism, channel = self._packing.formalism, self._block.channel
        matrix = conversion(channel, channel, g.order) * (-1 if g.negate else 1)
        entries = np.array(self._packing.spin.image(self._block, g.order))
        keldysh = _reordered(g.order, formalism.dimension)
        sign = formalism.conjugation_sign.ravel() if g.conjugate else np.ones(keldysh.size)
        real = np.tile(sign, len(entries))
        component = (entries[:, None] * keldysh.size + keldysh).ravel()
        image = _moved(points, matrix, self._packing.nodes)
        return image, component, real, -real if g.conjugate else real

    def image(self, g: Symmetry, block: Array) -> Array:
        """The right-hand side of a symmetry at the stored points."""
        points, component, real, imag = self.mapped(g, self.points)
        index, *signs = self.lookup.at((*points[..., None], component))
        return Lookup(index, signs[0] * real, signs[1] * imag)(block)

    def symmetrised(self, block: Array) -> Array:
        """The mean over the symmetries. It changes only points that one of them leaves in place."""
        return sum((self.image(g, block) for g in self.group[1:]), block) / len(self.group)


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

    def _terms(
        self, gamma: Blocks, channel: str, mixture: Mixture, points: Points, keldysh: Components
    ) -> list[tuple[Array, Lookup]]:
        """A spin component as a sum of lookups. Blocks that are stored alike are added first."""
        sums: dict[tuple, Array] = {}
        for term in self.spin.terms(channel, mixture):
            block = self.spin.blocks[term.block]
            alike = next(k for k, b in enumerate(self.spin.blocks) if _alike(b, block))
            key = alike, term.entry, term.order
            sums[key] = sums.get(key, 0) + term.coefficient * gamma[term.block]
        terms, d = [], self.formalism.dimension
        for (alike, entry, order), values in sums.items():
            matrix = conversion(channel, self.spin.blocks[alike].channel, order)
            where = _moved(points, matrix, self.nodes)[..., None]
            component = entry * d**4 + _reordered(order, d)[keldysh]
            terms.append((values, self.blocks[alike].lookup.at((*where, component))))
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

        It writes this large table in one pass.
        """
        terms = [self._terms(gamma, channel, x, points, slice(None)) for x in mixtures]
        shape = (max(map(len, terms)), *points.shape[1:], 2, len(mixtures), -1)
        index, sign = np.zeros((2, *shape[:-1], self.formalism.dimension**4), np.int32)
        parts: list[Array] = []
        for k, own in enumerate(terms):
            for n, (values, lookup) in enumerate(own):
                for part, x in enumerate((values.real, values.imag)):
                    index[n, ..., part, k, :] = lookup.index + sum(p.shape[1] for p in parts)
                    sign[n, ..., part, k, :] = lookup[1 + part]
                    parts.append(x.reshape(len(x), -1))
        flat = jnp.concatenate(parts, 1)
        table = sum(
            _columns(flat, i) * s.ravel().astype(np.int8) for i, s in zip(index, sign, strict=True)
        )
        return jnp.reshape(table, (len(flat), *points.shape[1:], -1))

    def table(self, sides: tuple[int, ...] = (0, 1)) -> Points:
        """All points as [side, i, j], with ν = +∞ as a last node of its own, for interpolation."""
        axis = np.arange(self.nodes + 1) % self.nodes
        return np.stack(np.meshgrid(sides, axis, axis, indexing="ij"))


def _alike(a: Block, b: Block) -> bool:
    return (a.channel, a.lines) == (b.channel, b.lines)


@cache
def _block_packings(packing: Packing) -> tuple[BlockPacking, ...]:
    return tuple(BlockPacking(packing, block) for block in packing.spin.blocks)
