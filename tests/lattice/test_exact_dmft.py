import numpy as np
import pytest

import keldysh_jax as kj

pytestmark = pytest.mark.slow


def test_the_bethe_lattice_agrees_with_quantum_monte_carlo(tmp_path):
    """The figures are those of CT-HYB, in the examples of Chu Guo's GTEMPO."""
    state = kj.dmft(kj.BetheLattice(), U=1.0, T=0.1, accuracy=2e-2)
    sigma = state.self_energy(0.1 * np.pi * np.array([1, 3, 5]), imaginary=True)
    np.testing.assert_allclose(sigma.imag, [-0.10802, -0.12400, -0.10705], rtol=5e-3)
    assert (state.mu, state.filling) == (0.5, 1) and state.resolved and state.checks.passed
    assert 0 < state.errors.double_occupancy < 0.01 * state.double_occupancy
    kj.save(state, tmp_path / "state.h5")
    loaded = kj.load(tmp_path / "state.h5")
    assert repr(loaded) == repr(state) and loaded.errors.self_energy(0.3) > 0
