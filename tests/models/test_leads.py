"""Leads with their own band and polarisation, against Landauer's formulas and equivalent models."""

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.integrate import quad

import keldysh_jax as kj
from keldysh_jax.api.mirrors import images
from keldysh_jax.models.description import build_model, describe_model
from keldysh_jax.models.facts import facts_of
from keldysh_jax.models.reservoirs import lead_couplings

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:the coupling is beyond")

LEVEL, DELTA, T = 0.8, 0.6, 0.1
SHARES, WIDTHS, POLARISATIONS = np.array([[0.75, 0.25], [1.5, 4.0], [0.6, -0.3]])


def spin_valve(U=0.0, bias=0.0, kind=kj.Anderson):
    leads = [
        kj.Lead(share, bath=kj.Lorentzian(D), polarisation=p)
        for share, D, p in zip(SHARES, WIDTHS, POLARISATIONS, strict=True)
    ]
    if kind is kj.Anderson:
        return kj.Anderson(U, DELTA, T, LEVEL, bias=bias, leads=leads)
    return kj.Impurity([LEVEL], kj.Kanamori(U), DELTA, T, bias=bias, leads=leads)


def landauer(integrand, bias):
    """Σ_σ ∫dν/2π integrand(ν, transmission, f_left, f_right) of the free `spin_valve`."""
    mu = np.array([bias, -bias]) / 2

    def of_spin(nu, sign):
        parts = DELTA * SHARES * (1 + sign * POLARISATIONS) / ((nu - mu) / WIDTHS + 1j)
        transmission = 4 * parts.imag.prod() / abs(nu - LEVEL - parts.sum()) ** 2
        return integrand(nu, transmission, *(1 - np.tanh((nu - mu) / (2 * T))) / 2)

    return sum(quad(of_spin, -6, 6, (sign,), points=mu)[0] for sign in (1, -1)) / (2 * np.pi)


@pytest.mark.slow
@pytest.mark.compile_bound
def test_currents_and_noise_of_a_spin_valve():
    solution = kj.hartree(spin_valve(bias=2.0), accuracy="draft")
    current = landauer(lambda nu, t, left, right: t * (left - right), 2.0)
    for lead in None, "left", "right":
        assert solution.current(lead) == pytest.approx(current, abs=1e-8)
    heat = landauer(lambda nu, t, left, right: (nu - 1) * t * (left - right), 2.0)
    assert solution.heat_current("left") == pytest.approx(heat, abs=1e-8)

    def fluctuation(nu, t, left, right):
        return 2 * t * (left * (1 - right) + right * (1 - left) - t * (left - right) ** 2)

    assert solution.noise() == pytest.approx(landauer(fluctuation, 2.0), abs=1e-7)


@pytest.mark.slow
@pytest.mark.compile_bound
def test_linear_response_of_a_spin_valve():
    """The second level is the mirror image of the first, and is not solved."""
    levels, observables = {"eps_d": [LEVEL, -LEVEL]}, ["conductance", "thermopower"]
    run = kj.sweep(
        spin_valve(), levels, solver=kj.hartree, observables=observables, accuracy="draft"
    )
    zeroth, first = (
        landauer(lambda nu, t, f, _, k=k: nu**k * t * f * (1 - f) / T, 0.0) for k in (0, 1)
    )
    for sign, layer in zip((1, -1), run.layers, strict=True):
        assert layer.conductance() == pytest.approx(zeroth, abs=1e-7)
        assert layer.thermopower() == pytest.approx(-sign * first / (T * zeroth), abs=1e-6)


@pytest.mark.slow
@pytest.mark.compile_bound
def test_pt2_of_a_spin_valve_continues_to_matsubara():
    model, nu = spin_valve(U=1.0), np.pi * T * np.array([1, 3, 11, 41])
    real, imaginary = (kj.pt2(model, formalism=x) for x in ("keldysh", "matsubara"))
    for spin in "up", "down":
        continued = real.self_energy(nu, spin=spin, imaginary=True)
        np.testing.assert_allclose(continued, imaginary.self_energy(nu, spin=spin), atol=2e-5)
    np.testing.assert_allclose(real.occupation, imaginary.occupation, atol=1e-5)
    assert abs(real.occupation[0] - real.occupation[1]) > 0.01


@pytest.mark.slow
@pytest.mark.compile_bound
def test_opposite_polarisations_cancel_in_equilibrium():
    leads = kj.Lead(polarisation=0.7), kj.Lead(polarisation=-0.7)
    valve, plain = (
        kj.pt2(kj.Anderson(U=1.5, T=0.05, eps_d=-0.3, leads=x), accuracy="draft")
        for x in (leads, None)
    )
    np.testing.assert_allclose(valve.self_energy([0, 1.0]), plain.self_energy([0, 1.0]), atol=2e-5)
    np.testing.assert_allclose(valve.conductance(), (1 - 0.7**2) * plain.conductance(), rtol=1e-3)


@pytest.mark.parametrize("kind", [kj.Anderson, kj.Impurity])
def test_each_lead_has_its_own_band_for_each_spin(kind):
    model, nu = spin_valve(bias=1.0, kind=kind), np.array([-2.0, 0.3])
    widened = model.with_delta(5 * DELTA)  # the Δ-flow adds a wide band
    for k, mu in enumerate((0.5, -0.5)):
        factor = DELTA * SHARES[k] * (1 + POLARISATIONS[k] * np.array([[1], [-1]]))
        band = 1 / (1 + ((nu - mu) / WIDTHS[k]) ** 2)
        np.testing.assert_allclose(lead_couplings(model, nu)[k], factor * band)
        np.testing.assert_allclose(lead_couplings(widened, nu)[k], factor * (band + 4))
    for x in model, widened:
        assert eqx.tree_equal(build_model(describe_model(x)).leads, x.leads)


def test_the_symmetries_follow_the_leads():
    band, other, lopsided = kj.Semicircle(3), kj.Semicircle(4), kj.TabulatedBath([-1, 2], [1, 1])

    def model(left, right, bias=0.0):
        return kj.Anderson(U=1, bias=bias, leads=(kj.Lead(bath=left), kj.Lead(bath=right)))

    assert facts_of(model(band, band, 1.0)).particle_hole
    assert facts_of(model(band, other)).particle_hole
    for broken in model(band, other, 1.0), model(band, None, 1.0), model(lopsided, lopsided):
        assert not facts_of(broken).particle_hole
    assert [x.of_holes for x in images(model(band, other, 1.0))] == [True]
    assert [x.of_holes for x in images(model(lopsided, lopsided, 1.0))] == [False]

    def is_spin_symmetric(p):
        return facts_of(kj.Anderson(U=1, leads=[kj.Lead(polarisation=p)] * 2)).spin_symmetric

    assert is_spin_symmetric(0.0) and not is_spin_symmetric(0.1)
    assert jax.grad(lambda p: p * is_spin_symmetric(p))(0.0) == 0  # a derivative may break it


def test_bad_leads_are_refused():
    with pytest.raises(kj.InputError, match="polarisation must be from -1 to 1, not 30"):
        kj.Lead(polarisation=30)
    with pytest.raises(kj.InputError, match="bath must be a Bath"):
        kj.Lead(bath="lorentzian")
    with pytest.raises(kj.InputError, match="spin ↓ coupled to no lead"):
        kj.pt2(kj.Anderson(U=1, leads=[kj.Lead(polarisation=1)] * 2))


@pytest.mark.slow
@pytest.mark.compile_bound
def test_the_delta_flow_of_a_spin_valve_ends_at_pt2():
    model, nu = spin_valve(U=1.0), np.pi * T * np.array([1, 3, 11, 41])
    options = {"formalism": "matsubara", "accuracy": "draft"}
    run = kj.flow(model, approximation="second_order", tolerance=1e-6, **options)
    expected = kj.pt2(model, **options)
    for spin in "up", "down":
        np.testing.assert_allclose(
            run.final.self_energy(nu, spin=spin), expected.self_energy(nu, spin=spin), atol=2e-5
        )
