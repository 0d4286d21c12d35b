import jax
import jax.numpy as jnp
import numpy as np
import pytest

import keldysh_jax as kj

SMALL = {"accuracy": "draft", "grid": kj.Grid(n_omega=13, n_nu=9, n_sigma=21)}


def observed(solution):
    return solution.Z + solution.occupation[0] + solution.susceptibility("magnetic").real


def central(function, x, h=2e-5):
    return np.array([(function(x + d) - function(x - d)) / (2 * h) for d in h * np.eye(len(x))])


@pytest.mark.slow
@pytest.mark.compile_bound
def test_gradient_of_keldysh_parquet():
    def value(x):
        return observed(kj.parquet(kj.Anderson(*x), tolerance=1e-11, **SMALL))

    for eps_d in -0.6, -0.1:  # at half filling too, where ∂n/∂ε_d is not zero
        x = np.array([1.2, 1.0, 0.11, eps_d])
        np.testing.assert_allclose(jax.grad(value)(x), central(value, x), atol=1e-5)

    failed = jax.value_and_grad(
        lambda x: kj.parquet(kj.Anderson(*x), max_iterations=2, tolerance=1e-11, **SMALL).Z
    )
    assert all(jnp.isnan(y).all() for y in failed(x))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::keldysh_jax.ResolutionWarning")
def test_the_slope_far_from_half_filling():
    def value(eps_d):
        return observed(kj.parquet(kj.Anderson(U=2.0, T=0.05, eps_d=eps_d), rung=1, tolerance=1e-9))

    expected = (value(4.001) - value(3.999)) / 0.002
    assert jax.jvp(value, (4.0,), (1.0,))[1] == pytest.approx(float(expected), rel=1e-5)


@pytest.mark.slow
@pytest.mark.compile_bound
def test_second_derivative_and_vmap_in_matsubara():
    def filling(eps_d):
        model = kj.Anderson(U=1.2, T=0.1, eps_d=eps_d)
        return kj.parquet(model, formalism="matsubara", tolerance=1e-12, **SMALL).occupation[0]

    def slope(x):
        return jax.jvp(filling, (x,), (1.0,))[1]

    below, here, above = jax.jit(jax.vmap(filling))(-0.1 + np.array([-1e-3, 0, 1e-3])).tolist()
    first, second = jax.jvp(slope, (-0.1,), (1.0,))
    assert first == pytest.approx((above - below) / 2e-3, abs=1e-6)
    assert second == pytest.approx((above + below - 2 * here) / 1e-6, abs=1e-5)


@pytest.mark.slow
@pytest.mark.compile_bound
def test_flows_differentiate_in_both_modes():
    def value(x, max_steps=200):
        model = kj.Anderson(U=x[0], T=0.1, eps_d=x[1])
        options = {
            "max_steps": max_steps,
            "formalism": "matsubara",
            "approximation": "static",
            "loops": 1,
            "tolerance": 1e-6,
        }
        return observed(kj.flow(model, **options, **SMALL).final)

    x = np.array([1.2, -0.1])
    expected = central(value, x)
    by_columns, reverse = jax.grad(value)(x), jax.jit(jax.grad(value))(x)
    np.testing.assert_allclose(reverse, expected, atol=1e-5)
    np.testing.assert_allclose(by_columns, reverse, atol=1e-9)
    assert jax.jvp(value, (x,), (np.ones(2),))[1] == pytest.approx(expected.sum(), abs=1e-5)
    assert np.isnan(jax.grad(value)(x, 2)).all()


def test_a_traced_model_that_is_not_valid_gives_nan():
    def filling(bias):
        return kj.hartree(kj.Anderson(U=1.0, T=0.1, bias=bias), formalism="matsubara").occupation[0]

    good, bad = jax.vmap(filling)(np.array([0.0, 0.5])).tolist()
    assert good == pytest.approx(0.5) and np.isnan(bad)


def test_differential_conductance():
    for bias in 0.0, 1.0:
        solution = kj.hartree(kj.Anderson(U=0.0, eps_d=0.3, bias=bias))
        exact = sum(0.5 / (1 + (s * bias / 2 - 0.3) ** 2) for s in (1, -1))
        assert np.pi * solution.differential_conductance() == pytest.approx(exact, abs=1e-6)


@pytest.mark.slow
@pytest.mark.compile_bound
def test_a_fit_recovers_its_model():
    truth, nu = {"U": 1.5, "delta": 1.0, "eps_d": -0.4}, np.linspace(-5, 5, 201)
    clean = np.asarray(kj.pt2(kj.Anderson(T=0.1, **truth)).spectral_function(nu))
    noisy = clean * (1 + 0.01 * np.random.default_rng(1).normal(size=nu.size))
    start = kj.Anderson(U=1.05, delta=1.3, T=0.1, eps_d=-0.52)
    result = kj.fit(start, nu, noisy, 0.01 * clean, method="pt2")
    for name, value in truth.items():
        assert abs(result.parameters[name] - value) < 3 * result.uncertainties[name] < 0.1
    assert 140 < result.chi_squared < 260
    with pytest.raises(kj.InputError, match="cannot start from 0"):
        kj.fit(start, nu, noisy, parameters=["field"])
