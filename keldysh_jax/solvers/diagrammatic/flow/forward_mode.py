"""Gradients with respect to a few numbers, from one forward derivative for each.

For a flow, reverse mode compiles several times as long as forward mode, and outside of `jit` it
cannot use the solvers' compiler options. With few parameters, the time that forward mode saves in
compiling outweighs its one pass for each parameter.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from keldysh_jax._util.compiled_code import forward_derivative
from keldysh_jax._util.private_jax import outside_transformations
from keldysh_jax._util.tracing import is_traced, is_tracer

Argument = TypeVar("Argument")
Result = TypeVar("Result")

_MOST_PARAMETERS = 4


def _combined(changes: Float[Array, " parameter"], columns: tuple[Any, ...]) -> Any:
    """δy = Σₖ δxₖ ∂y/∂xₖ. JAX can transpose this sum without looking into the solver."""

    def of_one_leaf(*slopes: Any) -> Any:
        if slopes[0].dtype == jax.dtypes.float0:  # of a count or a flag
            return slopes[0]
        return jnp.tensordot(changes.astype(slopes[0].dtype), jnp.stack(slopes), 1)

    return jax.tree.map(of_one_leaf, *columns)


def in_forward_mode(
    traced: Callable[[Argument], Result], forward: Callable[[Argument], Result], argument: Argument
) -> Result:
    """A function of the argument, which alone may hold tracers. It is given in two forms.

    Args:
        traced: serves within `jit`, under `vmap`, for higher derivatives and for many parameters.
        forward: is called under `jax.jvp` of plain values only, so it may look at its results.
    """
    varied, fixed = eqx.partition(argument, is_tracer)
    leaves = jax.tree.leaves(varied)
    is_within_jit = is_traced(())
    is_few = 0 < sum(x.size for x in leaves) <= _MOST_PARAMETERS
    if is_within_jit or not is_few or any(x.dtype != float for x in leaves):
        return traced(argument)
    parameters, unravel = ravel_pytree(varied)

    def at(function: Callable[[Argument], Result], x: Float[Array, " parameter"]) -> Result:
        return function(eqx.combine(unravel(x), fixed))

    def derivative(primals: tuple, tangents: tuple) -> tuple[Result, Result]:
        (x,), (changes,) = primals, tangents
        if is_tracer(x):
            return jax.jvp(partial(at, traced), primals, tangents)
        along = partial(forward_derivative, partial(at, forward), x)
        with outside_transformations():
            if not is_tracer(changes):
                return along(changes)
            results, columns = zip(*map(along, np.eye(len(x))), strict=True)
        return results[0], _combined(changes, columns)

    wrapped = jax.custom_jvp(lambda x: at(traced, x))
    wrapped.defjvp(derivative)
    return wrapped(parameters)
