"""The frequency axes of the lattice's two-particle equations."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from keldysh_jax.lattice.solved import LatticeSolved

_AT_A_PEAK = 0.5  # the frequencies that crowd at a narrow one, over those across the spectrum
_TERMS = 7  # arctangents that spread them across the spectrum
_OVERLAP = 0.7  # the width of each, over their spacing
_BEYOND = 0.03  # the share of the spectrum on each side that is left to their tails
_SHARPER = 6  # so much closer the points come to a mode that sharpens with the mesh of q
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
        np.r_[shares, [1 / _TERMS] * _TERMS] / (1 + shares.sum()),
        np.r_[centres, across],
        np.r_[widths, [_OVERLAP * spacing] * _TERMS],
    )


def fermionic_axis(state: LatticeSolved) -> Axis:
    """That of one propagator. The vertex has a ridge along all of ν = ν′, so it is even."""
    return _spread(*spectrum_between(state, _BEYOND), [(0, 2 * np.pi * state.model.T)])


def bosonic_axis(state: LatticeSolved, channel: str) -> Axis:
    """That of the difference of two frequencies in the channels a and t, or of their sum in p.

    The current's channel t has the Drude peak. A ladder has modes that sharpen without bound as q
    nears that of a conserved quantity: spin and charge at ω = 0, and at ω = U − 2μ the pair with
    q = (π, π, …) (Yang, Phys. Rev. Lett. 63, 2144 (1989)).
    """
    model, (low, high) = state.model, spectrum_between(state, _BEYOND)
    slowest = min(model.T, state.zeta(np.zeros(1)).imag.item())
    mode = 2 * (model.central_mu - state.mu) if channel == "p" else 0.0
    peaks = [(mode, slowest)] + [(mode, slowest / _SHARPER)] * (channel != "t")
    if channel != "p":
        return _spread(low - high, high - low, peaks)
    return _spread(
        2 * low, 2 * high, [(0, slowest if model.U < 0 else 2 * np.pi * model.T), *peaks]
    )
