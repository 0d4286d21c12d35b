"""DMFT with the hierarchy, whose modes N and depth L the lattice chooses.

The hierarchy's own refinement would follow the peak of Σ, where the lattice has next to no weight,
and it cannot see how the loop magnifies an error. So the loop is settled at each of several levels,
and their local G are compared:

    the fit's error is the change from (N − 1, 4) to (N, 4),
    the depth's error is a share of the change from (N, L − 1) to (N, L).
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from keldysh_jax._util.monitor import Monitor
from keldysh_jax._util.tracing import as_arrays, replaced
from keldysh_jax.errors import ConvergenceError
from keldysh_jax.lattice.bubble import leg_factor
from keldysh_jax.lattice.hubbard import Hubbard, retarded
from keldysh_jax.lattice.loop import Ending, Iterate, Loop, Step, Vector, largest
from keldysh_jax.lattice.solved import LatticeSolved
from keldysh_jax.models.anderson import Anderson
from keldysh_jax.observables.one_particle import quasiparticle_weight
from keldysh_jax.options.solvers import GROSS, HeomOptions
from keldysh_jax.result.solved import Solved
from keldysh_jax.solvers.hierarchy.accuracy import plan
from keldysh_jax.solvers.hierarchy.accuracy.level import solve_level
from keldysh_jax.solvers.hierarchy.accuracy.plan import Level
from keldysh_jax.solvers.hierarchy.responses import Responses, steady_state_for
from keldysh_jax.solvers.hierarchy.size import unknowns
from keldysh_jax.solvers.hierarchy.vertex import building, refinement
from keldysh_jax.solvers.hierarchy.vertex.responses import ResponsesWithVertex

_FIRST = Level(6, 5)
_SHALLOW = 4  # the depth at which fits are compared; a smaller one makes a metal an insulator
_SHARES = {"modes": 0.5, "depth": 0.25}  # of the last step's change, what further steps would add
_FIT_SHARE = 0.7  # of the aim; a larger error of the fit leaves no room for that of the depth
_MOST_MODES = 10
_MOST_FAILURES = 2
_TRIES = (0.5, 1.5, 0.15, 4.0)  # of the aim: the accuracies for which a projection is made in turn
_ALIKE = 0.3  # the relative difference of two such errors
_MOST_UNKNOWNS = 1_000_000  # each iteration then takes about half a minute
_VERTEX_SHARE = 0.25  # of the aim, for the vertex where G has its weight
_VERTEX_AIM = 5e-5  # the finest that it is asked for, relative to max|Γ|; χ(q → 0, ω) needs it
_CHI_AIM = 5e-3  # for the impurity's own χ, to which the ladder is added
_OTHER_PHASE = 0.3  # of the hybridisation at the Fermi level


class Difference(NamedTuple):
    """Two levels, and the share of their difference that is an error of the result."""

    share: float
    higher: Iterate
    lower: Iterate

    def of_g(self, model: Hubbard) -> float:
        """Relative to max|G|."""
        a, b = (model.local(model.zeta(model.nodes, x.found[-1], x.sigma)) for x in self[1:])  # type: ignore[attr-defined]
        return self.share * largest(a - b) / largest(a)


class Reached(NamedTuple):
    ending: Ending
    iterations: int  # at all levels
    differences: dict[str, Difference]  # of the "modes" and the "depth"
    advice: str  # what to do if the error is too large


def step_at(level: Level, aim: float, model: Anderson) -> Step:
    """One solve, without the estimate of its error.

    Now and then the projection for Σ ends on a spurious pole. With another accuracy it has other
    poles, so it is repeated until its error is small, or comes out alike twice.
    """
    tried = []
    for accuracy in (min(share * aim, GROSS) for share in _TRIES):
        outcome = solve_level(as_arrays(model), level, accuracy, with_chi=False)
        values = np.asarray(outcome.sigma.values)[0, :, 0, 1]
        scale = max(np.abs(values - values[0]).max(), float(model.delta))
        error = np.nan_to_num(float(outcome.unconverged) + values.imag.max() / scale, nan=np.inf)
        tried.append((error, accuracy, outcome))
        is_of_the_level = len(tried) > 1 and abs(error - tried[-2][0]) < _ALIKE * error
        if error <= aim / 2 or is_of_the_level:
            break
    error, accuracy, outcome = min(tried, key=lambda x: x[0])
    if error > GROSS:
        raise ConvergenceError(
            f"with {level}, the hierarchy has found no converged and causal Σ. A cold metal needs "
            "more depth: ask for it by modes and depth, or raise T."
        )
    Z, both = quasiparticle_weight(outcome.sigma), outcome.responses.doubly_occupied
    sigma = retarded(outcome.sigma, float(model.U))
    return Step(
        sigma,
        np.asarray(Z).item(),
        np.asarray(both).item(),
        level._asdict() | {"accuracy": accuracy},
    )


class _Levels:
    """The loops of one model, each of which is settled once, from the one before."""

    def __init__(self, loop: Loop, start: Vector, is_warm: bool) -> None:
        self._loop, self._start, self._is_warm = loop, start, is_warm
        self.endings: dict[Level, Ending] = {}

    def _nearest(self, level: Level) -> Vector:
        """A depth that is too small favours the insulator, and must not cost a given metal."""
        below = [x for x in self.endings if x.depth <= level.depth]
        if not below:
            return self._start
        x = self.endings[max(below, key=lambda x: x[::-1])].best.found
        middle = len(x) // 2 - 1
        has_changed = self._is_warm and x[middle] < _OTHER_PHASE * self._start[middle]
        return self._start if has_changed else x

    def at(self, level: Level) -> Ending:
        if level not in self.endings:
            stage, solve = "dmft-{}-{}".format(*level), partial(step_at, level, self._loop.aim)
            self.endings[level] = self._loop.settle(stage, solve, self._nearest(level))
        return self.endings[level]

    def difference(self, name: str, level: Level) -> Difference:
        lower = level._replace(depth=level.depth - 1)
        if name == "modes":
            level = level._replace(depth=min(level.depth, _SHALLOW))
            fewer = [x for x in self.endings if x.depth == level.depth and x.modes < level.modes]
            lower = max(fewer, default=level._replace(modes=level.modes - 1))
        below = self.at(lower).best
        return Difference(_SHARES[name], self.at(level).best, below)


def _obstacle(level: Level) -> str | None:
    if level.modes > _MOST_MODES or unknowns(1, *level) > _MOST_UNKNOWNS:
        return (
            f"The next level, {level}, is beyond what DMFT takes by itself: ask for it by modes "
            "and depth, or raise T."
        )
    lack = plan.lack_of_memory(1, level)
    return lack and f"The next level does not fit into memory: {lack}."


def climb(loop: Loop, start: Vector, is_warm: bool, options: HeomOptions) -> Reached:
    """The first level that reaches the aim, or the last that is to be had."""
    model, levels = loop.model, _Levels(loop, start, is_warm)
    level = Level(options.modes or _FIRST.modes, options.depth or _FIRST.depth)
    if lack := plan.lack_of_memory(1, level):
        raise ConvergenceError(f"the first level does not fit into memory: {lack}")
    if options.modes and options.depth:
        ending = levels.at(level)
        return Reached(ending, ending.iterations, {}, "Raise modes and depth.")

    def raised(name: str) -> Level | str:
        if getattr(options, name):
            return f"Raise {name}, or leave it out."
        higher = level._replace(**{name: getattr(level, name) + 1})
        return _obstacle(higher) or higher

    failures = 0
    while True:
        try:
            # Modes are added at the cheap depth, before the costly one is tried.
            is_coarse = levels.difference("modes", level).of_g(model) > _FIT_SHARE * loop.aim
            if is_coarse and isinstance(step := raised("modes"), Level):
                level = step
                continue
            differences = {name: levels.difference(name, level) for name in _SHARES}
        except ConvergenceError:  # some fits of a bath are ill-conditioned, and the next is not
            failures += 1
            if failures > _MOST_FAILURES or not isinstance(step := raised("modes"), Level):
                raise
            level = step
            continue
        errors = {name: x.of_g(model) for name, x in differences.items()}
        ending, step = levels.at(level), raised(max(errors, key=errors.__getitem__))
        is_reached = sum(errors.values()) + ending.best.error <= loop.aim
        if is_reached or isinstance(step, str) or not ending.is_settled:
            iterations = sum(x.iterations for x in levels.endings.values())
            advice = step if isinstance(step, str) else f"Ask for {step}."
            return Reached(ending, iterations, differences, advice)
        level = step


def with_vertex(state: LatticeSolved, monitor: Monitor) -> Solved:
    """The state's impurity with a vertex, from the same modes.

    A tier less is several times cheaper, and is taken if the loops have shown that G is within the
    aim at that depth too.
    """
    impurity, figures = state.impurity, state.figures
    responses, level = impurity.gamma, Level(**impurity.recipe.level)
    assert isinstance(responses, Responses)
    of_lower = figures.get("depth_error", np.inf) / _SHARES["depth"] + figures["error"]
    if level.depth > _SHALLOW and of_lower <= figures["aim"]:
        level = level._replace(depth=level.depth - 1)
    if lack := refinement.lack_of_memory(level):
        raise ConvergenceError(f"{lack}: give a vertex with fewer modes or less depth")
    steady = steady_state_for(impurity.model, responses.modes, level.depth, _VERTEX_AIM)
    # The vertex's error is relative to its peak, which each of its four legs raises by 1/s.
    lowest = np.abs(leg_factor(state, state.model.nodes)).min()
    aim = max(_VERTEX_SHARE * figures["aim"] * lowest**4, _VERTEX_AIM)
    vertex = building.reduced_vertex(steady, aim, monitor, "vertex")
    if not building.reduction_error(vertex) <= figures["aim"]:
        raise ConvergenceError(f"with {level}, the linear solves for the vertex have not converged")
    responses = replaced(responses, depth=level.depth, aim=_CHI_AIM, static=None, stored={})
    return replaced(impurity, gamma=ResponsesWithVertex.of(responses, vertex))
