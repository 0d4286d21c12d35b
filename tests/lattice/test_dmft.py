"""Whole calculations. Hartree's Σ is a constant, so its lattice can be summed directly."""

import json
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.special import psi

import keldysh_jax as kj
from keldysh_jax.lattice.lattices import even_mesh
from tests.commands import interrupting

pytestmark = [
    pytest.mark.slow,
    pytest.mark.compile_bound,
    pytest.mark.filterwarnings("ignore::keldysh_jax.ValidityWarning"),
    pytest.mark.filterwarnings("error::keldysh_jax.ResolutionWarning"),
]

LATTICE, T, ETA = kj.SquareLattice(1.0, -0.2), 0.3, 0.25
HARTREE = {"damping": ETA, "solver": kj.hartree, "accuracy": "draft"}
K = np.stack(np.meshgrid(*[even_mesh(96)] * 2, indexing="ij"), -1)
CONFIG = """
lattice: {kind: square, t_prime: -0.2}
model: {U: 1.0, T: [0.4, 0.3], filling: 0.7, damping: 0.25}
solver: hartree
accuracy: draft
observables: [resistivity]
"""


@pytest.fixture(scope="module")
def state():
    return kj.dmft(LATTICE, 1.0, T, filling=0.7, residual=1e-5, **HARTREE)


def levels(state):
    return LATTICE.dispersion(K).ravel() + state.model.U * state.filling / 2 - state.mu


def test_the_filling_and_the_propagator_are_those_of_a_direct_sum(state):
    xi = levels(state)
    n = 1 - 2 / np.pi * psi(0.5 + (ETA + 1j * xi) / (2 * np.pi * T)).imag
    assert n.mean() == pytest.approx(0.7, abs=2e-4) and state.filling == pytest.approx(0.7)
    nu = np.array([-3.0, 0.0, 0.4, 7.0])
    g = 1 / (nu + 1j * ETA - xi[:, None])
    np.testing.assert_allclose(state.propagator(nu), g.mean(0), rtol=1e-3)
    np.testing.assert_allclose(state.impurity.propagator(nu), g.mean(0), rtol=2e-3)
    by_k = state.spectral_function(nu, K)
    np.testing.assert_allclose(by_k.reshape(-1, 4), -g.imag / np.pi, rtol=5e-3)
    assert state.double_occupancy == pytest.approx(0.35**2, rel=1e-3)
    assert state.resolved and state.checks.passed and "filling" in repr(state)


def test_a_given_mu_and_a_warm_start_give_the_same_state(state):
    again = kj.dmft(LATTICE, 1.0, T, mu=state.mu, initial=state, **HARTREE)
    assert again.filling == pytest.approx(0.7, abs=1e-3)
    assert again.figures["iterations"] == 1


def test_transport_is_that_of_a_direct_sum(state):
    xi, nu = levels(state), np.linspace(-12, 9, 526)
    v = (2 * np.sin(K[..., 0]) * (1 - 0.4 * np.cos(K[..., 1]))).ravel()

    def spectra(omega):
        A, B = (ETA / np.pi / ((x - xi[:, None]) ** 2 + ETA**2) for x in (nu, nu + omega))
        return 2 * np.pi * v**2 @ (A * B) / len(v) * (nu[1] - nu[0])

    for omega in 0.2, 3.0:
        window = (np.tanh((nu + omega) / (2 * T)) - np.tanh(nu / (2 * T))) / (2 * omega)
        assert state.optical_conductivity(-omega) == pytest.approx(
            window @ spectra(omega), rel=2e-3
        )
    dc = spectra(0.0) / (4 * T * np.cosh(nu / (2 * T)) ** 2)
    assert state.resistivity() == pytest.approx(1 / dc.sum(), rel=2e-3)
    assert state.optical_conductivity([0, 1e-9]) == pytest.approx(dc.sum(), rel=2e-3)
    assert state.thermopower() == pytest.approx(-(nu @ dc) / (T * dc.sum()), rel=5e-3)


def test_the_f_sum_rule_holds(state):
    x, w = np.polynomial.legendre.leggauss(40)
    angle = np.pi / 4 * (1 + x)
    total = np.pi / 4 * w @ (state.optical_conductivity(np.tan(angle)) / np.cos(angle) ** 2)
    assert total == pytest.approx(state.optical_weight(), rel=1e-3)


def test_what_does_not_exist_is_refused(state):
    with pytest.raises(kj.InputError, match="nothing scatters"):
        replace(state, model=replace(state.model, damping=0.0)).resistivity()
    with pytest.raises(kj.InputError, match="the Bethe lattice does not have"):
        replace(state, model=replace(state.model, lattice=kj.BetheLattice())).propagator(
            0, k=(0, 0)
        )
    with pytest.raises(kj.InputError, match="finite real"):
        state.spectral_function(1j)
    with pytest.raises(kj.ConvergenceError, match="has not settled in 1 iter"):
        kj.dmft(LATTICE, 1.0, T, filling=0.7, iterations=1, **HARTREE)
    in_the_gap = replace(state, mu=40.0)
    with pytest.warns(kj.ResolutionWarning, match="as in a gap"):
        replace(in_the_gap, figures=state.figures | {"error": 5e-3}).resistivity()


def test_a_state_is_saved_and_drawn(state, tmp_path):
    kj.save(state, tmp_path / "state")
    loaded = kj.load(tmp_path / "state")
    assert loaded.model == state.model and repr(loaded) == repr(state)
    assert loaded.to_xarray().identical(state.to_xarray())
    assert len(kj.plot.overview(loaded).axes) == 6
    image = kj.plot.bands(state, "GXM", [-1.0, 0.5], ax=Figure().subplots()).collections[0]
    at_x = state.spectral_function([-1.0, 0.5], (np.pi, 0))
    np.testing.assert_allclose(image.get_array()[:, 100], at_x)
    (line,) = kj.plot.optical_conductivity(state, [0, 1], ax=Figure().subplots()).lines
    assert line.get_ydata()[0] == pytest.approx(1 / state.resistivity())


def test_a_stopped_command_resumes_to_the_same_sweep(commands, state, tmp_path, capsys):
    config, folder = tmp_path / "dmft.yaml", tmp_path / "out"
    config.write_text(CONFIG)
    words = "dmft", config, f"output={folder}"
    with interrupting("1-dmft-1", 1):
        assert commands.main(*words) == 143
    assert commands.main(*words) == 0
    assert "resumed from its checkpoint" in capsys.readouterr().out
    run, whole = kj.load(folder), kj.dmft(LATTICE, 1.0, [0.4, T], filling=0.7, **HARTREE)
    assert [x.mu for x in run.layers] == [x.mu for x in whole.layers]
    assert run.final.mu == pytest.approx(state.mu, abs=5e-3)
    assert run.to_xarray().spectral_function.dims == ("T", "nu")
    layers = json.loads((folder / "summary.json").read_text())["layers"]
    assert layers[1]["resistivity"] == pytest.approx(whole.final.resistivity())
    assert [commands.main(name, folder) for name in ("check", "plot", "export")] == [0, 0, 0]
    assert np.loadtxt(folder / "columns/layers.dat").shape[0] == 2
    assert commands.main(*words) == 0 and "already holds" in capsys.readouterr().out
    assert commands.main(*words, "model.U=2") == 2
    assert commands.main(*words, "--overwrite", "dmft.iterations=1") == 3
    assert commands.summary(folder)["status"] == "failed"
