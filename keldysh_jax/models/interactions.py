"""Interactions that conserve spin: H = ½ Σ U_abcd c†_aσ c†_bσ′ c_dσ′ c_cσ."""

import abc
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Inexact, Shaped

from keldysh_jax._util.tracing import (
    Numbers,
    Scalar,
    array_parameter,
    is_tracer,
    known,
    library,
    may_be_nonzero,
    parameter,
    replaced,
)
from keldysh_jax.errors import InputError
from keldysh_jax.models import entries
from keldysh_jax.options.hints import explains_names
from keldysh_jax.options.model import KanamoriOptions


class Interaction(eqx.Module):
    """It is linear in each of its fields."""

    @abc.abstractmethod
    def tensor(self, n: int) -> Inexact[Any, "n n n n"]:
        """U_abcd of n orbitals."""

    @abc.abstractmethod
    def entries(self, n: int) -> Bool[np.ndarray, "n n n n"]:
        """Those of the tensor that may differ from 0."""

    def orbitals(self) -> int | None:
        """How many it is for; None if it serves any number."""
        return None

    def numbers(self) -> dict[str, Scalar]:
        return {}

    def with_numbers(self, **numbers: Scalar) -> Self:
        return replaced(self, **numbers)


def _densities(matrix: Shaped[Any, "n n"]) -> Shaped[Any, "n n n n"]:
    """The tensor with U_abab = matrix_ab."""
    one = np.eye(len(matrix), dtype=bool)
    return matrix[:, :, None, None] * (one[:, None, :, None] & one[None, :, None, :])


def _kanamori_terms(n: int) -> Bool[np.ndarray, "3 n n n n"]:
    """Where the tensor is U, U′ and J."""
    a, b, c, d = np.indices((n,) * 4)
    direct, exchange, pair = (a == c) & (b == d), (a == d) & (b == c), (a == b) & (c == d)
    return np.stack([direct & exchange, direct & ~exchange, (exchange | pair) & ~direct])


class Kanamori(Interaction):
    """U_aaaa = U, U_abab = U′, and U_abba = U_aabb = J: with spin flips and pair hopping.

    N such orbitals are half filled at the level −U/2 − (N − 1)(2U′ − J)/2.

    Args:
        U: within an orbital.
        J: Hund's coupling.
        U_prime: between two orbitals; U − 2J unless given.

    Example:
        >>> hund = kj.Impurity(levels=[-1, -1], interaction=kj.Kanamori(U=1.0, J=0.2), T=0.1)
    """

    U: Scalar
    J: Scalar
    U_prime: Scalar | None

    @explains_names
    def __init__(
        self, U: Scalar, J: Scalar = KanamoriOptions.J, U_prime: Scalar | None = None
    ) -> None:
        KanamoriOptions(U=known(U), J=known(J), U_prime=known(U_prime))
        self.U, self.J = parameter(U), parameter(J)
        self.U_prime = None if U_prime is None else parameter(U_prime)

    def numbers(self) -> dict[str, Scalar]:
        between = self.U - 2 * self.J if self.U_prime is None else self.U_prime
        return {"U": self.U, "U_prime": between, "J": self.J}

    def tensor(self, n: int) -> Inexact[Any, "n n n n"]:
        return sum(
            x * term for x, term in zip(self.numbers().values(), _kanamori_terms(n), strict=True)
        )

    def entries(self, n: int) -> Bool[np.ndarray, "n n n n"]:
        present = [bool(may_be_nonzero(x)) for x in self.numbers().values()]
        return np.asarray(_kanamori_terms(n)[present].any(0))


class DensityDensity(Interaction):
    """V_aa n_a↑ n_a↓ on each orbital, and V_ab n_a n_b once for each pair.

    Args:
        matrix: V, which is real and symmetric.

    Example:
        >>> two_dots = kj.DensityDensity([[1.0, 0.3], [0.3, 1.0]])
    """

    matrix: Float[Any, "n n"]

    def __init__(self, matrix: Numbers) -> None:
        self.matrix = array_parameter("the matrix of a DensityDensity", matrix)
        shape = np.shape(self.matrix)
        if len(shape) != 2 or shape[0] != shape[1] or np.iscomplexobj(self.matrix):
            raise InputError(f"a DensityDensity takes a real, square matrix, not the shape {shape}")
        entries.require_hermitian("the matrix of a DensityDensity", self.matrix)

    def orbitals(self) -> int:
        return len(self.matrix)

    def tensor(self, n: int) -> Inexact[Any, "n n n n"]:
        return _densities(entries.as_matrix(self.matrix, n))

    def entries(self, n: int) -> Bool[np.ndarray, "n n n n"]:
        return _densities(may_be_nonzero(self.matrix))

    def numbers(self) -> dict[str, Scalar]:
        return entries.named("matrix", self.matrix)

    def with_numbers(self, **numbers: Scalar) -> Self:
        return replaced(self, matrix=entries.changed("matrix", self.matrix, numbers))


class GivenTensor(Interaction):
    """A four-index array, as an `Impurity` holds it."""

    values: Inexact[Any, "n n n n"]

    def __init__(self, values: Numbers) -> None:
        self.values = U = array_parameter("interaction", values)
        if np.ndim(U) != 4 or len(set(np.shape(U))) > 1:
            raise InputError(
                "interaction must be a kj.Kanamori, a kj.DensityDensity or an array "
                f"U[a, b, c, d] with four equal axes, not the shape {np.shape(U)}"
            )
        if is_tracer(U):
            return
        images = {"U_badc": U.transpose(1, 0, 3, 2), "conj U_cdab": U.transpose(2, 3, 0, 1).conj()}
        for name, image in images.items():
            if (where := entries.first_difference(U, image)) is not None:
                raise InputError(
                    f"the interaction lacks the symmetry U_abcd = {name} at [a, b, c, d] = "
                    f"{where}: it multiplies c†_aσ c†_bσ′ c_dσ′ c_cσ/2"
                )

    def orbitals(self) -> int:
        return len(self.values)

    def tensor(self, n: int) -> Inexact[Any, "n n n n"]:
        """The symmetric part, so that a gradient has the tensor's symmetries too."""
        U = (self.values + self.values.transpose(1, 0, 3, 2)) / 2
        return (U + U.transpose(2, 3, 0, 1).conj()) / 2

    def entries(self, n: int) -> Bool[np.ndarray, "n n n n"]:
        return may_be_nonzero(self.values)


def mean_field(U: Any, excess: Inexact[Any, " line"], n: int) -> Inexact[Any, " line"]:
    """Hartree and Fock (Sec. III A 1), from ρ_ab = ⟨c†_b c_a⟩ or its excess over ½:

    Σ_σ,ac = Σ_bd [U_abcd ρ_σ̄,db + (U_abcd − U_abdc) ρ_σ,db]
    """
    if n == 1:
        return library(U).reshape(U, ()) * excess[::-1]
    rho, direct = excess.reshape(-1, n * n), U.transpose(3, 1, 0, 2).reshape(n * n, -1)
    exchange = U.transpose(2, 1, 0, 3).reshape(n * n, -1)
    return (rho[::-1] @ direct + rho @ (direct - exchange)).ravel()


def half_filled_field(U: Any, n: int) -> Inexact[Any, "n n"]:
    """The mean field of half-filled orbitals, such as U/2. It is kept in G₀, and not in Σ."""
    return mean_field(library(U).asarray(U), np.eye(n).ravel() / 2, n).reshape(n, n)
