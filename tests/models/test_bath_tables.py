"""Tables against the exact integral of each linear piece, in extended precision."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import keldysh_jax as kj
from keldysh_jax.models.baths.bands import BANDS
from keldysh_jax.models.description import build_bath, describe_bath

ROWS = 240  # for most tables, so that they share their compiled code
shape = jax.jit(lambda bath, z: bath.shape(z))


def exact(nu, w, z):
    """∫dε/π w/(z − ε) = Σ w(z) ln((z − a)/(z − b)) − (w(b) − w(a)) over the pieces [a, b]."""
    nu, w = np.asarray(nu, np.longdouble), np.asarray(w, np.longdouble)
    z = np.asarray(z, np.clongdouble)[:, None] + 1e-70j
    ratio = np.diff(nu) / (z - nu[1:])
    series = ratio * (1 - ratio / 2 + ratio**2 / 3 - ratio**3 / 4)
    log = np.where(abs(ratio) < 1e-4, series, np.log(z - nu[:-1]) - np.log(z - nu[1:]))
    continued = w[:-1] + np.diff(w) * (z - nu[:-1]) / np.diff(nu)
    return ((continued * log - np.diff(w)).sum(1) / np.pi).astype(complex)


def filled(corners, values):
    """The same broken line, with more rows."""
    extra = np.random.default_rng(1).uniform(corners[0], corners[-1], ROWS - len(corners))
    nu = np.sort(np.concatenate([corners, extra]))
    return nu, np.interp(nu, corners, values)


def logarithmic(lowest):
    half = np.geomspace(lowest, 5, ROWS // 2)
    nu = np.concatenate([-half[::-1], half])
    return nu, np.where(nu < 0, 1.3, 0.5)


def semicircle(nu):
    return nu, np.sqrt(np.maximum(1 - nu**2 / 9, 0))


random = np.random.default_rng(0)
GAP = [-8, -0.7, -0.6999, 0.2999, 0.3, 8], [1, 1, 0, 0, 1, 1]
TABLES = {
    "gap": GAP,
    "gap with more rows": filled(*GAP),
    "logarithmic": logarithmic(1e-6),
    "very logarithmic": logarithmic(1e-25),
    "semicircle among zeros": semicircle(np.linspace(-5, 5, ROWS)),
    "noise on a wild mesh": (np.cumsum(10 ** random.uniform(-9, 0, ROWS)) - 4, random.random(ROWS)),
    "in volts": tuple(1e-6 * column for column in filled(*GAP)),
}


@pytest.mark.parametrize("name", TABLES)
def test_both_axes_are_exact(name):
    nu, w = map(np.asarray, TABLES[name])
    bath, span, draw = kj.TabulatedBath(nu, w), nu[-1] - nu[0], np.random.default_rng(2)
    rows = draw.integers(len(nu) - 1, size=200)
    offsets = np.diff(nu)[rows] * 10 ** draw.uniform(-5, 0, 200)
    outside = span * np.geomspace(1e-12, 1e7, 50)
    on_rows = draw.choice(nu[1:-1], 100)
    x = [nu[rows] + offsets, nu[rows + 1] - offsets, on_rows, nu[0] - outside, nu[-1] + outside]
    x = np.concatenate(x) + 0j
    found, expected = shape(bath, x), exact(nu, w, x)
    floor = np.where(abs(x) < span, w.max(), 0)  # the real part has zeros
    assert (abs(found - expected) <= 1e-6 * abs(expected) + 1e-7 * floor).all()
    assert (found.imag <= 0).all() and (found.imag[-100:] == 0).all()
    z = 1j * span * np.geomspace(1e-13, 1e7, len(x))
    np.testing.assert_allclose(shape(bath, z), exact(nu, w, z), rtol=1e-6)


@pytest.mark.slow
def test_many_rows():
    nu, w = semicircle(np.linspace(-3, 3, 100_000))
    bath = kj.TabulatedBath(nu, w)
    for z in np.linspace(-4, 4, 10) + 0j, 1j * np.geomspace(1e-6, 1e3, 10):
        np.testing.assert_allclose(shape(bath, z), kj.Semicircle(3).shape(z), rtol=1e-6)
    assert set(map(float, bath.features())) == {-3, 3}


@pytest.mark.slow
def test_derivatives_in_the_rows_and_the_frequency():
    nu, w = map(np.array, GAP)
    stretch, tilt, z = 0.1 * nu + 0.2, np.array([0.3, -0.2, 0, 0, 0.5, 0.1]), np.array([-9, 0, 2.0])

    def both_axes(t, transform):
        moved = (nu + t * stretch, w + t * tilt)
        return (
            transform(*moved, z + t + 0j).real.sum()
            + transform(*moved, 1j * (z**2 + 1 + t))[1].imag
        )

    slope = jax.jit(
        jax.grad(lambda t: both_axes(t, lambda *x: kj.TabulatedBath(*x[:2]).shape(x[2])))
    )
    expected = (both_axes(1e-5, exact) - both_axes(-1e-5, exact)) / 2e-5
    assert slope(0.0) == pytest.approx(expected, rel=1e-5)
    bath = kj.TabulatedBath(nu, w)
    on_rows = jax.jit(jax.jacfwd(lambda x: bath.shape(x + 0j).real))(jnp.asarray(nu))
    assert np.isfinite(on_rows).all()


@pytest.mark.parametrize(
    "table, places, within",
    [
        (GAP, [-8, -0.6999, 0.2999, 8], 0),
        (filled(*GAP), [-8, -0.6999, 0.2999, 8], 0),
        (logarithmic(1e-6), [-5, 0, 5], 1e-6),
        (logarithmic(1e-3), [-5, 0, 5], 1e-3),
        (semicircle(np.linspace(-5, 5, ROWS)), [-3, 3], 0.05),
        (semicircle(-3 * np.cos(np.linspace(0, np.pi, ROWS))), [-3, 3], 0),
        (filled([-4, -1, 0, 2, 4], [0, 1, 0, 1, 1]), [-4, -1, 0, 2, 4], 0),
        (filled([-99, -2e-2, -1e-2, 1e-2, 2e-2, 99], GAP[1]), [-99, -1e-2, 1e-2, 99], 0),
        ((x := np.linspace(-3, 3, ROWS), np.where(x < 1, 1.0, 0.4)), [-3, 1, 3], 0.03),
    ],
)
def test_each_sharp_place_comes_once(table, places, within):
    features = np.array(kj.TabulatedBath(*table).features())
    assert len(features) == 8 and set(features[len(places) :]) == set(features[:2])
    assert np.sort(features[: len(places)]) == pytest.approx(places, abs=within * 1.001)


@pytest.mark.parametrize("half_width", [0.3, 10.0, 49.0])
def test_the_spectrum_vanishes_on_a_flat_bands_edge(half_width):
    edges = np.array([-half_width, half_width]) + 0j
    for bath in kj.FlatBand(half_width), kj.TabulatedBath(np.linspace(*edges.real, 6), np.ones(6)):
        assert abs(1 / (edges - shape(bath, edges) + 0.1j)).max() < 1e-20


@pytest.mark.parametrize("name", [name for name, band in BANDS.items() if band.has_edges])
def test_there_is_no_weight_outside_a_band(name):
    beyond = 3 + np.geomspace(1e-3, 1e9, 300)
    weight = -shape(kj.Band(name, 3.0), np.concatenate([beyond, -beyond]) + 0j).imag
    assert weight.min() >= 0 and weight.max() < 1e-10


def test_a_complex_table_keeps_a_constant_and_warns_of_more():
    nu = np.linspace(-5, 5, ROWS)
    values = np.asarray(kj.Semicircle(3).shape(nu + 0j))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        plain, shifted = kj.TabulatedBath(nu, values), kj.TabulatedBath(nu, values + 0.4)
    assert plain.offset == 0 and (plain.values == -values.imag).all()
    assert complex(shifted.shape(0.5j)) == pytest.approx(
        complex(kj.Semicircle(3).shape(0.5j)) + 0.4, abs=2e-3
    )
    assert build_bath(describe_bath(shifted)).offset == shifted.offset
    with pytest.warns(UserWarning, match="Kramers–Kronig") as caught:
        assert kj.TabulatedBath(nu, 0.4 - values.conj()).offset == 0
    assert caught[0].filename == __file__
    with pytest.raises(kj.InputError, match="never positive"):
        kj.TabulatedBath(nu, values.conj())
