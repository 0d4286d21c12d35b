"""The solvers at one point: `hartree`, `pt2` and `parquet`."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from keldysh_jax import validation
from keldysh_jax.analysis.solved import Recipe, Solved
from keldysh_jax.api.plan import Plan, make_plan
from keldysh_jax.api.progress import watching
from keldysh_jax.api.stages import (
    as_solution,
    checked_initial,
    converge,
    finished,
    with_irreducible,
)
from keldysh_jax.diagrams.given import GivenVertex
from keldysh_jax.errors import ConvergenceError
from keldysh_jax.grids.grid import Grid
from keldysh_jax.models.anderson import Anderson
from keldysh_jax.models.parameters import as_arrays
from keldysh_jax.solvers.fixed_point import Limits
from keldysh_jax.solvers.layers import as_layer
from keldysh_jax.solvers.memory import require_memory
from keldysh_jax.solvers.monitor import Monitor
from keldysh_jax.solvers.parquet import ParquetEquations
from keldysh_jax.solvers.perturbation import first_order, second_order
from keldysh_jax.solvers.problem import moved, prepare
from keldysh_jax.solvers.schemes import APPROXIMATIONS


def _recipe(solver: str, options: dict[str, Any], repeatable: bool = True) -> Recipe:
    return Recipe(solver, tuple(options.items()), repeatable=repeatable)


def shared_options(formalism: str, accuracy: str, grid: Grid | None) -> dict[str, Any]:
    return {
        "formalism": validation.choice("formalism", formalism, validation.FORMALISMS),
        "accuracy": validation.choice("accuracy", accuracy, validation.ACCURACIES),
        "grid": grid,
    }


def coarse_failure(error: ConvergenceError) -> str:
    return f"on the coarser grid of the error estimate, {error}; or turn error_estimate off"


def hartree(
    model: Anderson,
    *,
    formalism: str = "keldysh",
    accuracy: str = "standard",
    grid: Grid | None = None,
    self_consistent: bool = True,
    initial: Solved | None = None,
) -> Solved:
    """The Hartree approximation, Σ_σ = U n_σ̄.

    Args:
        self_consistent: if False, n is taken once, from G with the Σ of `initial`, or with
            Σ = U/2 if there is none.

    The other arguments are those of `parquet`.
    """
    options = shared_options(formalism, accuracy, grid)
    one_shot_from = (
        None
        if self_consistent or initial is None
        else checked_initial(initial, options["formalism"])
    )
    plan = make_plan(
        model,
        **options,
        symmetries=True,
        devices=None,
        fermionic=False,
        particle_hole=one_shot_from is None,
    )
    problem, given = prepare(as_arrays(model), plan.setup, plan.scales), None
    packing = plan.setup.packing
    if one_shot_from is not None:
        given = one_shot_from.sigma.on(problem.space.mesh, packing.spin.spins)
    elif not self_consistent:
        given = jnp.zeros((packing.spin.spins, 1, *packing.formalism.identity.shape), complex)
    recipe = _recipe(
        "hartree", options | {"self_consistent": self_consistent}, one_shot_from is None
    )
    return as_solution(as_layer(problem, first_order(problem, given), {}), True, recipe, model)


def pt2(
    model: Anderson,
    *,
    formalism: str = "keldysh",
    accuracy: str = "standard",
    grid: Grid | None = None,
    symmetries: bool = True,
    error_estimate: bool = False,
    devices: int | None = None,
) -> Solved:
    """Second order in U around self-consistent Hartree: K₁ = Γ₀ΠΓ₀, and its loop for Σ.

    The arguments are those of `parquet`.
    """
    options: dict[str, Any] = shared_options(formalism, accuracy, grid) | {"symmetries": symmetries}
    plan = make_plan(model, **options, devices=devices, fermionic=False)
    require_memory(plan.setup, "pt2")

    def solve(plan: Plan) -> Solved:
        problem = prepare(as_arrays(model), plan.setup, plan.scales)
        return as_solution(
            as_layer(problem, second_order(problem), {}), True, _recipe("pt2", options), model
        )

    return finished(solve(plan), solve(plan.coarser()) if error_estimate else None)


def parquet(
    model: Anderson,
    *,
    formalism: str = "keldysh",
    accuracy: str = "standard",
    grid: Grid | None = None,
    approximation: str = "full",
    sde: str = "average",
    irreducible: GivenVertex | Callable | None = None,
    initial: Solved | None = None,
    tolerance: float | None = None,
    max_iterations: int = 400,
    symmetries: bool = True,
    error_estimate: bool = False,
    devices: int | None = None,
    progress: bool | Monitor | None = None,
) -> Solved:
    """Solve the parquet equations: γ_r = I_r Π_r Γ in each channel, and Schwinger–Dyson for Σ.

    Args:
        model: the impurity. JAX can differentiate the solution with respect to it.
        formalism: "keldysh" or "matsubara".
        accuracy: "draft", "standard" or "fine".
        grid: overrides parts of the preset's grid.
        approximation: "full", or the vertex truncated to "K2" or "K1".
        sde: the channel "a", "p" or "t" of the Schwinger–Dyson bubble, or their "average".
        irreducible: the fully irreducible vertex R, in place of the bare one.
        initial: an earlier solution, on any grid, to start from.
        tolerance: the relative change of γ and Σ in a sweep at which the iteration stops.
        max_iterations: the most sweeps, those at weaker coupling on the way included.
        symmetries: False computes every component, and the checks then measure each symmetry.
        error_estimate: also solve on a coarser grid, and fill in `Solution.errors`.
        devices: how many of JAX's devices to use; all unless given.
        progress: whether to show a progress bar; by default, in a terminal or a notebook.

    Raises:
        ConvergenceError: if there is no converged, causal solution. Under jit, vmap and grad
            the solution is NaN instead.
    """
    validation.check_parquet(
        approximation=approximation, tolerance=tolerance, max_iterations=max_iterations
    )
    approximation = validation.choice("approximation", approximation, validation.APPROXIMATIONS)
    equations = ParquetEquations(
        APPROXIMATIONS[approximation], validation.choice("sde", sde, validation.SDE_FORMS)
    )
    options: dict[str, Any] = shared_options(formalism, accuracy, grid) | {"symmetries": symmetries}
    plan = make_plan(
        model,
        **options,
        devices=devices,
        fermionic=equations.approximation.fermionic,
        particle_hole=irreducible is None,
    )
    coarse_plan = plan.coarser() if error_estimate else None
    require_memory(plan.setup, "parquet")
    start = None if initial is None else checked_initial(initial, options["formalism"])
    limits = as_arrays(Limits(float(tolerance or plan.preset.tolerance), float(max_iterations)))
    options |= {
        "approximation": approximation,
        "sde": equations.sde,
        "tolerance": tolerance,
        "max_iterations": max_iterations,
    }
    recipe = _recipe("parquet", options, irreducible is None)

    def solve(plan: Plan, start: Solved | None, monitor: Monitor, stage: str) -> Solved:
        problem = with_irreducible(prepare(as_arrays(model), plan.setup, plan.scales), irreducible)
        guess = None if start is None else moved(problem, start.sigma, start.gamma)[0]
        search, converged = converge(equations, problem, guess, limits, monitor, stage)
        figures = {"iterations": search.iteration, "residual": search.residual}
        return as_solution(as_layer(problem, search.state, figures), converged, recipe, model)

    with watching(progress) as monitor:
        solution = solve(plan, start, monitor, "parquet")
        try:
            coarse = coarse_plan and solve(coarse_plan, solution, monitor, "coarse-parquet")
        except ConvergenceError as error:
            raise ConvergenceError(coarse_failure(error), (solution,)) from None
    return finished(solution, coarse, solution.figures["residual"])
