"""What the ladders of the two crossed channels add to σ(Ω), on one set of grids.

    δX(Ω) = −⟨ v_k G_k G_k · F(k, k′) · G_k′ G_k′ v_k′ ⟩_kk′,
    F = (3/2 Γ_m + ½ Γ_d)(k′ − k) + (2Γ_p − Γ̄_p)(k + k′),

where X is the bubble's matrix of docs/conventions.md, and the bar swaps the incoming legs (Kauch et
al., Phys. Rev. Lett. 124, 047401 (2020)). In real space the two sums over k are a single one,

    δX = −Σ_r ∫∫ S_r(ν) S_r(ν′) [3/2 Γ_m + ½ Γ_d − (2Γ_p − Γ̄_p)]_r,
    S_r = ⟨sin(k·r) v_k G_k G_k⟩_k,

to which the local vertex adds nothing, as S₀ = 0. By the fluctuation–dissipation theorem,
δσ = i δXᴷ tanh(Ω/2T)/Ω. Unlike Imχᴿ/Ω, that loses no digits at small Ω.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy.interpolate import BSpline, NdBSpline, make_interp_spline

from keldysh_jax._util.monitor import Monitor
from keldysh_jax.green.channels import LEGS, MATRIX_LEGS
from keldysh_jax.lattice import ladder
from keldysh_jax.lattice.axis import Axis, bosonic_axis, fermionic_axis
from keldysh_jax.lattice.bubble import EVEN, PAIRS, Lines, bubble, current_bubble
from keldysh_jax.lattice.hubbard import Rule
from keldysh_jax.lattice.lattices import Crystal
from keldysh_jax.lattice.solved import LatticeSolved
from keldysh_jax.lattice.symmetry import irreducible_zone, orbits, point_group
from keldysh_jax.result.two_particle import TwoParticle

KINDS = {"a": ["magnetic", "density"], "p": ["pairing"]}

_WEIGHTS = {"magnetic": 1.5, "density": 0.5, "pairing": -1.0}
_CUBIC = 3
_MOST_BYTES = 10**9  # of the vertices that are kept


class Grids(NamedTuple):
    """The sizes of the four grids. Those of Ω and ω are odd, so that 0 is no point."""

    nu: int  # the frequencies on which a ladder is solved
    q: int  # its wave vectors along each axis
    Omega: int  # the frequencies of the current, of both signs
    omega: int  # those that a ladder carries


def _sites(
    crystal: Crystal, size: int
) -> tuple[Int[np.ndarray, "site d"], Int[np.ndarray, " site"]]:
    """Those that a mesh of q tells apart and that the current reaches; and how many each means."""
    group = point_group(crystal)
    group = group[group[:, 0, 0] != 0]  # these keep the direction of the current, or reverse it
    sites, counts = orbits(np.arange(1 - size // 2, size // 2), group, size)
    reversals = sites @ group[group[:, 0, 0] < 0]
    is_odd = ~(reversals == sites).all(-1).any(0)
    return sites[is_odd], counts[is_odd]


def _pairs_at_currents(channel: str) -> tuple[list[int], list[int]]:
    """For the 4 × 4 pairs of a ladder, the pair of the legs (1′, 1), and that of (2, 2′)."""
    legs = [
        dict(zip(MATRIX_LEGS[channel], row + column, strict=True))
        for row, column in itertools.product(PAIRS[channel], repeat=2)
    ]
    left, right = ([PAIRS["a"].index((x[a], x[b])) for x in legs] for a, b in ((0, 2), (3, 1)))
    return left, right


class _Current(NamedTuple):
    """S_r at one Ω with the Keldysh factors of the current, as functions of the axis's angle."""

    lines: Lines
    left: BSpline
    right: BSpline
    points: int  # that interpolate it; half as many integrate it

    @classmethod
    def of(cls, lines: Lines, crystal: Crystal, sites: Int[np.ndarray, "site d"]) -> "_Current":
        found = current_bubble(lines, crystal, sites)
        left, right = (
            make_interp_spline(lines.axis.angle(found.nu), (found.values * (x @ EVEN)).T, _CUBIC)
            for x in lines.vectors(found.nu)
        )
        return cls(lines, left, right, len(found.nu) + 1)


def _rule(axis: Axis, channel: str, size: int) -> Rule:
    """Except in the channel p, −ω gives the complex conjugate of ω, so one half is enough."""
    omega, weights = axis.rule(size)
    if channel == "p":
        return Rule(omega, weights)
    return Rule(omega[size // 2 :], 2 * weights[size // 2 :])


def _currents(state: LatticeSolved, crystal: Crystal, size: int, mesh: int) -> list[_Current]:
    sites, _ = _sites(crystal, mesh)
    Omega, _ = _rule(bosonic_axis(state, "t"), "t", size)
    return [_Current.of(Lines.of(state, "a", x), crystal, sites) for x in Omega]


class CrossedLadders:
    """Keeps the vertex and the currents that several grids share."""

    def __init__(
        self, state: LatticeSolved, crystal: Crystal, gamma: TwoParticle, monitor: Monitor
    ) -> None:
        self._state, self._crystal, self._gamma, self._monitor = state, crystal, gamma, monitor
        self._fermionic = fermionic_axis(state)
        self._bosonic = {channel: bosonic_axis(state, channel) for channel in LEGS}
        self._vertices: dict[tuple[str, float, int], np.ndarray] = {}
        self._currents = functools.lru_cache(2)(functools.partial(_currents, state, crystal))

    def _vertex(self, lines: Lines, size: int) -> Complex[np.ndarray, "kind i i"]:
        if (found := self._vertices.get(key := (lines.channel, lines.omega, size))) is None:
            found = ladder.between_pairs(self._gamma, KINDS[lines.channel], lines, size)
            if sum(x.nbytes for x in self._vertices.values()) < _MOST_BYTES:
                self._vertices[key] = found
        return found

    def _in_real_space(self, lines: Lines, grids: Grids) -> Complex[np.ndarray, "n n 16 kind site"]:
        """Each ladder's term in the square bracket, times the sites that each r stands for."""
        crystal, n = self._crystal, grids.nu - 1
        q, weights = irreducible_zone(crystal, grids.q, is_shifted=True)
        sites, counts = _sites(crystal, grids.q)
        # Each q stands for its orbit.
        phases = np.cos(q @ point_group(crystal) @ sites.T).mean(0) * np.outer(weights, counts)
        pi, found = bubble(lines, crystal, q).on_fewer_points(grids.nu), []
        for kind, gamma in zip(KINDS[lines.channel], self._vertex(lines, grids.nu), strict=True):
            ladders = np.stack([ladder.summed(gamma, x, gamma) for x in pi])
            values = np.tensordot(ladders, _WEIGHTS[kind] * phases, (0, 0)).reshape(4, n, 4, n, -1)
            if kind == "pairing":
                swapped = [PAIRS["p"].index(pair[::-1]) for pair in PAIRS["p"]]
                values = 2 * values - values[:, :, swapped, ::-1]
            found.append(values.transpose(1, 3, 0, 2, 4).reshape(n, n, 16, -1))
        return np.stack(found, -2)

    def _at(self, channel: str, omega: float, grids: Grids) -> Complex[np.ndarray, "kind Omega"]:
        """The integrand of δXᴷ over ω, with the ladder at the frequencies x ∓ Ω/2."""
        lines = Lines.of(self._state, channel, omega)
        angles = lines.axis.angle(lines.axis.rule(grids.nu)[0])
        spline = _spline_in_two(angles, self._in_real_space(lines, grids))
        halves, of_nu, of_nu_prime = LEGS[channel].T
        signs, (first, second) = of_nu + of_nu_prime, _pairs_at_currents(channel)
        found = []
        for current in self._currents(grids.Omega, grids.q):
            # The four legs are at sign · x + offset, and the currents' ν and ν′ lie between them.
            Omega = current.lines.omega
            offsets = halves * omega + (of_nu_prime - of_nu) * Omega / 2
            axis = self._fermionic.of_lines(signs, offsets)
            x, weights = axis.rule(max(current.points // 2, 2 * grids.nu))
            middles = np.outer(signs[:2], x) + halves[:2, None] * omega
            left, right = current.lines.axis.angle(middles)
            ends = current.left(left)[:, first] * current.right(right)[:, second]
            values = spline(lines.axis.angle(x[:, None] + Omega / 2 * np.array([-1, 1])))
            found.append(weights @ np.einsum("xpr,xpkr->xk", ends, values))
        return -np.transpose(found) / (2j * np.pi) ** 2

    def _integral(self, channel: str, grids: Grids) -> Complex[np.ndarray, "kind Omega"]:
        """δXᴷ, up to a real part."""
        terms = []
        for omega, weight in zip(*_rule(self._bosonic[channel], channel, grids.omega), strict=True):
            terms.append(weight * self._at(channel, omega, grids))
            self._monitor.report(f"ladders in the channel {channel}", **grids._asdict())
        return np.sum(terms, 0)

    def conductivities(
        self, channel: str, grids: Grids, Omega: Float[np.ndarray, " m"]
    ) -> Float[np.ndarray, "kind m"]:
        """δσ of each of a channel's `KINDS`.

        Between the grid's points it comes from a periodic spline through δσ dΩ/dθ, where θ is the
        axis's angle. So its integral is that of the trapezoidal rule.
        """
        axis, keldysh = self._bosonic["t"], self._integral(channel, grids)
        points, _ = _rule(axis, "t", grids.Omega)
        sigma = (1j * keldysh).real * np.tanh(points / (2 * self._state.model.T)) / points
        half = np.pad(sigma / axis.slope(points), ((0, 0), (0, 1)))
        angles = np.linspace(-np.pi / 2, np.pi / 2, grids.Omega + 1)
        spline = make_interp_spline(angles, np.c_[half[:, ::-1], half].T, 5, bc_type="periodic")
        return spline(axis.angle(Omega)).T * axis.slope(Omega)


def _spline_in_two(
    nodes: Float[np.ndarray, " n"], values: Complex[np.ndarray, "n n *rest"]
) -> NdBSpline:
    """The tensor-product spline through values on nodes × nodes."""
    basis = make_interp_spline(nodes, np.eye(len(nodes)), _CUBIC)
    flat = values.reshape(len(nodes), -1).view(float)
    coefficients = basis.c @ (basis.c @ flat).reshape(len(nodes), len(nodes), -1)
    return NdBSpline((basis.t, basis.t), coefficients.view(complex).reshape(values.shape), _CUBIC)
