import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import keldysh_jax as kj
from keldysh_jax.models.facts import is_particle_hole_symmetric

BANDS = [
    (kj.FlatBand(2.0), lambda x: 1.0 + 0 * x, 2.0),
    (kj.Semicircle(2.0), lambda x: np.sqrt(1 - x**2 / 4), 2.0),
    (kj.Lorentzian(2.0), lambda x: 1 / (1 + x**2 / 4), np.inf),
]


@pytest.mark.parametrize(("bath", "weight", "edge"), BANDS)
def test_bands_are_the_transforms_of_their_weights(bath, weight, edge):
    exact = quad(lambda x: weight(x) / (0.7j - x) / np.pi, -edge, edge, complex_func=True)[0]
    values = bath.shape(jnp.array([0.7j, -1.3]))
    assert values[0] == pytest.approx(exact, abs=1e-8)
    assert -values[1].imag == pytest.approx(weight(-1.3))


def test_an_unsorted_table_gets_its_real_part():
    ordered = kj.TabulatedBath.from_function(lambda x: np.sqrt(abs(1 - x**2 / 4)), -2, 2)
    shuffle = np.random.default_rng(0).permutation(len(ordered.nu))
    table = kj.TabulatedBath(ordered.nu[shuffle], ordered.values[shuffle])
    for z in jnp.array([-30, -2.5, -1, 0.3, 1.9]) + 0j, 1j * jnp.array([1e-3, 0.1, 1, 10, 1e3]):
        np.testing.assert_allclose(table.shape(z), kj.Semicircle(2.0).shape(z), atol=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: kj.TabulatedBath([0, 1, 2], [1, -1, 1]), "ν = 1"),
        (lambda: kj.TabulatedBath([0, 1, 1], [1, 1, 1]), "twice"),
        (lambda: kj.FlatBand(0), "half_width"),
        (lambda: kj.Anderson(U=1, T=-1), "T must be at least 0"),
        (lambda: kj.Anderson(U=np.nan), "finite"),
        (lambda: kj.Anderson(U=[1, 2]), "U must be"),
        (lambda: kj.Anderson(U=1, bath=np.cos), "from_function"),
        (lambda: kj.Anderson(U=1, leads=[kj.Lead()]), "two Lead"),
        (lambda: kj.InteractionFlow(start=2), "below 1"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(kj.InputError, match=message):
        make()


def test_particle_hole_symmetry_is_found_from_the_model():
    assert is_particle_hole_symmetric(kj.Anderson(U=1, bias=0.3, bath=kj.FlatBand(3)))
    unequal = [kj.Lead(1), kj.Lead(2)]
    assert is_particle_hole_symmetric(kj.Anderson(U=1, leads=unequal))
    for change in {"eps_d": 0}, {"field": 0.1}, {"bias": 0.3, "leads": unequal}:
        assert not is_particle_hole_symmetric(kj.Anderson(U=1, **change))

    def found(eps_d):
        return eps_d * is_particle_hole_symmetric(kj.Anderson(U=1, eps_d=eps_d))

    assert jax.grad(found)(-0.5) == 0  # a derivative must be free to break it
