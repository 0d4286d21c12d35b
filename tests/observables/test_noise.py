import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import expit

import keldysh_jax as kj


@pytest.mark.xdist_group("test_perturbation")
@pytest.mark.parametrize(("bias", "T"), [(0.5, 0.0), (3.0, 0.01), (0.1, 2.0), (40.0, 0.3)])
def test_without_interaction_it_is_that_of_landauer_and_buettiker(bias, T):
    def density(nu):
        transmission = 0.75 / (1 + (nu - 0.7) ** 2)
        a, b = (expit((sign * bias / 2 - nu) / (T or 1e-9)) for sign in (1, -1))
        thermal, shot = a * (1 - a) + b * (1 - b), (1 - transmission) * (a - b) ** 2
        return 2 / np.pi * transmission * (thermal + shot)

    steps = [sign * bias / 2 + k * T for sign in (1, -1) for k in (-40, -5, 0, 5, 40)]
    exact = quad(density, min(steps), max(steps), points=steps, limit=400, epsabs=1e-12)[0]
    model = kj.Anderson(U=0.0, T=T, eps_d=0.7, bias=bias, leads=[kj.Lead(1.0), kj.Lead(3.0)])
    assert kj.hartree(model).noise() == pytest.approx(exact, abs=1e-8)


def test_in_equilibrium_it_is_thermal(half_filled):
    """It is as far from 4TG as Gᴷ is from the FDT, which is within the error of `draft`."""
    thermal = 4 * half_filled.model.T * half_filled.conductance()
    assert half_filled.noise() == pytest.approx(float(thermal), rel=5e-3)


@pytest.mark.xdist_group("test_parquet")  # for its `standard`
def test_on_a_finer_grid_it_is_thermal_to_four_digits(standard):
    thermal = 4 * standard.model.T * standard.conductance()
    assert standard.noise() == pytest.approx(float(thermal), rel=1e-4)


@pytest.mark.slow
@pytest.mark.compile_bound
def test_the_shot_noise_of_a_fermi_liquid_needs_the_vertex():
    """S = (Z⁻² + 9g²)V³/6π (Fujii, arXiv:0807.4869), where 4 of the 9 are the vertex's.

    To second order in u = U/πΔ, g = u and Z⁻¹ = 1 + (3 − π²/4)u².
    """
    u, biases = 0.1, np.array([0.1, 0.2])

    def share(bias):
        dressed, free = (kj.pt2(kj.Anderson(U=U, bias=bias)).noise() for U in (np.pi * u, 0.0))
        return (dressed - free) * 6 * np.pi / bias**3

    _, at_no_bias = np.polyfit(biases**2, list(map(share, biases)), 1)
    assert at_no_bias == pytest.approx((15 - np.pi**2 / 2) * u**2, rel=0.02)


def test_matsubara_has_none(detuned_matsubara):
    with pytest.raises(kj.InputError, match="real frequencies"):
        detuned_matsubara.noise()
