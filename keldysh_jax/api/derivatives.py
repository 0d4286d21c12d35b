"""Derivatives of a solution with respect to its model, by solving again under `jax.jvp`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from keldysh_jax._util.compiled_code import forward_derivative
from keldysh_jax._util.tracing import is_traced
from keldysh_jax.errors import InputError
from keldysh_jax.models.model import Model
from keldysh_jax.result.solved import Solved
from keldysh_jax.solvers.family import family_of


def solve_again(solved: Solved, model: Model) -> Solved:
    """Solve another model as `solved` was made, at the resolution that it reached."""
    if not solved.recipe.repeatable:
        raise InputError(
            "this solution cannot be made again from what it holds: "
            "apply jax.grad to the call that made it"
        )
    return family_of(solved).solve_again(solved, model)


def derivative(
    solved: Solved, observable: Callable[[Solved], Float[Array, ""]], parameter: str
) -> Float[Array, ""]:
    """d(observable)/d(parameter), for the name of one of the model's parameters."""

    def value(x: Float[Array, ""]) -> Float[Array, ""]:
        return observable(solve_again(solved, solved.model.with_numbers(**{parameter: x})))

    here = jnp.asarray(solved.model.numbers()[parameter])
    if is_traced(solved):
        return jax.jvp(value, (here,), (jnp.ones(()),))[1]
    return forward_derivative(value, here, jnp.ones(()))[1]
