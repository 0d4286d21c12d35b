"""Tables of Δ(iν), against the formulas from which they were made."""

import numpy as np
import pytest

import keldysh_jax as kj
from keldysh_jax.models.description import build_bath, describe_bath
from keldysh_jax.models.reservoirs import lead_couplings

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

T = 0.05
NU = np.pi * T * np.arange(1, 400, 2)


def lopsided(z):
    return 0.2 + 0.4 / (z - 1.5) + 1 / (z + 0.3 + np.sqrt(z - 0.7) * np.sqrt(z + 1.3))


SHAPES = {"lopsided": lopsided, "wide": lambda z: -1j + 0 * z, "lorentzian": lambda z: 3 / (z + 3j)}


def table(shape=lopsided, nu=NU):
    return kj.TabulatedBath(nu, shape(1j * nu), axis="imaginary")


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_values_between_and_beyond_the_rows(shape):
    z = 1j * np.r_[NU[:3], np.geomspace(NU[4], 1e7, 97)]
    values, exact = np.asarray(table(shape).shape(z)), shape(z)
    np.testing.assert_allclose(values.imag, exact.imag, rtol=1e-4)
    np.testing.assert_allclose(values.real, exact.real, atol=1e-5)


def test_noise_does_not_spoil_the_tail():
    noise = 1 + 0.01 * np.random.default_rng(0).normal(size=len(NU))
    noisy = kj.TabulatedBath(NU, lopsided(1j * NU) * noise, axis="imaginary")
    assert -1e5 * noisy.shape(1e5j).imag == pytest.approx(0.9, rel=0.1)


def test_both_signs_and_a_real_column_give_the_same_bath():
    nu, z = np.r_[NU, -NU], 1j * np.array([0.4, 1e3])
    real = kj.TabulatedBath(nu, 3 * np.sign(nu) / (abs(nu) + 3), axis="imaginary")
    for bath in real, build_bath(describe_bath(real)):
        np.testing.assert_allclose(bath.shape(z), table(SHAPES["lorentzian"]).shape(z))


@pytest.mark.slow
@pytest.mark.compile_bound
def test_the_occupation_is_the_matsubara_sum():
    z = 1j * np.pi * T * np.arange(1, 4_000_000, 2)
    exact = 0.5 + 2 * T * (1 / (z - 0.3 - lopsided(z))).real.sum()
    model = kj.Anderson(U=0.0, T=T, eps_d=0.3, bath=table())
    solution = kj.hartree(model, formalism="matsubara", accuracy="draft")
    assert solution.occupation[0] == pytest.approx(exact, abs=1e-6)


def test_what_the_table_cannot_tell_is_refused():
    model = kj.Anderson(U=1.0, T=T, leads=(kj.Lead(), kj.Lead(bath=table())))
    for call in (
        lambda: kj.pt2(model),
        lambda: kj.heom(model),
        lambda: table().shape(0.5),
        lambda: lead_couplings(model, NU),
    ):
        with pytest.raises(kj.InputError, match="imaginary axis.*use formalism matsubara"):
            call()
    with pytest.raises(kj.InputError, match="set T to at least 0.05,"):
        kj.pt2(model.with_numbers(T=0.02), formalism="matsubara")
    with pytest.raises(kj.InputError, match="sign must be opposite"):
        table(lambda z: lopsided(z).conj())
    with pytest.raises(kj.InputError, match="at least 6 rows"):
        table(nu=NU[:5])
    with pytest.warns(kj.ResolutionWarning, match="before it falls as 1/ν"):
        table(lambda z: 100 / (z + 100j))
