"""The steps that the public solvers share."""

import warnings
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from keldysh_jax.analysis.comparison import error_bars
from keldysh_jax.analysis.grid_advice import resolution_warning
from keldysh_jax.analysis.solved import Recipe, Solved
from keldysh_jax.diagrams.given import GivenVertex, irreducible_rest
from keldysh_jax.errors import ConvergenceError, InputError, ResolutionWarning
from keldysh_jax.grids.devices import local
from keldysh_jax.models.anderson import Anderson
from keldysh_jax.models.parameters import is_traced, replaced
from keldysh_jax.models.regulators import Regulator
from keldysh_jax.solvers import fixed_point
from keldysh_jax.solvers.fixed_point import Limits, Search
from keldysh_jax.solvers.layers import Layer, poisoned, vetted
from keldysh_jax.solvers.monitor import Monitor
from keldysh_jax.solvers.parquet import ParquetEquations
from keldysh_jax.solvers.problem import Problem, State


def checked_initial(initial: Solved, formalism: str) -> Solved:
    if not isinstance(initial, Solved):
        raise InputError(
            f"initial must be a solution, such as run.final, not {type(initial).__name__}"
        )
    if initial.formalism != formalism:
        raise InputError(
            f"initial is a {initial.formalism} solution, and cannot start a {formalism} run"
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
        raise ConvergenceError(fixed_point.explain(search, problem))
    return search, True


def as_solution(
    layer: Layer,
    converged: ArrayLike,
    recipe: Recipe,
    model: Anderson | None = None,
    regulator: Regulator | None = None,
) -> Solved:
    """Wrap a layer that is good. `model` is the user's own object, where the layer is at it."""
    if is_traced(layer):
        layer = poisoned(layer, jnp.asarray(converged), recipe.physical)
    else:
        layer = vetted(local(layer), recipe.physical)
    return Solved(
        layer.model if model is None else model,
        layer.sigma,
        layer.gamma,
        layer.figures,
        regulator,
        None,
        recipe,
    )


def finished(solution: Solved, coarse: Solved | None, unconverged: ArrayLike = 0.0) -> Solved:
    """Add the error bars, and warn if the grid does not resolve the solution."""
    if not is_traced(solution) and (message := resolution_warning(solution)):
        warnings.warn(message, ResolutionWarning, stacklevel=4)
    return (
        solution
        if coarse is None
        else replaced(solution, errors=error_bars(solution, coarse, unconverged))
    )
