"""Slopes of the current that go through the solver, with e = ħ = k_B = 1."""

import numpy as np
import pytest
from scipy.integrate import quad_vec

import keldysh_jax as kj

pytestmark = [pytest.mark.slow, pytest.mark.compile_bound]

LEVELS, WIDTHS, T = np.array([[0.3, 0.7], [0.7, -0.4]]), np.array([1, 0.5]), 0.2
STEP = 1e-3  # of central differences, whose error is then of the order (STEP/T)²/100


def serial_dots(U, bias=0.0):
    """PT2 for two dots with one lead each, so that the leads are not proportional."""
    leads = kj.Lead([1, 0]), kj.Lead([0, 1])
    interaction = kj.DensityDensity(U * np.array([[1, 1 / 3], [1 / 3, 1]]))
    model = kj.Impurity(LEVELS, interaction, WIDTHS, T=T, bias=bias, leads=leads)
    return kj.pt2(model, accuracy="draft", rung=1)


def slope(function, x=0.0):
    return float(function(x + STEP) - function(x - STEP)) / (2 * STEP)


def landauer():
    """The conductance L₀ and the thermopower −L₁/TL₀, with Lₖ = ∫dν νᵏ (−∂f/∂ν) t(ν)/π."""

    def moments(nu):
        g = np.linalg.inv(nu * np.eye(2) - LEVELS + 1j * np.diag(WIDTHS))
        transmission = 4 * WIDTHS.prod() * abs(g[0, 1]) ** 2
        return np.array([1, nu]) * transmission / (4 * np.pi * T * np.cosh(nu / (2 * T)) ** 2)

    (L0, L1), _ = quad_vec(moments, -40 * T, 40 * T, epsabs=1e-13)
    return L0, -L1 / (T * L0)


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
    solution = serial_dots(U=1e-10)  # next to none, which keeps the compiled code
    found = solution.conductance(), solution.thermopower()
    np.testing.assert_allclose(found, landauer(), rtol=1e-6)


@pytest.mark.xdist_group("double_dot")
def test_with_an_interaction_they_are_the_slopes_of_the_currents():
    conductance = slope(lambda bias: serial_dots(0.6, bias).current())
    heat = slope(lambda bias: serial_dots(0.6, bias).heat_current())
    solution = serial_dots(0.6)
    assert solution.conductance() == pytest.approx(conductance, rel=1e-5)
    assert solution.thermopower() == pytest.approx(-heat / (T * conductance), rel=1e-5)
