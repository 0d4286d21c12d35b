"""The Hubbard model, and what a local self-energy makes of it.

    G_k(ν) = 1/(ζ − ε_k),    ζ = ν + μ + iη − Σ(ν),    G = ⟨G_k⟩_k,    Δ = ζ − ⟨ε_k⟩_k − 1/G − iη

(Georges, Kotliar, Krauth and Rozenberg, Rev. Mod. Phys. 68, 13 (1996)). η is the `damping`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy.optimize import brentq

from keldysh_jax.green.self_energy import SelfEnergy
from keldysh_jax.lattice.lattices import Lattice
from keldysh_jax.models.anderson import Anderson
from keldysh_jax.models.baths.bath import Bath, Broadened
from keldysh_jax.models.baths.table import TabulatedBath
from keldysh_jax.options.lattice import HUBBARD_PARAMETERS

Retarded = Callable[[Float[np.ndarray, "*n"]], Complex[np.ndarray, "*n"]]
"""Σᴿ(ν), with the Hartree term."""

_NODES = 1001  # of the hybridisation's table, whatever the model, so that nothing compiles twice
_TABLE = 6.0  # the table's end, in units of the spectrum's reach
_BAND_NODES = 3.0  # the even part of their density, relative to the logarithmic part at the reach
_FINEST = 0.01  # of the half-width: where the nodes stop closing in on the Fermi level at T = 0
_CHUNK = 4096  # Σ is interpolated at so many frequencies at once, for the same reason

LEAST_DAMPING = 1e-10
"""Of the half-width. It stands for the i0 of a retarded function."""


class Rule(NamedTuple):
    """∫dν f(ν) ≈ weights @ f(points)."""

    points: Float[np.ndarray, " n"]
    weights: Float[np.ndarray, " n"]


def gauss_rule(edges: Float[np.ndarray, " e"], order: int = 3) -> Rule:
    """Gauss–Legendre panels between sorted edges."""
    x, w = np.polynomial.legendre.leggauss(order)
    half = np.diff(edges)[:, None] / 2
    return Rule((edges[:-1, None] + half * (1 + x)).ravel(), (half * w).ravel())


def retarded(sigma: SelfEnergy, U: float) -> Retarded:
    """An impurity's Σᴿ as a function in NumPy."""

    def function(nu: Float[np.ndarray, "*n"]) -> Complex[np.ndarray, "*n"]:
        chunks = np.pad(np.ravel(nu), (0, _CHUNK - np.size(nu) % _CHUNK)).reshape(-1, _CHUNK)
        values = np.concatenate([np.asarray(sigma(x))[0, :, 0, 1] for x in chunks])
        return np.asarray(values[: np.size(nu)].reshape(np.shape(nu)) + U / 2)

    return function


@dataclass(frozen=True)
class Hubbard:
    """H = Σ_kσ (ε_k − μ) n_kσ + U Σ_i n_i↑ n_i↓, with either `mu` or `filling` given."""

    lattice: Lattice
    U: float
    T: float
    mu: float | None
    filling: float | None
    damping: float

    def numbers(self) -> dict[str, float]:
        """The parameters that were given."""
        values = {name: getattr(self, name) for name in HUBBARD_PARAMETERS}
        return {name: value for name, value in values.items() if value is not None}

    @property
    def central_mu(self) -> float:
        """That of half filling, if the band is symmetric."""
        return self.lattice.level + self.U / 2

    @cached_property
    def is_symmetric(self) -> bool:
        """Under the exchange of particles and holes."""
        return (self.filling == 1 or self.mu == self.central_mu) and self.lattice.is_symmetric

    @cached_property
    def reach(self) -> float:
        """How far from the Fermi level the Hubbard bands may end."""
        states = self.lattice.densities().states
        half = states.half_width + abs(self.U) / 2
        if self.mu is not None:
            return half + abs(self.mu - self.U / 2 - states.centre)
        return half if self.is_symmetric else 2 * half

    @cached_property
    def nodes(self) -> Float[np.ndarray, " n"]:
        """Frequencies that close in on the Fermi level, and are dense across the Hubbard bands."""
        width, reach = self.lattice.half_width, self.reach
        finest = np.clip(2 * np.pi * self.T, _FINEST * width, width)
        nu = finest * np.sinh(np.linspace(0, np.arcsinh(_TABLE * reach / finest), 20 * _NODES))
        count = np.arcsinh(nu / finest) + _BAND_NODES * nu / (reach**4 + nu**4) ** 0.25
        positive = np.interp(np.linspace(0, count[-1], _NODES // 2 + 1), count, nu)
        return np.r_[-positive[:0:-1], positive]

    def edges(self, every: int = 1) -> Float[np.ndarray, " e"]:
        """Panels over the whole axis: between the nodes, at the Fermi step, and in the tails."""
        thermal = self.T * np.r_[0.5:4:0.5, 4:12, 12:40:4]
        tail = self.nodes[-1] * np.geomspace(1, 1e7, 40)
        return np.unique(np.r_[self.nodes[::every], 0, thermal, -thermal, tail, -tail])

    @cached_property
    def rule(self) -> Rule:
        return gauss_rule(self.edges())

    def distribution(self, nu: Float[np.ndarray, "*n"]) -> Float[np.ndarray, "*n"]:
        """F = 1 − 2f."""
        return np.tanh(nu / (2 * self.T)) if self.T else np.sign(nu)

    def zeta(
        self, nu: Float[np.ndarray, "*n"], mu: float, sigma: Complex[np.ndarray, "*n"]
    ) -> Complex[np.ndarray, "*n"]:
        """ν + μ + iη − Σ. Where a solver's error gives ImΣ the wrong sign, it counts as 0."""
        least = LEAST_DAMPING * self.lattice.half_width
        return nu + mu - sigma.real + 1j * (np.maximum(-sigma.imag, least) + self.damping)

    def local(self, zeta: Complex[np.ndarray, "*n"]) -> Complex[np.ndarray, "*n"]:
        """G = ⟨G_k⟩_k."""
        return self.lattice.densities().states(zeta)

    def hybridisation(self, mu: float, sigma: Complex[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """−ImΔ at the nodes, without the damping's part."""
        zeta = self.zeta(self.nodes, mu, sigma)
        weight = np.maximum((1 / self.local(zeta) - zeta).imag, 0)
        return (weight + weight[::-1]) / 2 if self.is_symmetric else weight

    def filling_at(self, mu: float, on_rule: Complex[np.ndarray, " n"]) -> float:
        """n↑ + n↓ = 1 − ∫dν F A, from Σ at the points of the `rule`."""
        nu, weights = self.rule
        spectrum = -self.local(self.zeta(nu, mu, on_rule)).imag / np.pi
        return float(1 - weights @ (self.distribution(nu) * spectrum))

    def chemical_potential(self, sigma: Retarded, guess: float) -> float:
        """The μ that was given, or the one that gives the filling with this Σ."""
        if self.mu is not None or self.is_symmetric:
            return self.central_mu if self.mu is None else self.mu
        on_rule, filling = sigma(self.rule.points), self.filling or 1.0
        return self.root(lambda mu: self.filling_at(mu, on_rule) - filling, guess)

    def root(self, rising: Callable[[float], float], guess: float) -> float:
        """The energy at which a rising function passes through 0, or NaN if it never does."""
        width, sign = self.lattice.half_width, np.sign(rising(guess))
        for step in 0.01 * width * 4.0 ** np.arange(10):
            if sign * rising(other := guess - sign * step) <= 0:
                return brentq(rising, guess, other, xtol=1e-8 * width) if sign else guess
        return np.nan

    def impurity(self, weight: Float[np.ndarray, " n"], mu: float) -> Anderson:
        """The Anderson model with this −ImΔ. Its table ends at 0: ReΔ diverges at a step."""
        height = float(weight.max())
        bath: Bath = TabulatedBath(self.nodes, np.pad(weight[1:-1], 1) / height)
        if self.damping:
            bath = Broadened(bath, height / (height + self.damping))
        level = -self.U / 2 if self.is_symmetric else self.lattice.level - mu
        return Anderson(self.U, height + self.damping, self.T, level, bath=bath)
