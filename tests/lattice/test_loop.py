"""The loop and the choice of levels, with an impurity solver that compiles nothing."""

import json

import numpy as np
import pytest

import keldysh_jax as kj
from keldysh_jax._util.checkpoint_folder import Record
from keldysh_jax._util.monitor import Monitor
from keldysh_jax.lattice import guesses, levels
from keldysh_jax.lattice.hubbard import Hubbard
from keldysh_jax.lattice.loop import Loop
from keldysh_jax.options.lattice import DmftOptions
from keldysh_jax.options.solvers import HeomOptions
from tests.lattice.iterated_perturbation import fft_solver

SOLVE = fft_solver()


def loop_at(U, monitor=None, aim=1e-2, **options):
    model = Hubbard(kj.BetheLattice(), U, 0.02, None, 1.0, 0.0)
    return Loop(model, aim, DmftOptions(**options), monitor or Monitor())


def settled(loop, guess="metal", solve=SOLVE):
    return loop.settle("dmft", solve, loop.start(guesses.named(guess, loop.model)))


def at_fermi_level(ending):
    return ending.best.found[len(ending.best.sigma) // 2]


def test_the_fixed_point_is_that_of_plain_iteration_within_the_stated_error():
    loop = loop_at(2.4)
    ending = settled(loop)
    x = ending.best.found
    for _ in range(25):
        x = loop.lattice_step(SOLVE(loop.impurity(x)).sigma, x[-1])
    assert ending.is_settled and ending.iterations < 12
    assert loop.size(x - ending.best.found, x) < ending.best.error < 2e-3


def test_a_metal_and_an_insulator_coexist_in_between():
    """A Fermi liquid has −ImΔ(0) = D/2. The unstable solution lies between the two."""
    assert at_fermi_level(settled(loop_at(2.9), "metal")) == pytest.approx(0.5, rel=0.03)
    assert at_fermi_level(settled(loop_at(2.9), "insulator")) < 0.01
    assert at_fermi_level(settled(loop_at(2.4), "insulator")) == pytest.approx(0.5, rel=0.03)


def test_the_first_guess_is_an_insulator_only_where_no_metal_exists():
    def is_metal(lattice, U, filling=1.0):
        guess = guesses.named(None, Hubbard(lattice, U, 0.1, None, filling, 0.0))
        return abs(guess.sigma(np.zeros(1))[0].imag) < 1

    assert is_metal(kj.BetheLattice(), 3.0) and not is_metal(kj.BetheLattice(), 3.5)
    assert is_metal(kj.SquareLattice(), 12.0) and not is_metal(kj.SquareLattice(), 14.0)
    assert is_metal(kj.SquareLattice(), 14.0, filling=0.9)


def test_a_loop_that_does_not_settle_is_refused():
    loop = loop_at(2.0, iterations=12)
    noise = iter(np.random.default_rng(0).normal(size=12))

    def noisy(model):
        step, factor = SOLVE(model), np.exp(0.3 * next(noise))
        return step._replace(sigma=lambda nu: 1 + factor * (step.sigma(nu) - 1))

    with pytest.raises(kj.ConvergenceError, match="has not settled in 12 iterations"):
        loop.require_settled(settled(loop, solve=noisy))


def test_a_failed_solve_is_tried_again_nearer_to_the_last():
    calls = []

    def failing(model):
        calls.append(model)
        if len(calls) in fails:
            raise kj.ConvergenceError("no luck")
        return SOLVE(model)

    fails = (3, 4)
    assert settled(loop_at(2.0), solve=failing).is_settled
    calls, fails = [], range(3, 99)
    with pytest.raises(kj.ConvergenceError, match="iteration 3 .* solver failed: no luck"):
        settled(loop_at(2.0), solve=failing)


class Killed(Monitor):
    """Keeps its record as a checkpoint does, and stops the loop after one of them."""

    def __init__(self, step):
        self.step, self.record, self.reports = step, None, 0

    def report(self, stage, **figures):
        self.reports += 1

    def load_record(self, stage):
        return self.record

    def save_record(self, stage, step, content):
        self.record = Record(step, json.loads(json.dumps(content, default=lambda x: x.tolist())))
        if step == self.step:
            raise KeyboardInterrupt


def test_a_killed_loop_resumes_to_the_same_numbers():
    monitor, whole = Killed(4), settled(loop_at(2.4))
    with pytest.raises(KeyboardInterrupt):
        settled(loop_at(2.4, monitor))
    for _ in range(2):  # the second finds it settled
        resumed = settled(loop_at(2.4, monitor))
        np.testing.assert_array_equal(resumed.best.found, whole.best.found)
        assert monitor.reports == resumed.iterations == whole.iterations


def test_the_levels_rise_until_the_estimate_covers_the_error(monkeypatch):
    """Each mode leaves a third of the fit's error, and each tier a fifth of the depth's."""

    def step_at(level, aim, model):
        if level == (7, 4):
            raise kj.ConvergenceError("an ill-conditioned fit")
        step = SOLVE(model)
        factor = 1 + 0.1 / 3 ** (level.modes - 5) + 0.03 / 5 ** (level.depth - 4)
        return step._replace(
            sigma=lambda nu: 0.75 + factor * (step.sigma(nu) - 0.75), keywords=level._asdict()
        )

    monkeypatch.setattr(levels, "step_at", step_at)
    loop = loop_at(1.5)
    start, exact = loop.start(guesses.metal(loop.model)), settled(loop).best
    reached = levels.climb(loop, start, False, HeomOptions())
    estimate = sum(x.of_g(loop.model) for x in reached.differences.values())
    error = levels.Difference(1.0, reached.ending.best, exact).of_g(loop.model)
    assert reached.ending.best.keywords["modes"] > 7
    assert error / 1.2 < estimate < 1e-2

    fixed = levels.climb(loop, start, False, HeomOptions(modes=6))
    assert fixed.ending.best.keywords["modes"] == 6 and "Raise modes" in fixed.advice


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lattice": "square"}, "the lattice must be"),
        ({"mu": 1.0, "filling": 1.0}, "either mu or filling"),
        ({"filling": 2.0}, "below 2"),
        ({"filling": [0.5, 0.0]}, "filling must be greater than 0"),
        ({"T": -1}, "T must be at least 0"),
        ({"T": []}, "no values"),
        ({"U": None}, "U must be a real number"),
        ({"U": np.nan}, "finite"),
        ({"mixing": 2}, "at most 1"),
        ({"initial": "mott"}, "metal, insulator"),
        ({"initial": 3}, "a state from kj.dmft"),
        ({"solver": "heom"}, "solver must be a function"),
        ({"beta": 10}, "T = 1/beta"),
        ({"fillings": 1}, "did you mean 'filling'"),
        ({"accuracy": 2}, "below 1"),
        ({"depth": 1}, "depth must be at least 3"),
        ({"solver": kj.pt2, "formalism": "matsubara"}, "real axis"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    with pytest.raises(kj.InputError, match=message):
        kj.dmft(**{"lattice": kj.BetheLattice(), "U": 1.0, "T": 0.1} | changes)
