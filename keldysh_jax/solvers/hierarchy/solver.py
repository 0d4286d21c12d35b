"""`heom`: validate, refine, and report."""

import math
from dataclasses import replace
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from keldysh_jax._util.devices import on_device
from keldysh_jax._util.monitor import Monitor, Prefixed
from keldysh_jax._util.tracing import is_traced, is_tracer, replaced
from keldysh_jax.errors import ConvergenceError, ResolutionWarning, warn
from keldysh_jax.models.model import Model
from keldysh_jax.options.solver_table import solver_named
from keldysh_jax.options.solvers import GROSS, HeomOptions
from keldysh_jax.result.recipe import Recipe
from keldysh_jax.result.solved import Solved
from keldysh_jax.solvers.hierarchy.accuracy import plan
from keldysh_jax.solvers.hierarchy.accuracy.estimate import MEANINGS
from keldysh_jax.solvers.hierarchy.accuracy.level import Outcome, solve_level
from keldysh_jax.solvers.hierarchy.accuracy.plan import Level
from keldysh_jax.solvers.hierarchy.accuracy.refinement import Judged, Levels, Obstacle, refine
from keldysh_jax.solvers.hierarchy.vertex.refinement import (
    VERTEX_MEANINGS,
    VertexLevels,
    check_vertex,
    lack_of_memory,
)
from keldysh_jax.solvers.progress import watching

Tree = TypeVar("Tree")


def heom(
    model: Model,
    *,
    accuracy: str | float = HeomOptions.accuracy,
    modes: int | None = None,
    depth: int | None = None,
    vertex: bool = HeomOptions.vertex,
    initial: Solved | None = None,
    progress: bool | Monitor | None = None,
) -> Solved:
    """Solve the hierarchical equations of motion, which are numerically exact at any coupling.

    The bath is fitted by N damped modes, of which at most L are occupied at once. Both numbers are
    raised until the accuracy is reached, and each has its own estimate of its error.

    Args:
        model: one orbital, or two with a bath each. JAX can differentiate the solution in it.
        accuracy: the error to reach over the whole axis: of Gᴿ relative to max|Gᴿ|, and of Σᴿ
            relative to the larger of max|Σᴿ − Σ(∞)| and Δ. It is a number, or "draft" (5e-3),
            "standard" (5e-4) or "fine" (3e-5).
        modes: N, if it is not to be refined. Under jit and vmap nothing is refined, so give it.
        depth: L, likewise.
        vertex: whether to compute the four-point vertex too, which takes minutes. It is for one
            orbital, outside of jit, vmap and grad. The accuracy then also bounds its error,
            relative to max|Γ − Γ₀|.
        initial: the solution of a nearby model, at whose N and L to begin.
        progress: whether to show a progress bar; by default, in a terminal or a notebook.

    Returns:
        The `Solution`, with `errors`. Its `figures` are "modes", "depth", "fit_error",
        "depth_error", the whole "error", and with a vertex its "vertex_error".

    Raises:
        ConvergenceError: if the model is out of reach, if the next level does not fit into memory,
            or if the refinement ends with an error of 5% or more. Its `layers` hold the best
            result so far. Under jit, vmap and grad a solve that fails is NaN instead.

    Warns:
        ResolutionWarning: if the accuracy was not reached.

    Example:
        >>> sol = kj.heom(kj.Anderson(U=5, T=0.2))
        >>> sol.spectral_function(0.0), sol.susceptibility("magnetic"), sol.errors.chi_m
    """
    options = HeomOptions.among(locals())
    plan.check_model(model)
    plan.check_initial(initial)
    if options.vertex:
        check_vertex(model)
    levels = Levels(_frozen(model), solver_named("heom").aim(options.accuracy))
    can_refine = not (options.modes and options.depth) and not is_traced(levels.model)
    with watching(progress) as monitor:
        if can_refine:
            plan.require_within_reach(levels.model)
        level = plan.first_level(levels.model, options, levels.aim, initial)
        if lack := plan.lack_of_memory(model.orbitals, level):
            raise ConvergenceError(f"the first level does not fit into memory: {lack}")
        if not is_traced(model):
            judged, obstacle = refine(levels, level, options, monitor)
            solved = _as_solved(model, judged, options)
            shortfall = _shortfall(solved, judged, obstacle, can_refine, MEANINGS)
            if options.vertex:
                solved, shortfall = _with_vertex(solved, levels, obstacle, options, monitor)
            if shortfall:
                warn(shortfall, ResolutionWarning)
            return solved
        if can_refine:  # under grad or jvp alone, the values are known
            level = refine(levels, level, options, monitor)[0].level
        top = solve_level(model, level, levels.aim)
        levels.solved.setdefault(level, _frozen(top))
        judged = levels.judged(level)._replace(outcome=top)
        return _nan_unless_sound(_as_solved(model, judged, options), top)


def solve_again(solved: Solved, model: Model) -> Solved:
    """Another model at the level and on the axis of a solution, whose errors it takes over."""
    level, axis = Level(**solved.recipe.level), solved.sigma.mesh
    top = solve_level(model, level, solved.recipe.aim, axis=axis, with_chi=False)
    figures = {name: solved.figures[name] for name in ("error", "modes", "depth")}
    again = Solved(model, top.sigma, top.responses, figures, None, solved.errors, solved.recipe)
    return _nan_unless_sound(again, top)


def _frozen(tree: Tree) -> Tree:
    """The tree without its derivative. Numbers that are known stay known, and so do symmetries."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_tracer(x) else x, tree)


def _as_solved(model: Model, judged: Judged, options: HeomOptions) -> Solved:
    level, outcome, estimate = judged
    figures: dict[str, Any] = {
        "error": estimate.error,
        "fit_error": estimate.parts["fit"],
        "depth_error": estimate.parts["depth"],
        "modes": np.asarray(level.modes),
        "depth": np.asarray(level.depth),
    }
    figures = {name: on_device(value) for name, value in figures.items()}
    recipe = Recipe("heom", tuple((options.recorded() | level._asdict()).items()))
    return Solved(model, outcome.sigma, outcome.responses, figures, None, estimate.bars, recipe)


def _nan_unless_sound(solved: Solved, top: Outcome) -> Solved:
    """Where nothing can be raised, a failed solve is NaN, and so is its derivative."""
    is_sound = (top.unconverged <= max(GROSS, solved.recipe.aim)) & (solved.figures["error"] >= 0)
    if np.ndim(solved.model.delta) == 2:
        is_sound &= ~jnp.triu(solved.model.delta, 1).any()
    factor = jnp.where(is_sound, 1.0, jnp.nan)
    return replaced(
        solved,
        sigma=solved.sigma * factor,
        gamma=jax.tree.map(lambda x: x * factor if eqx.is_array(x) else x, solved.gamma),
        figures=solved.figures | {"error": solved.figures["error"] * factor},
    )


def _with_vertex(
    solved: Solved,
    levels: Levels,
    obstacle: Obstacle | None,
    options: HeomOptions,
    monitor: Monitor,
) -> tuple[Solved, str | None]:
    """Refine further for the vertex, unless Σ has met an obstacle already."""
    level, is_refined = Level(**solved.recipe.level), not (options.modes and options.depth)
    if lack := lack_of_memory(level):
        raise ConvergenceError(f"{lack}: ask for a coarser accuracy", (solved,))
    both, fixed = VertexLevels(levels, level, monitor), replace(options, **level._asdict())
    judged, last = refine(both, level, fixed if obstacle else options, Prefixed(monitor, "vertex-"))
    solved = _as_solved(solved.model, levels.judged(judged.level), options)
    solved = both.with_vertex(solved, judged.level)
    return solved, _shortfall(solved, judged, obstacle or last, is_refined, VERTEX_MEANINGS)


def _shortfall(
    solved: Solved,
    judged: Judged,
    obstacle: Obstacle | None,
    is_refined: bool,
    meanings: dict[str, str],
) -> str | None:
    """The warning for a solution that is short of its aim. One that is useless is refused."""
    if obstacle is None:
        return None
    parts, aim = judged.estimate.parts, solved.recipe.aim
    if judged.error == math.inf or parts["solves"] > max(GROSS, aim):
        raise ConvergenceError(f"with {judged.level}, {meanings['solves']}. {obstacle.advice}")
    worst = max(parts, key=parts.__getitem__)
    message = (
        f"with {judged.level} the relative error is about {judged.error:.1e}, where the aim is "
        f"{aim:g}: {meanings[worst]} ({worst}). {obstacle.advice}"
    )
    if obstacle.is_memory or (is_refined and judged.error >= GROSS):
        raise ConvergenceError(message, (solved,))
    return message
