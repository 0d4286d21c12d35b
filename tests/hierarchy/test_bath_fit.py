"""The fitted modes against the bath itself, and their derivative against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax.flatten_util import ravel_pytree

import keldysh_jax as kj
from keldysh_jax.models.reservoirs import lead_couplings, lead_distributions
from keldysh_jax.solvers.hierarchy.bath import search
from keldysh_jax.solvers.hierarchy.bath.fit import fit_bath
from keldysh_jax.solvers.hierarchy.bath.misfit import fermi_transform
from keldysh_jax.solvers.hierarchy.bath.probes import Probes

NU = jnp.linspace(-4, 4, 81)
HOT_AND_COLD = kj.Lead(3, T=0.4), kj.Lead(1, T=0.15)
OWN_BANDS = kj.Lead(3, bath=kj.FlatBand(5.0), polarisation=0.4), kj.Lead(bath=kj.FlatBand(5.0))


def keldysh_by_lead(model):
    pairs = zip(lead_distributions(model, NU), lead_couplings(model, NU), strict=True)
    return np.array([-2j * F * coupling[0] for F, coupling in pairs])


def test_the_transform_of_a_fermi_step_is_the_digamma_function():
    z, T = np.array([0.01 + 0.01j, -2 + 0.3j, 40j]), 0.3
    probes = Probes(*[None] * 9)._replace(mu=np.array([0.5]), T=np.array([T]))
    exact = scipy.special.psi(0.5 - 1j * (z - 0.5) / (2 * np.pi * T)) + np.log(2 * np.pi * T)
    np.testing.assert_allclose(fermi_transform(z, probes)[0], 2 / np.pi * exact, atol=1e-8)


def test_each_lead_converges_to_its_own_distribution():
    model = kj.Anderson(U=6, eps_d=-1, bias=2, leads=HOT_AND_COLD)
    fitted = [fit_bath(model, count).modes.keldysh_by_lead(NU)[:, 0, 0] for count in (4, 6, 8)]
    errors = [np.abs(x - keldysh_by_lead(model)).max() for x in fitted]
    assert errors[0] > 3 * errors[1] > 9 * errors[2] and errors[2] < 5e-3


@pytest.mark.parametrize(
    "bath",
    [
        kj.Lorentzian(4.0),
        pytest.param(kj.Semicircle(7.0), marks=pytest.mark.slow),
        pytest.param(kj.FlatBand(9.0), marks=pytest.mark.slow),
        pytest.param(
            kj.TabulatedBath([-8, -6, 7, 9], [0, 1, 2, 0], offset=1), marks=pytest.mark.slow
        ),
    ],
)
def test_a_band_is_fitted_with_its_real_part(bath):
    model = kj.Anderson(U=4, T=0.3, bath=bath)
    modes = fit_bath(model, 8).modes
    np.testing.assert_allclose(modes.hybridisation(NU)[0], model.hybridisation(NU + 0j), atol=2e-2)
    np.testing.assert_allclose(
        modes.keldysh_by_lead(NU)[:, 0, 0], keldysh_by_lead(model), atol=2e-2
    )
    assert np.abs(modes.flat).max() < 1e-12


@pytest.mark.parametrize("count", [3, 4, 5])
def test_the_fit_keeps_particle_hole_symmetry(count):
    modes = fit_bath(kj.Anderson(U=8, T=0.1, bias=4), count).modes
    keldysh = modes.keldysh_by_lead(NU)[:, 0, 0]
    np.testing.assert_allclose(keldysh[0], -keldysh[1, ::-1], atol=1e-6)


def test_the_fit_does_not_depend_on_the_unit_or_on_earlier_fits():
    def keldysh(unit):
        model = kj.Anderson(U=7 * unit, delta=unit, T=0, eps_d=-2 * unit, bias=unit)
        return fit_bath(model, 5).modes.keldysh_by_lead(unit * NU) / unit

    first = keldysh(1.0)
    np.testing.assert_allclose(keldysh(3e-5), first, atol=1e-5)
    search._searches.clear()
    fit_bath(kj.Anderson(U=7, T=0, eps_d=-2, bias=1), 7)
    np.testing.assert_array_equal(keldysh(1.0), first)


@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_model_that_is_not_finite_gives_nan():
    model = kj.Anderson(U=4, T=0.1).with_numbers(bias=np.nan)
    assert np.isnan(fit_bath(model, 3).modes.rates).all()


@pytest.mark.slow
def test_each_orbital_has_its_own_bath():
    baths = [None, kj.Lorentzian(3.0)]
    model = kj.Impurity([-1.0, -1.0], kj.Kanamori(U=2.0, J=0.3), [1.0, 0.5], T=0.3, bath=baths)
    exact = model.hybridisation(NU + 0j)[::3]
    np.testing.assert_allclose(fit_bath(model, 5).modes.hybridisation(NU)[0], exact, atol=1e-2)


def spectra(model):
    modes = fit_bath(model, 4).modes
    both = modes.keldysh_by_lead(NU).imag, modes.hybridisation(NU).real
    return ravel_pytree(both)[0]


@pytest.mark.slow
@pytest.mark.compile_bound
@pytest.mark.parametrize(
    ("make", "value"),
    [
        (lambda x: kj.Anderson(U=4, T=0, bias=x), 0.0),
        (lambda x: kj.Anderson(U=8, T=0.1, bias=x), 4.0),
        (lambda x: kj.Anderson(U=8, T=0.1 + x, eps_d=-4 + x), 0.0),
        (lambda x: kj.Anderson(U=4, T=0.2, bias=x, leads=OWN_BANDS), 0.0),
    ],
)
def test_the_derivative_is_that_of_the_refitted_modes(make, value):
    h = 1e-4
    difference = (spectra(make(value + h)) - spectra(make(value - h))) / (2 * h)
    plain, slope = jax.jvp(lambda x: spectra(make(x)), (value,), (1.0,))
    np.testing.assert_allclose(plain, spectra(make(value)), atol=1e-8)
    np.testing.assert_allclose(slope, difference, atol=2e-3 * np.abs(difference).max() + 1e-6)


@pytest.mark.slow
@pytest.mark.compile_bound
def test_the_fit_has_a_second_derivative_under_jit_and_vmap():
    def value(bias):
        return spectra(kj.Anderson(U=8, T=0.1, bias=bias))[45]

    biases, h = jnp.array([0.0, 1.0]), 2e-3
    exact = [(value(V + h) - 2 * value(V) + value(V - h)) / h**2 for V in biases.tolist()]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.hessian(value)))(biases), exact, rtol=1e-2)
