"""Climbing from rung to rung until the accuracy is reached, and saying so if it is not.

solve on the rung, from the last solution
estimate the error, from the checks and, for a number, from the rung below
stop if it is small enough, or if something stands in the way; else go one rung up
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, NoReturn, Protocol

from keldysh_jax._util.monitor import Monitor
from keldysh_jax._util.tracing import is_traced
from keldysh_jax.errors import (
    ConvergenceError,
    InputError,
    ResolutionWarning,
    ValidityWarning,
    warn,
)
from keldysh_jax.options.solvers import GROSS, VALIDATED
from keldysh_jax.result.solved import Solved
from keldysh_jax.solvers.diagrammatic.accuracy.attempts import Attempt, Solver, attempt
from keldysh_jax.solvers.diagrammatic.accuracy.estimate import MEANINGS
from keldysh_jax.solvers.diagrammatic.accuracy.method_error import method_error
from keldysh_jax.solvers.diagrammatic.accuracy.plan import Plan
from keldysh_jax.solvers.diagrammatic.accuracy.validity import what_works
from keldysh_jax.solvers.diagrammatic.diagrams.workspace import Setup
from keldysh_jax.solvers.diagrammatic.grid.peaks import BOUND_STATE
from keldysh_jax.solvers.diagrammatic.grid.rungs import PRESETS, RUNGS
from keldysh_jax.solvers.validated_range import warn_beyond_range


class MemoryCheck(Protocol):
    def __call__(self, setup: Setup, *, below: Sequence[Setup]) -> None:
        """Raise `InputError` for a setup that does not fit beside what those below it have left."""


_LEAST_GAIN = 1.5  # over two rungs; even a method of first order gains more
_NO_GAIN = 0.9  # of one rung
_DOUBT = 2  # the factor by which a trend may overstate the error of the highest rung
_BEYOND_THE_GRID = 5  # a violation this many times the grid's error is the method's
_BEYOND_ROUNDING = 5e-3  # a smaller error may stall for numerical reasons


class Obstacle(NamedTuple):
    """Why a climb ends short of its aim."""

    advice: str
    from_trend: bool = False  # finer grids were tried, and helped too little
    stalled: bool = False  # or not at all


def climb(
    solve: Solver, plan: Plan, require_memory: MemoryCheck, monitor: Monitor
) -> tuple[Solved, ...]:
    """The layers of the first rung that keeps the plan's promise, or else of the last that works.

    Under jit, vmap and grad no value can be looked at, so the rung is fixed, nothing is raised,
    and `Solution.resolved` says whether it was enough.
    """
    attempts = [attempt(solve, plan, None, "")]
    if is_traced([layer.solved for layer in attempts[0].layers]):
        if plan.compares_rungs:
            attempts.append(_next_attempt(solve, attempts))
        return _finished(_with_comparison(solve, attempts[-1], attempts))

    obstacle = None
    while not _keeps_promise(attempts[-1]):
        if obstacle := _obstacle(attempts, require_memory):
            break
        monitor.note(f"rung {attempts[-1].plan.rung}", _standing(attempts[-1]))
        attempts.append(_next_attempt(solve, attempts))

    result = _last_that_worked(attempts)
    if result is None:
        _refuse(attempts[-1], str(attempts[-1].failure), obstacle)
    result = _with_comparison(solve, result, attempts)
    _report(result, obstacle)
    return _finished(result)


def coarse_start(solve: Solver, plan: Plan, start: Solved | None) -> Solved | None:
    """A solution two rungs down, itself begun in this way, which halves the iterations above."""
    if not plan.climbs or plan.rung < PRESETS["standard"].rung or plan.setup.packing.nodes == 1:
        return start
    lower = plan.on_rung(plan.rung - 2)
    try:
        (reached,) = solve(lower, coarse_start(solve, lower, start), f"rung{lower.rung}-")
    except ConvergenceError:
        return start
    return reached.solved


def _error_in_words(one: Attempt) -> str:
    return f"error {one.error:.1e}" if one.error < math.inf else "no solution"


def _standing(one: Attempt) -> str:
    aim = one.plan.promise.error
    return f"{_error_in_words(one)}, aim {aim:g}" + ", to be confirmed" * (one.error <= aim)


def _last_that_worked(attempts: list[Attempt]) -> Attempt | None:
    return next((one for one in reversed(attempts) if one.failure is None), None)


def _next_attempt(solve: Solver, attempts: list[Attempt]) -> Attempt:
    plan, below = attempts[-1].plan.higher(), _last_that_worked(attempts)
    found = attempt(solve, plan, below, f"rung{plan.rung}-")
    if plan.compares_rungs and below and not found.failure:
        return found.compared(below)
    return found


def _keeps_promise(last: Attempt) -> bool:
    if last.failure or (last.plan.compares_rungs and not last.is_compared):
        return False
    return last.error <= last.plan.promise.error


def _errors(attempts: list[Attempt]) -> list[float]:
    """Those that show a trend. A first rung that is compared with none has another kind."""
    return [one.error for one in (attempts[1:] if attempts[-1].plan.compares_rungs else attempts)]


def _is_out_of_reach(attempts: list[Attempt]) -> bool:
    """Whether the highest rung would miss the aim, even at the better of the last two gains.

    A coarse grid may gain little until it resolves a peak, so a trend takes three rungs. Beyond the
    validated couplings the method itself amplifies the grid's error, and two are enough.
    """
    errors, plan = _errors(attempts)[-3:], attempts[-1].plan
    reached = [one.layers[-1].solved for one in attempts if one.layers]
    is_strong = bool(reached) and method_error(reached[-1]) > VALIDATED
    if len(errors) < (2 if is_strong else 3):
        return False
    gain = max(coarse / fine for coarse, fine in pairwise(errors))
    return errors[-1] > _DOUBT * plan.promise.error * gain ** (len(RUNGS) - 1 - plan.rung)


def _has_stalled(attempts: list[Attempt]) -> bool:
    """Whether two rungs in a row have diverged, or have together gained next to nothing.

    On the fine and costly rungs, one that leaves a large error as it was is enough.
    """
    plan = attempts[-1].plan
    if [one.error for one in attempts[-2:]] == [math.inf, math.inf]:
        return True
    errors = _errors(attempts)
    is_costly = plan.rung > PRESETS["standard"].rung
    if is_costly and len(errors) >= 2 and errors[-1] > max(_NO_GAIN * errors[-2], _BEYOND_ROUNDING):
        return True
    return len(errors) >= 3 and errors[-1] * _LEAST_GAIN > errors[-3]


def _is_beyond_the_grid(attempts: list[Attempt]) -> bool:
    """Whether an exact relation is broken by far more than the grid's error; or by about as much
    as that error, where this is gross and the rung is a costly one."""
    last = attempts[-1]
    violation = max(
        (violation.size for layer in last.layers for violation in layer.violations), default=0
    )
    is_costly = last.plan.rung >= PRESETS["standard"].rung
    return violation > last.error * (0.5 if is_costly and last.error >= GROSS else _BEYOND_THE_GRID)


def _obstacle(attempts: list[Attempt], require_memory: MemoryCheck) -> Obstacle | None:
    """What keeps the next rung from being tried."""
    last, plan = attempts[-1], attempts[-1].plan
    if not plan.climbs:
        return Obstacle("The grid is fixed: give more nodes, or leave the counts and the rung out.")
    if last.is_hopeless:
        return Obstacle(f"On rung {plan.rung}, {last.failure}.")
    if last.error < math.inf and last.worst.worst_indicator == "bound_state":
        return Obstacle(BOUND_STATE)
    if last.error < math.inf and (last.is_compared or last.failure or not plan.compares_rungs):
        if _is_beyond_the_grid(attempts):
            return Obstacle("No finer grid was tried, as the approximation is further off.")
        if last.worst.worst_indicator == "tolerance" and not last.failure:
            return Obstacle("Lower the tolerance, or leave it out.")
    # Hartree and PT2 keep causality and Kramers–Kronig exactly, so only their grid can fail.
    is_only_the_grid = last.error < math.inf and not last.worst.solved.recipe.is_iterated
    if _has_stalled(attempts) and not is_only_the_grid:
        advice = f"Climbing from rung {attempts[0].plan.rung} to {plan.rung} has stopped helping."
        return Obstacle(advice, from_trend=True, stalled=True)
    if plan.rung == len(RUNGS) - 1:
        return Obstacle("This is the highest rung: give a kj.Grid with more nodes.")
    if not is_only_the_grid and _is_out_of_reach(attempts):
        trend = " and ".join(f"{_error_in_words(x)} on rung {x.plan.rung}" for x in attempts[-3:])
        advice = f"The climb gave {trend}, so not even the highest rung would reach the aim."
        return Obstacle(advice, from_trend=True)
    try:
        require_memory(plan.higher().setup, below=[one.plan.setup for one in attempts])
    except InputError as error:
        return Obstacle(f"The next rung does not fit into memory ({error}).")
    return None


def _with_comparison(solve: Solver, result: Attempt, attempts: list[Attempt]) -> Attempt:
    """The result compared with a coarser grid, if it is to have error bars and has not been."""
    if result.is_compared or not result.plan.has_error_bars:
        return result
    below = _last_that_worked([one for one in attempts if one.plan.rung < result.plan.rung])
    if below is None:
        prefix = "" if result is attempts[0] else f"rung{result.plan.rung}-"
        below = attempt(solve, result.plan.coarser(), result, f"{prefix}coarse-")
    if below.failure:
        raise ConvergenceError(
            f"on the coarser grid of the error estimate, {below.failure}; "
            "or turn error_estimate off, with a preset as the accuracy",
            _finished(result),
        )
    return result.compared(below)


def _finished(result: Attempt) -> tuple[Solved, ...]:
    return tuple(layer.finished() for layer in result.layers)


def _stall_verdict(result: Attempt, obstacle: Obstacle | None) -> str | None:
    """A violation of analyticity that finer grids do not reduce belongs to the approximation."""
    if not (obstacle and obstacle.stalled and result.layers):
        return None
    worst = result.worst
    iterated = worst.solved.recipe.is_iterated
    analytic = worst.worst_indicator in ("kramers_kronig_sigma", "causality", "fdt_sigma")
    if not (iterated and analytic and worst.error > _BEYOND_ROUNDING):
        return None
    return (
        "A violation that finer grids do not reduce is the sign that this approximation has no "
        f"causal solution here. {what_works(worst.solved)}"
    )


def _refuse(result: Attempt, message: str, obstacle: Obstacle | None) -> NoReturn:
    """Raise, with the layers that came before the first bad one."""
    good = []
    for layer in result.layers:
        if layer.defect or (layer.error >= GROSS and not result.plan.own_grid):
            break
        good.append(layer.finished())
    if obstacle and obstacle.from_trend:
        remedy = what_works(result.worst.solved) if result.layers and not result.failure else ""
        message = (
            f"{message}. {obstacle.advice} {_stall_verdict(result, obstacle) or remedy}".rstrip()
        )
    raise ConvergenceError(message, tuple(good))


def _report(result: Attempt, obstacle: Obstacle | None) -> None:
    """Warn of all that is wrong with a result, or refuse it if that is gross."""
    plan, worst = result.plan, result.worst
    if worst.error > plan.promise.error:
        indicator = worst.worst_indicator
        message = (
            f"the relative error is about {worst.error:.1e}, where the aim is "
            f"{plan.promise.error:g}: {MEANINGS[indicator]} ({indicator})"
        )
        advice = obstacle.advice if obstacle else "Give the accuracy as a number."
        if worst.error >= GROSS and not plan.own_grid:
            from_trend = obstacle and obstacle.from_trend
            _refuse(result, message if from_trend else f"{message}. {advice}", obstacle)
        if plan.own_grid:
            advice += " If the scales are at fault, try grid=solution.fitted_grid()."
        warn(f"{message}. {advice}", ResolutionWarning)
        if verdict := _stall_verdict(result, obstacle):
            warn(f"{MEANINGS[indicator]}, by about {worst.error:.1%}. {verdict}", ValidityWarning)
    _report_validity(result)
    warn_beyond_range(result.layers[-1].solved)


def _report_validity(result: Attempt) -> None:
    """Each warning speaks of the last layer to which it applies."""
    violated = [layer for layer in result.layers if layer.violations]
    # On a grid that is as far off as the relation, the grid may be the cause.
    violated = [x for x in violated if max(violation.size for violation in x.violations) > x.error]
    if violated:
        solved, violations = violated[-1].solved, violated[-1].violations
        where = f" at Λ = {float(solved.figures['lambda']):g}" if solved.regulator else ""
        broken = "; ".join(violation.what for violation in violations)
        warn(f"the approximation fails{where}: {broken}. {what_works(solved)}", ValidityWarning)
    levels = [x.isolated_level for x in result.layers if x.isolated_level is not None]
    if levels:
        warn(
            f"G has a bound state near ν = {levels[-1]:.3g} that nothing damps. Out of equilibrium "
            "its occupation depends on how the dot was prepared, so n is not defined; it is filled "
            "here with the mean of the leads' distributions. Give the bath some weight there.",
            ValidityWarning,
        )
