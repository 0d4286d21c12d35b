import jax
import numpy as np
import pytest

from keldysh_jax.numerics.quadrature import even_rule, geometric_offsets, rule


def test_lorentzian_and_step():
    x, w = rule(
        [geometric_offsets(0.01, 100, 60), -geometric_offsets(0.01, 100, 60), np.array([0.3])], 0.0
    )
    assert w @ (1 / (1 + x**2)) == pytest.approx(np.pi, abs=1e-6)
    assert w @ ((x > 0.3) / (1 + x**2)) == pytest.approx(np.pi / 2 - np.arctan(0.3), abs=1e-6)
    assert w @ (1 / (x + 1j)) == pytest.approx(-1j * np.pi, abs=1e-6)  # the principal value


@pytest.mark.parametrize("beta", [1.0, 30.0, 1e4])
def test_matsubara_sum_has_no_box_error(beta):
    """TΣ 1/(ν² + 1) = tanh(β/2)/2, from the same number of points at every temperature."""
    unit = 2 * np.pi / beta
    x, w = even_rule([geometric_offsets(2.0, 300 + 100 / unit, 80)], 1.0)
    assert w @ (1 / ((unit * x) ** 2 + 1)) / beta == pytest.approx(np.tanh(beta / 2) / 2, rel=1e-7)


def test_panels_sum_quintics_exactly():
    rng = np.random.default_rng(0)
    for _ in range(5):
        edges, coefficients = rng.integers(-40, 40, 12).astype(float), rng.normal(size=6)
        x, w = map(np.asarray, rule([edges], 1.0))
        inside = (x > edges.min()) & (x < edges.max())
        exact = np.polyval(coefficients, np.arange(edges.min(), edges.max()) + 0.5).sum()
        assert w[inside] @ np.polyval(coefficients, x[inside]) == pytest.approx(exact, rel=1e-11)


def test_a_moving_edge_differentiates_a_step():
    def integral(mu):
        x, w = rule(
            [geometric_offsets(0.1, 50, 20), -geometric_offsets(0.1, 50, 20), mu[None]], 0.0
        )
        return w @ ((x < mu) / (1 + x**2))

    assert jax.jit(jax.grad(integral))(0.7) == pytest.approx(1 / 1.49, abs=1e-5)
