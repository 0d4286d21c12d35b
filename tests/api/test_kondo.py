import jax
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import keldysh_jax as kj
from keldysh_jax.observables.friedel import ground_state_conductance, phase_shifts


def free_kondo_temperature(eps_d):
    """At U = 0, from Landauer's formula."""

    def transmission(nu):
        return 1 / (1 + (nu - eps_d) ** 2)

    def conductance(T):
        return quad(lambda x: transmission(T * x) / (2 * np.cosh(x / 2)) ** 2, -40, 40, limit=400)[
            0
        ]

    return brentq(lambda T: conductance(T) - transmission(0.0) / 2, 0.1, 50)


@pytest.mark.slow
def test_without_interaction_it_is_that_of_landauers_formula():
    for eps_d in 0, 1:
        found = kj.kondo_temperature(kj.Anderson(U=0, eps_d=eps_d, T=7))
        assert found == pytest.approx(free_kondo_temperature(eps_d), rel=1e-2)


@pytest.mark.slow
@pytest.mark.compile_bound
def test_friedels_rule_counts_the_charge_in_the_band_and_the_leads_shares():
    leads = kj.Lead(coupling=3), kj.Lead(coupling=1)
    model = kj.Anderson(U=0, eps_d=1, bath=kj.Lorentzian(3), leads=leads)
    phases = phase_shifts(kj.hartree(model, accuracy="draft"))
    np.testing.assert_allclose(phases, np.pi / 4, atol=1e-4)  # cot δ = ε_d/Δ
    assert np.pi * ground_state_conductance(model, phases) == pytest.approx(3 / 8, abs=1e-4)


@pytest.mark.slow
@pytest.mark.compile_bound
def test_its_gradient_follows_the_conductance_and_the_phase_shift():
    slope = jax.grad(lambda eps_d: kj.kondo_temperature(kj.Anderson(U=0, eps_d=eps_d)))(1.0)
    exact = (free_kondo_temperature(1.001) - free_kondo_temperature(0.999)) / 0.002
    assert slope == pytest.approx(exact, rel=1e-2)


@pytest.mark.slow
def test_in_the_kondo_regime_it_agrees_with_the_numerical_renormalisation_group():
    """A full-density-matrix NRG has n = 0.453 and G = 0.497 × 2e²/h at T = 0.1, to about 2%.

    That is just above half of sin²(πn), and near T_K the conductance falls as T^−0.42.
    """
    expected = 0.1 * (2 * 0.497 / np.sin(np.pi * 0.453) ** 2) ** (1 / 0.42)
    found = kj.kondo_temperature(kj.Anderson(U=10, eps_d=-3), accuracy=2e-2)
    assert found == pytest.approx(expected, rel=0.05)


def test_where_there_is_none_to_be_had_it_says_why():
    for model, message in [
        (kj.Anderson(U=4, bias=1), "in equilibrium"),
        (kj.Anderson(U=4, leads=(kj.Lead(T=1), kj.Lead())), "in equilibrium"),
        (kj.Anderson(U=4, leads=[kj.Lead(polarisation=p) for p in (1, -1)]), "does not conduct"),
        (4, "needs a kj.Anderson"),
    ]:
        with pytest.raises(kj.InputError, match=message):
            kj.kondo_temperature(model)
    with pytest.raises(kj.ConvergenceError, match="out of the hierarchy's reach"):
        kj.kondo_temperature(kj.Anderson(U=20))
    with pytest.raises(kj.InputError, match="give both modes and depth"):
        jax.jit(lambda U: kj.kondo_temperature(kj.Anderson(U=U)))(4.0)
