"""The sequence of grids, against second-order results that are known in closed form."""

import json

import jax
import numpy as np
import pytest
from scipy import integrate, special

import keldysh_jax as kj
from keldysh_jax.api import derivatives
from keldysh_jax.cli.config.loading import load_config
from keldysh_jax.cli.session.report import results_table
from keldysh_jax.result.solved import is_resolved
from keldysh_jax.solvers.diagrammatic.accuracy import attempts
from keldysh_jax.solvers.diagrammatic.grid.rungs import PRESETS, RUNGS, promise
from tests.compilations import compilations

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

HOT = kj.Anderson(U=1.0, T=1e7)
NU = np.sinh(np.linspace(-7, 7, 601)) / 2
WIDE = kj.Grid(omega_scales=(15, 30, 60))
"""Scales that are far too large, so that a low rung misses the peak."""


def true_error(solution):
    """At infinite temperature Σᴿ − U/2 = U²/4(ν + 3iΔ), whose largest size is U²/12Δ."""
    return 12 * np.abs(solution.self_energy(NU) - 0.5 - 0.25 / (NU + 3j)).max()


@pytest.fixture(scope="module")
def climbed():
    return kj.pt2(HOT, accuracy="draft", grid=WIDE)


def test_the_rungs_grow_and_hold_the_presets():
    for formalism in ("keldysh", "matsubara"):
        counts = np.array([getattr(rung, formalism).sizes[:3] for rung in RUNGS])
        assert (np.diff(counts, axis=0) > 0).all() and (counts % 2 == 1).all()
    assert all(RUNGS[preset.rung].error == preset.error for preset in PRESETS.values())


def test_a_smaller_error_never_asks_for_less():
    errors = np.sort(10 ** np.random.default_rng(0).uniform(-9, 0, 200))[::-1]
    promises = [promise(error) for error in errors]
    assert [x.rung for x in promises] == sorted(x.rung for x in promises)
    assert {x.rung for x in promises} == set(range(1, len(RUNGS)))
    assert all(x.tolerance < x.error <= error for x, error in zip(promises, errors, strict=True))


def test_a_preset_climbs_when_its_first_grid_misses(climbed):
    with pytest.warns(kj.ResolutionWarning, match="The grid is fixed") as caught:
        first = kj.pt2(HOT, accuracy="draft", grid=WIDE, rung=1)
    assert caught[0].filename == __file__
    assert true_error(first) > 5e-3 and not first.resolved and "MISSED" in repr(first)
    assert climbed.recipe.rung > 1 and true_error(climbed) < 5e-3 and climbed.resolved
    for solution in first, climbed:
        assert 0.5 < solution.figures["error"] / true_error(solution) < 10


def test_a_number_gives_error_bars_that_hold():
    solution = kj.pt2(HOT, accuracy=5e-3, grid=WIDE)
    bars = 12 * solution.errors.self_energy(NU).max()
    assert bars == pytest.approx(float(solution.figures["error"]), rel=0.02)
    assert true_error(solution) / 2 < bars <= min(5e-3, 10 * true_error(solution))


@pytest.mark.slow
def test_a_number_holds_on_the_imaginary_axis():
    """Σ(iν) = −2iU² ∫dτ sin(ντ) G(τ)³, with G(τ) = ∫₀^∞ dε A(ε) exp(−ετ) at T = 0."""

    def cube(tau):
        si, ci = special.sici(max(tau, 1e-300))
        return ((ci * np.sin(tau) + (np.pi / 2 - si) * np.cos(tau)) / np.pi) ** 3

    nu = np.geomspace(0.05, 1000, 80)
    exact = np.array([-2 * integrate.quad(cube, 0, 300, weight="sin", wvar=x)[0] for x in nu])
    solution = kj.pt2(kj.Anderson(U=1.0), formalism="matsubara", accuracy=2e-3)
    true = np.abs(solution.self_energy(nu).imag - exact).max() / np.abs(exact).max()
    assert true / 2 < solution.figures["error"] <= min(2e-3, 10 * true)


def test_the_rung_is_shown_stored_and_used_again(climbed, tmp_path):
    rung = climbed.recipe.rung
    kj.save(climbed, tmp_path)
    (layer,) = json.loads((tmp_path / "summary.json").read_text())["layers"]
    assert (layer["rung"], layer["resolved"]) == (rung, True)
    assert f"rung {rung}" in repr(climbed)
    assert f"{layer['solver']['error']:.1e}" in results_table([layer])

    # On this model the first rung would do.
    again = derivatives.solve_again(kj.load(tmp_path), kj.Anderson(U=0.0, T=1.0))
    assert again.sigma.mesh.sizes == climbed.sigma.mesh.sizes


def test_under_vmap_the_rung_is_fixed_and_a_flag_says_if_it_was_enough():
    def solve(delta):
        return kj.pt2(kj.Anderson(U=1.0, delta=delta, T=1e7), accuracy="draft", grid=WIDE)

    batch = jax.vmap(solve)(np.array([1.0, 15.0, -1.0]))
    assert batch.recipe.rung == 1
    assert batch.resolved.tolist() == [False, True, False]
    with pytest.warns(kj.ResolutionWarning):
        plain = kj.pt2(HOT, accuracy="draft", grid=WIDE, rung=1)
    assert batch.figures["error"][0] == pytest.approx(float(plain.figures["error"]), rel=1e-6)


def test_checking_a_fresh_solution_compiles_nothing(monkeypatch):
    """No other test solves on rung 0, so nothing that the checks might compile is cached."""
    compiled, judge = [], attempts._judged

    def watched(*arguments):
        with compilations() as names:
            judged = judge(*arguments)
            assert is_resolved(judged.finished())
        compiled.append(names)
        return judged

    monkeypatch.setattr(attempts, "_judged", watched)
    kj.pt2(kj.Anderson(U=0.5, T=0.1), accuracy="draft", rung=0)
    assert compiled == [[]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"accuracy": 0}, "greater than 0"),
        ({"accuracy": 3}, "below 1"),
        ({"accuracy": float("nan")}, "accuracy"),
        ({"accuracy": True}, "accuracy"),
        ({"accuracy": "1e-3"}, "as a number"),
        ({"rung": 7}, "from 0 to 6"),
        ({"accuracy": 1e-3, "grid": kj.Grid(n_omega=11)}, "too small for an error estimate"),
    ],
)
def test_a_bad_accuracy_is_refused(options, message):
    with pytest.raises(kj.InputError, match=message):
        kj.pt2(HOT, **options)


def test_a_config_takes_a_number(tmp_path):
    path = tmp_path / "config.yaml"
    path.write_text("model: {U: 1}\naccuracy: 1e-3\n")
    assert load_config(path, [], "pt2")["accuracy"] == 1e-3
    assert load_config(path, ["accuracy=Fine"], "pt2")["accuracy"] == "fine"
    for value, message in ("2", "below 1"), ("0,001", "0.001"), ("drat", "did you mean 'draft'"):
        with pytest.raises(kj.InputError, match=message):
            load_config(path, [f"accuracy={value}"], "pt2")


@pytest.mark.slow
def test_a_fit_goes_on_on_the_rung_that_its_model_needs(climbed):
    nu = np.linspace(-4, 4, 41)
    spectrum = -(1 / (nu + 1j - 0.25 / (nu + 3j))).imag / np.pi
    guess = kj.Anderson(U=1.1, T=HOT.T)
    result = kj.fit(guess, nu, spectrum, 1e-5, parameters="U", method="pt2", grid=WIDE)
    assert result.solution.recipe.rung == climbed.recipe.rung and result.solution.resolved
    assert result.parameters["U"] == pytest.approx(1, abs=2.5e-3)


@pytest.mark.slow
@pytest.mark.compile_bound
def test_matsubara_rungs_are_compared_on_its_frequencies_alone():
    """The node ν = 0 is none of them, and differs from rung to rung."""
    solution = kj.pt2(kj.Anderson(U=1.5, T=0.1), formalism="matsubara", accuracy=5e-3)
    assert solution.resolved and solution.errors.self_energy(0.1 * np.pi) < 1e-4
