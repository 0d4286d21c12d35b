"""The non-local bubbles on the real axis, from the propagator in real space.

    Π̃_q(ω, ν) = ⟨G_k(ν − ω/2) G_k+q(ν + ω/2)⟩_k − G(ν − ω/2) G(ν + ω/2) = Σ_{r≠0} e^{iq·r} G_−r G_r

That is the channel a. In the channel p the two lines are at ω/2 ± ν, and have the total momentum q.

In equilibrium each Keldysh G is a sum of Gᴿ and Gᴬ, so Π̃ is diagonal in four `PAIRS`. At ω = 0 a
static field keeps the system in equilibrium, and only the first two take part. That also leaves out
the diffusion pole, so that q = 0 gives the thermodynamic response.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy.fft import fftn

from keldysh_jax.errors import InputError
from keldysh_jax.green.channels import LEGS, MATRIX_LEGS
from keldysh_jax.lattice.axis import Axis, fermionic_axis
from keldysh_jax.lattice.lattices import Crystal, even_mesh
from keldysh_jax.lattice.solved import LatticeSolved

PAIRS = {
    "a": (("R", "R"), ("A", "A"), ("A", "R"), ("R", "A")),
    "p": (("R", "A"), ("A", "R"), ("A", "A"), ("R", "R")),
}
"""Whether each of the two lines is retarded or advanced. Pairs 1 and 3 are conjugate to 0 and 2."""

EVEN, ODD = np.array([[1, 0, 0, 1], [0, 1, 1, 0]]) / np.sqrt(2)
"""The vectors u and v of docs/conventions.md."""

_SIZES = (9, 15, 21, 27, 35, 45, 63, 81, 105, 135, 175, 225, 315, 405, 525, 1125, 3375, 10125)
"""Sites along each axis: odd, so that r comes with −r, and quick to transform."""

_MOST_SITES = 300_000
_AT_ONCE = 2**15  # sites of several frequencies, which stay in a processor's cache
_DECAYS = 8.0  # the lengths of G's decay that the sites span; G_−r G_r is cut off at e⁻⁸
_FINE = 256, 2**14  # the least and the most frequencies
_STRIDE = 0.7  # the largest step of ζ between two of them, relative to its distance from the band


def leg_factor(state: LatticeSolved, nu: Float[np.ndarray, "*n"]) -> Complex[np.ndarray, "*n"]:
    """s = (ν + iW)/(ζ + iW), with the band's half-width W.

    Where Σ has a peak, so has each leg of the vertex, and G has a dip. With a factor s moved from
    each end of a line to the leg that it meets, both are smooth.
    """
    lattice = state.model.lattice
    width = 1j * lattice.half_width
    return (nu + width) / (state.zeta(nu) - lattice.level + width)


class Lines(NamedTuple):
    """The two propagators of a channel at one ω."""

    state: LatticeSolved
    channel: str
    omega: float
    axis: Axis

    @classmethod
    def of(cls, state: LatticeSolved, channel: str, omega: float) -> "Lines":
        halves, signs, _ = LEGS[channel][list(MATRIX_LEGS[channel][:2])].T
        return cls(state, channel, omega, fermionic_axis(state).of_lines(signs, halves * omega))

    @property
    def pairs(self) -> tuple[tuple[str, str], ...]:
        return PAIRS[self.channel][: 4 if self.omega else 2]

    def frequencies(self, nu: Float[np.ndarray, " n"]) -> Float[np.ndarray, "2 n"]:
        halves, signs, _ = LEGS[self.channel][list(MATRIX_LEGS[self.channel][:2])].T
        return np.outer(signs, nu) + halves[:, None] * self.omega

    def leg_factors(self, nu: Float[np.ndarray, " n"]) -> Complex[np.ndarray, "pair n"]:
        """The product of both lines' `leg_factor`."""
        retarded = leg_factor(self.state, self.frequencies(nu))
        s = {"R": retarded, "A": retarded.conj()}
        return np.stack([s[a][0] * s[b][1] for a, b in self.pairs])

    def vectors(
        self, nu: Float[np.ndarray, " n"]
    ) -> tuple[Complex[np.ndarray, "pair n 4"], Complex[np.ndarray, "pair n 4"]]:
        """Each pair's share of the 4 × 4 matrix Π is a column times a row.

        They follow from G = [[0, Gᴬ], [Gᴿ, F(Gᴿ − Gᴬ)]] = Gᴿ (0, 1)ᵀ(1, F) + Gᴬ (1, −F)ᵀ(0, 1),
        whose second factors meet the outgoing legs of a vertex. Both carry the `leg_factors`.
        """
        F = self.state.model.distribution(self.frequencies(nu))
        incoming = {"R": np.stack([0 * F, F**0], -1), "A": np.stack([F**0, -F], -1)}
        outgoing = {"R": np.stack([F**0, F], -1), "A": np.stack([0 * F, F**0], -1)}
        ends = [outgoing if leg < 2 else incoming for leg in MATRIX_LEGS[self.channel]]
        rows, columns = (
            np.stack([first[a][0, :, :, None] * second[b][1, :, None] for a, b in self.pairs])
            for first, second in (ends[:2], ends[2:])
        )
        s = self.leg_factors(nu)[..., None]
        return s * columns.reshape(*s.shape[:2], 4), s * rows.reshape(*s.shape[:2], 4)


class Bubble(NamedTuple):
    """Its pairs at the fine points of an axis, without the lines' `leg_factors`."""

    nu: Float[np.ndarray, " n"]
    weights: Complex[np.ndarray, " n"]  # of ∫dν/2πi
    values: Complex[np.ndarray, "q pair n"]

    def on_fewer_points(self, size: int) -> Complex[np.ndarray, "q pair_and_point"]:
        """Weights at the points of `axis.rule(size)`, which integrate Π̃ times a smooth function.

        That function is interpolated by its Fourier series on the circle. Its value at ±∞ comes
        from the cubic through the four neighbours.
        """
        fine = len(self.nu) + 1
        series = np.fft.fft(np.pad(self.values * self.weights, ((0, 0), (0, 0), (1, 0))))
        kept = np.zeros((*series.shape[:2], size), complex)
        harmonics = np.arange(-(half := (min(size, fine) - 1) // 2), half + 1)
        kept[..., harmonics] = series[..., harmonics]
        weights = np.fft.ifft(kept)
        weights[..., [-2, -1, 1, 2]] += weights[..., :1] * np.array([-1, 4, 4, -1]) / 6
        return weights[..., 1:].reshape(len(kept), -1)


def _too_sharp(what: str) -> InputError:
    return InputError(
        f"the electrons scatter so little that the bubble would need {what}: raise T or |U|, or "
        "give kj.dmft a larger damping"
    )


def _distance_from_band(state: LatticeSolved, zeta: Complex[np.ndarray, "*n"]) -> np.ndarray:
    states = state.model.lattice.densities().states
    return np.hypot(np.maximum(np.abs(zeta.real - states.centre) - states.half_width, 0), zeta.imag)


def _fine_rule(lines: Lines) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points that resolve every G_k, their weights, and the ζ of the first pair's two lines."""
    state, (size, most) = lines.state, _FINE
    while size <= most:
        nu, weights = lines.axis.rule(size)
        zeta = state.zeta(lines.frequencies(nu))
        distance = _distance_from_band(state, zeta)
        is_near = np.abs(zeta[:, 1:]) < 3 * state.model.reach + np.abs(state.mu)
        if (np.abs(np.diff(zeta)) <= _STRIDE * distance[:, 1:])[is_near].all():
            is_advanced = np.array([[x == "A"] for x in lines.pairs[0]])
            return nu, weights / (2j * np.pi), np.where(is_advanced, zeta.conj(), zeta)
        size *= 2
    raise _too_sharp(f"more than {most} frequencies")


def _batches(
    lines: Lines, crystal: Crystal, zeta: Complex[np.ndarray, "2 n"], least: int = 0
) -> list[tuple[int, Int[np.ndarray, " _"]]]:
    """Each number of sites along an axis, with some of the frequencies that need so many.

    G_r decays at least as fast as the distance of ζ from the band allows. A static response is a
    sum over Matsubara frequencies, so it gains πT.
    """
    state, d = lines.state, crystal.dimension
    distance = _distance_from_band(state, zeta).mean(0)
    distance = distance + (lines.omega == 0) * np.pi * state.model.T / 2
    needed = _DECAYS * crystal.longest / np.arcsinh(crystal.longest * distance / crystal.fastest())
    allowed = np.array([size for size in _SIZES if least <= size and size**d <= _MOST_SITES])
    if needed.max() > allowed[-1]:
        raise _too_sharp(f"{needed.max():.0f} sites along each axis, and {allowed[-1]} is the most")
    sizes, batches = allowed[np.searchsorted(allowed, needed)], []
    for size in np.unique(sizes).tolist():
        which, count = np.flatnonzero(sizes == size), max(_AT_ONCE // size**d, 1)
        batches += [(size, which[k : k + count]) for k in range(0, len(which), count)]
    return batches


def _of_all_pairs(
    lines: Lines, nu: np.ndarray, weights: np.ndarray, found: Complex[np.ndarray, "_ n q"]
) -> Bubble:
    """From the pair 0, and the pair 2 if there is one."""
    pairs = np.stack([found, found.conj()], 1).reshape(-1, *found.shape[1:])
    return Bubble(nu, weights, pairs.transpose(2, 0, 1) / lines.leg_factors(nu) ** 2)


def _phase_sum(
    values: Complex[np.ndarray, "pair n *sites"], phases: list[Complex[np.ndarray, "site q"]]
) -> Complex[np.ndarray, "pair n q"]:
    """Σ_r e^{iq·r} f_r, one axis after another."""
    total = np.tensordot(values, phases[-1], 1)
    for phase in phases[-2::-1]:
        total = (total * phase).sum(-2)
    return total


def bubble(
    lines: Lines, crystal: Crystal, q: Float[np.ndarray, "q d"], local: bool = False
) -> Bubble:
    """Π̃_q; with `local`, the whole bubble. The channel p needs ε_k = ε_−k."""
    (nu, weights, zeta), d = _fine_rule(lines), crystal.dimension
    found, axes = np.zeros((len(lines.pairs) // 2, len(nu), len(q)), complex), tuple(range(-d, 0))

    @functools.cache
    def cell(size: int) -> tuple[np.ndarray, list[np.ndarray]]:
        r = np.fft.fftfreq(size, 1 / size)
        return crystal.on_mesh([even_mesh(size)] * d), [np.exp(1j * np.outer(r, x)) for x in q.T]

    for size, which in _batches(lines, crystal, zeta):
        band, phases = cell(size)
        first, second = fftn(1 / np.subtract.outer(zeta[:, which], band), None, axes, "forward")
        opposite = np.roll(np.flip(first, axes), 1, axes)
        products = np.stack([opposite, first.conj()][: len(found)]) * second
        products[..., *[0] * d] *= local
        found[:, which] = _phase_sum(products, phases)
    return _of_all_pairs(lines, nu, weights, found)


def local_bubble(lines: Lines) -> Bubble:
    """The impurity's GG, in the channel a and at ω ≠ 0."""
    nu, weights, zeta = _fine_rule(lines)
    first, second = lines.state.model.local(zeta)
    return _of_all_pairs(lines, nu, weights, (np.stack([first, first.conj()]) * second)[..., None])


def current_bubble(lines: Lines, crystal: Crystal, sites: Int[np.ndarray, "site d"]) -> Bubble:
    """⟨sin(k·r) v_k G_k(ν − ω/2) G_k(ν + ω/2)⟩_k with v = ∂ε/∂k_x, for ε_k = ε_−k and ω ≠ 0."""
    (nu, weights, zeta), d = _fine_rule(lines), crystal.dimension
    found, axes = np.zeros((2, len(nu), len(sites)), complex), tuple(range(-d, 0))
    for size, which in _batches(lines, crystal, zeta, int(2 * np.abs(sites).max() + 1)):
        band, velocity = (crystal.on_mesh([even_mesh(size)] * d, order) for order in (0, 1))
        first, second = 1 / np.subtract.outer(zeta[:, which], band)
        products = np.stack([first, first.conj()]) * (velocity * second)
        found[:, which] = 1j * fftn(products, None, axes, "forward")[..., *sites.T]
    return _of_all_pairs(lines, nu, weights, found)
