"""The steps that the public solvers share."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from keldysh_jax._util.devices import local
from keldysh_jax._util.monitor import Monitor
from keldysh_jax._util.tracing import is_traced, replaced
from keldysh_jax.errors import InputError
from keldysh_jax.models.model import Model
from keldysh_jax.models.regulators import Regulator
from keldysh_jax.observables.samples import Samples
from keldysh_jax.result.recipe import Recipe
from keldysh_jax.result.solved import Solved
from keldysh_jax.solvers.diagrammatic.methods import fixed_point
from keldysh_jax.solvers.diagrammatic.methods.fixed_point import Limits, Search
from keldysh_jax.solvers.diagrammatic.methods.layers import Layer, nan_on_failure, sampled
from keldysh_jax.solvers.diagrammatic.methods.parquet import ParquetEquations
from keldysh_jax.solvers.diagrammatic.methods.problem import Problem, State
from keldysh_jax.solvers.diagrammatic.vertex.given import GivenVertex, irreducible_rest


def checked_initial(initial: Solved, formalism: str, model: Model) -> Solved:
    if not isinstance(initial, Solved):
        raise InputError(
            f"initial must be a solution, such as run.final, not {type(initial).__name__}"
        )
    if initial.formalism != formalism:
        raise InputError(
            f"initial is a {initial.formalism} solution, and cannot start a {formalism} run"
        )
    if isinstance(model, Model) and initial.sigma.orbitals != model.orbitals:
        raise InputError(
            f"initial has {initial.sigma.orbitals} orbitals, and the model {model.orbitals}"
        )
    return initial


def with_irreducible(problem: Problem, irreducible: GivenVertex | Callable | None) -> Problem:
    if irreducible is None:
        return problem
    if not isinstance(irreducible, GivenVertex):
        if not callable(irreducible):
            raise InputError(
                "irreducible must be a function or a kj.GivenVertex; see GivenVertex.from_arrays"
            )
        irreducible = GivenVertex(irreducible)
    space = problem.space
    U, mesh = local((problem.model.U, space.mesh))
    return replaced(
        problem, rest=irreducible_rest(irreducible, U, mesh, space.packing, space.setup.devices)
    )


def converge(
    equations: ParquetEquations,
    problem: Problem,
    initial: State | None,
    limits: Limits,
    monitor: Monitor,
    stage: str,
) -> tuple[Search, Bool[Array, ""] | bool]:
    """Solve the parquet equations. A failure raises, except under tracing, where it is returned."""
    if is_traced((problem, initial)):
        search = fixed_point.search_traced(equations, problem, initial, limits)
        return search, search.status == fixed_point.CONVERGED
    search = fixed_point.search_stepwise(equations, problem, initial, limits, monitor, stage)
    if int(search.status) != fixed_point.CONVERGED:
        raise fixed_point.failure(search, problem)
    return search, True


class Reached(NamedTuple):
    """A layer as a solver hands it to the checks."""

    solved: Solved
    samples: Samples
    unconverged: ArrayLike  # the relative size of what the solver left undone


def as_reached(
    layer: Layer,
    recipe: Recipe,
    model: Model | None,
    *,
    converged: ArrayLike = True,
    unconverged: ArrayLike = 0.0,
    regulator: Regulator | None = None,
) -> Reached:
    """Wrap a layer. `model` is the user's own object, where the layer is at it."""
    layer, unconverged = local((layer, unconverged))
    layer, samples = sampled(layer)
    if is_traced(layer):
        layer = nan_on_failure(layer, jnp.asarray(converged), recipe.physical)
    model = layer.model if model is None else model
    solved = Solved(model, layer.sigma, layer.gamma, layer.figures, regulator, None, recipe)
    return Reached(solved, samples, unconverged)
