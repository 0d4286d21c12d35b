"""Model parameters, which may be plain numbers or JAX tracers."""

import copy
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from keldysh_jax.errors import InputError

Scalar = Float[Array, ""] | float
Numbers = ArrayLike | Sequence[Any]
"""A number, an array, or lists of any depth."""

T = TypeVar("T")


def is_tracer(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def library(x: Any) -> Any:
    """The module that computes with x: NumPy, which compiles nothing, unless x is traced."""
    return jnp if is_tracer(x) else np


def known(value: Any) -> Any:
    """The value as a Python number, or None if JAX is tracing it."""
    if is_tracer(value):
        return None
    return (
        value.item()
        if isinstance(value, jax.Array | np.ndarray | np.generic) and value.ndim == 0
        else value
    )


def parameter(value: Any) -> Scalar:
    """A float, unless the value is traced."""
    return value if is_tracer(value) else float(value)


def array_parameter(name: str, value: Any) -> Any:
    """A copy as a real or complex NumPy array; a float if it has no axes; or a traced array."""
    if any(map(is_tracer, jax.tree.leaves(value))):
        return 1.0 * jnp.asarray(value)
    try:
        array = np.array(value)
    except ValueError:
        raise InputError(f"the rows of {name} differ in length") from None
    if array.dtype.kind not in "iufc" or not np.isfinite(array).all():
        raise InputError(f"{name} must hold finite numbers alone")
    array = array.astype(complex) if array.imag.any() else array.real.astype(float)
    return array if array.ndim else array.item()


def may_be_nonzero(x: Any) -> Bool[np.ndarray, "..."]:
    """For each entry. All that are traced may."""
    return np.ones(x.shape, bool) if is_tracer(x) else np.asarray(x) != 0


def is_traced(tree: PyTree) -> bool:
    """Whether the tree is under jit, grad or vmap, where no value can be looked at."""
    leaves = [*jax.tree.leaves(tree), jax.device_put(0.0)]  # the probe sees an enclosing jit
    return any(map(is_tracer, leaves))


def as_arrays(tree: T) -> T:
    """Numbers as float64 arrays, so that a new value compiles nothing."""

    def convert(x: Any) -> Any:
        if is_tracer(x):
            return x.astype(jnp.result_type(x, float))
        return np.asarray(x, float) if isinstance(x, float) else x

    return jax.tree.map(convert, tree)


def replaced(module: T, **changes: Any) -> T:
    """A copy with some fields changed, which is not validated again."""
    module = copy.copy(module)
    for name, value in changes.items():
        object.__setattr__(module, name, value)
    return module


def stepped(x: Any) -> Array:
    """Round to a power of 2^(1/4).

    Grid scales follow the model in such steps. Between steps the grid stands still, so a
    derivative is that of the physics and not of the interpolation error.
    """
    return jnp.exp2(jnp.round(4 * jnp.log2(jax.lax.stop_gradient(x))) / 4)


def rounded(x: Any, step: Any) -> Array:
    """Round to a multiple of `step`, for the same reason as `stepped`.

    The bounds between multiples lie off the round numbers at which users like to take derivatives.
    """
    multiple = jnp.sign(x) * jnp.floor(jnp.abs(x) / step + 0.5137)
    return jax.lax.stop_gradient(multiple * step)


def plain(x: Any) -> Any:
    """x as a NumPy array, unless it is traced."""
    return library(x).asarray(x)
