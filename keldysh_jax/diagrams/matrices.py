"""A vertex as one matrix for each block and ω, on which a bubble is a matrix product.

Rows and columns are (node, spins and orbitals, Keldysh index, Keldysh index) of a pair of legs.
"""

import operator
from collections.abc import Callable
from functools import cache
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from keldysh_jax.diagrams.channels import MATRIX_LEGS
from keldysh_jax.diagrams.flavours import bare_amplitudes
from keldysh_jax.diagrams.lookup import Lookup
from keldysh_jax.diagrams.packing import Blocks, Packing
from keldysh_jax.grids.devices import Devices
from keldysh_jax.grids.linalg import solve
from keldysh_jax.models.model import Tensor


class Bubble(eqx.Module):
    """Π: block diagonal, with one small matrix for each node, or for each node and row."""

    blocks: tuple[Complex[Array, "slab side node k k"], ...]

    def __matmul__(self, other: "Matrices") -> "Matrices":
        """Π @ X = (Xᵀ @ Πᵀ)ᵀ."""
        return other.map(lambda x, bubble: _times_bubble(x.mT, bubble.mT).mT, self)


class Matrices(eqx.Module):
    """Matrices with +, − and @, so that equations read as they do on paper."""

    blocks: tuple[Complex[Array, "slab side rows columns"], ...]

    def map(self, function: Callable[..., Array], *others: "Matrices | Bubble") -> "Matrices":
        """Apply a function block by block."""
        return Matrices(tuple(map(function, self.blocks, *(x.blocks for x in others))))

    def __add__(self, other: "Matrices") -> "Matrices":
        return self.map(operator.add, other)

    def __sub__(self, other: "Matrices") -> "Matrices":
        return self.map(operator.sub, other)

    def __rmul__(self, factor: ArrayLike) -> "Matrices":
        return self.map(lambda x: factor * x)

    def __matmul__(self, other: "Matrices | Bubble") -> "Matrices":
        return self.map(_times_bubble if isinstance(other, Bubble) else jnp.matmul, other)

    def resolvent(self, other: "Matrices", devices: Devices) -> "Matrices":
        """(1 − self)⁻¹ other."""
        return self.map(lambda a, b: solve(devices, jnp.eye(a.shape[-1]) - a, b), other)

    def first_rows(self, nodes: int) -> "Matrices":
        """The rows with ν = ∞."""
        return self.map(lambda x: x[..., : x.shape[-2] // nodes, :])

    def first_columns(self, nodes: int) -> "Matrices":
        """The columns with ν′ = ∞."""
        return self.map(lambda x: x[..., : x.shape[-1] // nodes])

    def tiled(self, rows: int, columns: int) -> "Matrices":
        """Repeat the matrices, to give a row or a column the same value at every node."""
        return self.map(lambda x: jnp.tile(x, (rows, columns)))


def _times_bubble(x: Array, bubble: Array) -> Array:
    """x @ Π, node by node."""
    pairs = bubble.shape[-1]
    parts = x.reshape(*x.shape[:-1], -1, pairs)
    if pairs > 4:
        product = (parts.swapaxes(2, 3) @ bubble).swapaxes(2, 3)
        return product.reshape(*product.shape[:3], -1)
    # Written out, because XLA is ten times slower on a batch of 4 × 4 products.
    terms = [parts[..., k, None] * bubble[:, :, None, :, k] for k in range(pairs)]
    product = sum(terms[1:], terms[0])
    return product.reshape(*product.shape[:3], -1)


def _as_matrix(table: np.ndarray, packing: Packing, block: int) -> np.ndarray:
    """Rearrange [side, i, j, component] into [side, row, column]."""
    spins, d = len(packing.flavours.blocks[block].lines), packing.formalism.dimension
    a, b, c, e = (5 + leg for leg in MATRIX_LEGS[packing.flavours.blocks[block].channel])
    table = table.reshape(*table.shape[:3], spins, spins, d, d, d, d)
    size = table.shape[1] * spins * d * d
    return table.transpose(0, 1, 3, a, b, 2, 4, c, e).reshape(len(table), size, size)


@cache
def _maps(packing: Packing, block: int) -> tuple[Lookup, Lookup]:
    """The lookups from the packed form to matrices, and back."""
    stored = packing.blocks[block]
    unpack = Lookup(*(_as_matrix(x[: stored.sides], packing, block) for x in stored.lookup))
    shape = (stored.sides, *stored.lookup.index.shape[1:])
    position = _as_matrix(np.arange(np.prod(shape)).reshape(shape), packing, block)
    index = np.argsort(position.ravel()).reshape(shape)[tuple(stored.points)]
    return unpack, Lookup(index, np.ones_like(index), np.ones_like(index))


def unpack(packing: Packing, gamma: Blocks) -> Matrices:
    """The whole matrices, from the stored points and the symmetries."""
    return Matrices(tuple(_maps(packing, k)[0](x) for k, x in enumerate(gamma)))


def pack(packing: Packing, matrices: Matrices) -> Blocks:
    """The stored points of matrices that have the packing's symmetries."""
    return tuple(_maps(packing, k)[1](x) for k, x in enumerate(matrices.blocks))


@cache
def _edge_map(packing: Packing, block: int) -> Lookup:
    """The lookup of a block's edges in its first rows, followed by its first columns."""
    stored = packing.blocks[block]
    size = _maps(packing, block)[0].index.shape[-1]
    pair = size // packing.nodes
    index = _maps(packing, block)[1].index[: stored.edges]
    side, row, column = np.unravel_index(index, (stored.sides, size, size))
    in_first_rows = row < pair
    line, place = np.where(in_first_rows, row, pair + column), np.where(in_first_rows, column, row)
    index = np.ravel_multi_index((side, line, place), (stored.sides, 2 * pair, size))
    return Lookup(index, np.ones_like(index), np.ones_like(index))


def pack_edges(packing: Packing, rows: Matrices, columns: Matrices) -> Blocks:
    """The stored points with a node at ∞, which come first in a block, without the others."""
    lines = rows.map(lambda a, b: jnp.concatenate([a, b.mT], -2), columns)
    return tuple(_edge_map(packing, k)(x) for k, x in enumerate(lines.blocks))


def bare_components(packing: Packing, U: Tensor) -> list[Any]:
    """Γ₀ of each block, as the components of one point. They are NumPy's unless U is traced."""
    keldysh = packing.formalism.bare_vertex.ravel()
    amplitudes = (bare_amplitudes(block.entries, U) for block in packing.flavours.blocks)
    return [(x[:, None] * keldysh).ravel() for x in amplitudes]


def bare_matrices(packing: Packing, U: Tensor = 1.0) -> list[Any]:
    """Γ₀ of each block, as the matrix of one pair of nodes."""
    return [
        x[_as_matrix(np.arange(len(x)).reshape(1, 1, 1, -1), packing, k)[0]]
        for k, x in enumerate(bare_components(packing, U))
    ]


def bare_corner(packing: Packing, U: Tensor) -> Matrices:
    """The same as `Matrices` that serve every slab and side."""
    return Matrices(tuple(jnp.asarray(x, complex)[None, None] for x in bare_matrices(packing, U)))
