"""PT2 in a wide band by fast Fourier transforms, which shares no code with the package."""

from typing import Any

import numpy as np
from jaxtyping import Complex, Float
from scipy.optimize import fsolve
from scipy.signal import hilbert
from scipy.special import digamma


def _leads(model: Any) -> list[tuple[float, float, float]]:
    """(share of Δ, chemical potential, temperature)."""
    given = [(x.coupling, x.mu, x.T) for x in model.leads or ()] or [(1.0, 0.0, None)] * 2
    total = given[0][0] + given[1][0]
    return [
        (coupling / total, mu + sign * model.bias / 2, max(model.T if T is None else T, 1e-9))
        for (coupling, mu, T), sign in zip(given, (1, -1), strict=True)
    ]


def hartree_levels(model: Any) -> Float[np.ndarray, "2"]:
    """ε_d ± h + Un, with n = ½ − Im ψ(½ + (Δ + i(level − μ))/2πT)/π for each lead."""
    bare = model.eps_d + model.field * np.array([1, -1])

    def mismatch(levels: np.ndarray) -> np.ndarray:
        n = sum(
            share
            * (
                0.5
                - digamma(0.5 + (model.delta + 1j * (levels - mu)) / (2 * np.pi * T)).imag / np.pi
            )
            for share, mu, T in _leads(model)
        )
        return bare + model.U * np.flip(n) - levels

    return fsolve(mismatch, bare + model.U / 2, xtol=1e-12)


def second_order(
    model: Any, reach: float = 4000.0, points: int = 2**20
) -> tuple[Float[np.ndarray, " n"], Complex[np.ndarray, " n"]]:
    """ν and Σᴿ↑(ν) for |ν| < reach/4, from the golden rule and Kramers–Kronig.

        −ImΣᴿ(ν)/π = U² ∫∫ [P↑(a) P↓(b) H↓(a + b − ν) + H↑(a) H↓(b) P↓(a + b − ν)] da db

    P = (1 − f)A and H = fA are the empty and the filled part of the Hartree spectrum.
    """
    step = 2 * reach / points
    nu = np.fft.fftfreq(points) * 2 * reach
    levels = hartree_levels(model)
    spectra = model.delta / np.pi / ((nu - levels[:, None]) ** 2 + model.delta**2)
    f = sum(share * (1 - np.tanh((nu - mu) / (2 * T))) / 2 for share, mu, T in _leads(model))
    (P_up, P_down), (H_up, H_down) = (np.fft.fft(spectra * x) * step for x in (1 - f, f))
    in_time = P_up * P_down * H_down.conj() + H_up * H_down * P_down.conj()
    imaginary = -np.pi * model.U**2 * np.fft.ifft(in_time).real / step
    static = levels[0] - model.eps_d - model.field
    # The periodic transform has the kernel (π/2L)cot(πx/2L) = 1/x − π²x/12L², with L = reach.
    images = -np.pi / (12 * reach**2) * step * (nu * imaginary.sum() - nu @ imaginary)
    nu, sigma = np.fft.fftshift(nu), np.fft.fftshift(static + images + 1j * hilbert(imaginary))
    return nu[np.abs(nu) < reach / 4], sigma[np.abs(nu) < reach / 4]
