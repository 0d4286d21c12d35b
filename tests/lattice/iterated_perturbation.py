"""Second-order perturbation theory by fast convolutions on an even grid, which compiles nothing."""

import numpy as np
from scipy.signal import fftconvolve

from keldysh_jax.lattice.loop import Step


def fft_solver(end=12.0, size=2**13, damping=0.004):
    """A `Solve` for half filling. The damping gives the insulator's pole a width on this grid."""
    x = np.linspace(-end, end, size + 1)
    h, distance = x[1] - x[0], np.arange(-size, size + 1)
    kernel = 2 / np.pi * (distance % 2) / np.where(distance == 0, 1, distance)

    def retarded(weight):
        return fftconvolve(weight, kernel, "same") - 1j * weight

    def solve(model):
        bath = model.delta * np.interp(x, model.bath.nu, model.bath.values)
        spectrum = -(1 / (x + 1j * damping - retarded(bath))).imag / np.pi
        filled = spectrum * (1 - np.tanh(x / (2 * model.T))) / 2
        weight = np.pi * (model.U * h) ** 2 * fftconvolve(fftconvolve(filled, filled), filled)
        weight = weight[size : 2 * size + 1]
        sigma = retarded(weight + weight[::-1])
        Z = 1 / (1 - sigma[size // 2 + 1].real / h)
        return Step(lambda nu: model.U / 2 + np.interp(nu, x, sigma), Z, np.nan, {})

    return solve
