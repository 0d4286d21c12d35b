import numpy as np
import pytest

import keldysh_jax as kj
from experiments.studies import exact
from experiments.studies.common import chi, errors
from experiments.studies.equilibrium import disagreement
from tests.compilations import compilations

DRAFT = {"accuracy": "draft", "tolerance": 1e-6}
MATSUBARA = DRAFT | {"formalism": "matsubara"}
NU = np.array([-5.33001, -1.2291, -0.19793, 0.145034, 1.38899])


def test_benchmark_point(half_filled, standard):
    solution = standard
    ours = solution.Z, np.pi * chi(solution), np.pi * chi(solution, "density")
    assert ours == pytest.approx((0.8807, 1.6572, 0.6117), abs=1e-3)
    assert solution.self_energy(0.0).imag == pytest.approx(-3.3e-4, rel=0.1)
    assert solution.figures["iterations"] < 9  # the warm start came from another grid
    # KeldyshQFT (Ritz et al., MIT licence), good to 0.0011.
    real, imag = (
        [0.711051, 0.847766, 0.812072, 0.76549, 0.730346],
        [0.0737676, 0.102796, 0.005449, 0.00311, 0.114804],
    )
    assert abs(solution.self_energy(NU) - np.array(real) + 1j * np.array(imag)).max() < 0.0011

    rough = kj.parquet(half_filled.model, accuracy="draft", error_estimate=True)
    assert max(errors(rough, solution)) < 5e-3
    true = abs(rough.self_energy(NU) - solution.self_energy(NU)).max()
    assert true / 2 < rough.errors.self_energy(NU).max() < 10 * true

    cold = kj.parquet(kj.Anderson(U=np.pi / 4))
    ours = cold.Z, np.pi * chi(cold), np.pi * chi(cold, "density")
    assert ours == pytest.approx((0.967583, 1.286571, 0.780435), abs=5e-4)  # the Bethe ansatz


def test_the_ridge_correction_keeps_sigma_analytic(standard):
    """Without the odd part's first moment, the violation is 5e-4."""
    assert standard.checks["kramers_kronig_sigma"].value < 3e-4


def test_away_from_half_filling_against_keldyshqft(detuned):
    solution = kj.parquet(kj.Anderson(U=np.pi / 2, T=np.pi / 200, eps_d=0), **DRAFT)
    real, imag = (
        [0.498287, 0.549232, 0.520423, 0.492846, 0.435259],
        [0.04138, 0.0507323, 0.002352, 0.001315, 0.0819198],
    )
    assert abs(solution.self_energy(NU) - np.array(real) + 1j * np.array(imag)).max() < 0.002


def test_the_two_formalisms_agree(detuned, detuned_matsubara):
    assert disagreement(detuned, detuned_matsubara) < 3e-3
    nu = np.pi * 0.1 * np.array([-1, 1, 7])
    np.testing.assert_allclose(
        detuned.propagator(nu, imaginary=True), detuned_matsubara.propagator(nu), atol=1e-3
    )
    for kind in "magnetic", "pairing":
        pair = (
            x.susceptibility(kind, nu + 0.1 * np.pi, imaginary=True)
            for x in (detuned, detuned_matsubara)
        )
        np.testing.assert_allclose(*pair, atol=1e-3)


def test_no_result_depends_on_the_unit_and_no_value_compiles(detuned):
    with compilations() as compiled:
        scaled = kj.parquet(kj.Anderson(U=1200.0, delta=1e3, T=100.0, eps_d=-100.0), **DRAFT)
    assert not compiled
    np.testing.assert_allclose(
        scaled.self_energy(1e3 * NU), 1e3 * detuned.self_energy(NU), rtol=1e-9
    )


@pytest.mark.slow
@pytest.mark.compile_bound
def test_symmetries_and_the_field_path_change_nothing(half_filled):
    grid = kj.Grid(n_omega=13, n_nu=9, n_sigma=21)
    options = {"accuracy": "draft", "grid": grid, "tolerance": 1e-11}
    model = kj.Anderson(U=1.0, T=0.3)
    reduced = kj.parquet(model, **options)
    for other in (
        kj.parquet(model, symmetries=False, **options),
        kj.parquet(kj.Anderson(U=1.0, T=0.3, field=1e-13), **options),
    ):
        np.testing.assert_allclose(other.self_energy(NU), reduced.self_energy(NU), atol=1e-9)
        for spin in "udud", "duud", "dddd":
            pair = (x.vertex(0.3, NU, -0.8, "t", spin) for x in (other, reduced))
            np.testing.assert_allclose(*pair, atol=1e-9)

    up, down = (
        kj.parquet(kj.Anderson(U=1.0, T=0.3, eps_d=0.1, field=h), **options) for h in (0.4, -0.4)
    )
    assert up.magnetisation < -0.1
    np.testing.assert_allclose(up.self_energy(NU), down.self_energy(NU, spin="down"), atol=1e-9)
    weak = kj.parquet(kj.Anderson(U=0.3, T=0.3, field=1e-3), **options)
    for kind in "magnetic", "transverse":
        assert -weak.magnetisation == pytest.approx(2e-3 * chi(weak, kind), rel=1e-3)


@pytest.mark.slow
def test_bias_conserves_the_current():
    solution = kj.parquet(kj.Anderson(U=1.2, T=0.1, eps_d=0.0, bias=1.0), **DRAFT)
    assert solution.current("left") / solution.current("right") == pytest.approx(1, rel=5e-3)
    assert 0.5 < np.pi * solution.current() < 1
    with pytest.raises(kj.InputError, match="equilibrium"):
        solution.conductance()


@pytest.mark.slow
@pytest.mark.compile_bound
def test_finite_bands():
    """fdDGAsolver.jl's test figures, good to 1%, and the limit of a wide band."""
    model = kj.Anderson(U=1.0, delta=np.pi / 5, T=0.1, bath=kj.FlatBand(10))
    nu = 0.1 * np.pi * np.array([1, 3])
    imaginary = kj.parquet(model, **MATSUBARA).self_energy(nu)
    np.testing.assert_allclose(imaginary.imag, [-0.038385, -0.052138], rtol=1e-2)
    wide = [
        kj.parquet(kj.Anderson(U=1.0, T=0.1, bath=bath), **DRAFT)
        for bath in (kj.FlatBand(1e5), None)
    ]
    assert max(errors(*wide)) < 1e-4


@pytest.mark.slow
@pytest.mark.compile_bound
def test_hubbard_atom_and_a_given_irreducible_vertex():
    model, nu = kj.Anderson(U=1.0, delta=0, T=1.0), np.pi * np.array([-1.0, 1, 3])
    given = kj.GivenVertex.from_arrays(*exact.atom_irreducible(1.0, 1.0, 6, 40))
    target = exact.atom_vertex(1.0, 1.0)(nu[:, None], nu, nu, nu[:, None])
    plain, better = (
        abs(
            kj.parquet(model, irreducible=R, **MATSUBARA).vertex(0.0, nu[:, None], nu) - target
        ).max()
        for R in (None, given)
    )
    assert better < plain / 10 and plain < 1e-2


@pytest.mark.slow
@pytest.mark.parametrize("sde", ["a", "p", "t"])
@pytest.mark.compile_bound
def test_each_form_of_schwinger_dyson_gives_the_atoms_self_energy(sde):
    """Parquet has Σ through U⁴, so it is off by (U/4T)³ of its part of order U²."""
    U, T, eps_d = 0.8, 1.0, 0.5
    single, double = np.exp(-eps_d / T), np.exp(-(2 * eps_d + U) / T)
    n, nu = (single + double) / (1 + 2 * single + double), np.pi * T * np.array([1, 3, 9])
    dynamic = U**2 * n * (1 - n) / (1j * nu - eps_d - U * (1 - n))
    solution = kj.parquet(kj.Anderson(U=U, delta=0, T=T, eps_d=eps_d), sde=sde, **MATSUBARA)
    error = abs(solution.self_energy(nu) - U * n - dynamic).max()
    assert error < (U / (4 * T)) ** 3 * abs(dynamic).max()


@pytest.mark.slow
@pytest.mark.compile_bound
def test_k2_leaves_out_the_fourth_order():
    def left_out(U):
        model = kj.Anderson(U=U, T=0.1, eps_d=0.3 - U / 2)
        options = MATSUBARA | {"tolerance": 1e-10}
        full, truncated = (kj.parquet(model, approximation=x, **options) for x in ("full", "K2"))
        assert truncated.vertex_norms()["a"]["K3"] < 1e-12 * U
        return abs(
            full.vertex(0.0, 0.1 * np.pi, 0.1 * np.pi)
            - truncated.vertex(0.0, 0.1 * np.pi, 0.1 * np.pi)
        )

    assert np.log2(left_out(0.2) / left_out(0.1)) == pytest.approx(4, abs=0.25)


@pytest.mark.slow
def test_a_cold_call_beyond_the_rpa_pole():
    solution = kj.parquet(
        kj.Anderson(U=1.2 * np.pi, T=0.04), formalism="matsubara", accuracy="draft"
    )
    assert np.pi * chi(solution) == pytest.approx(exact.bethe_ansatz(1.2)[1], rel=0.15)


def test_no_interaction(half_filled):
    free = kj.parquet(kj.Anderson(U=0.0), **DRAFT)
    assert (free.Z, np.pi * chi(free)) == pytest.approx((1, 1), abs=2e-5)


def test_failure_is_an_error(half_filled):
    with pytest.raises(kj.ConvergenceError, match="max_iterations"):
        kj.parquet(half_filled.model, max_iterations=2, **DRAFT)
    with pytest.raises(kj.InputError, match="cannot start a matsubara"):
        kj.parquet(half_filled.model, initial=half_filled, **MATSUBARA)
    with pytest.raises(kj.InputError, match="needs equilibrium"):
        kj.parquet(kj.Anderson(U=1, bias=1), **MATSUBARA)
