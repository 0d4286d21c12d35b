"""The vertex corrections without a solver: a constant Σ, and a retarded interaction as the vertex.

That interaction is W(iω) = U + g/(|ω| + γ), which is known on both axes. With its exchange it
depends on all three frequencies, and has a triplet part.
"""

from types import SimpleNamespace

import numpy as np
import pytest

import keldysh_jax as kj
from experiments.studies.matsubara_ladders import ladder_corrections, on_imaginary_axis
from keldysh_jax._util.monitor import Monitor
from keldysh_jax.green.channels import LEGS
from keldysh_jax.lattice import ladder, vertex_corrections
from keldysh_jax.lattice.axis import bosonic_axis
from keldysh_jax.lattice.bubble import EVEN, ODD, Lines, bubble
from keldysh_jax.lattice.crossed_ladders import CrossedLadders, Grids
from keldysh_jax.lattice.hubbard import Hubbard
from keldysh_jax.lattice.lattices import even_mesh
from keldysh_jax.lattice.optics import optical_weight
from keldysh_jax.lattice.solved import LatticeSolved
from keldysh_jax.lattice.symmetry import irreducible_zone

T, MU = 0.5, -0.7
CHAIN = kj.TightBinding({1: -1.0, 2: 0.2})
OBLIQUE = kj.TightBinding({(1, 0): -0.8, (0, 1): -0.5, (1, 1): -0.3})  # it has no mirror


class Free(LatticeSolved):
    sigma = staticmethod(lambda nu: np.zeros(np.shape(nu), complex))


def state_of(lattice, U, damping=0.8, T=T):
    model, figures = Hubbard(lattice, U, T, MU, None, damping), {"aim": 1e-2, "error": 0}
    return Free(model, SimpleNamespace(errors=None), MU, 0.0, figures, None)


class Retarded:
    def __init__(self, U, g=0.0, rate=1.0):
        self.U, self.g, self.rate = U, g, rate

    def imaginary(self, omega):
        return self.U + self.g / (omega + self.rate)

    def _direct(self, omega):
        """Γ↑↓|↓↑, by the Keldysh indices of (1′, 2′, 1, 2)."""
        omega = np.where(omega == 0, 1e-12, omega)
        retarded = self.imaginary(-1j * omega)
        keldysh = 2j * retarded.imag / np.tanh(omega / (2 * T))
        parts = (retarded, EVEN, ODD), (retarded.conj(), ODD, EVEN), (keldysh, ODD, ODD)
        matrix = sum(np.multiply.outer(x, np.outer(a, b)) for x, a, b in parts)
        return matrix.reshape(*omega.shape, 2, 2, 2, 2).swapaxes(-3, -1)

    def evaluate(self, channel, mixtures, where, part):
        legs = np.tensordot(LEGS[channel], np.broadcast_arrays(*where), 1)
        components = {
            (0, 1, 1, 0): self._direct(legs[3] - legs[0]),
            (0, 1, 0, 1): -self._direct(legs[2] - legs[0]).swapaxes(-1, -2),
        }
        values = [sum(weight * components[spins] for weight, spins in x) for x in mixtures]
        return np.stack(values, -5).reshape(*legs.shape[1:], -1)


def half_axis(state):
    return [x[200:] for x in bosonic_axis(state, "t").rule(401)]


@pytest.mark.slow
def test_each_ladder_is_the_sum_over_matsubara_frequencies():
    vertex, state = Retarded(-1.5, 1.5, 2.0), state_of(OBLIQUE, -1.5, damping=1.5)
    omega, weights = half_axis(state)
    ladders = CrossedLadders(state, OBLIQUE, vertex, Monitor())
    grids = Grids(nu=29, q=6, Omega=63, omega=81)
    sigma = np.concatenate([ladders.conductivities(x, grids, omega) for x in "ap"])
    for m in 0, 1:
        expected = ladder_corrections(state, vertex.imaginary, m, 8, 14)
        found = on_imaginary_axis(sigma, omega, weights, 2 * np.pi * T * m)
        np.testing.assert_allclose(found, expected, atol=0.02 * np.abs(expected).max())


@pytest.fixture
def tabulated(monkeypatch):
    """The stand-in has no χ of its own, which the particle–hole channels' stability would need."""
    static = SimpleNamespace(enough=ladder.POINTS[0])
    monkeypatch.setattr(vertex_corrections, "static_susceptibility", lambda *_: static)
    return lambda state, vertex: vertex_corrections.tabulate(
        state, lambda: SimpleNamespace(gamma=vertex), Monitor()
    )


@pytest.mark.slow
def test_at_second_order_the_refined_result_is_the_sum_over_matsubara_frequencies(tabulated):
    vertex, state = Retarded(0.01), state_of(CHAIN, 0.01, T=1.0)
    omega, weights = half_axis(state)
    found = vertex_corrections.at(state, tabulated(state, vertex), -omega)
    sigma = np.stack([found.magnetic, found.density, found.pairing])
    expected = ladder_corrections(state, vertex.imaginary, 0, 16, 12, is_summed=False)
    np.testing.assert_allclose(on_imaginary_axis(sigma, omega, weights, 0), expected, rtol=0.02)
    violation = np.pi / 2 * expected.sum() / optical_weight(state)
    assert found.sum_rule == pytest.approx(violation, rel=0.02)
    assert 0 < found.error.max() < 0.01 * np.abs(sigma).max()
    np.testing.assert_allclose(found.total - found.bubble, sigma.sum(0), atol=1e-15)


def on_matsubara_axis(state, lattice, count=200, size=64):
    """ν, and G_k − G on a chain."""
    nu = np.pi * T * (2 * np.arange(-count, count) + 1)
    z = 1j * (nu + np.sign(nu) * state.model.damping) + MU
    g = 1 / (z[:, None] - lattice.dispersion(even_mesh(size)[:, None]))
    return nu, g - g.mean(1, keepdims=True)


def test_below_the_pairing_instability_no_number_is_given(tabulated):
    """Thouless's criterion, with the non-local bubble."""
    _, g = on_matsubara_axis(state_of(CHAIN, 0.0), CHAIN)
    U = -1.02 / (T * np.abs(g**2).mean(1).sum())
    with pytest.raises(kj.ConvergenceError, match=r"pairing .* q = \(0\)π .* is 1\.0(19|2[01])"):
        tabulated(state_of(CHAIN, U), Retarded(U))


@pytest.mark.parametrize("kind", ["magnetic", "pairing"])
def test_a_narrow_ridge_has_its_whole_weight(kind):
    """A slow boson is a ridge along ν′ = ν. The ladder here has two bare ends, and q = 0."""
    state, vertex = state_of(CHAIN, 1.0, damping=2.0), Retarded(1.0, 8e-4, 1e-4)
    lines = Lines.of(state, ladder.BLOCKS[kind].channel, 0.0)
    (pi,) = bubble(lines, CHAIN, np.zeros((1, 1))).on_fewer_points(85)
    columns, rows = lines.vectors(lines.axis.rule(85)[0])
    left, right = (ODD, EVEN) if kind == "magnetic" else (EVEN, ODD)
    kernel = ladder.kernel(vertex, kind, lines, 85)
    found = ((columns @ left).ravel() * pi) @ ladder.summed(kernel, pi, (rows @ right).ravel())

    nu, g = on_matsubara_axis(state, CHAIN)
    pi = T * (g * (g if kind == "magnetic" else g.conj())).mean(1)
    kernel = -vertex.imaginary(np.abs(nu[:, None] - nu))
    expected = pi @ np.linalg.solve(np.eye(len(nu)) - kernel * pi, np.ones(len(nu)))
    assert found == pytest.approx(expected, rel=5e-3)


def test_the_irreducible_zone_gives_the_mean_over_the_whole_one():
    for lattice in CHAIN, OBLIQUE, kj.SquareLattice(1.0, 0.3), kj.CubicLattice():
        q, weights = irreducible_zone(lattice, 6, is_shifted=True)
        whole = lattice.on_mesh([even_mesh(6) + np.pi / 6] * lattice.dimension)
        assert weights @ np.exp(lattice.dispersion(q)) == pytest.approx(np.exp(whole).mean())
    assert len(q) == 10


def test_what_has_no_corrections_is_refused(tabulated):
    for state, cause in (
        (state_of(kj.BetheLattice(), 1.0), "needs wave vectors"),
        (state_of(kj.TightBinding({1: -1.0, 2: 0.3j}), 1.0), "real hoppings"),
        (state_of(kj.TightBinding({(1, 0): -1.0, (0, 8): 0.1}), 1.0), "hopping over 8 sites"),
        (state_of(kj.TightBinding({(0, 1): -1.0}), 1.0), "no current flows"),
        (state_of(CHAIN, 1.0, T=0.0), "need T > 0"),
        (state_of(CHAIN, 0.0, damping=0.0), "nothing scatters"),
    ):
        with pytest.raises(kj.InputError, match=cause):
            tabulated(state, None)


def test_a_poor_result_warns_or_is_refused(tabulated):
    state, omega = state_of(CHAIN, 0.0), np.array([0.0, 2.0])
    table = tabulated(state, None)
    free = vertex_corrections.at(state, table, omega)
    assert (free.total == free.bubble).all() and free.sum_rule == 0
    with pytest.warns(kj.ResolutionWarning, match="uncertain by 2.0e-02"):
        vertex_corrections.at(state, table._replace(relative_error=0.02), omega)
    for error in 0.06, np.nan:
        with pytest.raises(kj.ConvergenceError, match="uncertain by"):
            vertex_corrections.at(state, table._replace(relative_error=error), omega)
    with pytest.warns(kj.ValidityWarning, match="negative at Ω = 2"):
        vertex_corrections.at(state, table._replace(values=table.values - free.bubble[1]), omega)
