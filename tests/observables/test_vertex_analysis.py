import numpy as np
import pytest

import keldysh_jax as kj
from keldysh_jax._util.tracing import replaced

KINDS = ("magnetic", "density", "pairing", "transverse")


@pytest.mark.parametrize("kind", KINDS)
def test_parquet_has_the_same_chi_from_k1_and_by_contraction(kind, detuned, detuned_matsubara):
    for solution in detuned, detuned_matsubara:
        omega = 2 * np.pi * solution.model.T * np.arange(-3, 4)
        contracted = solution.susceptibility(kind, omega, method="vertex")
        np.testing.assert_allclose(contracted, solution.susceptibility(kind, omega), atol=1e-4)


def test_contracting_the_bare_vertex_gives_the_first_terms_of_the_ladder(detuned):
    free = replaced(detuned, sigma=0 * detuned.sigma, gamma=detuned.gamma.bare())
    free = replaced(free, model=replaced(free.model, T=0.0, eps_d=-free.model.U / 2))
    u = free.model.U / np.pi
    for kind, sign in ("magnetic", 1), ("density", -1), ("pairing", -1):
        chi = free.susceptibility(kind, method="vertex")
        assert np.pi * chi == pytest.approx(1 + sign * u, abs=2e-3)
    assert free.bethe_salpeter_eigenvalues()["magnetic"] == pytest.approx(u, abs=2e-3)


def test_the_magnetic_eigenvalue_is_the_same_in_both_formalisms(detuned, detuned_matsubara):
    real, imaginary = (x.bethe_salpeter_eigenvalues() for x in (detuned, detuned_matsubara))
    assert real["magnetic"] == pytest.approx(imaginary["magnetic"], abs=2e-3)


def test_wilson_ratio_and_double_occupancy_match_the_exact_ones(half_filled):
    """At U = πΔ/2, from the Bethe ansatz and from Yamada's series for the ground-state energy."""
    assert half_filled.wilson_ratio == pytest.approx(2 * 1.661471 / (1.661471 + 0.611782), abs=4e-3)
    exact = 0.25 - 2 * 0.0369 * 0.5 + 4 * 0.0008 * 0.5**3
    assert half_filled.double_occupancy == pytest.approx(exact, abs=5e-4)


def test_the_double_occupancy_is_the_same_in_both_formalisms(detuned, detuned_matsubara):
    assert abs(detuned.double_occupancy - detuned_matsubara.double_occupancy) < 3e-4
    assert detuned.double_occupancy < detuned.occupation.prod() - 0.01


def test_class_norms_are_the_largest_values_of_the_classes(detuned_matsubara):
    solution = detuned_matsubara
    norms, U = solution.vertex_norms(), solution.model.U
    assert norms["a"]["K1"] == pytest.approx(U**2 * solution.susceptibility("magnetic").real)
    omega = 2 * np.pi * solution.model.T * np.arange(-8, 9)[:, None]
    nu = omega / 2 + 2 * np.pi * solution.model.T * np.arange(-29.5, 30)
    largest = np.abs(solution.vertex(omega, nu, 0.0, "p", part="K2")).max()
    assert norms["p"]["K2"] == pytest.approx(largest, rel=0.02)
    assert norms["p"]["K2'"] == pytest.approx(norms["p"]["K2"])
    assert norms["a"]["K3"] < norms["a"]["K2"] < norms["a"]["K1"]


@pytest.mark.parametrize(("channel", "sign"), [("magnetic", -1), ("density", 1), ("pairing", -1)])
def test_the_screened_interaction_holds_the_susceptibility(channel, sign, detuned_matsubara):
    U, T = detuned_matsubara.model.U, detuned_matsubara.model.T
    parts = detuned_matsubara.boson_exchange(2 * np.pi * T, np.inf, 0.0, channel)
    chi = detuned_matsubara.susceptibility(channel, 2 * np.pi * T)
    assert parts.w == pytest.approx(sign * U + (1 if channel == "pairing" else -1) * U**2 * chi)
    assert parts.lambda_bar == pytest.approx(1)
    assert pytest.approx(0) == parts.M
    assert abs(parts.lambda_ - 1) > 1e-3


def test_the_exchange_parts_make_up_the_keldysh_vertex(detuned):
    where = np.random.default_rng(2).normal(size=(3, 40))
    w, left, right, rest = map(np.asarray, detuned.boson_exchange(*where))
    gamma = np.asarray(detuned.vertex(*where, "a", part="reducible"))
    bare = -detuned.model.U / 2 * (np.indices((2, 2, 2, 2)).sum(0) % 2)
    expected = (gamma + bare).transpose(0, 1, 4, 3, 2).reshape(40, 4, 4)
    np.testing.assert_allclose(left @ w @ right + rest, expected, atol=1e-12)
    assert set(np.linalg.matrix_rank(w, tol=1e-9)) == {2}

    # Far out in ν′ one boson is all there is.
    where[2] = np.inf
    assert np.abs(detuned.boson_exchange(*where).M).max() < 1e-12 < np.abs(rest).max()


def test_unknown_names_are_refused(detuned):
    with pytest.raises(kj.InputError, match="magnetic, density, pairing"):
        detuned.boson_exchange(0, 0, 0, "a")
    with pytest.raises(kj.InputError, match="K1, vertex"):
        detuned.susceptibility("magnetic", method="bubble")
