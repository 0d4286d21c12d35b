"""Lindhard's function of a band whose levels have a constant width, in closed form for each k."""

from typing import Any

import numpy as np
from scipy.special import psi


def pair_bubble(first: Any, second: Any, omega: float, T: float, damping: float) -> Any:
    """−∫dν f(ν) [A₁(ν) G₂ᴿ(ν + ω) + A₂(ν) G₁ᴬ(ν − ω)] of two levels with this half-width."""

    def single(z: Any) -> Any:
        """∫dν f(ν)/(ν − z), up to a real constant."""
        value = psi(0.5 + (abs(z.imag) + 1j * z.real) / (2 * np.pi * T)) - 0.5j * np.pi
        return np.where(z.imag < 0, value, value.conj())

    def with_spectrum(level: Any, pole: Any) -> Any:
        poles = level - 1j * damping, level + 1j * damping
        retarded, advanced = ((single(z) - single(pole)) / (z - pole) for z in poles)
        return 1j * (retarded - advanced) / (2 * np.pi)

    shift = (omega or 1e-5) + 1j * damping  # two equal levels would divide by 0
    return -with_spectrum(first, second - shift) - with_spectrum(second, first + shift)


def lindhard(model: Any, q: Any, omega: float, size: int) -> complex:
    """The mean over `size` wave vectors along each axis, for a Hubbard model with a given μ."""
    lattice, axis = model.lattice, 2 * np.pi * np.arange(size) / size
    k = np.stack(np.meshgrid(*[axis] * lattice.dimension), -1)
    first, second = (lattice.dispersion(x) - model.mu for x in (k, k + q))
    return complex(pair_bubble(first, second, omega, model.T, model.damping).mean())
