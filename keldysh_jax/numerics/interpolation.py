"""Piecewise Lagrange interpolation, as index and weight tables."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int, Shaped

Weights = tuple[Int[Array, "*n"], Float[Array, "order *n"]]
"""The first node of a stencil, and the weights of it and of the nodes that follow."""


def _lagrange(x: Array, nodes: list) -> Float[Array, "order *n"]:
    def basis(j: int) -> Array:
        others = nodes[:j] + nodes[j + 1 :]
        return jnp.divide(math.prod(x - a for a in others), math.prod(nodes[j] - a for a in others))

    return jnp.stack([basis(j) for j in range(len(nodes))])


def equidistant(t: Float[Array, "*n"], size: int, order: int) -> Weights:
    """Stencils at the positions t, for nodes at 0, 1, ..., size − 1."""
    # XLA may compute t twice, and round the two differently. If a cell began exactly on its node,
    # the first node and the weights could then belong to different cells.
    cell = jnp.floor(t + 1e-9).astype(jnp.int32)
    first = jnp.clip(cell - (order // 2 - 1), 0, size - order)
    return first, _lagrange(t - first, list(range(order)))


def irregular(
    x: Float[Array, "..."],
    nodes: Float[Array, "rows size"],
    row: ArrayLike,
    order: int,
    lowest: ArrayLike = 0,
) -> Weights:
    """Stencils at x ∈ [−1, 1] for nodes[row], which use no node below `lowest`."""
    rows, size = nodes.shape
    row = jnp.asarray(row, jnp.int32)
    # Rows set 4 apart form one sorted list, so one search serves them all.
    in_one_list = (nodes + 4 * jnp.arange(rows)[:, None]).ravel()
    cell = jnp.searchsorted(in_one_list, x + 4 * row, side="right") - 1 - row * size
    first = jnp.clip(cell - (order // 2 - 1), lowest, size - order).astype(jnp.int32)
    return first, _lagrange(x, [nodes.ravel()[row * size + first + j] for j in range(order)])


def dense(weights: Weights, size: int) -> Float[Array, "*n size"]:
    """The value of every node's basis function."""
    first, values = weights
    offset = jnp.arange(size) - first[..., None]
    return sum(
        (jnp.where(offset == j, w[..., None], 0) for j, w in enumerate(values)), jnp.zeros(())
    )


def taken(
    table: Shaped[Array, "_rows _columns"], index: Int[Array | np.ndarray, "*n"], axis: int = 0
) -> Array:
    """Rows or columns of a table, without the checks of the index that would slow it down."""
    rank, sizes = index.ndim, list(table.shape)
    sizes[axis] = 1
    numbers = jax.lax.GatherDimensionNumbers((0 if axis else rank,), (axis,), (axis,))
    return jax.lax.gather(table, index[..., None], numbers, sizes, mode="promise_in_bounds")


def line(
    table: Float[Array, "size c"], first: Int[Array, "*n"], weights: Float[Array, "order *n"]
) -> Float[Array, "*n c"]:
    """The weighted sum of consecutive rows."""
    rows = [taken(table, first + j) for j in range(len(weights))]
    terms = [w[..., None] * row for w, row in zip(weights, rows, strict=True)]
    return sum(terms[1:], terms[0])


def as_real(values: Complex[Array, "*n c"]) -> Float[Array, "*n 2*c"]:
    """The real and imaginary parts in one array, since XLA vectorises only real arithmetic."""
    return jnp.concatenate([values.real, values.imag], -1)


def as_complex(values: Float[Array, "*n c2"]) -> Complex[Array, "*n c"]:
    return jax.lax.complex(*jnp.split(values, 2, -1))


def interpolate(table: Complex[Array, "size c"], weights: Weights) -> Complex[Array, "*n c"]:
    """Interpolate along the first axis of a table."""
    return as_complex(line(as_real(table), *weights))
