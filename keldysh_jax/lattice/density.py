"""Sums over the Brillouin zone that depend on k through ε_k and a weight alone.

With x = (ε − centre)/half_width and the Chebyshev polynomials Uₙ of the second kind,

    ⟨w_k/(ζ − ε_k)⟩_k = (2/half_width) Σₙ ⟨w_k Uₙ(x_k)⟩_k uⁿ⁺¹,    u = z − √(z² − 1),

where z is ζ on the scale of x. The series holds everywhere above the real axis. Jackson's kernel
ends it, which keeps a density positive (Weiße et al., Rev. Mod. Phys. 78, 275 (2006)).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy.fft import dct

_BLOCK = 64  # terms that one matrix product sums
_CHUNK = 4096  # values of ζ at once
_BINS = 2**18  # in arccos x; they shift the phase of the highest moment by 0.02 at most
_CLOSE = 1e-7  # of the half-width: two nearer values of ζ lose the digits of their difference


class Density(NamedTuple):
    """⟨w_k δ(ε − ε_k)⟩_k, by its moments ⟨w_k Uₙ(x_k)⟩_k."""

    centre: float
    half_width: float
    moments: Float[np.ndarray, " n"]

    def __call__(self, zeta: Complex[np.ndarray, "*m"]) -> Complex[np.ndarray, "*m"]:
        """⟨w_k/(ζ − ε_k)⟩_k, for Imζ > 0."""
        z = (np.ravel(zeta) - self.centre) / self.half_width
        u = 1 / (z + np.sqrt(z - 1) * np.sqrt(z + 1))
        parts = [self._series(u[k : k + _CHUNK]) for k in range(0, max(len(u), 1), _CHUNK)]
        return 2 / self.half_width * np.concatenate(parts).reshape(np.shape(zeta))

    def _series(self, u: Complex[np.ndarray, " m"]) -> Complex[np.ndarray, " m"]:
        """Σₙ momentₙ uⁿ⁺¹, by Horner's rule over blocks of terms."""
        largest = np.clip(np.abs(u).max(initial=0), 1e-3, 1 - 1e-12)
        moments = self.moments[: int(np.log(1e-17) / np.log(largest)) + 2]
        size = min(_BLOCK, len(moments))
        blocks = np.pad(moments, (0, -len(moments) % size)).reshape(-1, size)
        powers = np.cumprod(np.broadcast_to(u, (size, len(u))), 0)
        total = np.zeros_like(u)
        for block in (blocks @ powers.view(float)).view(complex)[::-1]:
            total = total * powers[-1] + block
        return total

    def of_spectra(
        self, first: Complex[np.ndarray, " m"], second: Complex[np.ndarray, " m"]
    ) -> Float[np.ndarray, " m"]:
        """⟨w_k A_k A′_k⟩_k with A_k = −Im[1/(ζ − ε_k)]/π, by partial fractions."""
        step = _CLOSE * self.half_width
        is_close = np.abs(second - first) < step
        first, second = np.where(is_close, first - step, first), second + is_close * step
        a, b = self(first), self(second)
        opposite, alike = (a - b.conj()) / (second.conj() - first), (a - b) / (second - first)
        return (opposite - alike).real / (2 * np.pi**2)


def histogram(x: Float[np.ndarray, " k"], weights: Float[np.ndarray, "w k"]) -> np.ndarray:
    """The sum of each kind of weight in the bins of arccos x."""
    bins = (np.arccos(x) * (_BINS / np.pi)).astype(np.intp)
    return np.stack([np.bincount(bins, w, _BINS) for w in weights])


def moments_of(binned: Float[np.ndarray, " bin"], count: int) -> Float[np.ndarray, " n"]:
    """⟨w Uₙ⟩ from a `histogram`, by Uₙ = 2Tₙ + Uₙ₋₂ and with Jackson's kernel on the Tₙ."""
    n, angle = np.arange(count), np.pi / (count + 1)
    kernel = ((count + 1 - n) * np.cos(n * angle) + np.sin(n * angle) / np.tan(angle)) / (count + 1)
    terms = dct(binned)[:count] * kernel
    terms[0] /= 2
    return terms.reshape(-1, 2).cumsum(0).ravel()
