import jax
import numpy as np
import pytest
from scipy.special import psi, wofz

from keldysh_jax.numerics.convolution import Polygon, fermi_window, gaussian

NODES = np.sinh(np.linspace(-14, 14, 1501))
POLE = Polygon(NODES, 1 / (NODES + 1j))


def voigt(x, width):
    return -1j * np.sqrt(np.pi / 2) / width * wofz((x + 1j) / (np.sqrt(2) * width))


def thermal_pole(x, T):
    """ψ′(½ + (1 − ix)/2πT)/2πiT."""
    z = 0.5 + (1 - 1j * x) / (2 * np.pi * T)
    return (psi(z * (1 + 1e-5)) - psi(z * (1 - 1e-5))) / (2e-5 * z) / (2j * np.pi * T)


@pytest.mark.parametrize("rounding, exact", [(gaussian, voigt), (fermi_window, thermal_pole)])
def test_a_pole_is_folded_with_a_kernel_of_any_width(rounding, exact):
    fold = jax.jit(lambda x, width: POLE.unbiased().convolved(x, rounding, width))
    for width, tolerance in (1e-3, 1e-4), (0.1, 1e-6), (1.0, 1e-6), (1e3, 1e-6):
        x = max(width, 1) * np.linspace(-9, 9, 37)
        expected = exact(x, width)
        assert np.abs(fold(x, width) - expected).max() < tolerance * np.abs(expected).max()
    x = np.linspace(-9, 9, 37)
    np.testing.assert_allclose(fold(x, 0.0), 1 / (x + 1j), rtol=1e-4)


def test_the_slope_of_a_convolution_has_no_corner_at_a_node():
    slope = jax.jit(jax.grad(lambda x: POLE.convolved(x, gaussian, 2.0).imag))
    for x in NODES[[750, 800]]:
        expected = (voigt(x + 1e-4, 2.0) - voigt(x - 1e-4, 2.0)).imag / 2e-4
        assert slope(x) == pytest.approx(expected, abs=2e-5)
