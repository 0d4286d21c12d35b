"""Derivatives where the edges of panels coincide, as they do at round parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import keldysh_jax as kj
from keldysh_jax.green.panels import Axis, Features, panel_edges
from keldysh_jax.green.resonances import nearest_levels
from keldysh_jax.models.reservoirs import distribution, lead_couplings
from keldysh_jax.numerics.quadrature import even_rule

NAMES = "U", "eps_d", "T", "field", "bias", "delta"
COLD = np.array([[1.5, -0.3, 0, 0, 1, 1], [2, -1, 0, 0, 0, 1], [1.5, -0.25, 0, 0.5, 2, 1]])
WARM = np.array([2, 0, 0.1, 0, 1, 0.5])
STEP = 2e-3


@pytest.mark.parametrize("bias", [0.0, 1.0, 2.0])
def test_the_panels_follow_a_fermi_step_that_lies_on_another_edge(bias):
    """∫dν F/(1 + ν²) = −2 Σ_l share_l atan μ_l. At V = 0 the two steps coincide too."""

    def integral(V):
        model = kj.Anderson(U=0.0, eps_d=0.5, bias=V, leads=(kj.Lead(3), kj.Lead(1)))
        axis, features = Axis(jnp.ones(()), 0.0, 8.0, False), Features(True, True, moving=True)
        nu, weights = even_rule(
            [panel_edges(model, axis, features, 12, nearest_levels(model))], 0.0
        )
        return weights @ (distribution(model, nu) / (1 + nu**2))

    assert jax.jit(jax.grad(integral))(bias) == pytest.approx(-2 / (4 + bias**2), rel=1e-4)


@pytest.mark.parametrize("bias", [1.0, 4.0])
def test_the_panels_follow_a_band_edge_that_lies_on_another_edge(bias):
    """A semicircle of half-width 2 around μ = V/2 has ∫dν ν w(ν) = πμ. It ends on round numbers."""

    def integral(V):
        leads = kj.Lead(bath=kj.Semicircle(2.0)), kj.Lead()
        model = kj.Anderson(U=0.0, eps_d=bias / 2 + 2, bias=V, leads=leads)
        axis, features = Axis(jnp.ones(()), 0.0, 8.0, False), Features(True, True, moving=True)
        levels = jax.lax.stop_gradient(nearest_levels(model))
        nu, weights = even_rule([panel_edges(model, axis, features, 24, levels)], 0.0)
        return weights @ (2 * lead_couplings(model, nu)[0][0] * nu * (abs(nu) < 9))

    assert jax.jit(jax.grad(integral))(bias) == pytest.approx(np.pi / 2, rel=1e-3)


@pytest.mark.slow
@pytest.mark.compile_bound
def test_the_slopes_of_pt2_are_its_finite_differences():
    def observed(x):
        model = kj.Anderson(**dict(zip(NAMES, x, strict=True)), leads=(kj.Lead(3), kj.Lead(1)))
        solution = kj.pt2(model, rung=1)
        return jnp.stack([solution.Z, solution.current(), solution.self_energy(0.5).imag])

    with_slope = jax.jit(lambda x, direction: jax.jvp(observed, (x,), (direction,)))
    cases = [(x, name) for x in COLD for name in NAMES if name != "T"] + [(WARM, "T")]
    for x, name in cases:
        direction = np.eye(len(NAMES))[NAMES.index(name)]
        above, below = (with_slope(x + h * direction, direction)[0] for h in (STEP, -STEP))
        slope, expected = with_slope(x, direction)[1], (above - below) / (2 * STEP)
        np.testing.assert_allclose(slope, expected, atol=1e-4, err_msg=f"{name} at {x}")


@pytest.mark.slow
@pytest.mark.compile_bound
def test_the_differential_conductance_at_a_round_bias():
    here, above, below = (
        kj.pt2(kj.Anderson(U=1.5, eps_d=-0.3, bias=V), accuracy="draft") for V in (1, 1.001, 0.999)
    )
    expected = (above.current() - below.current()) / 0.002
    assert here.differential_conductance() == pytest.approx(float(expected), abs=1e-5)
