"""Arithmetic and norms for objects that carry their mesh."""

import operator
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from keldysh_jax._util.devices import on_device
from keldysh_jax._util.tracing import is_traced, replaced
from keldysh_jax.errors import InputError
from keldysh_jax.numerics.maps import FAR


def largest(tree: PyTree) -> Float[Array, ""]:
    """The largest absolute value in a tree; NaN if there is one."""
    squares = [x.real**2 + x.imag**2 for x in map(jnp.asarray, jax.tree.leaves(tree))]
    # Not every back end's max hands a NaN on.
    return jnp.sqrt(jnp.max(jnp.stack([x.max() + 0 * x.sum() for x in squares])))


def frequencies(nu: ArrayLike, far: float = FAR) -> Float[Array, "*n"]:
    """A user's frequencies as an array in which ±inf is a large finite number."""
    if not isinstance(nu, jax.Array):
        nu = np.asarray(nu)
    if not (jnp.issubdtype(nu.dtype, jnp.floating) or jnp.issubdtype(nu.dtype, jnp.integer)):
        raise InputError("frequencies are real numbers; a Matsubara solution takes ν for iν")
    return on_device(nu.astype(float).clip(-far, far))


class Linear(eqx.Module):
    """The fields named in `_linear` form a vector; the others must agree between operands."""

    _linear: ClassVar[tuple[str, ...]]

    def _map(self, function: Callable[..., Any], *others: Self) -> Self:
        for other in others:
            grids = [replaced(x, **dict.fromkeys(self._linear)) for x in (self, other)]
            if not is_traced(grids) and not eqx.tree_equal(*grids):
                raise InputError(f"these {type(self).__name__} objects are on different grids")
        parts = [[getattr(x, name) for name in self._linear] for x in (self, *others)]
        return replaced(
            self, **dict(zip(self._linear, jax.tree.map(function, *parts), strict=True))
        )

    def __add__(self, other: Self) -> Self:
        return self._map(operator.add, other)

    def __sub__(self, other: Self) -> Self:
        return self._map(operator.sub, other)

    def __mul__(self, factor: ArrayLike) -> Self:
        if jnp.iscomplexobj(factor):
            raise InputError(
                "a complex factor would break the conjugation symmetry; use a real one"
            )
        return self._map(lambda x: factor * x)

    __rmul__ = __mul__

    def __truediv__(self, divisor: ArrayLike) -> Self:
        return self * (1 / jnp.asarray(divisor))

    def __neg__(self) -> Self:
        return self * -1.0

    def norm(self) -> Float[Array, ""]:
        """The largest absolute value that is stored."""
        return largest([getattr(self, name) for name in self._linear])
