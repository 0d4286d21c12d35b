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
from keldysh_jax.solvers.diagrammatic.flow.solver import flow
from keldysh_jax.solvers.diagrammatic.static import hartree, parquet, pt2
from keldysh_jax.solvers.diagrammatic.vertex.partial_vertex import is_whole


def solve_again(solved: Solved, model: Model) -> Solved:
    """Solve another model in the way in which `solved` was made, on the rung that it reached."""
    recipe, options = solved.recipe, dict(solved.recipe.options)
    if not recipe.repeatable:
        raise InputError(
            "this solution cannot be made again from what it holds: "
            "apply jax.grad to the call that made it"
        )
    if recipe.solver == "flow":
        return flow(model, solved.regulator, **options).layers[-1]
    if recipe.solver == "parquet":
        return parquet(model, initial=solved if is_whole(solved.gamma) else None, **options)
    return pt2(model, **options) if recipe.solver == "pt2" else hartree(model, **options)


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
