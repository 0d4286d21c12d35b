"""Piecewise Lagrange interpolation, as index and weight tables."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float, Int

Weights = tuple[Int[Array, "*n"], Float[Array, "order *n"]]
"""The first node of a stencil, and the weights of it and of the nodes that follow."""


def _lagrange(x: Array, nodes: list) -> Float[Array, "order *n"]:
    def basis(j: int) -> Array:
        others = nodes[:j] + nodes[j + 1 :]
        return jnp.divide(math.prod(x - a for a in others), math.prod(nodes[j] - a for a in others))

    return jnp.stack([basis(j) for j in range(len(nodes))])


def equidistant(t: Float[Array, "*n"], size: int, order: int) -> Weights:
    """Stencils at the positions t, for nodes at 0, 1, ..., size − 1."""
    first = jnp.clip(jnp.floor(t).astype(jnp.int32) - (order // 2 - 1), 0, size - order)
    return first, _lagrange(t - first, list(range(order)))


def irregular(
    x: Float[Array, "*n"],
    nodes: Float[Array, "rows size"],
    row: ArrayLike,
    order: int,
    lowest: ArrayLike = 0,
) -> Weights:
    """Stencils at x ∈ [−1, 1] for nodes[row], which use no node below `lowest`."""
    rows, size = nodes.shape
    row = jnp.asarray(row, jnp.int32)
    # Rows set 4 apart form one sorted list, so one search serves them all.
    ladder = (nodes + 4 * jnp.arange(rows)[:, None]).ravel()
    cell = jnp.searchsorted(ladder, x + 4 * row, side="right") - 1 - row * size
    first = jnp.clip(cell - (order // 2 - 1), lowest, size - order).astype(jnp.int32)
    return first, _lagrange(x, [nodes.ravel()[row * size + first + j] for j in range(order)])


def dense(weights: Weights, size: int) -> Float[Array, "*n size"]:
    """The value of every node's basis function."""
    first, values = weights
    offset = jnp.arange(size) - first[..., None]
    return sum(
        (jnp.where(offset == j, w[..., None], 0) for j, w in enumerate(values)), jnp.zeros(())
    )


def _rows(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds")


def _line(table: Array, first: Array, weights: Array) -> Array:
    terms = [w[..., None] * _rows(table, first + j) for j, w in enumerate(weights)]
    return sum(terms[1:], terms[0])


def _as_real(table: Complex[Array, "... c"]) -> Float[Array, "rows 2*c"]:
    table = table.reshape(-1, table.shape[-1])
    return jnp.concatenate([table.real, table.imag], -1)


def _as_complex(values: Float[Array, "*n c2"]) -> Complex[Array, "*n c"]:
    return jax.lax.complex(*jnp.split(values, 2, -1))


def interpolate(table: Complex[Array, "size c"], weights: Weights) -> Complex[Array, "*n c"]:
    """Interpolate along the first axis of a table."""
    return _as_complex(_line(_as_real(table), *weights))


class Stencil(eqx.Module):
    """Interpolation in a table [ω, ν, c] or [ω, ν, ν′, c], as a sum over lines of nodes.

    A line runs along the table's last frequency axis. It starts at the flat row `start`,
    enters with the weight `outer`, and is interpolated with the weights `inner`, which
    consecutive groups of lines share.
    """

    start: Int[Array, "lines *n"]
    outer: Float[Array, "lines *n"]
    inner: Float[Array, "groups order *n"]

    def __call__(self, table: Complex[Array, "... c"]) -> Complex[Array, "*n c"]:
        # A scan over lines of real rows is the form that XLA vectorises: 30 times faster
        # than one gather followed by a sum.
        rows = _as_real(table)
        lines, groups = len(self.start), len(self.inner)

        def add(total: Array, line: tuple[Array, Array, Array]) -> tuple[Array, None]:
            start, outer, group = line
            return total + outer[..., None] * _line(rows, start, self.inner[group]), None

        zero = jnp.zeros((*self.start.shape[1:], rows.shape[-1]))
        group = jnp.arange(lines) // (lines // groups)
        return _as_complex(jax.lax.scan(add, zero, (self.start, self.outer, group))[0])
