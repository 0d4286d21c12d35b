"""Interpolation in the vertex's tables: the step that most of a solver's time goes to."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Complex, Float, Int

from keldysh_jax._util.devices import platform
from keldysh_jax.numerics.interpolation import as_complex, as_real, line, taken


class Stencil(eqx.Module):
    """Interpolation in a table [ω, ν, c] or [ω, ν, ν′, c], as a sum over patches of nodes.

    A patch lies in one slab and begins at the flat row `start`. Its lines run along the table's
    last frequency axis. They are interpolated with the weights `along`, which all patches may
    share, and added with the weights `across`.
    """

    start: Int[Array, "patches *n"]
    across: Float[Array, "patches lines *n"]
    along: Float[Array, "#patches order *n"]

    def __call__(self, table: Complex[Array, "... nodes c"]) -> Complex[Array, "*n c"]:
        return as_complex(self.real(as_real(table)))

    def real(self, table: Float[Array, "... nodes c"]) -> Float[Array, "*n c"]:
        """The same for a real table, in that table's precision."""
        table = table.reshape(-1, *table.shape[-2:])
        weights = (x.astype(table.dtype) for x in (self.across, self.along))
        return _patches.bind(*_varying_alike(table, self.start, *weights))


class SortedStencil(eqx.Module):
    """A stencil that visits its points in the order of the table.

    Successive patches then overlap, and are read from the processor's cache, twice as fast. The
    points are sorted within equal parts, so that each part can stay on its device.
    """

    stencil: Stencil  # of the points [part, n]
    place: Int[Array, "part n"]  # of each point, within its sorted part
    shape: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, stencil: Stencil, parts: int) -> "SortedStencil":
        shape = stencil.start.shape[1:]
        order = jnp.argsort(stencil.start[len(stencil.start) // 2].reshape(parts, -1))

        def in_order(x: Array) -> Array:
            lines = jax.vmap(partial(taken, axis=1), (1, 0), 1)(x.reshape(-1, *order.shape), order)
            return lines.reshape(*x.shape[: -len(shape)], *order.shape)

        return cls(jax.tree.map(in_order, stencil), jnp.argsort(order).astype(jnp.int32), shape)

    def real(self, table: Float[Array, "... nodes c"]) -> Float[Array, "*n c"]:
        return jax.vmap(taken)(self.stencil.real(table), self.place).reshape(*self.shape, -1)


def _varying_alike(*arrays: Array) -> list[Array]:
    """Under `shard_map`, a primitive's operands must all vary over the same axes of the mesh."""
    axes = [jax.typeof(x).manual_axis_type.varying for x in arrays]
    every = frozenset().union(*axes)
    return [
        jax.lax.pcast(x, tuple(every - own), to="varying") if every - own else x
        for x, own in zip(arrays, axes, strict=True)
    ]


def _gather(table: Array, start: Array, across: Array, along: Array) -> Array:
    # A scan over patches of real rows is the form that XLA vectorises: 30 times faster than
    # one gather followed by a sum.
    rows, nodes = table.reshape(-1, table.shape[-1]), table.shape[1]

    def add(total: Array, k: Array) -> tuple[Array, None]:
        for i, weight in enumerate(across[k]):
            total += weight[..., None] * line(rows, start[k] + i * nodes, along[k % len(along)])
        return total, None

    zero = jnp.zeros_like(rows, shape=(*start.shape[1:], rows.shape[-1]))
    return jax.lax.scan(add, zero, jnp.arange(len(start)))[0]


def _spread(zero: Array, values: Array, start: Array, across: Array, along: Array) -> Array:
    """The transpose of `_gather`, one patch at a time."""
    patches, nodes = len(start), zero.shape[1]
    values, start = values.reshape(-1, values.shape[-1]), start.reshape(patches, -1)
    across, along = (x.reshape(*x.shape[:2], -1) for x in (across, along))

    def add(step: Array, table: Array) -> Array:
        n, k = jnp.divmod(step, patches)
        corner = (*jnp.divmod(start[k, n], nodes), jnp.int32(0))
        patch = across[k, :, n, None, None] * along[k % len(along), :, n, None] * values[n]
        patch += jax.lax.dynamic_slice(table, corner, patch.shape)
        return jax.lax.dynamic_update_slice(table, patch, corner)

    return jax.lax.fori_loop(0, start.size, add, zero)


def _result_type(table: Any, start: Any, *weights: Any) -> Any:
    whole = table.sharding.update(spec=jax.sharding.PartitionSpec())
    return table.update(shape=(*start.shape[1:], table.shape[-1]), sharding=whole)


def _batched(arguments: tuple[Array, ...], axes: tuple[int | None, ...]) -> tuple[Array, int]:
    """A batch of stencils is one stencil, whose points have a further axis."""
    size = next(x.shape[axis] for x, axis in zip(arguments, axes, strict=True) if axis is not None)

    def with_batch(k: int, place: int) -> Array:
        if (axis := axes[k]) is not None:
            return jnp.moveaxis(arguments[k], axis, place)
        return jnp.repeat(jnp.expand_dims(arguments[k], place), size, place)

    table, start = arguments[0], with_batch(1, 1)
    if axes[0] is not None:  # the tables follow one another
        table = with_batch(0, 0)
        rows = table.shape[1] * table.shape[2]
        start += rows * jnp.arange(size, dtype=start.dtype).reshape(-1, *[1] * (start.ndim - 2))
        table = table.reshape(-1, *table.shape[2:])
    return _patches.bind(*_varying_alike(table, start, with_batch(2, 2), with_batch(3, 2))), 0


# JAX would transpose `_gather` into a scatter, which on the CPU is 15 times slower than `_spread`
# and would be most of a gradient's cost. A primitive is the only way to replace a transpose while
# keeping vmap and higher derivatives. Its other derivatives are those of `_gather`.
_patches = Primitive("patches")
_patches.def_impl(jax.jit(_gather))
_patches.def_abstract_eval(_result_type)
mlir.register_lowering(_patches, mlir.lower_fun(_gather, multiple_results=False))
batching.primitive_batchers[_patches] = _batched
ad.defjvp(
    _patches,
    lambda d, _, start, across, along: _patches.bind(d, start, across, along),
    None,
    lambda d, table, start, _, along: _gather(table, start, d, along),
    lambda d, table, start, across, _: _gather(table, start, across, d),
)


def _transpose(cotangent: Any, table: Any, *weights: Array) -> list[Array | None]:
    values = ad.instantiate_zeros(cotangent)
    zero = jnp.zeros_like(values, shape=table.aval.shape)
    if platform() == "cpu":
        return [_spread(zero, values, *weights), None, None, None]
    return [*jax.vjp(lambda x: _gather(x, *weights), zero)[1](values), None, None, None]


ad.primitive_transposes[_patches] = _transpose
