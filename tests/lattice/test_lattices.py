"""Sums over the Brillouin zone, against closed forms and against direct sums."""

import numpy as np
import pytest
from scipy.special import ellipk

import keldysh_jax as kj
from keldysh_jax.lattice.lattices import build_lattice, even_mesh


def density(lattice, eps):
    return -lattice.densities().states(eps + 1e-10j).imag / np.pi


def test_the_densities_of_states_are_the_known_ones():
    eps = np.linspace(0.05, 3.9, 200)
    square = ellipk(1 - eps**2 / 16) / (2 * np.pi**2)
    np.testing.assert_allclose(density(kj.SquareLattice(), eps), square, rtol=1e-3)
    np.testing.assert_allclose(density(kj.BetheLattice(4), eps), np.sqrt(16 - eps**2) / (8 * np.pi))
    chain = kj.TightBinding({1: -2.0})
    np.testing.assert_allclose(density(chain, eps), 1 / (np.pi * np.sqrt(16 - eps**2)), rtol=1e-3)
    # The cubic lattice is a square one whose energy a chain shifts.
    shifts = 2 * np.cos(np.pi * (np.arange(20_000) + 0.5) / 20_000)
    for energy in 0.0, 1.0, 3.0, 5.0:
        x = energy + shifts
        exact = np.where(abs(x) < 4, ellipk(1 - x**2 / 16), 0).mean() / (2 * np.pi**2)
        assert density(kj.CubicLattice(), np.array(energy)) == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_random_table_of_hoppings_gives_its_direct_sums(dimension):
    rng = np.random.default_rng(dimension)
    vectors = [(1, *r) for r in rng.integers(-1, 2, (3, dimension - 1))] + [(2,) * dimension]
    hoppings = {r: complex(*rng.normal(size=2)) / 2 for r in vectors} | {(0,) * dimension: 0.3}
    lattice = kj.TightBinding(hoppings)
    k = np.stack(np.meshgrid(*[even_mesh({1: 999, 2: 200, 3: 64}[dimension])] * dimension), -1)
    step = 1e-4 * np.eye(dimension)[0]
    below, eps, above = (lattice.dispersion(k + x * step).ravel() for x in (-1, 0, 1))
    weights = 1, ((above - below) / 2e-4) ** 2, (above - 2 * eps + below) / 1e-8
    zeta = lattice.half_width * np.array([-0.5 + 0.2j, 0.1 + 0.25j, 1.5 + 1e-3j, 1e3 + 1j])
    g = 1 / (zeta[:, None] - eps)
    # The series rounds the band over π/M of its half-width, which is of second order beside Imζ.
    bound = 1e-4 + (np.pi / len(lattice.densities().states.moments) / 0.2) ** 2
    for found, weight in zip(lattice.densities(), weights, strict=True):
        direct = (weight * g).mean(1)
        np.testing.assert_allclose(found(zeta), direct, atol=bound * abs(direct).max())
    pairs = (weights[1] * g[0].imag * g[:2].imag).mean(1) / np.pi**2
    found = lattice.densities().transport.of_spectra(zeta[[0, 0]], zeta[:2])
    np.testing.assert_allclose(found, pairs, rtol=2 * bound)
    assert lattice.level == 0.3 and not lattice.is_symmetric
    assert build_lattice(lattice.described()) == lattice


def test_the_bethe_lattice_keeps_the_sum_rule_of_a_chain():
    states, transport, curvature = kj.BetheLattice(1.7).densities()
    eps = np.linspace(-1.6, 1.6, 9) + 1e-12j
    np.testing.assert_allclose(transport(eps).imag, (1.7**2 - eps.real**2) / 3 * states(eps).imag)
    np.testing.assert_allclose(curvature(eps).imag, -eps.real * states(eps).imag, atol=1e-9)


def test_a_table_can_spell_out_the_square_lattice():
    table = kj.TightBinding({(1, 0): -1, (0, 1): -1, (0, -1): -1, (1, 1): 0.2, (-1, 1): 0.2})
    k = np.random.default_rng(0).uniform(-4, 4, (5, 2))
    expected = -2 * np.cos(k).sum(1) + 0.8 * np.cos(k).prod(1)
    np.testing.assert_allclose(table.dispersion(k), expected)
    np.testing.assert_allclose(kj.SquareLattice(1, -0.2).dispersion(k), expected)
    assert kj.SquareLattice().is_symmetric and kj.CubicLattice().is_symmetric
    assert not table.is_symmetric


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: kj.BetheLattice(0), "D must be greater than 0"),
        (lambda: kj.SquareLattice(t=0), "no hopping"),
        (lambda: kj.CubicLattice(t="1"), "t must be a real number"),
        (lambda: kj.TightBinding([1, 0, -1]), "each lattice vector its hopping"),
        (lambda: kj.TightBinding({(0, 0): 1.0}), "no hopping"),
        (lambda: kj.TightBinding({(1, 0): 1, (1,): 1}), "the same length"),
        (lambda: kj.TightBinding({(0.5, 0): 1}), "integers"),
        (lambda: kj.TightBinding({(1, 0, 0, 0): 1}), "one, two or three"),
        (lambda: kj.TightBinding({(1, 0): np.nan}), "finite number"),
        (lambda: kj.TightBinding({(1, 0): 1, (-1, 0): 2}), "not the conjugate"),
        (lambda: kj.SquareLattice().dispersion((1, 2, 3)), "k must be 2 real numbers"),
    ],
)
def test_a_bad_lattice_is_refused(make, message):
    with pytest.raises(kj.InputError, match=message):
        make()
