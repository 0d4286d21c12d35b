"""`kj.heom` as users call it. Nearly all tests share the level of 3 modes and depth 4."""

import warnings

import jax
import numpy as np
import pytest

import keldysh_jax as kj
from keldysh_jax.solvers.hierarchy import responses
from keldysh_jax.solvers.hierarchy.accuracy import level, plan

NU = np.linspace(-12, 12, 97)
SMALL = {"modes": 3, "depth": 4, "accuracy": 0.1}
MODEL = kj.Anderson(U=5.0, eps_d=-2.0, T=0.2)


@pytest.fixture(scope="module")
def small():
    return kj.heom(MODEL, **SMALL)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("dot", {}, "kj.Anderson or a kj.Impurity"),
        (kj.Anderson(U=1.0, delta=0.0, T=0.1), {}, "delta > 0"),
        (kj.Impurity([0.0] * 3, kj.Kanamori(U=1.0, J=0.1)), {}, "one or two orbitals"),
        (kj.Impurity([0, 1], kj.Kanamori(U=1.0, J=0.1), [[1, 0.2], [0.2, 1]]), {}, "diagonal"),
        (MODEL, {"modes": 1}, "modes"),
        (MODEL, {"depth": 2}, "depth"),
        (MODEL, {"accuracy": 2.0}, "below 1"),
        (MODEL, {"initial": MODEL}, "initial must be a solution"),
    ],
)
def test_bad_input_is_refused(model, options, message):
    with pytest.raises(kj.InputError, match=message):
        kj.heom(model, **options)


@pytest.mark.parametrize("U", [20.0, -20.0])
def test_a_tiny_kondo_temperature_is_refused_before_any_solve(U, monkeypatch):
    monkeypatch.setattr(level, "steady_state_for", None)
    with pytest.raises(kj.ConvergenceError, match="out of the hierarchy's reach"):
        kj.heom(kj.Anderson(U=U, T=0.0))


@pytest.mark.parametrize("cutoff", [{"T": 0.02}, {"field": 0.1}, {"bias": 1.0}, {"eps_d": -1.0}])
def test_what_cuts_the_kondo_effect_off_brings_it_within_reach(cutoff):
    plan.require_within_reach(kj.Anderson(U=20.0, **{"T": 0.0} | cutoff))


def test_a_first_level_beyond_the_memory_is_refused():
    with pytest.raises(kj.ConvergenceError, match="does not fit into memory"):
        kj.heom(MODEL, modes=12, depth=12)


@pytest.mark.slow
@pytest.mark.compile_bound
class TestOneLevel:
    def test_the_error_bars_cover_the_nrg(self, small):
        """The figures are those of a full-density-matrix NRG, good to 0.1% in χ and 4e-4 in G."""
        assert abs(small.susceptibility("magnetic") - 0.873) < small.errors.chi_m < 0.1
        assert abs(small.occupation[0] - 0.46729) < small.errors.occupation[0] < 5e-3
        assert small.double_occupancy == pytest.approx(0.10678, abs=2e-3)
        g = small.propagator(0.2 * np.pi, imaginary=True)
        assert abs(g - (-0.0191 - 0.4343j)) < 0.43 * small.figures["error"]
        assert small.recipe.level == {"modes": 3, "depth": 4} and "heom" in repr(small)
        assert all(check.passed for check in small.checks.values())

    def test_the_self_energy_at_infinite_bias_is_the_exact_one(self):
        model = kj.Anderson(U=10.0, eps_d=-3.0, T=0.1, bias=1e5)
        exact = 5 + 25 / (NU + 3 - 5 + 3j)
        np.testing.assert_allclose(kj.heom(model, **SMALL).self_energy(NU), exact, atol=5e-3)

    def test_the_result_does_not_depend_on_the_unit(self, small):
        unit = 1e-4
        model = kj.Anderson(U=5 * unit, delta=unit, eps_d=-2 * unit, T=0.2 * unit)
        scaled = kj.heom(model, **SMALL)
        np.testing.assert_allclose(
            scaled.self_energy(unit * NU) / unit, small.self_energy(NU), 1e-3
        )
        assert scaled.figures["error"] == pytest.approx(float(small.figures["error"]), rel=0.1)

    def test_a_level_that_is_short_of_the_aim_warns(self):
        with pytest.warns(kj.ResolutionWarning, match="3 modes and depth 4"):
            assert not kj.heom(MODEL, modes=3, depth=4, accuracy=1e-4).resolved

    def test_a_lack_of_memory_leaves_the_best_result(self, small, monkeypatch):
        room = plan.bytes_needed(1, plan.Level(3, 4))
        monkeypatch.setattr(plan, "process_memory", lambda: room)
        with pytest.raises(kj.ConvergenceError, match="does not fit into memory") as caught:
            kj.heom(MODEL, accuracy=1e-4, initial=small, depth=4, modes=None)
        (best,) = caught.value.layers
        assert isinstance(best, kj.Solution) and 1e-4 < best.figures["error"] < 0.1

    def test_a_saved_result_has_its_susceptibilities(self, small, tmp_path, monkeypatch):
        kj.save(small, tmp_path / "result.h5")
        chi = small.susceptibility("pairing", NU)
        responses._found.clear()
        monkeypatch.setattr(responses, "steady_state", None)
        loaded = kj.load(tmp_path / "result.h5")
        np.testing.assert_array_equal(loaded.susceptibility("pairing", NU), chi)
        np.testing.assert_array_equal(loaded.self_energy(NU), small.self_energy(NU))
        assert loaded.recipe == small.recipe and loaded.errors.Z == small.errors.Z

    def test_a_mirror_image_is_the_solution_of_its_model(self):
        model = kj.Anderson(U=5.0, T=0.2, bias=1.0)
        run = kj.sweep(model, {"eps_d": [-2.0, -3.0]}, solver=kj.heom, **SMALL)
        for layer in run.layers:
            own = kj.heom(layer.model, **SMALL)
            np.testing.assert_allclose(layer.self_energy(NU), own.self_energy(NU), atol=2e-2)
            assert layer.double_occupancy == pytest.approx(float(own.double_occupancy), abs=1e-5)
            ours, theirs = (x.susceptibility("magnetic", NU) for x in (layer, own))
            np.testing.assert_allclose(ours, theirs, atol=5e-3)


@pytest.mark.slow
@pytest.mark.compile_bound
def test_the_differential_conductance_at_zero_bias_is_the_linear_one():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kj.ResolutionWarning)
        solution = kj.heom(MODEL, modes=3, depth=3, accuracy=1e-3)
    assert solution.differential_conductance() == pytest.approx(float(solution.conductance()), 1e-3)


@pytest.mark.slow
@pytest.mark.compile_bound
def test_under_vmap_a_failure_is_nan_and_the_errors_are_there():
    def solved(T):
        solution = kj.heom(kj.Anderson(U=5.0, eps_d=-2.0, T=T), modes=2, depth=3)
        return solution.Z, solution.errors.Z

    Z, error = jax.vmap(solved)(np.array([1.0, np.nan]))
    assert 0 < error[0] < Z[0] and np.isnan(Z[1])
