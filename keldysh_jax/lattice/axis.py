"""The frequency axes of the lattice's two-particle equations."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from keldysh_jax.lattice.solved import LatticeSolved

_AT_A_PEAK = 0.35  # the largest share of the frequencies that crowd at one, or at the Fermi step
_TERMS = 7  # arctangents that spread the others across the spectrum
_OVERLAP = 0.7  # the width of each, over their spacing
_BEYOND = 0.03  # the share of the spectrum on each side that is left to their tails
_FARTHEST = 1e4  # the tangent that stands for ±∞
_SAMPLES = np.r_[-1e9, np.tan(np.linspace(-1.5, 1.5, 25)), 1e9]  # of each term, in its widths


class Axis(NamedTuple):
    """Frequencies ν that are equidistant in a sum of arctangents, which closes them to a circle.

    The trapezoidal rule converges exponentially on it. The point at ±∞ is left out.
    """

    shares: Float[np.ndarray, " term"]
    centres: Float[np.ndarray, " term"]
    widths: Float[np.ndarray, " term"]

    def angle(self, nu: Float[np.ndarray, "*n"]) -> Float[np.ndarray, "*n"]:
        """From −π/2 to π/2."""
        return np.arctan((nu[..., None] - self.centres) / self.widths) @ self.shares

    def slope(self, nu: Float[np.ndarray, "*n"]) -> Float[np.ndarray, "*n"]:
        """That of the angle."""
        return self.widths / ((nu[..., None] - self.centres) ** 2 + self.widths**2) @ self.shares

    def at(self, steps: Float[np.ndarray, "*n"], size: int) -> Float[np.ndarray, "*n"]:
        """The frequencies so many steps from −∞, if `size` steps go round the circle.

        They come from Newton's method for the angle's tangent, which is linear in the tails.
        """
        wanted = np.tan(np.pi * (steps / size - 0.5)).clip(-_FARTHEST, _FARTHEST)
        samples = np.sort(self.centres + np.outer(_SAMPLES, self.widths), None)
        nu = np.interp(wanted, np.tan(self.angle(samples)), samples)
        for _ in range(3):
            found = np.tan(self.angle(nu))
            nu = nu + (wanted - found) / ((1 + found**2) * self.slope(nu))
        return nu

    def rule(self, size: int) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
        """The `size` − 1 finite points, and their weights."""
        nu = self.at(np.arange(1.0, size), size)
        return nu, np.pi / size / self.slope(nu)

    def of_lines(
        self, signs: Float[np.ndarray, " line"], offsets: Float[np.ndarray, " line"]
    ) -> "Axis":
        """The axis that serves several propagators alike, each at sign · ν + offset."""
        centres = signs[:, None] * (self.centres - offsets[:, None])
        shares, widths = (np.tile(x, len(signs)) for x in (self.shares / len(signs), self.widths))
        return Axis(shares, centres.ravel(), widths)


def spectrum_between(state: LatticeSolved, share: float) -> tuple[float, float]:
    """The frequencies below and above which lies such a share of the local spectrum."""
    model, nu = state.model, state.model.nodes
    weight = np.cumsum(-model.local(state.zeta(nu)).imag * np.gradient(nu))
    low, high = np.interp([share, 1 - share], weight / weight[-1], nu)
    return low, high


def _spread(low: float, high: float, peaks: list[tuple[float, float]]) -> Axis:
    """Even from `low` to `high`, and denser at narrow peaks. Each has a centre and a width."""
    across, spacing = np.linspace(low, high, _TERMS, retstep=True)
    centres, widths = np.transpose(peaks)
    shares = _AT_A_PEAK * np.maximum(1 - widths / spacing, 0)
    return Axis(
        np.r_[shares, [(1 - shares.sum()) / _TERMS] * _TERMS],
        np.r_[centres, across],
        np.r_[widths, [_OVERLAP * spacing] * _TERMS],
    )


def fermionic_axis(state: LatticeSolved) -> Axis:
    """That of one propagator. The vertex has a ridge along all of ν = ν′, so it is even."""
    return _spread(*spectrum_between(state, _BEYOND), [(0, 2 * np.pi * state.model.T)])


def bosonic_axis(state: LatticeSolved, channel: str) -> Axis:
    """That of the difference of two frequencies in the channel a, or of their sum in p.

    Around 0 lie the Drude peak, the diffusion poles and the slow modes of an instability. A pair on
    one site with q = (π, π, …) has the sharp energy U − 2μ (Yang, Phys. Rev. Lett. 63, 2144
    (1989)).
    """
    model, (low, high) = state.model, spectrum_between(state, _BEYOND)
    slowest = min(model.T, state.zeta(np.zeros(1)).imag.item())
    if channel == "a":
        return _spread(low - high, high - low, [(0, slowest)])
    at_zero = slowest if model.U < 0 else 2 * np.pi * model.T
    return _spread(2 * low, 2 * high, [(0, at_zero), (2 * (model.central_mu - state.mu), slowest)])
