"""Points of a channel's grid, and tables that fetch a vertex's values at them.

A *point* is (side, i, j): the sign of ω, and the nodes of ν and ν′. Side 0 is ω ≥ 0 and side 1 is
ω ≤ 0. Node 0 is both ν = −∞ and ν = +∞; the finite nodes follow from left to right.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Complex, Int, Shaped

from keldysh_jax.numerics.interpolation import taken

Points = Int[np.ndarray, "3 *n"]

INFINITY = 0
"""The node of ν = ±∞."""


def signed(points: Points, nodes: int) -> Int[np.ndarray, "3 *n"]:
    """Integers that are ordered like (ω, ν, ν′) and change sign with them."""
    side, i, j = points
    middle = nodes // 2  # the node of ν = 0
    return np.stack([1 - 2 * side, i - middle, j - middle])


def transformed(points: Points, matrix: np.ndarray, nodes: int) -> Points:
    """The image of points under a signed permutation of (ω, ν, ν′)."""
    omega, nu, nu_prime = np.tensordot(matrix.astype(int), signed(points, nodes), 1)
    middle = nodes // 2
    # The remainder takes ν = +∞ back to node 0.
    return np.stack([(1 - omega) // 2, (nu + middle) % nodes, (nu_prime + middle) % nodes])


def columns(flat: Shaped[Array, "slab size"], index: np.ndarray) -> Shaped[Array, "slab n"]:
    """flat[:, index.ravel()]."""
    return taken(flat, index.ravel().astype(np.int32), axis=1)


class Lookup(NamedTuple):
    """Where values are in a flat slab, and the factors of their real and imaginary parts."""

    index: Int[np.ndarray, "*n"]  # type: ignore[assignment]
    real: Int[np.ndarray, "*n"]
    imag: Int[np.ndarray, "*n"]

    def __call__(self, block: Complex[Array, "slab ..."]) -> Complex[Array, "slab *n"]:
        values = columns(block.reshape(len(block), -1), self.index)
        real, imag = (x.ravel().astype(np.int8) for x in (self.real, self.imag))
        with_signs = jax.lax.complex(values.real * real, values.imag * imag)
        return with_signs.reshape(-1, *self.index.shape)

    def at(self, key: tuple) -> "Lookup":
        """A part of the table."""
        return Lookup(*(table[key] for table in self))
