"""χ(q, ω) without a solver: a constant Σ, and the vertex of the random-phase approximation.

With that vertex, which is a ladder of local bubbles, the dual equation must give χ₀/(1 ∓ Uχ₀).
"""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

import keldysh_jax as kj
from experiments.studies import lindhard as closed_form
from keldysh_jax._util.monitor import Monitor
from keldysh_jax.lattice import susceptibility as dual
from keldysh_jax.lattice import vertex_corrections
from keldysh_jax.lattice.hubbard import Hubbard
from keldysh_jax.lattice.ladder import BLOCKS
from keldysh_jax.lattice.lattices import even_mesh
from keldysh_jax.lattice.optics import optical_conductivity
from keldysh_jax.lattice.solved import LatticeSolved

T, ETA = 0.25, 0.4
SQUARE = kj.SquareLattice(1.0, -0.15)
CHAIN = kj.TightBinding({1: -1.0, 2: 0.3j})  # without inversion


class Free(LatticeSolved):
    sigma = staticmethod(lambda nu: np.zeros(np.shape(nu), complex))


def state_of(lattice, U, damping=ETA):
    return Free(Hubbard(lattice, U, T, -0.5, None, damping), None, -0.5, 0.0, {"aim": 1e-3}, None)


def lindhard(lattice, q, omega):
    return closed_form.lindhard(state_of(lattice, 0.0).model, q, omega, 48)


def test_the_closed_form_is_the_spectral_integral():
    nu = 3 * np.tan(np.pi * ((np.arange(4000) + 0.5) / 4000 - 0.5))
    a, b, omega = np.array([0.3, -0.8, 0.7])
    spectra = [ETA / np.pi / ((nu - x) ** 2 + ETA**2) * np.gradient(nu) for x in (a, b)]
    f = (1 - np.tanh(nu / (2 * T))) / 2
    advanced = 1 / (nu - omega - a - 1j * ETA)
    direct = -f @ (spectra[0] / (nu + omega - b + 1j * ETA) + spectra[1] * advanced)
    assert closed_form.pair_bubble(a, b, omega, T, ETA) == pytest.approx(direct, rel=1e-4)


@pytest.mark.parametrize("lattice", [SQUARE, CHAIN], ids=["square", "chain"])
def test_without_interaction_it_is_lindhards_function(lattice):
    q = np.array([[0, 0], [0.7, -2.1], [np.pi, np.pi]])[:, : lattice.dimension]
    omega = np.array([0.0, 0.9, -3.0])
    found = dual.susceptibility(state_of(lattice, 0.0), lattice, None, "magnetic", omega, q)
    expected = [[lindhard(lattice, x, y) for y in omega] for x in q]
    np.testing.assert_allclose(found, expected, atol=1e-3 * np.abs(expected).max())


@pytest.fixture
def ladder(monkeypatch):
    """Gives the state of a lattice, the lattice, and that vertex in the place of its impurity."""

    def make(lattice, U, state=None):
        state = state or state_of(lattice, U)
        nu, weights = state.model.rule
        u, v = np.array([[1, 0, 0, 1], [0, 1, 1, 0]]) / np.sqrt(2)

        def keldysh(x):
            g = state.model.local(state.zeta(x))
            return np.array([[0 * g, g.conj()], [g, 2j * g.imag * np.tanh(x / (2 * T))]])

        def local_bubble(omega):
            first, second = keldysh(nu - omega / 2), keldysh(nu + omega / 2)
            return np.einsum("acn,dbn,n->abcd", first, second, weights / (2j * np.pi)).reshape(4, 4)

        def ladder_of(sign, omega):
            bare = sign * U * (np.outer(u, v) + np.outer(v, u))
            return bare, np.linalg.solve(np.eye(4) - bare @ local_bubble(omega), bare)

        def evaluate(channel, mixtures, where, part):
            is_density = mixtures == [BLOCKS["density"].entries[0]]
            bare, full = ladder_of(1 if is_density else -1, float(where[0]))
            matrix = {"full": full, "K1": full - bare}.get(part, 0 * bare)
            shape = np.broadcast(*where).shape
            return np.broadcast_to(matrix.reshape(2, 2, 2, 2).swapaxes(1, 3).ravel(), (*shape, 16))

        def susceptibility(local, kind, omega=0.0):
            free = np.vectorize(lambda x: -v @ local_bubble(x) @ u)(omega)
            return free / (1 + (U if kind == "density" else -U) * free)

        monkeypatch.setattr(dual, "correlators", SimpleNamespace(susceptibility=susceptibility))
        return state, lattice, lambda: SimpleNamespace(gamma=SimpleNamespace(evaluate=evaluate))

    return make


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("kind", "sign"), [("magnetic", -1), ("density", 1)])
def test_a_local_ladder_becomes_that_of_the_lattice(ladder, kind, sign):
    q, omega = np.array([[0.0], [-1.1], [np.pi]]), np.array([0.0, 1.3, -0.2])
    found = dual.susceptibility(*ladder(CHAIN, 2.0), kind, omega, q)
    free = np.array([[lindhard(CHAIN, x, y) for y in omega] for x in q])
    np.testing.assert_allclose(found, free / (1 + sign * 2.0 * free), rtol=3e-3)


class Scattered(LatticeSolved):
    sigma = staticmethod(lambda nu: np.full(np.shape(nu), -1j * ETA))


def test_without_damping_the_continuity_equation_holds(ladder):
    """So χ(0, ω) = 0 and Imχ(q → 0, ω) = q²σ(ω)/2ω, though this vertex does not belong to Σ."""
    chain = kj.TightBinding({1: -1.0})
    state = Scattered(Hubbard(chain, 2.0, T, -0.5, None, 0.0), None, -0.5, 0.0, {"aim": 1e-3}, None)
    q, omega = np.array([[0.0], [0.01]]), np.array([-0.6, 2.0, -2e-16])
    with pytest.warns(kj.ResolutionWarning, match="the Ward identities change"):
        uniform, chi = dual.susceptibility(*ladder(chain, 2.0, state), "density", omega, q)
    assert abs(uniform).max() < 1e-8
    expected = 0.01**2 * optical_conductivity(state, omega[:2]) / (2 * omega[:2])
    np.testing.assert_allclose(chi[:2].imag, expected, rtol=3e-3)


def test_the_ward_identities_remove_a_vertexs_error_at_small_q(ladder, monkeypatch):
    arguments = *ladder(CHAIN, 2.0, state_of(CHAIN, 2.0, 0.1)), "magnetic", np.full(1, 2.0)
    solve = partial(dual.susceptibility, *arguments, np.array([[0.1]]))
    exact, bordered = solve(), dual._bordered

    def flawed(local, kind, lines, size, chi):
        (nu, _), rng = lines.axis.rule(size), np.random.default_rng(0)
        peaks = rng.normal(size=(2, len(lines.pairs), 1)) / (1 + (nu - rng.normal()) ** 2)
        left, right = (np.r_[1, x.ravel()] for x in peaks)
        return bordered(local, kind, lines, size, chi) + 2e-3 * np.outer(left, right)

    monkeypatch.setattr(dual, "_bordered", flawed)
    mended = solve()
    monkeypatch.setattr(dual, "conserving", lambda vertex, *_: vertex)
    assert abs(mended - exact) < 0.1 * abs(solve() - exact)


def test_a_result_that_is_not_causal_warns(ladder, monkeypatch):
    closed = dual._closed
    monkeypatch.setattr(dual, "_closed", lambda *given: closed(*given).conjugate())
    with pytest.warns(kj.ResolutionWarning, match="not causal"):
        dual.susceptibility(*ladder(CHAIN, 2.0), "density", np.ones(1), np.full((1, 1), np.pi))


def test_beyond_stoners_criterion_no_number_is_given(ladder):
    """The wave vector that is asked for is not the unstable one."""
    critical = 1 / max(lindhard(CHAIN, x, 0.0).real for x in even_mesh(24))
    arguments = "magnetic", np.zeros(1), np.zeros((1, 1))
    assert dual.susceptibility(*ladder(CHAIN, 0.98 * critical), *arguments).real > 0
    with pytest.raises(kj.ConvergenceError, match="unstable in the magnetic channel"):
        dual.susceptibility(*ladder(CHAIN, 1.02 * critical), *arguments)


def test_nor_is_a_vertex_correction(ladder):
    chain = kj.TightBinding({1: -1.0})
    state, _, with_vertex = ladder(
        chain, 1.02 / max(lindhard(chain, x, 0).real for x in even_mesh(24))
    )
    with pytest.raises(kj.ConvergenceError, match="unstable in the magnetic channel"):
        vertex_corrections.tabulate(state, with_vertex, Monitor())


def test_too_little_scattering_is_refused():
    arguments = SQUARE, None, "density", np.ones(1), np.ones((1, 2))
    for damping in 0.0, 0.01:
        with pytest.raises(kj.InputError, match="scatter so little"):
            dual.susceptibility(state_of(SQUARE, 0.0, damping), *arguments)
