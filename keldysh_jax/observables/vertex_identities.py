"""How far a real-frequency vertex of one orbital is from its exact relations.

Each function returns 0 if one holds. They read the vertex as a function, so they serve any solver,
and integrate in NumPy. As everywhere in Keldysh, ∫ stands for ∫dν/2πi.
"""

from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from keldysh_jax.green.channels import LEGS, SWAP_BOTH, conversion
from keldysh_jax.green.formalisms import FORMALISMS
from keldysh_jax.green.spin import DOWN, SU2, U1, UP, Block, Mixture, direct
from keldysh_jax.models.model import Model, signed_strength
from keldysh_jax.models.reservoirs import reservoirs
from keldysh_jax.numerics.maps import FAR
from keldysh_jax.numerics.quadrature import rule
from keldysh_jax.observables.boson_exchange import as_matrices, bare_matrix
from keldysh_jax.observables.relations import TINY, relative, thermal_factor
from keldysh_jax.observables.samples import Samples
from keldysh_jax.result.solved import Solved

_KELDYSH = FORMALISMS["keldysh"]
_UP_DOWN = direct(UP, DOWN)
_EDGES = 30  # of the panels around each place where an integrand is sharp
_FINEST = 0.02  # of Δ: the narrowest panel at a Fermi step
_TAIL = 0.005  # the share of ∫|G|² beyond the panels, on either side

_BACKWARD = np.indices((2, 2, 2, 2)).reshape(4, -1)
"""For each leg and flat contour index, whether the leg is on the backward branch."""


TO_CONTOUR = (-1.0) ** ((1 - _BACKWARD).T @ _BACKWARD) / 4


def kms_defect(
    model: Model, legs: Float[np.ndarray, "*#n 4"], values: Complex[np.ndarray, "*#n 16"]
) -> Complex[np.ndarray, "... 16"]:
    """The generalised fluctuation–dissipation relations of Wang and Heinz, in the contour basis.

        (1 − f(E)) Γʲ + (−1)ᵇ f(E) conj Γʲ′ = 0

    j′ is j with each leg on the other branch, b counts the backward legs of j, and E is the energy
    that they carry in. This is the KMS condition with time reversal. It holds for each diagram.
    """
    contour = values @ TO_CONTOUR
    filled = (1 - thermal_factor(model, (legs * [-1, -1, 1, 1]) @ _BACKWARD)) / 2
    return (1 - filled) * contour + (-1) ** _BACKWARD.sum(0) * filled * contour[..., ::-1].conj()


def _share(samples: Samples) -> Float[np.ndarray, " n"]:
    """The share of ∫|G|² below each point."""
    below = np.cumsum(samples.weights * (np.abs(samples.g) ** 2).sum(0))
    return below / below[-1]


def _edges(model: Model, samples: Samples) -> Float[np.ndarray, " e"]:
    """Panels that follow the weight of G, and grow geometrically from 0 and the Fermi steps."""
    share, width = _share(samples), float(samples.width)
    finest = max(2 * min(float(T) for _, _, T in reservoirs(model)), _FINEST * width)
    centres = np.array([0.0, *(float(mu) for _, mu, _ in reservoirs(model))])
    reach = np.abs([*np.interp([_TAIL, 1 - _TAIL], share, samples.nu), *2 * centres]).max()
    nu = samples.nu.clip(-reach, reach)
    geometric = np.arcsinh((nu[:, None] - centres) / min(finest, width)).sum(1)
    count = share + 2 * (geometric - geometric[0]) / np.ptp(geometric)
    return np.interp(np.linspace(0, 3, _EDGES), count, nu)


def typical_points(samples: Samples, count: int) -> Float[np.ndarray, "3 count"]:
    """(ω, ν, ν′) in the t channel, with three legs drawn from where G has its weight.

    A quarter of the points each lie on the ridges ω_t = 0, ω_a = 0 and ω_p = 0.
    """
    a, b, c = np.interp(np.random.default_rng(0).random((3, count)), _share(samples), samples.nu)
    kind = np.arange(count) % 4
    b, c = np.where(kind == 3, -a, b), np.select([kind == 1, kind == 2], [a, b], c)
    return np.array([c - a, (a + c) / 2, b - (c - a) / 2])


class Identities:
    """The relations of one solution, each as its largest relative defect at some typical points."""

    def __init__(self, solved: Solved, samples: Samples) -> None:
        self._solved, self._U = solved, float(signed_strength(solved.model.U))
        self._blocks = (SU2 if solved.sigma.spins == 1 else U1).blocks[:3]
        self._edges: Any = _edges(solved.model, samples)
        self._width, self._many = float(samples.width), typical_points(samples, 200)
        self._few = self._many[:, np.argsort(np.abs(self._many).max(0))[10:150:40]]

    def _vertex(self, channel: str, mixture: Any, *where: Any, parts: str = "full") -> np.ndarray:
        points: Any = list(np.broadcast_arrays(*where))
        values = (
            self._solved.gamma.evaluate(channel, mixture, points, part) for part in parts.split()
        )
        return np.sum([np.asarray(x) for x in values], 0)

    def _tensor(self, channel: str, mixture: Mixture, *where: Any, parts: str = "full") -> Any:
        values = self._vertex(channel, mixture, *where, parts=parts)
        return values.reshape(*values.shape[:-1], 2, 2, 2, 2)

    def _rule(self, *centres: Any) -> tuple[np.ndarray, np.ndarray]:
        """For each of n integrals, with panels that crowd around the centres as G's do around 0."""
        points, weights = rule([x[:, None] + self._edges for x in centres], 0.0)
        return np.asarray(points), _KELDYSH.measure * np.asarray(weights)

    def _g(self, nu: Any) -> Complex[np.ndarray, "2 *n 2 2"]:
        return np.asarray(self._solved.g(nu))[[0, -1]]

    def _sigma(self, nu: np.ndarray) -> Complex[np.ndarray, "2 *n 2 2"]:
        """Σ − Σ(∞)."""
        return (
            np.asarray(self._solved.sigma(nu))[[0, -1]]
            - np.asarray(self._solved.sigma(np.full(nu.shape, FAR)))[[0, -1]]
        )

    def _relative_to_sigma(self, found: np.ndarray, wanted: np.ndarray) -> float:
        """A small Σ may be known only relative to Δ. Its own error then sets the least scale."""
        errors, aim = self._solved.errors, self._solved.recipe.aim
        least = 0.0 if errors is None else float(np.max(errors.sigma)) / aim
        return abs(found - wanted).max() / max(abs(wanted).max(), least, TINY)

    def _dynamic(self, where: np.ndarray) -> Complex[np.ndarray, "*n 2 2 2 2"]:
        return self._tensor("t", _UP_DOWN, *where) - self._U * _KELDYSH.bare_vertex

    def crossing(self) -> float:
        """Γ↑↓|↑↓(1′2′|12) = Γ↑↓|↑↓(2′1′|21), where the spins are alike."""
        swapped = self._dynamic(conversion("t", "t", SWAP_BOTH) @ self._many)
        values = self._dynamic(self._many)
        return relative(swapped.transpose(0, 2, 1, 4, 3) - values, values)

    def conjugation(self) -> float:
        """Γ(1′2′|12) = ±Γ(12|1′2′)*, with + where the Keldysh indices have an odd sum."""
        swapped = self._dynamic(conversion("t", "t", (2, 3, 0, 1)) @ self._many)
        values, image = self._dynamic(self._many), swapped.transpose(0, 3, 4, 1, 2).conj()
        return relative(_KELDYSH.conjugation_sign * image - values, values)

    def causality(self) -> float:
        """Γ₁₁₁₁ = 0, and the fully retarded Γ₀₁₁₁ is analytic in ν₁′ above the axis.

        So its integral along ν₁′ = ν₁ with 1/(ν + iη)² vanishes, by Cauchy's theorem.
        """
        around_zero: Any = self._width * np.sinh(np.linspace(-7, 7, _EDGES))
        nu, weights = map(np.asarray, rule([self._edges, around_zero], 0.0))
        values = self._dynamic(np.array([0 * nu, nu, 0 * nu]))
        eta, retarded = self._width * np.array([[0.5], [2.0]]), values[:, 0, 1, 1, 1]
        integrals = eta / np.pi * weights / (nu + 1j * eta) ** 2 @ retarded
        return relative(np.r_[integrals, values[:, 1, 1, 1, 1]], retarded)

    def fdt(self) -> float:
        """See `kms_defect`."""
        values = self._dynamic(self._many).reshape(-1, 16)
        defect = kms_defect(self._solved.model, self._many.T @ LEGS["t"].T, values)
        return relative(defect, values @ TO_CONTOUR)

    def closed(
        self, block: Block, omega: np.ndarray, nu_prime: np.ndarray | None
    ) -> Complex[np.ndarray, "n k k"]:
        """Γ₀ΠΓ at (ω, ν′). Without ν′ it is sent to ∞, which leaves Γ₀ + K₁ + K₂ of Γ."""
        ridges = () if nu_prime is None else (nu_prime, -nu_prime)
        (nu, weights), omega = self._rule(omega / 2, -omega / 2, *ridges), omega[:, None]
        bare, entries = self._U * bare_matrix(block, _KELDYSH), list(block.entries)
        if nu_prime is None:
            values = self._vertex(block.channel, entries, omega, nu, 0.0, parts="K1 K2")
            gamma = bare + as_matrices(block, 2, values)
        else:
            values = self._vertex(block.channel, entries, omega, nu, nu_prime[:, None])
            gamma = as_matrices(block, 2, values)
        if block.channel == "a":
            first, second = self._g(nu - omega / 2), self._g(nu + omega / 2).mT
        else:
            first, second = self._g(omega / 2 + nu), self._g(omega / 2 - nu)
        bubbles = np.array(
            [np.einsum("nvac,nvbd->nvabcd", first[s], second[r]) for s, r in block.lines]
        ).reshape(len(block.lines), *nu.shape, 4, 4)
        rows = gamma.reshape(*nu.shape, len(block.lines), 4, -1)
        product = np.einsum("nv,snvab,nvsbc->nsac", weights, bubbles, rows, optimize=True)
        return bare @ product.reshape(len(nu), *bare.shape)

    def _contraction(self, parts: str, nu_prime: np.ndarray | None) -> float:
        omega, at = self._few[0], self._few[2]
        wanted = [
            as_matrices(x, 2, self._vertex(x.channel, list(x.entries), omega, 0, at, parts=parts))
            for x in self._blocks
        ]
        found = [self.closed(block, omega, nu_prime) for block in self._blocks]
        return max(abs(x - y).max() for x, y in zip(found, wanted, strict=True)) / max(
            abs(x).max() for x in wanted
        )

    def three_point(self) -> float:
        """K₁ + K₂′ = Γ₀ΠΓ in each channel."""
        return self._contraction("K1 K2'", self._few[2])

    def chi_contraction(self) -> float:
        """K₁ = Γ₀χΓ₀ with χ = Π + ΠΓΠ, of which `three_point` is the inner integral."""
        return self._contraction("K1", None)

    def schwinger_dyson(self, from_four_legs: bool = False) -> float:
        """Σ − Σ(∞) = −∫ (Γ₀Π_aΓ)↑↓ G↓, with K₁ + K₂′ for Γ₀ΠΓ unless `from_four_legs`."""
        nu = self._few[1]
        other, weights = self._rule(0 * nu, nu)
        omega, mean = other - nu[:, None], (other + nu[:, None]) / 2
        if from_four_legs:
            rows = [self.closed(self._blocks[0], x, y) for x, y in zip(omega, mean, strict=True)]
            closed = np.reshape(rows, (*omega.shape, 2, 2, 2, 2)).transpose(0, 1, 2, 5, 4, 3)
        else:
            closed = self._tensor("a", _UP_DOWN, omega, 0.0, mean, parts="K1 K2'")
        sigma = -np.einsum("nv,nvabcd,nvdb->nac", weights, closed, self._g(other)[DOWN])
        return self._relative_to_sigma(sigma, self._sigma(nu)[UP])

    def ward(self) -> float:
        """The U(1) Ward identity, for a phase τ that is equal or opposite on the two branches.

            D(ν) = Σ_σ′ ∫ Γ↑σ′|↑σ′(ω, ν, ν′) [G₋τ − τG₊ + G₋DG₊](ν′),        D = τΣ₊ − Σ₋τ

        Γ is in the t channel, and ± stands for ν ± ω/2. It says that Σ follows a gauge
        transformation of G₀, so it holds for any bath and under bias.
        """
        omega, nu, _ = self._few
        omega = np.where(omega == 0, self._width, omega)
        inner, weights = self._rule(omega / 2, -omega / 2, nu, -nu)
        below, above = inner - omega[:, None] / 2, inner + omega[:, None] / 2
        tau = np.array([np.eye(2), _KELDYSH.identity])[:, None, None, None]
        change = tau @ self._sigma(above) - self._sigma(below) @ tau
        g_below, g_above = self._g(below), self._g(above)
        line = g_below @ tau - tau @ g_above + g_below @ change @ g_above
        gamma = self._vertex("t", [direct(UP, UP), _UP_DOWN], omega[:, None], nu[:, None], inner)
        gamma = gamma.reshape(*inner.shape, 2, 2, 2, 2, 2)
        found = np.einsum("nv,nvsabcd,tsnvdb->tnac", weights, gamma, line, optimize=True)
        tau = tau[:, 0, 0]
        wanted = tau @ self._sigma(nu + omega / 2)[UP] - self._sigma(nu - omega / 2)[UP] @ tau
        return self._relative_to_sigma(found, wanted)
