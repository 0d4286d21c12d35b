"""Between the packed vertex and its matrices.

Many blocks commute with a *mirror* S, which takes ν → −ν and swaps the two legs of a pair. For the
particle–particle block that is crossing, and its two eigenspaces are the singlet and the triplet.
At half filling the particle–hole blocks have one too. Such a matrix X is *folded* into

    X±[r, c] = X[r, c] ± X[r, Sc],    with r and c on the nodes ν = ∞ and ν ≤ 0,

and (XΠY)± = X±ΠY±, if Π has the weight ½ on the two nodes that S leaves in place. Products and
solves of the two halves take a third of the time.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Inexact, Int

from keldysh_jax.green.channels import MATRIX_LEGS, conversion
from keldysh_jax.green.formalisms import Symmetry
from keldysh_jax.green.spin import bare_amplitudes
from keldysh_jax.models.model import Tensor
from keldysh_jax.solvers.diagrammatic.packing.lookup import Lookup, columns
from keldysh_jax.solvers.diagrammatic.packing.matrices import Bubble, Matrices
from keldysh_jax.solvers.diagrammatic.packing.packing import Blocks, Packing

Index = Int[np.ndarray, "*#n"]


def bare_components(packing: Packing, U: Tensor) -> tuple[Inexact[Array, " _component"], ...]:
    """Γ₀ of each block, as the components of one point. It is in NumPy unless U is traced."""
    keldysh = packing.formalism.bare_vertex.ravel()
    amplitudes = (bare_amplitudes(block.entries, U) for block in packing.flavours.blocks)
    return tuple((x[:, None] * keldysh).ravel() for x in amplitudes)


class _BlockMatrix:
    """The matrix of one block: [side, row, column], or folded [(±, side), row, column]."""

    def __init__(self, packing: Packing, index: int, folded: bool) -> None:
        self._block, self._stored = packing.flavours.blocks[index], packing.blocks[index]
        self._dimension, self._all_nodes = packing.formalism.dimension, packing.nodes
        self.pair = len(self._block.lines) * self._dimension**2
        mirrors = filter(
            self._is_mirror, self._stored.group if folded and packing.nodes > 2 else ()
        )
        self._symmetry = next(mirrors, None)
        self.nodes = packing.nodes if self._symmetry is None else packing.nodes // 2 + 1
        self._size = self.nodes * self.pair

    def _is_mirror(self, g: Symmetry) -> bool:
        channel = self._block.channel
        matrix = conversion(channel, channel, g.order) * (-1 if g.negate else 1)
        return not g.conjugate and bool((matrix == np.diag([1, -1, -1])).all())

    def _as_matrix(self, table: np.ndarray) -> np.ndarray:
        """Rearrange [side, i, j, component] into [side, row, column]."""
        rows, d = len(self._block.lines), self._dimension
        a, b, c, e = (5 + leg for leg in MATRIX_LEGS[self._block.channel])
        table = table.reshape(*table.shape[:3], rows, rows, d, d, d, d)
        size = table.shape[1] * self.pair
        return table.transpose(0, 1, 3, a, b, 2, 4, c, e).reshape(len(table), size, size)

    @cached_property
    def _components(self) -> Int[np.ndarray, "pair pair"]:
        """The component of each row and column within one pair of nodes."""
        return self._as_matrix(np.arange(self._stored.components).reshape(1, 1, 1, -1))[0]

    def _places(self, component: Index) -> tuple[Index, Index]:
        """The inverse of `_components`."""
        return np.divmod(np.argsort(self._components.ravel())[component], self.pair)

    @cached_property
    def _mirror(self) -> Index:
        """S, as a permutation of all rows or columns."""
        assert self._symmetry is not None
        images = self._stored.mapped(self._symmetry, np.zeros(3, int)).component
        _, within = self._places(images[self._components[0]])
        return (
            (-np.arange(self._all_nodes) % self._all_nodes)[:, None] * self.pair + within
        ).ravel()

    @cached_property
    def _lookups(self) -> list[Lookup]:
        """The lookup of X[r, c], and for a folded block also that of X[r, Sc]."""
        whole = Lookup(*(self._as_matrix(x[: self._stored.sides]) for x in self._stored.lookup))
        if self._symmetry is None:
            return [whole]
        half = np.arange(self._size)
        return [whole.at((slice(None), half[:, None], c)) for c in (half, self._mirror[half])]

    @staticmethod
    def _combined(parts: list[Array]) -> Array:
        direct, *mirrored = parts
        return (
            jnp.concatenate([direct + mirrored[0], direct - mirrored[0]], 1) if mirrored else direct
        )

    def unpack(self, block: Complex[Array, "slab point component"]) -> Array:
        return self._combined([lookup(block) for lookup in self._lookups])

    def corner(self, components: Inexact[Array, " component"]) -> Complex[Array, "1 #side k k"]:
        """The matrix of one pair of nodes, of a vertex that does not depend on frequency."""
        places = [self._components]
        if self._symmetry is not None:
            places.append(self._components[:, self._mirror[: self.pair]])
        parts = [jnp.asarray(components[x], complex) for x in places]
        return self._combined([jnp.tile(x, (1, self._stored.sides, 1, 1)) for x in parts])

    def bubble(
        self, whole: Complex[Array, "slab side m k k"]
    ) -> Complex[Array, "slab side2 n k k"]:
        if self._symmetry is None:
            return whole
        weights = np.repeat([0.5, *[1] * (self.nodes - 2), 0.5], self.pair // whole.shape[-1])
        return jnp.tile(whole[:, :, : len(weights)] * weights[:, None, None], (1, 2, 1, 1, 1))

    def _stored_entries(self, count: int | None) -> tuple[Index, Index, Index, Index]:
        """The side, row and column of the first stored points' components, and X₋'s sign there."""
        side, i, j = self._stored.points[:, :count, None]
        row, column = self._places(np.arange(self._stored.components))
        row, column = i * self.pair + row, j * self.pair + column
        if self._symmetry is None:
            return side, row, column, np.zeros_like(row)
        row, column = (np.where(row < self._size, x, self._mirror[x]) for x in (row, column))
        is_direct = column < self._size
        return side, row, np.where(is_direct, column, self._mirror[column]), 2 * is_direct - 1

    def _fetched(self, matrix: Array, side: Index, row: Index, column: Index, sign: Index) -> Array:
        flat = matrix.reshape(len(matrix), -1)
        index = np.ravel_multi_index((side, row, column), matrix.shape[1:])
        values = columns(flat, index)
        if self._symmetry is not None:
            odd = columns(flat, index + flat.shape[1] // 2)
            values = (values + odd * sign.ravel().astype(np.int8)) / 2
        return values.reshape(len(matrix), *index.shape)

    def pack(self, matrix: Array) -> Complex[Array, "slab point component"]:
        return self._fetched(matrix, *self._stored_entries(None))

    def pack_edges(self, rows: Array, columns: Array) -> Complex[Array, "slab edge component"]:
        side, row, column, sign = self._stored_entries(self._stored.edges)
        in_first_rows = row < self.pair
        line = np.where(in_first_rows, row, self.pair + column)
        place = np.where(in_first_rows, column, row)
        return self._fetched(jnp.concatenate([rows, columns.mT], -2), side, line, place, sign)


_block_matrix = cache(_BlockMatrix)


@dataclass(frozen=True)
class Unpacking:
    """The static maps of all blocks."""

    packing: Packing
    folded: bool = False  # whether the blocks that have a mirror are folded

    @property
    def _blocks(self) -> list[_BlockMatrix]:
        count = len(self.packing.flavours.blocks)
        return [_block_matrix(self.packing, k, self.folded) for k in range(count)]

    def _matrices(self, arrays: list[Array]) -> Matrices:
        return Matrices(tuple(arrays), tuple((x.nodes, x.pair) for x in self._blocks))

    def unpack(self, gamma: Blocks) -> Matrices:
        """The matrices, from the stored points and the symmetries."""
        return self._matrices([x.unpack(y) for x, y in zip(self._blocks, gamma, strict=True)])

    def bare_corner(self, U: Tensor) -> Matrices:
        """Γ₀ on one pair of nodes. It serves every slab."""
        pairs = zip(self._blocks, bare_components(self.packing, U), strict=True)
        return self._matrices([x.corner(y) for x, y in pairs])

    def bubble(self, whole: list[Array]) -> Bubble:
        return Bubble(tuple(x.bubble(y) for x, y in zip(self._blocks, whole, strict=True)))

    def pack(self, matrices: Matrices) -> Blocks:
        """The stored points of matrices that have the packing's symmetries."""
        return tuple(x.pack(y) for x, y in zip(self._blocks, matrices.blocks, strict=True))

    def pack_edges(self, rows: Matrices, columns: Matrices) -> Blocks:
        """The stored points with a node at ∞, which come first in a block, without the others."""
        return tuple(map(_BlockMatrix.pack_edges, self._blocks, rows.blocks, columns.blocks))


def boson_projector(unpacking: Unpacking) -> Matrices:
    """The projector on the range of Γ₀, which has rank 2 of 4 in Keldysh space. w lives in it."""
    with jax.ensure_compile_time_eval():
        return unpacking.bare_corner(1.0).map(lambda x: jnp.asarray(x @ np.linalg.pinv(x, 1e-9)))
