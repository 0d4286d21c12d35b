"""Several orbitals, against exact results and against one orbital."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.special import expit
from scipy.stats import unitary_group

import keldysh_jax as kj
from experiments.studies import fock_space, orbitals
from experiments.studies.common import power

NU = np.linspace(-4, 4, 17)
SMALL = kj.Grid(n_omega=15, n_nu=11, n_sigma=41, omega_scales=(2.0,), nu_scales=(2.0,))
coarse = pytest.mark.filterwarnings("ignore::keldysh_jax.ResolutionWarning")


def serial_dots(U, bias=1.5):
    leads = kj.Lead([1, 0]), kj.Lead([0, 1])
    levels = [[0.3, 0.7], [0.7, -0.4]]
    return kj.Impurity(
        levels, kj.DensityDensity(U * np.eye(2)), [1, 0.5], 0.2, 0.0, bias, None, leads
    )


def test_a_serial_double_dot_has_landauers_current_and_noise():
    model = serial_dots(U=0.0)

    def densities(nu):
        g = np.linalg.inv(nu * np.eye(2) - model.levels + 1j * np.diag(model.delta))
        t = 4 * model.delta.prod() * abs(g[0, 1]) ** 2
        left, right = expit((np.array([0.75, -0.75]) - nu) / 0.2)
        thermal = left * (1 - left) + right * (1 - right)
        noise = 2 * t * (thermal + (1 - t) * (left - right) ** 2)
        return np.array([t * (left - right), noise]) / np.pi

    expected, _ = quad_vec(densities, -12, 12, epsabs=1e-13)
    sol = kj.hartree(model)
    np.testing.assert_allclose([sol.current(), sol.noise()], expected, rtol=1e-8)
    np.testing.assert_allclose(sol.current("left"), sol.current("right"), rtol=1e-8)


@pytest.mark.parametrize("cluster", orbitals.CLUSTERS)
@pytest.mark.parametrize(
    ("solver", "order"),
    [(kj.pt2, 3), pytest.param(partial(kj.parquet, tolerance=1e-8), 5, marks=pytest.mark.slow)],
    ids=["pt2", "parquet"],
)
@pytest.mark.compile_bound
def test_the_error_against_exact_diagonalisation_has_its_order(cluster, solver, order):
    couplings = 0.15, 0.3
    errors = [orbitals.cluster_error(orbitals.cluster(cluster, U), solver) for U in couplings]
    assert power(couplings, errors) == pytest.approx(order, abs=0.5)


@pytest.mark.slow
@pytest.mark.compile_bound
def test_a_rotation_of_the_orbitals_rotates_the_result():
    model, V = orbitals.cluster("Kanamori", 0.3), unitary_group.rvs(2, random_state=1)
    U = np.einsum("ia,jb,abcd,kc,ld->ijkl", V, V, model.U, V.conj(), V.conj())
    turned = kj.Impurity(V @ model.levels @ V.conj().T, U, delta=0.0, T=model.T)
    a, b = (kj.parquet(x, formalism="matsubara", rung=1, tolerance=1e-8) for x in (model, turned))
    nu = np.pi * model.T * np.array([-3, 1, 5])
    np.testing.assert_allclose(b.self_energy(nu), V @ a.self_energy(nu) @ V.conj().T, atol=1e-8)
    np.testing.assert_allclose(b.density_matrix, V @ a.density_matrix @ V.conj().T, atol=1e-8)


@pytest.mark.slow
@coarse
@pytest.mark.compile_bound
def test_one_orbital_and_two_decoupled_ones_are_the_anderson_model():
    solve = partial(kj.parquet, grid=SMALL, tolerance=1e-10)
    anderson = solve(kj.Anderson(U=0.8, T=0.5, eps_d=-0.1)).self_energy(NU)
    for n in 1, 2:
        sigma = solve(kj.Impurity([-0.1] * n, kj.DensityDensity(0.8 * np.eye(n)), T=0.5))
        expected = anderson[:, None, None] * np.eye(n)
        np.testing.assert_allclose(sigma.self_energy(NU), expected, atol=1e-8)


@pytest.mark.slow
def test_parquet_on_the_real_axis_has_the_lindblad_equations_self_energy():
    assert orbitals.lindblad_error("Kanamori", 0.8, partial(kj.parquet, rung=0)) < 0.01


@pytest.mark.slow
@pytest.mark.compile_bound
def test_hunds_impurity_agrees_with_quantum_monte_carlo_and_has_su4_without_J():
    solve = partial(kj.parquet, formalism="matsubara", rung=1, tolerance=1e-6)
    sigma = solve(orbitals.hund(J=0.2)).self_energy(orbitals.MONTE_CARLO_NU)[:, 0, 0]
    mean, bar = orbitals.MONTE_CARLO
    assert (abs(sigma.imag - mean) < 3 * bar).all()
    np.testing.assert_allclose(sigma.real, 1, atol=1e-8)

    # Next to no J, which keeps the blocks and so the compiled code.
    assert orbitals.su4_violation(solve(orbitals.hund(J=1e-14))) < 1e-8


@pytest.mark.slow
@coarse
@pytest.mark.compile_bound
def test_a_flow_with_all_loops_ends_in_parquet_and_has_a_gradient():
    options = {"formalism": "matsubara", "approximation": "K1", "rung": 0, "tolerance": 1e-6}

    def n(J):
        return kj.parquet(
            kj.Impurity([-0.8, -0.3], kj.Kanamori(1.0, J), T=0.3), **options
        ).occupation

    model = kj.Impurity([-0.8, -0.3], kj.Kanamori(1.0, 0.2), T=0.3)
    flowed = kj.flow(model, kj.InteractionFlow(), loops="inf", **options).final
    np.testing.assert_allclose(flowed.occupation, n(0.2), atol=1e-5)
    slope = jax.jvp(n, (0.2,), (1.0,))[1]
    np.testing.assert_allclose(slope, (n(0.202) - n(0.198)) / 0.004, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.compile_bound
def test_an_orbital_without_interaction_is_a_bath():
    """A level of width D that hangs on by √(ΔD) is the band `Lorentzian(D)`."""
    t = np.sqrt(3.0)
    model = kj.Impurity([[-0.2, t], [t, 0]], kj.DensityDensity(np.diag([1.0, 0])), [0, 3], T=0.3)
    whole = kj.pt2(model)
    folded = kj.pt2(kj.Anderson(U=1.0, eps_d=-0.2, T=0.3, bath=kj.Lorentzian(3)))
    expected = folded.self_energy(NU)[:, None, None] * np.diag([1, 0])
    np.testing.assert_allclose(whole.self_energy(NU), expected, atol=5e-5)
    assert [x.shape[1:] for x in whole.gamma.blocks] == [x.shape[1:] for x in folded.gamma.blocks]
    assert 0 < whole.spectral_function(0.0)[1, 1] < 1 / (3 * np.pi)


def test_pt2_at_infinite_bias_has_the_lindblad_equations_second_order():
    leads = kj.Lead(3.0), kj.Lead(7.0)
    h, errors = np.array([[0.3, 0.7], [0.7, -0.4]]), []
    for U in 0.1, 0.2:
        model = kj.Impurity(h, kj.Kanamori(U, U / 5), bias=1e6, leads=leads)
        exact = fock_space.lindblad_self_energy(h, model.U, 1.0, 0.3, NU)
        errors.append(np.abs(kj.pt2(model).self_energy(NU) - exact).max())
    assert power((0.1, 0.2), errors) == pytest.approx(3, abs=0.3)
