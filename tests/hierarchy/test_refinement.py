"""The choice of levels, on errors that are made up, so that nothing is compiled."""

import numpy as np
import pytest

import keldysh_jax as kj
from keldysh_jax._util.monitor import Monitor
from keldysh_jax.options.solvers import HeomOptions
from keldysh_jax.solvers.hierarchy.accuracy import plan, refinement
from keldysh_jax.solvers.hierarchy.accuracy.estimate import Estimate
from keldysh_jax.solvers.hierarchy.accuracy.plan import Level
from keldysh_jax.solvers.hierarchy.accuracy.refinement import Judged, refine
from tests.hierarchy.stopping import Stopping


class MadeUp(refinement.Levels):
    """Levels whose errors are fit(N) and depth(L)."""

    model, aim = kj.Anderson(U=1.0), 1e-2

    def __init__(self, fit=lambda N: 4.0 ** (2 - N), depth=lambda L: 10.0 ** (3 - L) / 3, **checks):
        self.fit, self.depth, self.checks, self.tried = fit, depth, checks, []

    def fit_error(self, level):
        return self.fit(level.modes)

    def judged(self, level):
        self.tried.append(level)
        parts = {"fit": self.fit(level.modes), "depth": self.depth(level.depth), "solves": 0.0}
        parts = {name: np.float64(x) for name, x in (parts | self.checks).items()}
        return Judged(level, None, Estimate(parts, None))


def refined(levels, monitor=None, **options):
    options = HeomOptions(**options)
    start = Level(options.modes or 3, options.depth or 4)
    return refine(levels, start, options, monitor or Monitor())


def test_modes_are_added_before_the_costly_depth_is_tried():
    levels = MadeUp()
    judged, obstacle = refined(levels)
    assert obstacle is None and judged.error <= 1e-2
    assert levels.tried == [(6, 4), (6, 5)]


def test_many_modes_are_compared_at_depth_4_and_take_no_deeper_tier(monkeypatch):
    """Depth 3 exaggerates a band's edges, and twelve modes at depth 5 take gigabytes."""

    def fit_error(model, more, fewer):
        assert more.depth == fewer.depth and more.modes == fewer.modes + 2
        return 0.7**more.modes if more.depth == 3 else 2.0 ** (3 - more.modes)

    def estimate(model, top, shallower, fits):
        parts = {"fit": fit_error(model, *fits), "depth": 1e-3, "solves": 0.0}
        return Estimate({name: np.float64(x) for name, x in parts.items()}, None)

    monkeypatch.setattr(refinement, "solve_level", lambda model, level, aim, as_many_as: level)
    monkeypatch.setattr(refinement, "fit_error", fit_error)
    monkeypatch.setattr(refinement, "estimate", estimate)
    levels = refinement.Levels(kj.Anderson(U=1.0, bath=kj.FlatBand(5.0)), 1e-2)
    judged, obstacle = refined(levels)
    assert obstacle is None and judged.level == max(levels.solved) == (10, 4)
    assert sorted(x for x in levels.solved if x.depth > 3) == [(6, 4), (8, 4), (10, 4)]


def test_a_number_that_is_given_stays():
    judged, obstacle = refined(MadeUp(), modes=4)
    assert judged.level.modes == 4 and "Raise modes" in obstacle.advice
    judged, obstacle = refined(MadeUp(), depth=4)
    assert judged.level.depth == 4 and "Raise depth" in obstacle.advice


def test_a_check_that_fails_is_an_error_however_small_the_differences_are():
    judged, obstacle = refined(MadeUp(causality=0.03))
    assert judged.error == 0.03 and "stopped helping" in obstacle.advice


def test_a_failed_solve_is_never_the_result():
    judged, obstacle = refined(MadeUp(depth=lambda L: 0.02 if L == 4 else np.nan))
    assert judged.level.depth == 4 and obstacle is not None


def test_a_level_beyond_the_memory_is_not_begun(monkeypatch):
    monkeypatch.setattr(plan, "process_memory", lambda: plan.bytes_needed(1, Level(6, 4)))
    levels = MadeUp()
    judged, obstacle = refined(levels)
    assert obstacle.is_memory and judged.level == (6, 4) and set(levels.tried) == {(6, 4)}


def test_the_refinement_stops_at_its_most_unknowns():
    judged, obstacle = refined(MadeUp(depth=lambda L: 0.6**L * 3))
    assert not obstacle.is_memory and "ask for it by modes and depth" in obstacle.advice
    assert refinement.is_affordable(1, judged.level)


def test_a_resumed_refinement_goes_on_where_it_was_stopped():
    monitor, levels = Stopping(steps=range(100)), MadeUp()
    with pytest.raises(KeyboardInterrupt):
        refined(MadeUp(), monitor)
    assert refined(levels, monitor)[0].level == (6, 5) and levels.tried == [(6, 5)]
