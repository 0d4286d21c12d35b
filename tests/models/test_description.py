import equinox as eqx
import jax
import pytest

import keldysh_jax as kj
from keldysh_jax.models.baths.bands import BANDS
from keldysh_jax.models.description import build_bath, build_model, describe_bath, describe_model


def test_a_model_comes_back():
    leads = kj.Lead(2.0, 0.3), kj.Lead(1.0, -0.1, 0.2)
    model = kj.Anderson(1.0, 0.5, 0.1, -0.2, 0.3, 0.4, kj.Semicircle(2.0), leads)
    assert eqx.tree_equal(build_model(describe_model(model)), model)


@pytest.mark.parametrize("shape", BANDS)
def test_every_band_comes_back(shape):
    band = kj.Band(shape, 2.0)
    assert describe_bath(band).items() >= {"shape": shape, "half_width": 2.0}.items()
    assert build_bath(describe_bath(band)).shape(0.3j) == band.shape(0.3j)


def test_a_parameter_newer_than_the_description_has_its_default():
    built = build_model({"U": 2.0, "T": 0.1, "leads": {"left": {"mu": 1.0}, "right": {}}})
    assert eqx.tree_equal(built, kj.Anderson(U=2.0, T=0.1, leads=(kj.Lead(mu=1.0), kj.Lead())))


@pytest.mark.parametrize("newer", [{"phonon": 0.1}, {"bath": {"shape": "phonon"}}])
def test_what_is_not_known_is_not_dropped(newer):
    with pytest.raises(kj.InputError, match="phonon.*upgrade"):
        build_model({"U": 2.0} | newer)


def test_a_bath_that_is_code_is_refused():
    class Narrower(kj.FlatBand):
        def shape(self, z):
            return super().shape(2 * z)

    with pytest.raises(kj.InputError, match="Narrower is code"):
        describe_bath(Narrower(1.0))


def test_a_band_has_a_derivative_in_its_width():
    slope = jax.grad(lambda band: band.shape(1j).imag)(kj.Lorentzian(2.0))
    assert slope.half_width == pytest.approx(-1 / 9)  # of −D/(1 + D)
