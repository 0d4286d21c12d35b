"""Far from half filling, and with bound states, against what needs no finer grid."""

import numpy as np
import pytest
from scipy.integrate import quad

import keldysh_jax as kj
from experiments.studies import anywhere, atlas_models, golden_rule
from keldysh_jax.observables.samples import samples_of
from keldysh_jax.solvers.diagrammatic.accuracy.estimate import bound_weight

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:the coupling is beyond")

DRAWN = atlas_models.drawn(seed=0, count=8)


def error_against_fft(model):
    nu, sigma = golden_rule.second_order(model, points=2**19)
    solution = kj.pt2(model)
    scale = abs(sigma - solution.self_energy(np.inf)).max()
    return abs(solution.self_energy(nu[::16]) - sigma[::16]).max() / scale


@pytest.mark.parametrize(
    "model",
    [
        pytest.param(model, id=f"drawn{k}", marks=[pytest.mark.slow] if model.bias else [])
        for k, model in enumerate(DRAWN.values())
        if model.T > 0.02  # which the transform's step resolves
    ]
    + [pytest.param(atlas_models.model(eps=15.0), id="far")]
    + [pytest.param(atlas_models.model(bias=100.0), id="tail", marks=pytest.mark.slow)],
)
def test_pt2_against_fourier_transforms(model):
    assert error_against_fft(model) < 1e-4


@pytest.mark.slow
def test_pt2_at_infinite_bias():
    """Every state has the filling 0.3, so Σᴿ = Un + U²n(1 − n)/(ν − ε_d − Un + 3iΔ)."""
    model, nu = atlas_models.model(bias=1e7, leads=(kj.Lead(3), kj.Lead(7))), np.linspace(-9, 9, 19)
    exact = 0.6 + 0.84 / (nu + 0.4 + 3j)
    np.testing.assert_allclose(kj.pt2(model).self_energy(nu), exact, atol=1e-4 * 0.84 / 3)


@pytest.mark.slow
@pytest.mark.compile_bound
def test_bound_states_are_counted():
    """In Semicircle(2), Δ(z) = (z − √(z² − 4))/2. A level ε < −1 binds the weight 1 − 1/ε²."""

    def in_the_band(eps):
        def spectrum(x):
            return -(1 / (x / 2 - eps + 0.5j * np.sqrt(4 - x**2))).imag / np.pi

        return quad(spectrum, -2, 0)[0]

    for eps in -1.5, -1.02, -7.0, -0.6, 1.3:
        solution = kj.hartree(kj.Anderson(U=0.0, eps_d=eps, bath=kj.Semicircle(2)))
        exact = in_the_band(eps) + (eps < -1) * (1 - eps**-2)
        assert solution.occupation[0] == pytest.approx(exact, abs=1e-5)
        in_the_pole = bound_weight(samples_of(solution), 1)
        assert in_the_pole == pytest.approx(max(1 - eps**-2, 0), abs=0.01)


@pytest.mark.slow
def test_parquet_refuses_a_bound_state_and_says_why():
    model = kj.Anderson(U=0.5, T=0.05, eps_d=-2.0, bath=kj.Semicircle(2))
    with pytest.raises(kj.ConvergenceError, match="narrow bound state.*use pt2"):
        kj.parquet(model, accuracy="draft", grid=kj.Grid(n_omega=15, n_nu=11))


@pytest.mark.slow
@pytest.mark.compile_bound
def test_pt2_fills_a_bound_state_as_matsubara_does():
    """The rung is fixed, since Σ has the square roots of the band's edges and converges slowly."""
    model = kj.Anderson(U=0.5, T=0.05, eps_d=-2.0, bath=kj.Semicircle(2))
    with pytest.warns(kj.ResolutionWarning, match="The grid is fixed"):
        real = kj.pt2(model, rung=3)
    imaginary = kj.pt2(model, formalism="matsubara")
    assert real.occupation[0] == pytest.approx(float(imaginary.occupation[0]), abs=1e-4)
    assert real.susceptibility("magnetic") == pytest.approx(
        complex(imaginary.susceptibility("magnetic")), rel=1e-3
    )


@pytest.mark.slow
@pytest.mark.compile_bound
def test_a_level_in_a_gap_has_all_its_weight():
    model = atlas_models.model(0.5, eps=-0.2, bath=atlas_models.gapped_band())
    real, imaginary = (kj.hartree(model, formalism=x) for x in ("keldysh", "matsubara"))
    assert real.checks["sum_rule"].value < 1e-4
    assert real.occupation[0] == pytest.approx(float(imaginary.occupation[0]), abs=1e-4)


@pytest.mark.slow
def test_parquet_climbs_until_it_continues_to_matsubara():
    assert [row.met for row in anywhere.far_levels([2.0])] == [True] * 3
