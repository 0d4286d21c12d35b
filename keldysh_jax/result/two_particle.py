"""What a solver knows beyond Σ: the susceptibilities, and the vertex if it has one."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex, Float

from keldysh_jax.errors import InputError
from keldysh_jax.green.dressed import Green
from keldysh_jax.green.spin import Mixture
from keldysh_jax.result.recipe import Recipe

KINDS = ("magnetic", "density", "pairing", "transverse")
"""The susceptibilities. docs/conventions.md gives their operators."""

PARTS = ("full", "reducible", "irreducible", "K1", "K2", "K2'", "K3", "core")


Frequencies = list[Float[Array, "..."]]
"""(ω, ν, ν′) of one channel, in the user's units."""


Mixtures = Mixture | list[Mixture]
"""One component of spins and orbitals, or a list of them."""


class BosonExchange(NamedTuple):
    """γ = λ̄wλ − Γ₀ + M in one channel.

    Each part is a matrix in two last axes, whose index is (spin, Keldysh, Keldysh) of a pair of
    legs. Where the matrix is 1 × 1, as in Matsubara, those axes are left out.
    """

    w: Complex[Array, "..."]  # the screened interaction w(ω) = Γ₀ + K₁
    lambda_bar: Complex[Array, "..."]  # the Hedin vertex λ̄(ω, ν) on its left
    lambda_: Complex[Array, "..."]  # the Hedin vertex λ(ω, ν′) on its right
    M: Complex[Array, "..."]  # the rest M(ω, ν, ν′), which exchanges several bosons


class TwoParticle(eqx.Module):
    """The type of `Solution.gamma`. A solver overrides what it can give; the rest is refused."""

    @property
    def has(self) -> frozenset[str]:
        """What overviews, exports and later solves may ask of it. Any of:

        "susceptibility": χ, at little cost.
        "vertex": Γ as a function of three frequencies.
        "whole": nothing has been dropped to save space, so a solver can start from it.
        """
        return frozenset()

    def refusal(self, what: str) -> InputError:
        """The error for something that it cannot give."""
        return InputError(f"{what} needs the vertex, which this solution does not have")

    def susceptibilities(
        self, g: Green, recipe: Recipe, omega: Float[Array, "*m"], method: str, kinds: Sequence[str]
    ) -> Complex[Array, "kind *m n n"]:
        """χᴿ(ω) or χ(iω) between pairs of orbitals, for some of the `KINDS`."""
        raise self.refusal("χ")

    def caveat(self, recipe: Recipe) -> str | None:
        """What a reader of its χ must be told, if anything."""
        return None

    def double_occupancy(self) -> Float[Array, "..."] | None:
        """⟨n↑n↓⟩ if the solver has measured it. With None it is found from Σ and G."""
        return None

    def noise(self, g: Green) -> Float[Array, ""]:
        """The current's noise at zero frequency, with its vertex corrections."""
        raise self.refusal("the noise")

    def evaluate(
        self, channel: str, mixture: Mixtures, where: Frequencies, part: str = "full"
    ) -> Complex[Array, "..."]:
        """One of the vertex's `PARTS`, with the flat Keldysh components on a last axis."""
        raise self.refusal("a value of Γ")

    def by_channel(
        self, channel: str, mixture: Mixtures, where: Frequencies
    ) -> Complex[Array, "..."]:
        """A channel's share of Γ − Γ₀ that is smooth in its own frequencies, to put on a grid."""
        raise self.refusal("a vertex on a grid")

    def class_norms(self, mixture: Mixture) -> dict[str, dict[str, Float[Array, ""]]]:
        """The largest absolute value of each asymptotic class of each channel."""
        raise self.refusal("the size of a class")

    def boson_exchange(self, channel: str, where: Frequencies) -> BosonExchange:
        raise self.refusal("boson exchange")

    def eigenvalues(self, g: Green) -> dict[str, float]:
        """The leading eigenvalue of the Bethe–Salpeter kernel at ω = 0, in each channel."""
        raise self.refusal("the Bethe–Salpeter kernel")

    def omega_nodes(self) -> Float[np.ndarray, " n"]:
        """The bosonic frequencies at which files and exports give χ, in the user's units."""
        raise self.refusal("χ")

    def nu_nodes(self) -> Float[np.ndarray, " n"]:
        """The fermionic frequencies at which exports give the vertex."""
        raise self.refusal("a value of Γ")

    def without_vertex(self) -> "TwoParticle":
        """The part of it that gives χ, which is what `save_vertex="none"` keeps."""
        return self

    def of_holes(self) -> "TwoParticle":
        """That of the model with particles and holes exchanged; see `api/mirrors.py`."""
        return self
