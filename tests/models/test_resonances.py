import equinox as eqx
import numpy as np
import pytest

import keldysh_jax as kj
from keldysh_jax._util.tracing import as_arrays
from keldysh_jax.green.mean_field import pilot


def bound_states(model):
    position, width, weight = np.array(eqx.filter_jit(pilot)(as_arrays(model), 1, True))[:, 0]
    return position[(width < 1e-4) & (weight > 0)], weight[(width < 1e-4) & (weight > 0)]


@pytest.mark.parametrize("half_width", [0.5, 1.0, 2.0, 3.0, 7.0, 10.0, 40.0, 1e5])
def test_a_flat_band_binds_a_state_at_each_edge(half_width):
    """They are at ν = (1/π) ln((ν + D)/(ν − D)), and have no weight to speak of if D ≫ Δ."""
    nu, weight = bound_states(kj.Anderson(U=0.0, bath=kj.FlatBand(half_width)))
    assert len(nu) == (2 if half_width < 5 else 0)
    np.testing.assert_allclose(np.tanh(np.pi * nu / 2) * nu, half_width, rtol=1e-9)
    slope = 1 + 2 * half_width / (np.pi * (nu**2 - half_width**2))
    np.testing.assert_allclose(weight, 1 / slope, rtol=1e-6)
