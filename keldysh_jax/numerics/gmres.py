"""One cycle of GMRES, whose cost follows the steps that it takes.

The GMRES of JAX and of lineax orthogonalise against all of their storage in every step. Where a
product is cheap and a solve takes ten steps of a possible sixty, that is most of the work.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

Vector = Complex[Array, " n"]
Rows = Complex[Array, "k n"]


def norm(x: Vector) -> Float[Array, ""]:
    return jnp.sqrt(jnp.sum(x.real**2 + x.imag**2))


def divided(x: Array, by: Array) -> Array:
    """x/by, and 0 where `by` is 0."""
    return x * jnp.where(by == 0, 0, 1 / jnp.where(by == 0, 1, by))


def overlaps(rows: Rows, count: ArrayLike, x: Vector) -> Complex[Array, " k"]:
    """⟨row|x⟩ for the first `count` rows, and 0 for the others."""
    start = jnp.zeros(len(rows), x.dtype)
    return jax.lax.fori_loop(0, count, lambda i, h: h.at[i].set(jnp.vdot(rows[i], x)), start)


def combined(rows: Rows, count: ArrayLike, weights: Complex[Array, " k"]) -> Vector:
    """Σ weight · row over the first `count` rows."""
    start = jnp.zeros(rows.shape[1], rows.dtype)
    return jax.lax.fori_loop(0, count, lambda i, x: x + weights[i] * rows[i], start)


def _orthogonalised(rows: Rows, count: ArrayLike, x: Vector) -> tuple[Vector, Complex[Array, " k"]]:
    """What modified Gram–Schmidt leaves of x, and how much of each of the first rows it took."""

    def remove(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, taken = carry
        overlap = jnp.vdot(rows[i], x)
        return x - overlap * rows[i], taken.at[i].set(overlap)

    return jax.lax.fori_loop(0, count, remove, (x, jnp.zeros(len(rows), x.dtype)))


def gmres(
    product: Callable[[Vector], Vector], b: Vector, tolerance: ArrayLike, storage: Rows
) -> tuple[Vector, Rows]:
    """The x of the Krylov space with the least |b − product(x)|, once that is tolerance · |b|.

    Givens rotations keep the Hessenberg matrix as Q†R, so the relative residual is an entry of Q.

    Args:
        storage: for the basis, with one row more than the most steps. What it holds does not
            matter. It is returned for the next solve, since clearing it costs several steps.
    """
    size, most_steps = norm(b), len(storage) - 1

    def is_unfinished(carry: tuple[Array, Array, Array, Array]) -> Array:
        j, _, Q, _ = carry
        return (j < most_steps) & (jnp.abs(Q[j, 0]) * size > tolerance * size)

    def step(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        j, basis, Q, R = carry
        w, column = _orthogonalised(basis, j + 1, product(basis[j]))
        column, below = Q @ column, norm(w)
        length = jnp.hypot(jnp.abs(column[j]), below)
        rotation = jnp.array([[column[j].conj(), below], [-below, column[j]]]) / length
        rotated = rotation @ jax.lax.dynamic_slice_in_dim(Q, j, 2)
        Q = jax.lax.dynamic_update_slice_in_dim(Q, rotated, j, 0)
        R = R.at[:, j].set(column.at[j].set(length))
        return j + 1, basis.at[j + 1].set(divided(w, below)), Q, R

    one = jnp.eye(most_steps + 1, dtype=b.dtype)
    basis = storage.at[0].set(divided(b, size))
    steps, basis, Q, R = jax.lax.while_loop(is_unfinished, step, (jnp.array(0), basis, one, one))
    reached = jnp.where(jnp.arange(most_steps + 1) < steps, size * Q[:, 0], 0)
    return combined(basis, steps, jax.scipy.linalg.solve_triangular(R, reached)), basis
