"""The solvers at one point: `hartree`, `pt2` and `parquet`. Validate, plan, climb."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import jax.numpy as jnp

from keldysh_jax._util.monitor import Monitor
from keldysh_jax._util.tracing import as_arrays, is_traced
from keldysh_jax.models.description import plain_numbers
from keldysh_jax.models.model import Model, width
from keldysh_jax.numerics.grid import Grid
from keldysh_jax.options.solvers import CommonOptions, ParquetOptions
from keldysh_jax.result.recipe import Recipe
from keldysh_jax.result.solved import Solved
from keldysh_jax.solvers.diagrammatic.accuracy.attempts import Solver
from keldysh_jax.solvers.diagrammatic.accuracy.climb import climb, coarse_start
from keldysh_jax.solvers.diagrammatic.accuracy.plan import Plan, make_plan
from keldysh_jax.solvers.diagrammatic.accuracy.stages import (
    Reached,
    as_reached,
    checked_initial,
    converge,
    with_irreducible,
)
from keldysh_jax.solvers.diagrammatic.diagrams.memory import require_memory
from keldysh_jax.solvers.diagrammatic.methods.fixed_point import Limits
from keldysh_jax.solvers.diagrammatic.methods.layers import as_layer
from keldysh_jax.solvers.diagrammatic.methods.parquet import ParquetEquations
from keldysh_jax.solvers.diagrammatic.methods.perturbation import first_order, second_order
from keldysh_jax.solvers.diagrammatic.methods.problem import Problem, moved, prepare
from keldysh_jax.solvers.diagrammatic.methods.schemes import APPROXIMATIONS
from keldysh_jax.solvers.diagrammatic.vertex.given import GivenVertex
from keldysh_jax.solvers.diagrammatic.vertex.vertex import vertex_of
from keldysh_jax.solvers.progress import watching


def _problem(model: Model, plan: Plan) -> Problem:
    return prepare(as_arrays(model), plan.setup, plan.scales)


def _is_near(a: Model, b: Model) -> bool:
    """Whether a solution of one model is a better start for the other than a coarse one is."""
    first, second = plain_numbers(a), plain_numbers(b)
    distance = max(abs(value - second.get(name, math.inf)) for name, value in first.items())
    return distance < 0.2 * float(width(b))


def _without_iteration(solve: Solver, plan: Plan, progress: bool | Monitor | None) -> Solved:
    """The climb of a solver that has no steps to report."""
    with watching(progress) as monitor:
        (solution,) = climb(solve, plan, partial(require_memory, solver="pt2"), monitor)
    return solution


def hartree(
    model: Model,
    *,
    formalism: str = CommonOptions.formalism,
    accuracy: str | float = CommonOptions.accuracy,
    grid: Grid | None = None,
    rung: int | None = None,
    self_consistent: bool = True,
    initial: Solved | None = None,
    progress: bool | Monitor | None = None,
) -> Solved:
    """The Hartree approximation, Σ_σ = U n_σ̄. For several orbitals it is Hartree–Fock.

    Args:
        model, formalism, accuracy, grid, rung, progress: as for `parquet`.
        self_consistent: if False, n is taken once, from G with the Σ of `initial`, or with
            Σ = U/2 if there is none.

    Returns:
        A `Solution` with a constant Σ and the bare vertex.

    Example:
        >>> n_up, n_down = kj.hartree(kj.Anderson(U=1.5, eps_d=0.0)).occupation
    """
    common = CommonOptions.among(locals())
    start = None
    if initial is not None and not self_consistent:
        start = checked_initial(initial, common.formalism, model)
    plan = make_plan(model, common, fermionic=False, particle_hole=start is None)
    keywords = common.recorded() | {"self_consistent": self_consistent}
    del keywords["symmetries"]  # not an argument here
    recipe = Recipe("hartree", tuple(keywords.items()), repeatable=start is None)

    def solve(plan: Plan, _: Solved | None, prefix: str) -> Iterator[Reached]:
        problem, packing = _problem(model, plan), plan.setup.packing
        if self_consistent:
            sigma = None
        elif start is None:
            sigma = jnp.zeros(
                (packing.flavours.lines, 1, *packing.formalism.identity.shape), complex
            )
        else:
            sigma = start.sigma.on(problem.space.mesh, packing.spin.spins)
        yield as_reached(as_layer(problem, first_order(problem, sigma), {}), recipe, model)

    return _without_iteration(solve, plan, progress)


def pt2(
    model: Model,
    *,
    formalism: str = CommonOptions.formalism,
    accuracy: str | float = CommonOptions.accuracy,
    grid: Grid | None = None,
    rung: int | None = None,
    symmetries: bool = CommonOptions.symmetries,
    error_estimate: bool = CommonOptions.error_estimate,
    devices: int | None = None,
    progress: bool | Monitor | None = None,
) -> Solved:
    """Second order in U around self-consistent Hartree: K₁ = Γ₀ΠΓ₀, and its loop for Σ.

    Args:
        model, formalism, accuracy, grid, rung, symmetries, error_estimate, devices, progress: as
            for `parquet`.

    Returns:
        A `Solution` whose vertex has K₁ alone.

    Example:
        >>> kj.pt2(kj.Anderson(U=1.5, T=0.05)).self_energy([0.0, 0.5])
    """
    common = CommonOptions.among(locals())
    plan = make_plan(model, common, fermionic=False)
    require_memory(plan.setup, "pt2")
    recipe = Recipe("pt2", tuple(common.recorded().items()))

    def solve(plan: Plan, _: Solved | None, prefix: str) -> Iterator[Reached]:
        problem = _problem(model, plan)
        yield as_reached(as_layer(problem, second_order(problem), {}), recipe, model)

    return _without_iteration(solve, plan, progress)


def parquet(
    model: Model,
    *,
    formalism: str = CommonOptions.formalism,
    accuracy: str | float = CommonOptions.accuracy,
    grid: Grid | None = None,
    rung: int | None = None,
    approximation: str = ParquetOptions.approximation,
    sde: str = ParquetOptions.sde,
    irreducible: GivenVertex | Callable | None = None,
    initial: Solved | None = None,
    tolerance: float | None = None,
    max_iterations: int = ParquetOptions.max_iterations,
    symmetries: bool = CommonOptions.symmetries,
    error_estimate: bool = CommonOptions.error_estimate,
    devices: int | None = None,
    progress: bool | Monitor | None = None,
) -> Solved:
    """Solve the parquet equations: γ_r = I_r Π_r Γ in each channel, and Schwinger–Dyson for Σ.

    Args:
        model: the impurity. JAX can differentiate the solution with respect to it.
        formalism: "keldysh" or "matsubara".
        accuracy: the error of Σᴿ to reach, relative to max|Σᴿ − Σ(∞)|, on as fine a grid as that
            takes. It is a number, which also fills in `Solution.errors`, or "draft" (5e-3),
            "standard" (5e-4) or "fine" (3e-5).
        grid: overrides parts of the grid. Node counts that it gives are never changed.
        rung: solve on this rung of the sequence of grids, from 0 to 6, and on no other.
        approximation: "full", or the vertex truncated to "K2" or "K1".
        sde: the channel "a", "p" or "t" of the Schwinger–Dyson bubble, or their "average".
        irreducible: the fully irreducible vertex R, in place of the bare one.
        initial: an earlier solution, on any grid, to start from.
        tolerance: the relative change of γ and Σ in one iteration at which the solver stops.
        max_iterations: the most iterations, those at weaker coupling on the way included.
        symmetries: False computes every component, and the checks then measure each symmetry.
        error_estimate: also solve on a coarser grid, and fill in `Solution.errors`.
        devices: how many of JAX's devices to use; all unless given.
        progress: whether to show a progress bar; by default, in a terminal or a notebook.

    Returns:
        The `Solution`, with Σ, Γ and all that follows from them.

    Raises:
        ConvergenceError: if there is no converged, causal solution. Under jit, vmap and grad
            the solution is NaN instead. Also if the error is 5% or more on the rungs' own grids.

    Warns:
        ResolutionWarning: if the accuracy was not reached.
        ValidityWarning: if the solution shows that the approximation has failed.

    Example:
        >>> sol = kj.parquet(kj.Anderson(U=1.5, T=0.015), accuracy="draft")
        >>> sol.Z, sol.spectral_function(0.0)
    """
    common, options = CommonOptions.among(locals()), ParquetOptions.among(locals())
    start = None if initial is None else checked_initial(initial, common.formalism, model)

    equations = ParquetEquations(APPROXIMATIONS[options.approximation], options.sde)
    plan = make_plan(
        model,
        common,
        fermionic=equations.approximation.fermionic,
        particle_hole=irreducible is None,
        start=start,
    )
    require_memory(plan.setup, "parquet")
    keywords = common.recorded() | options.recorded()
    recipe = Recipe("parquet", tuple(keywords.items()), repeatable=irreducible is None)

    def solve(monitor: Monitor, plan: Plan, last: Solved | None, prefix: str) -> Iterator[Reached]:
        problem = with_irreducible(_problem(model, plan), irreducible)
        nearest = start if last is None else last
        guess = None if nearest is None else moved(problem, nearest.sigma, vertex_of(nearest))[0]
        tolerance = float(options.tolerance or plan.promise.tolerance)
        limits = as_arrays(Limits(tolerance, float(options.max_iterations)))
        search, converged = converge(equations, problem, guess, limits, monitor, f"{prefix}parquet")
        figures = {"iterations": search.iteration, "residual": search.residual}
        layer = as_layer(problem, search.state, figures)
        yield as_reached(layer, recipe, model, converged=converged, unconverged=search.residual)

    with watching(progress) as monitor:
        fits = partial(require_memory, solver="parquet")
        if not is_traced((model, start)) and not (start and _is_near(start.model, model)):
            start = coarse_start(partial(solve, monitor), plan, start)
        (solution,) = climb(partial(solve, monitor), plan, fits, monitor)
    return solution
