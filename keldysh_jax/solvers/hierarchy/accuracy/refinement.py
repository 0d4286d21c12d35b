"""Raising the modes and the depth until the accuracy is reached, and saying so if it is not.

add modes while the fit's error is too large, which the cheap depth L − 1 already shows
solve at the depth L, and estimate both errors
stop if they are small enough, or if something stands in the way; else raise the worse one
"""

import math
from typing import NamedTuple

from keldysh_jax._util.monitor import Monitor
from keldysh_jax.models.model import Model
from keldysh_jax.options.solvers import HeomOptions
from keldysh_jax.solvers.hierarchy.accuracy.estimate import Estimate, estimate, fit_error
from keldysh_jax.solvers.hierarchy.accuracy.level import Outcome, solve_level
from keldysh_jax.solvers.hierarchy.accuracy.plan import (
    MOST_UNKNOWNS,
    Level,
    fewer_modes,
    is_affordable,
    lack_of_memory,
)

_STAGE = "heom"
_FIT_SHARE = 0.8  # of the aim; a larger error of the fit leaves no room for that of the depth
_WORTHWHILE = 0.3  # of the whole error; to lower a smaller part would change little
_PATIENCE = 3  # levels in a row that bring no gain
_LEAST_GAIN = 1.2

_SHALLOW = Level(8, 4)
"""A depth of 3 exaggerates what the narrow modes at a band's edges change. So from these modes
on, the fits of a level of this depth are compared at its own depth, and not at the one below."""


class Judged(NamedTuple):
    """A level with its errors."""

    level: Level
    outcome: Outcome
    estimate: Estimate

    @property
    def error(self) -> float:
        """Infinite for a solve that has failed."""
        error = float(self.estimate.error)
        return math.inf if math.isnan(error) else error


class Obstacle(NamedTuple):
    """Why a refinement ends short of its aim."""

    advice: str
    is_memory: bool = False


class Levels:
    """The levels of one model, each of which is solved once."""

    def __init__(self, model: Model, aim: float) -> None:
        self.model, self.aim = model, aim
        self.solved: dict[Level, Outcome] = {}

    def at(self, level: Level, as_many_as: int = 0) -> Outcome:
        if level not in self.solved:
            self.solved[level] = solve_level(self.model, level, self.aim, as_many_as=as_many_as)
        return self.solved[level]

    def compared(self, level: Level) -> tuple[Level, Level]:
        """The levels of the depth L − 1 with N modes and with fewer."""
        modes, depth = level.modes, level.depth - 1
        return Level(modes, depth), Level(fewer_modes(self.model, modes), depth)

    def below(self, level: Level) -> tuple[Outcome, Outcome]:
        """Their outcomes, from one compiled code."""
        shallower, fewer = self.compared(level)
        return self.at(shallower), self.at(fewer, level.modes)

    def _fits(self, level: Level) -> tuple[Outcome, Outcome]:
        """The outcomes with N modes and with fewer, which tell the fit's error."""
        is_shallow = level.depth == _SHALLOW.depth and level.modes >= _SHALLOW.modes
        return self.below(Level(level.modes, level.depth + is_shallow))

    def fit_error(self, level: Level) -> float:
        return fit_error(self.model, *self._fits(level))

    def judged(self, level: Level) -> Judged:
        fits, shallower, top = self._fits(level), self.at(self.compared(level)[0]), self.at(level)
        return Judged(level, top, estimate(self.model, top, shallower, fits))

    def obstacle(self, level: Level) -> Obstacle | None:
        """What keeps the refinement from taking a level."""
        if lack := lack_of_memory(self.model.orbitals, level):
            return Obstacle(f"The next level does not fit into memory: {lack}.", is_memory=True)
        if not is_affordable(self.model.orbitals, level):
            return Obstacle(
                f"The next level, {level}, is beyond what the refinement takes by itself (about "
                f"{MOST_UNKNOWNS:,} unknowns): ask for it by modes and depth."
            )
        return None


def _with_more_modes(model: Model, level: Level) -> Level:
    """Many modes are slow to compile, so they grow by the step over which fits are compared."""
    is_many = level.modes >= _SHALLOW.modes and level.depth == _SHALLOW.depth
    step = level.modes - fewer_modes(model, level.modes) if is_many else 1
    return Level(level.modes + step, level.depth)


def _with_enough_modes(levels: Levels, level: Level) -> Level:
    """Modes are added as long as that helps, before the costly depth is tried."""
    errors = [math.inf, math.inf]
    while not levels.obstacle(higher := _with_more_modes(levels.model, level)):
        errors.append(levels.fit_error(level))
        if not _FIT_SHARE * levels.aim < errors[-1] < errors[-3] / _LEAST_GAIN:
            break
        level = higher
    return level


def _next_level(last: Judged, options: HeomOptions, levels: Levels) -> Level | Obstacle:
    """One more mode or one more tier, whichever has the larger error and is to be had."""
    (modes, depth), parts = last.level, last.estimate.parts
    steps = [
        (float(parts["depth"]), "depth", Level(modes, depth + 1)),
        (float(parts["fit"]), "modes", Level(modes + 1, depth)),
    ]
    total = steps[0][0] + steps[1][0]
    obstacles: list[Obstacle] = []
    for error, name, level in sorted(steps, key=lambda step: -step[0]):
        if obstacles and error < _WORTHWHILE * total:
            break
        if getattr(options, name) is not None:
            obstacles.append(Obstacle(f"Raise {name}, or leave it out."))
        elif obstacle := levels.obstacle(level):
            obstacles.append(obstacle)
        else:
            return level
    return obstacles[0]


def refine(
    levels: Levels, level: Level, options: HeomOptions, monitor: Monitor
) -> tuple[Judged, Obstacle | None]:
    """The first level that reaches the aim, or else the best one and what stood in the way.

    The record for the monitor holds levels and errors alone. A resumed run solves again what it
    needs, and so ends with the same numbers.
    """
    history: list[tuple[float, Level]] = []
    if record := monitor.load_record(_STAGE):
        history = [(float(error), Level(*tried)) for error, tried in record.content["history"]]
        level = Level(*record.content["next"])
    while True:
        level = level if options.modes else _with_enough_modes(levels, level)
        last = levels.judged(level)
        monitor.report(_STAGE, modes=level.modes, depth=level.depth, error=last.error)
        if last.error <= levels.aim:
            return last, None
        history.append((last.error, level))
        step = _next_level(last, options, levels)
        earlier, recent = history[:-_PATIENCE], history[-_PATIENCE:]
        if earlier and min(recent)[0] * _LEAST_GAIN >= min(earlier)[0]:
            step = Obstacle(f"Refining it as far as {level} has stopped helping.")
        if isinstance(step, Obstacle):
            return levels.judged(min(history)[1]), step
        level = step
        content = {"history": [(str(error), tried) for error, tried in history], "next": level}
        monitor.save_record(_STAGE, len(history), content)
