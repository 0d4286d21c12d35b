"""What tells Keldysh from Matsubara. No diagram and no solver knows which one it runs in."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from keldysh_jax.models.anderson import UNDAMPED, Anderson, distribution, has_edges, width
from keldysh_jax.models.parameters import Scalar

BarePropagator = Callable[[Complex[Array, "*n"]], Complex[Array, "spins *n"]]


class Symmetry(NamedTuple):
    """Γ(legs) = Γ(legs[order]), with the options applied on the right. Legs are (1′, 2′, 1, 2)."""

    order: tuple[int, int, int, int]
    negate: bool = False  # all frequencies change sign
    conjugate: bool = False  # the complex conjugate, times the formalism's `conjugation_sign`


CROSSING = Symmetry((1, 0, 3, 2))
PARTICLE_HOLE = Symmetry((2, 3, 0, 1), negate=True)


@dataclass(frozen=True)
class Formalism(abc.ABC):
    name: ClassVar[str]
    imaginary: ClassVar[bool]
    dimension: ClassVar[int]  # the values that the index of one leg takes
    measure: ClassVar[complex]  # ∫ = measure · ∫dν
    bare_vertex: ClassVar[np.ndarray]  # Γ₀/U, [1′, 2′, 1, 2]
    conjugation_sign: ClassVar[np.ndarray]  # [1′, 2′, 1, 2]
    identity: ClassVar[np.ndarray]  # the structure of a static Σ, [1′, 1]
    retarded: ClassVar[int]  # where Σᴿ is in row 0 of Σ
    row: ClassVar[np.ndarray]  # that row as a sum over the loop's components, [entry, 1′, 1]
    response: ClassVar[dict[str, tuple[int, ...]]]  # where K₁ᴿ is, by channel
    lines: ClassVar[tuple[tuple[int, int], ...]]  # the components of G that are not zero
    symmetries: ClassVar[dict[str, Symmetry]]

    @abc.abstractmethod
    def lattice(self, model: Anderson) -> Scalar:
        """The distance between allowed frequencies, or 0 if all are allowed."""

    @abc.abstractmethod
    def dyson(
        self, bare: BarePropagator, model: Anderson, nu: Array, sigma: Complex[Array, "s *n d d"]
    ) -> Complex[Array, "s *n d d"]:
        """G = (G₀⁻¹ − Σ)⁻¹ at the frequencies ν, from the analytic function G₀(z)."""

    @abc.abstractmethod
    def complete(self, row: Complex[Array, "s n d"]) -> Complex[Array, "s n d d"]:
        """The whole of Σ on its nodes from its row 0, with the exact relations imposed."""

    @abc.abstractmethod
    def gain(self, nu: Float[Array, " n"], sigma: Complex[Array, "s n"]) -> Float[Array, "s n"]:
        """What causality forbids to be positive, from Σᴿ(ν) or Σ(iν)."""


_ODD = np.indices((2, 2, 2, 2)).sum(0) % 2


class Keldysh(Formalism):
    """G = [[0, Gᴬ], [Gᴿ, Gᴷ]], Σ = [[Σᴷ, Σᴿ], [Σᴬ, 0]], and ∫ = ∫dν/2πi."""

    name = "keldysh"
    imaginary = False
    dimension = 2
    measure = 1 / (2j * np.pi)
    bare_vertex = -_ODD / 2
    conjugation_sign = 2 * _ODD - 1
    identity = np.array([[0, 1], [1, 0]])
    retarded = 1
    # The corner opposite Σᴷ is 0, but only once closed retarded loops have been integrated. Σᴷ has
    # the same loops, so their difference is Σ˃ + Σ˂ point by point, and free of that error.
    row = np.array([[[1, 0], [0, -1]], [[0, 1], [0, 0]]])
    response = {"a": (0, 0, 1, 0), "p": (0, 1, 0, 0)}
    lines = ((0, 1), (1, 0), (1, 1))
    symmetries = {"crossing": CROSSING, "conjugation": Symmetry((2, 3, 0, 1), conjugate=True)}

    def lattice(self, model: Anderson) -> Scalar:
        return 0.0

    def dyson(self, bare: BarePropagator, model: Anderson, nu: Array, sigma: Array) -> Array:
        # Gᴷ comes from the Dyson equation and not from the FDT, which stays a check.
        g0 = bare(nu + 0j)
        retarded = g0 / (1 - g0 * sigma[..., 0, 1])
        F, size = distribution(model, nu), _squared(retarded)
        excess = size * (sigma[..., 0, 0].imag - 2 * F * sigma[..., 0, 1].imag)
        if has_edges(model):  # a pole that nothing damps is filled as the leads are
            undamped = (UNDAMPED * width(model) * size) ** 2
            excess *= 1 - undamped / (retarded.imag**2 + undamped + 1e-150)
        keldysh = 1j * (2 * F * retarded.imag + excess)
        return _matrix(0 * retarded, retarded.conj(), retarded, keldysh)

    def complete(self, row: Array) -> Array:
        retarded = row[..., 1]
        return _matrix(1j * row[..., 0].imag, retarded, retarded.conj(), 0 * retarded)

    def gain(self, nu: Array, sigma: Array) -> Array:
        return sigma.imag


class Matsubara(Formalism):
    """G(iν) and Σ(iν) are numbers, and ∫ = TΣ_ν, which is ∫dν/2π at T = 0."""

    name = "matsubara"
    imaginary = True
    dimension = 1
    measure = 1 / (2 * np.pi)
    bare_vertex = -np.ones((1, 1, 1, 1))
    conjugation_sign = np.ones((1, 1, 1, 1))
    identity = np.ones((1, 1))
    retarded = 0
    row = np.ones((1, 1, 1))
    response = {"a": (0, 0, 0, 0), "p": (0, 0, 0, 0)}
    lines = ((0, 0),)
    symmetries = {
        "crossing": CROSSING,
        "conjugation": Symmetry((2, 3, 0, 1), negate=True, conjugate=True),
        "time_reversal": Symmetry((2, 3, 0, 1)),
    }

    def lattice(self, model: Anderson) -> Scalar:
        return 2 * np.pi * model.T

    def dyson(self, bare: BarePropagator, model: Anderson, nu: Array, sigma: Array) -> Array:
        # Panels of zero width put points at ν = 0, where the atom's G₀ has a pole.
        g0 = bare(1j * jnp.where(nu == 0, width(model), jnp.abs(nu)))
        g0 = (g0.real + 1j * jnp.sign(nu) * g0.imag)[..., None, None]
        return g0 / (1 - g0 * sigma)

    def complete(self, row: Array) -> Array:
        return (row + row[:, ::-1].conj())[..., None] / 2

    def gain(self, nu: Array, sigma: Array) -> Array:
        return jnp.sign(nu) * sigma.imag


def _squared(x: Array) -> Array:
    return x.real**2 + x.imag**2


def _matrix(*entries: Array) -> Array:
    return jnp.stack(entries, -1).reshape(*entries[0].shape, 2, 2)


FORMALISMS: dict[str, Formalism] = {"keldysh": Keldysh(), "matsubara": Matsubara()}
