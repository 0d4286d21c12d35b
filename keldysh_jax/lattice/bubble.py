"""The non-local bubble on the real axis, from the propagator in real space.

    Π̃_q(ω, ν) = ⟨G_k(ν − ω/2) G_k+q(ν + ω/2)⟩_k − G(ν − ω/2) G(ν + ω/2) = Σ_{r≠0} e^{iq·r} G_−r G_r

In equilibrium each Keldysh G is a sum of Gᴿ and Gᴬ, so Π̃ is diagonal in the four pairs RR, AA, AR
and RA. At ω = 0 a static field keeps the system in equilibrium, and only the first two take part.
That also leaves out the diffusion pole, so that q = 0 gives the thermodynamic response.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy.fft import fftn

from keldysh_jax.errors import InputError
from keldysh_jax.lattice.lattices import Crystal, even_mesh
from keldysh_jax.lattice.solved import LatticeSolved

_SIZES = (9, 15, 21, 27, 35, 45, 63, 81, 105, 135, 175, 225, 315, 405, 525, 1125, 3375, 10125)
"""Sites along each axis: odd, so that r comes with −r, and quick to transform."""

_MOST_SITES = 300_000
_DECAYS = 8.0  # the lengths of G's decay that the sites span; G_−r G_r is cut off at e⁻⁸
_FINE = 256, 2**14  # the least and the most frequencies
_STRIDE = 0.7  # the largest step of ζ between two of them, relative to its distance from the band
_AT_THE_STEPS = 0.35  # the largest share of the frequencies that crowd at the two Fermi steps
_TERMS = 7  # arctangents that spread the others across the spectrum
_BEYOND = 0.03  # the share of the spectrum on each side that is left to their tails


class Axis(NamedTuple):
    """Frequencies ν that are equidistant in a sum of arctangents, which closes them to a circle.

    The trapezoidal rule converges exponentially on it. The point at ±∞ is left out.
    """

    omega: float
    shares: Float[np.ndarray, " term"]
    centres: Float[np.ndarray, " term"]
    widths: Float[np.ndarray, " term"]

    def rule(self, size: int) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
        """The `size` − 1 finite points, and their weights."""
        _, shares, centres, widths = self
        x = np.pi * (np.arange(1, size) / size - 0.5)
        bounds = centres + widths * np.tan(x)[:, None]
        low, high = bounds.min(1), bounds.max(1)
        for _ in range(60):
            nu = (low + high) / 2
            is_below = np.arctan((nu[:, None] - centres) / widths) @ shares < x
            low, high = np.where(is_below, nu, low), np.where(is_below, high, nu)
        slope = widths / ((nu[:, None] - centres) ** 2 + widths**2) @ shares
        return nu, np.pi / size / slope


def axis_at(state: LatticeSolved, omega: float) -> Axis:
    """The vertex has a ridge along all of ν = ν′, so the points cover the spectrum evenly."""
    model, nu = state.model, state.model.nodes
    weight = np.cumsum(-model.local(state.zeta(nu)).imag * np.gradient(nu))
    low, high = np.interp([_BEYOND, 1 - _BEYOND], weight / weight[-1], nu)
    across, spacing = np.linspace(low - abs(omega) / 4, high + abs(omega) / 4, _TERMS, retstep=True)
    step = 2 * np.pi * model.T
    at_steps = _AT_THE_STEPS * max(1 - step / spacing, 0)
    shares = np.r_[[at_steps / 2] * 2, [(1 - at_steps) / _TERMS] * _TERMS]
    widths = np.r_[step, step, [0.7 * spacing] * _TERMS]
    return Axis(omega, shares, np.r_[-omega / 2, omega / 2, across], widths)


def _too_sharp(what: str) -> InputError:
    return InputError(
        f"the electrons scatter so little that the bubble would need {what}: raise T or |U|, or "
        "give kj.dmft a larger damping"
    )


def _distance_from_band(state: LatticeSolved, zeta: Complex[np.ndarray, "*n"]) -> np.ndarray:
    states = state.model.lattice.densities().states
    return np.hypot(np.maximum(np.abs(zeta.real - states.centre) - states.half_width, 0), zeta.imag)


def _fine_rule(state: LatticeSolved, axis: Axis) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points that resolve every G_k, their weights, and ζ at ν ∓ ω/2."""
    size, most = _FINE
    while size <= most:
        nu, weights = axis.rule(size)
        zeta = state.zeta(nu + axis.omega / 2 * np.array([[-1], [1]]))
        distance = _distance_from_band(state, zeta)
        is_near = np.abs(zeta[:, 1:]) < 3 * state.model.reach + np.abs(state.mu)
        if (np.abs(np.diff(zeta)) <= _STRIDE * distance[:, 1:])[is_near].all():
            return nu, weights, zeta
        size *= 2
    raise _too_sharp(f"more than {most} frequencies")


def _phase_sum(
    values: Complex[np.ndarray, "pair *sites"], phases: list[Complex[np.ndarray, "site q"]]
) -> Complex[np.ndarray, "pair q"]:
    """Σ_r e^{iq·r} f_r, one axis after another."""
    total = values @ phases[-1]
    for phase in phases[-2::-1]:
        total = (total * phase).sum(-2)
    return total


class Bubble(NamedTuple):
    """The four pairs, or the first two, times the weights of ∫dν/2πi at the fine points."""

    axis: Axis
    nu: Float[np.ndarray, " n"]
    values: Complex[np.ndarray, "q pair n"]

    def on_fewer_points(self, size: int) -> Complex[np.ndarray, "q pair m"]:
        """Weights at the points of `axis.rule(size)`, which integrate Π̃ times a smooth function.

        That function is interpolated by its Fourier series on the circle.
        """
        fine = len(self.nu) + 1
        series = np.fft.fft(np.pad(self.values, ((0, 0), (0, 0), (1, 0))))
        kept = np.zeros((*series.shape[:2], size), complex)
        harmonics = np.arange(-(half := (min(size, fine) - 1) // 2), half + 1)
        kept[..., harmonics] = series[..., harmonics]
        return np.fft.ifft(kept)[..., 1:]


def bubble(
    state: LatticeSolved, crystal: Crystal, omega: float, q: Float[np.ndarray, "q d"], local: bool
) -> Bubble:
    """Π̃_q at one ω; with `local`, the whole bubble.

    G_r decays at least as fast as the distance of ζ from the band allows, which sets the number of
    sites at each ν. A static response is a sum over Matsubara frequencies, so it gains πT.
    """
    axis, d = axis_at(state, omega), crystal.dimension
    nu, weights, zeta = _fine_rule(state, axis)
    distance = _distance_from_band(state, zeta).mean(0) + (omega == 0) * np.pi * state.model.T / 2
    longest = max(max(map(abs, r)) for r, t in crystal.terms() if t)
    needed = _DECAYS * longest / np.arcsinh(longest * distance / crystal.fastest())
    allowed = [size for size in _SIZES if size**d <= _MOST_SITES]
    if needed.max() > allowed[-1]:
        raise _too_sharp(f"{needed.max():.0f} sites along each axis, and {allowed[-1]} is the most")

    @functools.cache
    def cell(size: int) -> tuple[np.ndarray, list[np.ndarray]]:
        r = np.fft.fftfreq(size, 1 / size)
        return crystal.on_mesh([even_mesh(size)] * d), [np.exp(1j * np.outer(r, x)) for x in q.T]

    sums = []
    for pair, index in zip(zeta.T, np.searchsorted(allowed, needed), strict=True):
        band, phases = cell(allowed[index])
        first = fftn(1 / (pair[0] - band), norm="forward")
        second = fftn(1 / (pair[1] - band), norm="forward") if omega else first
        opposite = np.roll(np.flip(first), 1, range(d))
        products = np.stack([opposite, first.conj()][: 2 if omega else 1]) * second
        products[:, *[0] * d] *= local
        sums.append(_phase_sum(products, phases))
    found = np.transpose(sums, (2, 1, 0))  # RR and AR
    pairs = np.stack([found, found.conj()], 2).reshape(len(q), -1, len(nu))
    return Bubble(axis, nu, pairs * weights / (2j * np.pi))


def pair_vectors(
    state: LatticeSolved, omega: float, nu: Float[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, "pair n 4"], Float[np.ndarray, "pair n 4"]]:
    """Each pair's share of the matrix Π_a[(3, 4′), (3′, 4)] is a column times a row.

    They follow from G = [[0, Gᴬ], [Gᴿ, F(Gᴿ − Gᴬ)]] = Gᴿ (0, 1)ᵀ(1, F) + Gᴬ (1, −F)ᵀ(0, 1).
    """

    def factors(x: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        F, one = state.model.distribution(x), np.ones_like(x)
        return {"R": (np.c_[0 * F, one], np.c_[one, F]), "A": (np.c_[one, -F], np.c_[0 * F, one])}

    first, second = factors(nu - omega / 2), factors(nu + omega / 2)
    pairs = [("R", "R"), ("A", "A"), ("A", "R"), ("R", "A")][: 4 if omega else 2]
    columns, rows = (
        np.stack([first[a][k][:, :, None] * second[b][1 - k][:, None] for a, b in pairs])
        for k in range(2)
    )
    return columns.reshape(len(pairs), -1, 4), rows.reshape(len(pairs), -1, 4)
