"""A vertex as one matrix for each block and ω, on which a bubble is a matrix product.

Rows and columns are (node, spins and orbitals, Keldysh index, Keldysh index) of a pair of legs.
"""

import operator
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex

from keldysh_jax._util.devices import Devices
from keldysh_jax.numerics.linalg import solve


class Bubble(eqx.Module):
    """Π: block diagonal, with one small matrix for each node, or for each node and row."""

    blocks: tuple[Complex[Array, "slab _side _node _k _k"], ...]

    def __matmul__(self, other: "Matrices") -> "Matrices":
        """Π @ X = (Xᵀ @ Πᵀ)ᵀ."""
        return other.map(lambda x, bubble: _times_bubble(x.mT, bubble.mT).mT, self)


class Matrices(eqx.Module):
    """Matrices with +, − and @, so that equations read as they do on paper."""

    blocks: tuple[Complex[Array, "slab _side _rows _columns"], ...]
    layout: tuple[tuple[int, int], ...] = eqx.field(static=True)
    """For each block: the number of nodes, which folding halves, and of rows for each node."""

    def map(self, function: Callable[..., Array], *others: "Matrices | Bubble") -> "Matrices":
        """Apply a function block by block."""
        return Matrices(tuple(map(function, self.blocks, *(x.blocks for x in others))), self.layout)

    def __add__(self, other: "Matrices") -> "Matrices":
        return self.map(operator.add, other)

    def __sub__(self, other: "Matrices") -> "Matrices":
        return self.map(operator.sub, other)

    def __rmul__(self, factor: ArrayLike) -> "Matrices":
        return self.map(lambda x: factor * x)

    def __matmul__(self, other: "Matrices | Bubble") -> "Matrices":
        return self.map(_times_bubble if isinstance(other, Bubble) else _times, other)

    def resolvent(self, other: "Matrices", devices: Devices) -> "Matrices":
        """(1 − self)⁻¹ other."""
        return self.map(lambda a, b: solve(devices, jnp.eye(a.shape[-1]) - a, b), other)

    def _by_layout(self, function: Callable[[Array, int, int], Array]) -> "Matrices":
        pairs = zip(self.blocks, self.layout, strict=True)
        return Matrices(tuple(function(x, *sizes) for x, sizes in pairs), self.layout)

    def first_rows(self) -> "Matrices":
        """The rows with ν = ∞."""
        return self._by_layout(lambda x, _, pair: x[..., :pair, :])

    def first_columns(self) -> "Matrices":
        """The columns with ν′ = ∞."""
        return self._by_layout(lambda x, _, pair: x[..., :pair])

    def at_every_nu(self) -> "Matrices":
        """The rows of one node, repeated at all."""
        return self._by_layout(lambda x, nodes, _: jnp.tile(x, (nodes, 1)))

    def at_every_nu_prime(self) -> "Matrices":
        """The same for columns."""
        return self._by_layout(lambda x, nodes, _: jnp.tile(x, (1, nodes)))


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


def _times(a: Array, b: Array) -> Array:
    """a @ b. Large ones take three real products, which XLA does twice as fast."""
    if min(*a.shape[-2:], b.shape[-1]) <= 16:
        return a @ b
    real, imag = a.real @ b.real, a.imag @ b.imag
    return jax.lax.complex(real - imag, (a.real + a.imag) @ (b.real + b.imag) - real - imag)
