"""Between the Keldysh basis and the contour basis, whose index is 0 forward and 1 backward."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

BASES = ("keldysh", "contour")

_ROTATION = np.array([[1, -1], [1, 1]]) / np.sqrt(2)


def _rotated(x: Array, legs: int, matrix: np.ndarray) -> Array:
    for _ in range(legs):
        x = jnp.tensordot(x, matrix, (x.ndim - legs, 0))
    return x


def to_contour(x: Complex[Array, "..."], legs: int) -> Complex[Array, "..."]:
    """Rotate the last `legs` indices. G becomes [[Gᵀ, G˂], [G˃, G^T̄]]; Σ and Γ absorb the signs."""
    return _rotated(x, legs, _ROTATION)


def from_contour(x: Complex[Array, "..."], legs: int) -> Complex[Array, "..."]:
    return _rotated(x, legs, _ROTATION.T)
