"""What every row of the table of solvers must do. A new solver is tested here as it stands."""

import json

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import keldysh_jax as kj
from keldysh_jax.options.solver_table import SOLVERS
from keldysh_jax.result.solved import layers_of

pytestmark = [pytest.mark.slow, pytest.mark.compile_bound]

PARAMETERS = {"U": 0.4, "T": 0.3, "eps_d": 0.1}
MODEL = kj.Anderson(**PARAMETERS)
NU = np.linspace(-3, 3, 13)
GRID = {"n_omega": 17, "n_nu": 11, "n_sigma": 31}


def options_of(name):
    """The cheapest settings, as in a config. A flow's `loops` stands in its section."""
    if "rung" not in SOLVERS[name].level:
        return {"accuracy": 1e-2}
    return {"accuracy": "draft", "grid": GRID} | ({"flow": {"loops": 1}} if name == "flow" else {})


def keywords_of(name, own=True):
    options = options_of(name)
    section = options.pop(name, {})
    grid = {"grid": kj.Grid(**GRID)} if "grid" in options else {}
    return options | grid | (section if own else {})


def solve(name, model):
    return layers_of(getattr(kj, name)(model, **keywords_of(name)))[-1]


@pytest.fixture(scope="module", params=SOLVERS)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def solution(name):
    return solve(name, MODEL)


def test_it_solves(solution):
    """At this coupling every solver is near the Hartree term Σ = U n of its own occupation."""
    assert isinstance(solution, kj.Solution) and solution.converged
    hartree_term = MODEL.U * float(solution.occupation[1])
    assert solution.self_energy(np.inf).real == pytest.approx(hartree_term, abs=2e-3)
    assert np.abs(solution.self_energy(NU) - hartree_term).max() < 0.02
    assert solution.checks["sum_rule"].passed and solution.figures["error"] >= 0


def test_it_prints(name, solution):
    assert f"Solution ({name}," in repr(solution) and f"{solution.Z:.6g}" in repr(solution)


def test_it_is_saved_and_loaded(solution, tmp_path):
    kj.save(solution, tmp_path / "saved")
    loaded = kj.load(tmp_path / "saved")
    assert loaded.recipe == solution.recipe and repr(loaded) == repr(solution)
    assert loaded.to_xarray(NU, NU).identical(solution.to_xarray(NU, NU))


def test_it_is_plotted_and_exported(solution, tmp_path):
    figure = kj.plot.overview(solution, figure=Figure())
    nu, spectrum = figure.axes[0].lines[0].get_data()
    np.testing.assert_allclose(spectrum, solution.spectral_function(nu), atol=1e-12)
    kj.write_columns(solution, tmp_path)
    omega, chi = np.loadtxt(tmp_path / "susceptibility.dat", usecols=(0, 1)).T
    np.testing.assert_allclose(chi, solution.susceptibility("magnetic", omega).real, atol=1e-8)


def test_it_is_swept(name, solution):
    """The second level is the mirror image of the first."""
    levels = [MODEL.eps_d, -MODEL.eps_d - MODEL.U]
    run = kj.sweep(MODEL, {"eps_d": levels}, solver=getattr(kj, name), **keywords_of(name))
    first, image = run.layers
    np.testing.assert_allclose(first.occupation, solution.occupation, atol=1e-9)
    np.testing.assert_allclose(image.occupation, 1 - solution.occupation, atol=1e-6)
    pairing = solution.susceptibility("pairing", NU)
    np.testing.assert_allclose(image.susceptibility("pairing", -NU), pairing.conj(), atol=1e-6)


def test_it_is_differentiated(name):
    def occupation(eps_d):
        return solve(name, kj.Anderson(**PARAMETERS | {"eps_d": eps_d})).occupation[0]

    step = 0.01
    difference = (occupation(MODEL.eps_d + step) - occupation(MODEL.eps_d - step)) / (2 * step)
    assert jax.jvp(occupation, (MODEL.eps_d,), (1.0,))[1] == pytest.approx(
        float(difference), rel=5e-3
    )


def test_it_is_fitted(name, solution):
    guess = kj.Anderson(**PARAMETERS | {"eps_d": 0.3})
    spectrum = solution.spectral_function(NU)
    fit = kj.fit(
        guess, NU, spectrum, parameters=["eps_d"], method=name, **keywords_of(name, own=False)
    )
    assert fit.parameters["eps_d"] == pytest.approx(MODEL.eps_d, abs=2e-3)


def test_it_runs_from_the_command_line(name, solution, commands, tmp_path):
    config = tmp_path / "config.yaml"
    config.write_text(json.dumps({"model": PARAMETERS} | options_of(name)))
    assert commands.main(name, config, f"output={tmp_path / 'out'}") == 0
    saved = kj.load(tmp_path / "out", layer=-1)
    np.testing.assert_allclose(saved.self_energy(NU), solution.self_energy(NU), atol=1e-9)
