"""What tells Keldysh from Matsubara. No diagram and no solver knows which one it runs in."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from keldysh_jax._util.tracing import Scalar
from keldysh_jax.models.model import UNDAMPED, Model, bare_propagator, has_edges, width
from keldysh_jax.models.reservoirs import distribution, has_proportional_leads, imbalance
from keldysh_jax.numerics import lines

BarePropagator = Callable[[Complex[Array, "*n"]], Complex[Array, "line *n"]]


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
    filled: ClassVar[tuple[tuple[int, int], ...]]  # the components of G that are not zero
    symmetries: ClassVar[dict[str, Symmetry]]

    def symmetries_of(self, real: bool) -> tuple[str, ...]:
        """The names of those `symmetries` that hold, if the Hamiltonian is `real` or is not."""
        return tuple(x for x in self.symmetries if x != "time_reversal" or real)

    @abc.abstractmethod
    def frequency_step(self, model: Model) -> Scalar:
        """The distance between allowed frequencies, or 0 if all are allowed."""

    @abc.abstractmethod
    def dyson(
        self, bare: BarePropagator, model: Model, nu: Array, sigma: Complex[Array, "line *n d d"]
    ) -> Complex[Array, "line *n d d"]:
        """G = (G₀⁻¹ − Σ)⁻¹ at the frequencies ν, from the analytic function G₀(z)."""

    @abc.abstractmethod
    def complete(self, row: Complex[Array, "line m d"], n: int) -> Complex[Array, "line m d d"]:
        """The whole Σ of n orbitals on its nodes, from its row 0, with the exact relations."""

    @abc.abstractmethod
    def gain(self, nu: Float[Array, " m"], sigma: Complex[Array, "line m"], n: int) -> Array:
        """The matrix that causality forbids to have a positive eigenvalue, from Σᴿ(ν) or Σ(iν)."""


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
    filled = ((0, 1), (1, 0), (1, 1))
    symmetries = {"crossing": CROSSING, "conjugation": Symmetry((2, 3, 0, 1), conjugate=True)}

    def frequency_step(self, model: Model) -> Scalar:
        return 0.0

    def dyson(self, bare: BarePropagator, model: Model, nu: Array, sigma: Array) -> Array:
        """Gᴷ = Gᴿ(Σᴷ + Δᴷ)Gᴬ, as 2iF ImGᴿ and what Σᴷ and Δᴷ have in excess of the bath's F.

        So Gᴷ does not come from the FDT, which stays a check.
        """
        n, g0 = model.orbitals, bare(nu + 0j)
        product, imag = partial(lines.product, n), partial(lines.imaginary_part, n=n)
        dressing = lines.inverse(lines.one_like(g0, n) - product(g0, sigma[..., 0, 1]), n)
        retarded, F = product(dressing, g0), distribution(model, nu)
        advanced = lines.dagger(retarded, n)
        source = imag(sigma[..., 0, 0]) - 2 * F * imag(sigma[..., 0, 1])
        excess = product(retarded, source, advanced)
        if not has_proportional_leads(model):
            # G₀ᴷ takes a regulator's factor once, so one of its two lines is the model's own.
            plain = product(dressing, bare_propagator(model, nu + 0j, len(g0) // n**2))
            excess += product(retarded, imbalance(model, nu), lines.dagger(plain, n))
        if has_edges(model):  # a pole that nothing damps is filled as the leads are
            size, spectrum = (
                lines.trace(x, n).real for x in (product(retarded, advanced), imag(retarded))
            )
            undamped = (UNDAMPED * width(model) * size) ** 2
            excess *= jnp.repeat(1 - undamped / (spectrum**2 + undamped + 1e-150), n**2, 0)
        keldysh = 1j * (2 * F * imag(retarded) + lines.real_part(excess, n))
        return _matrix(0 * retarded, advanced, retarded, keldysh)

    def complete(self, row: Array, n: int) -> Array:
        keldysh, retarded = 1j * lines.imaginary_part(row[..., 0], n), row[..., 1]
        return _matrix(keldysh, retarded, lines.dagger(retarded, n), 0 * retarded)

    def gain(self, nu: Array, sigma: Array, n: int) -> Array:
        return lines.imaginary_part(sigma, n)


class Matsubara(Formalism):
    """G(iν) and Σ(iν) have no index beside the orbital, and ∫ = TΣ_ν (∫dν/2π at T = 0)."""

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
    filled = ((0, 0),)
    symmetries = {
        "crossing": CROSSING,
        "conjugation": Symmetry((2, 3, 0, 1), negate=True, conjugate=True),
        "time_reversal": Symmetry((2, 3, 0, 1)),
    }

    def frequency_step(self, model: Model) -> Scalar:
        return 2 * np.pi * model.T

    def dyson(self, bare: BarePropagator, model: Model, nu: Array, sigma: Array) -> Array:
        # Panels of zero width put points at ν = 0, where the atom's G₀ has a pole.
        n, g0 = model.orbitals, bare(1j * jnp.where(nu == 0, width(model), jnp.abs(nu)))
        g0 = lines.real_part(g0, n) + 1j * jnp.sign(nu) * lines.imaginary_part(g0, n)
        dressing = lines.inverse(lines.one_like(g0, n) - lines.product(n, g0, sigma[..., 0, 0]), n)
        return lines.product(n, dressing, g0)[..., None, None]

    def complete(self, row: Array, n: int) -> Array:
        return (row + lines.dagger(row[:, ::-1], n))[..., None] / 2

    def gain(self, nu: Array, sigma: Array, n: int) -> Array:
        return jnp.sign(nu) * lines.imaginary_part(sigma, n)


def _matrix(*entries: Array) -> Array:
    return jnp.stack(entries, -1).reshape(*entries[0].shape, 2, 2)


FORMALISMS: dict[str, Formalism] = {"keldysh": Keldysh(), "matsubara": Matsubara()}
