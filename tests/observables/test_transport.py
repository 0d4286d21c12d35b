"""Slopes of the current that go through the solver, with e = ħ = k_B = 1."""

import numpy as np
import pytest

import keldysh_jax as kj
from experiments.studies.serial_dots import T, errors_from_landauer, errors_from_slopes, slope

pytestmark = [pytest.mark.slow, pytest.mark.compile_bound]


@pytest.mark.xdist_group("test_noise")  # for its biased PT2
def test_the_zero_bias_peak_has_oguris_curvature():
    """π dI/dV = 1 − (Z⁻² + 5g²)V²/4 at T = 0 (Oguri, Phys. Rev. B 64, 153305 (2001)).

    To second order in u = U/πΔ, g = u and Z⁻¹ = 1 + (3 − π²/4)u².
    """
    u, biases = 0.1, np.array([0.1, 0.2])

    def share(bias):
        dressed = kj.pt2(kj.Anderson(U=np.pi * u, bias=bias)).differential_conductance()
        return (1 / (1 + bias**2 / 4) - np.pi * dressed) * 4 / bias**2

    _, at_no_bias = np.polyfit(biases**2, list(map(share, biases)), 1)
    assert at_no_bias == pytest.approx((11 - np.pi**2 / 2) * u**2, rel=0.02)


@pytest.mark.filterwarnings("ignore::keldysh_jax.ResolutionWarning")
def test_parquets_differential_conductance_is_the_slope_of_its_current():
    grid = kj.Grid(n_omega=13, n_nu=9, n_sigma=21)

    def solve(bias):
        model = kj.Anderson(U=1.2, T=T, eps_d=-0.1, bias=bias)
        return kj.parquet(model, accuracy="draft", grid=grid, tolerance=1e-10)

    expected = slope(lambda bias: solve(bias).current(), 1.0)
    assert solve(1.0).differential_conductance() == pytest.approx(expected, rel=1e-5)


@pytest.mark.xdist_group("double_dot")
def test_dots_in_series_have_landauers_conductance_and_thermopower():
    assert errors_from_landauer(kj.hartree).max() < 1e-6


@pytest.mark.xdist_group("double_dot")
def test_with_an_interaction_they_are_the_slopes_of_the_currents():
    assert errors_from_slopes(kj.hartree).max() < 1e-5
