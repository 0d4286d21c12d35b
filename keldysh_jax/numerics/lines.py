"""Algebra of matrices in the orbitals, which are stored entry by entry along a first axis.

A *line* is one entry (spin, a, b) of a propagator or a self-energy, so n orbitals have n² lines
for each spin. The other axes are frequencies, over which all of this is elementwise. With one
orbital the lines are the spins, and each function reduces to ordinary arithmetic.
"""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

Lines = Inexact[Any, "line ..."]
"""A JAX array; or a NumPy array, for the functions that only rearrange and add."""


def as_matrices(x: Lines, n: int) -> Inexact[Any, "spins n n ..."]:
    return x.reshape(len(x) // n**2, n, n, *x.shape[1:])


def as_lines(x: Inexact[Any, "spins n n ..."]) -> Lines:
    return x.reshape(np.prod(x.shape[:3]), *x.shape[3:])


def one_like(x: Lines, n: int) -> np.ndarray:
    """The unit matrix, in a shape that broadcasts with x."""
    return np.tile(np.eye(n).ravel(), len(x) // n**2).reshape(-1, *[1] * (x.ndim - 1))


def diagonal(x: Lines, n: int) -> Inexact[Any, "spins*n ..."]:
    return x if n == 1 else x[np.flatnonzero(one_like(x, n))]


def trace(x: Lines, n: int) -> Inexact[Any, "spins ..."]:
    return x if n == 1 else diagonal(x, n).reshape(-1, n, *x.shape[1:]).sum(1)


def transposed(x: Lines, n: int) -> Lines:
    return x if n == 1 else as_lines(as_matrices(x, n).swapaxes(1, 2))


def dagger(x: Lines, n: int) -> Lines:
    return transposed(x, n).conj()


def real_part(x: Lines, n: int) -> Lines:
    """(x + x†)/2."""
    return x.real if n == 1 else (x + dagger(x, n)) / 2


def imaginary_part(x: Lines, n: int) -> Lines:
    """(x − x†)/2i."""
    return x.imag if n == 1 else (x - dagger(x, n)) / 2j


def product(n: int, *factors: Lines) -> Lines:
    """The matrix product. A factor with one spin serves both."""

    def times(x: Lines, y: Lines) -> Lines:
        if n == 1:
            return x * y
        x, y = as_matrices(x, n), as_matrices(y, n)
        return as_lines(reduce(jnp.add, (x[:, :, k, None] * y[:, None, k] for k in range(n))))

    return reduce(times, factors)


def inverse(x: Lines, n: int) -> Lines:
    """x⁻¹ by Gauss–Jordan elimination with pivoting, which unlike LAPACK takes all ν at once."""
    if n == 1:
        return 1 / x
    matrices = as_matrices(x, n)
    one = jnp.broadcast_to(as_matrices(one_like(x, n), n), matrices.shape)
    row = np.arange(n).reshape(n, *[1] * x.ndim)

    def eliminate(k: Array, both: Array) -> Array:
        """Clear column k of [x | 1]."""
        column = jax.lax.stop_gradient(both[:, :, k, None])
        size = jnp.where(row >= k, column.real**2 + column.imag**2, -1)
        is_pivot = row == size.argmax(1, keepdims=True)
        pivot = jnp.where(is_pivot, both, 0).sum(1, keepdims=True)
        both, pivot = jnp.where(is_pivot, both[:, k, None], both), pivot / pivot[:, :, k, None]
        return jnp.where(row == k, pivot, both - both[:, :, k, None] * pivot)

    both = jax.lax.fori_loop(0, n, eliminate, jnp.concatenate([matrices, one], 2))
    return as_lines(both[:, :, n:])


def largest_eigenvalue(x: Lines, n: int) -> Inexact[Array, ""]:
    """The largest among all of these Hermitian matrices. It carries no derivative."""
    x = jax.lax.stop_gradient(x)
    if n == 1:
        return x.max()
    stack = jnp.moveaxis(as_matrices(x, n), (1, 2), (-2, -1)).reshape(-1, n, n)
    return jax.lax.map(jnp.linalg.eigvalsh, stack).max()  # one by one: see `linalg.py`
