"""What the solvers ask of a model, whether it has one orbital or several."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from keldysh_jax._util.tracing import Scalar, is_tracer, library
from keldysh_jax.models.baths.bath import Bath
from keldysh_jax.models.leads import (
    Lead,
    are_plain,
    both,
    have_own_baths,
    potentials,
    shares,
    spin_factors,
)
from keldysh_jax.models.orbitals import Orbitals
from keldysh_jax.numerics import lines

NARROWEST = 1e-6
"""A bound state outside the band is this wide, in units of Δ, and is filled as the leads are."""

UNDAMPED = 100 * NARROWEST
"""A pole of G that is narrower than this, in the same units, is coupled to nothing."""

Tensor = Inexact[Any, "..."] | float
"""The interaction U[a, b, c, d], which for an `Anderson` is one number."""


class Model(eqx.Module):
    """Orbitals with an interaction, between two leads."""

    U: eqx.AbstractVar[Tensor]
    delta: eqx.AbstractVar[Any]
    T: eqx.AbstractVar[Scalar]
    field: eqx.AbstractVar[Scalar]
    bias: eqx.AbstractVar[Scalar]
    leads: eqx.AbstractVar[tuple[Lead, Lead] | None]

    has_orbital_axes: ClassVar[bool]
    """Whether results have axes for the orbitals, however many there are."""

    @property
    @abc.abstractmethod
    def orbitals(self) -> int:
        """How many there are."""

    @abc.abstractmethod
    def pattern(self) -> Orbitals:
        """Which entries of G and Γ can differ from 0. A traced number counts as non-zero."""

    @abc.abstractmethod
    def is_real(self) -> bool:
        """Whether the Hamiltonian is known to be symmetric under time reversal."""

    @abc.abstractmethod
    def is_centred(self) -> bool:
        """Whether the orbitals themselves are known to be particle–hole symmetric at no field."""

    @abc.abstractmethod
    def level(self) -> Inexact[Any, "n n"]:
        """ε, the levels with the mean field of half-filled orbitals, which G₀ holds."""

    @abc.abstractmethod
    def baths(self) -> tuple[Bath, ...]:
        """The one bath of all orbitals, or that of each."""

    @abc.abstractmethod
    def _with_shapes(self, shapes: Inexact[Any, "#n *m"], wide: complex) -> Inexact[Any, "n n *m"]:
        """Δ times the value of each orbital's bath, or times `wide` where a Δ-flow has added it."""

    def hybridisation(self, z: Complex[Array, "*m"]) -> Complex[Array, "line *m"]:
        """Δ(z) of both leads together, as lines: for ↑ and ↓ if a lead is polarised."""
        if are_plain(self.leads):
            return _hybridisation_with(self, self.baths(), z).reshape(self.orbitals**2, *z.shape)
        left, right = lead_hybridisations(self, z)
        return left + right

    def damping(self) -> Inexact[Any, "n n"]:
        """The largest −ImΔᴿ(ν) of each bath, in the mean over the spins."""
        return damping_by_spin(self).mean(0)

    @abc.abstractmethod
    def typical_delta(self) -> Scalar:
        """Δ as one number."""

    @abc.abstractmethod
    def has_one_delta(self) -> bool:
        """Whether Δ is given as one number, so that no state is much narrower than another."""

    @abc.abstractmethod
    def with_delta(self, delta: Scalar) -> Self:
        """The model with a wide band on every orbital, of what `delta` has beyond the typical Δ."""

    @abc.abstractmethod
    def weakened(self, factor: Scalar) -> Self:
        """The model with the interaction times a factor, at the same `level`."""

    @abc.abstractmethod
    def numbers(self) -> dict[str, Scalar]:
        """What is printed, swept over and differentiated by name."""

    @abc.abstractmethod
    def with_numbers(self, **numbers: Scalar) -> Self:
        """The model with some of its `numbers` changed. They are not checked."""


def typical(matrix: Inexact[Any, "n n"]) -> Scalar:
    """Σλ²/Σλ over the eigenvalues λ ≥ 0: their value, if all that are not 0 are equal.

    Unlike the largest entry it does not depend on the basis, and unlike the largest λ it is smooth.
    """
    xp = library(matrix)
    matrix = xp.asarray(matrix)
    if matrix.size == 1:
        return matrix.real[0, 0]
    total = xp.trace(matrix).real
    return xp.trace(matrix @ matrix).real / xp.where(total > 0, total, 1)


def _between_pairs(U: Tensor) -> Inexact[Any, "n*n n*n"]:
    U = library(U).asarray(U)
    return U.reshape(round(U.size**0.5), -1)


def strength(U: Tensor) -> Scalar:
    """|U|, or the typical interaction energy of two electrons."""
    xp, pairs = library(U), _between_pairs(U)
    if pairs.size == 1:
        return xp.abs(pairs[0, 0])
    square = typical(pairs @ pairs)
    return xp.where(square > 0, xp.sqrt(xp.where(square > 0, square, 1)), 0)


def signed_strength(U: Tensor) -> Scalar:
    """The same, negative if on the whole the interaction attracts."""
    xp = library(U)
    return xp.where(xp.trace(_between_pairs(U)).real < 0, -1, 1) * strength(U)


def width(model: Model) -> Float[Array, ""]:
    """The model's own energy unit: the level's width, or πT for the isolated atom."""
    delta, damping, thermal = model.typical_delta(), typical(model.damping()), np.pi * model.T
    xp = jnp if any(map(is_tracer, (delta, damping, thermal))) else np
    return xp.where(delta > 0, damping, thermal)


def lead_baths(model: Model) -> list[tuple[tuple[Bath, ...], Scalar]]:
    """For each lead, its one bath or that of each orbital, and the frequency of their centre."""
    return [
        (model.baths(), 0.0) if lead.bath is None else ((lead.bath,), mu)
        for lead, mu in zip(both(model.leads), potentials(model.leads, model.bias), strict=True)
    ]


def centred_baths(model: Model) -> list[tuple[Bath, Scalar]]:
    """All baths to which the orbitals couple, with their centres."""
    groups = lead_baths(model)[: 2 if have_own_baths(model.leads) else 1]
    return [(bath, centre) for baths, centre in groups for bath in baths]


def _hybridisation_with(
    model: Model, baths: tuple[Bath, ...], z: Complex[Array, "*m"]
) -> Complex[Array, "n n *m"]:
    return model._with_shapes(jnp.stack([bath.shape(z) for bath in baths]), -1j)


def _damping_with(model: Model, baths: tuple[Bath, ...]) -> Inexact[Any, "n n"]:
    heights = [bath.height() for bath in baths]
    return model._with_shapes((jnp if any(map(is_tracer, heights)) else np).asarray(heights), 1.0)


def _lead_parts(model: Model, wholes: list[Any]) -> list[Inexact[Any, "spins n n ..."]]:
    """Each lead's part for each spin, from the Δ that it would give if it were the only lead."""
    parts = zip(wholes, shares(model.leads), spin_factors(model.leads), strict=True)
    return [
        (by_spin[:, None] * share).reshape(len(by_spin), -1, *[1] * (whole.ndim - 1)) * whole
        for whole, share, by_spin in parts
    ]


def lead_hybridisations(model: Model, z: Complex[Array, "*m"]) -> list[Complex[Array, "line *m"]]:
    """Δ_lσ(z) = (1 ± p_l) share_l Δ shape_l(z − μ_l). Only a lead's own bath moves with μ_l."""
    wholes = [_hybridisation_with(model, baths, z - centre) for baths, centre in lead_baths(model)]
    return [lines.as_lines(part) for part in _lead_parts(model, wholes)]


def damping_by_spin(model: Model) -> Inexact[Any, "spins n n"]:
    """The largest −ImΔᴿ(ν) of each bath: for ↑ and ↓ if a lead is polarised, or else once."""
    if are_plain(model.leads):
        return _damping_with(model, model.baths())[None]
    left, right = _lead_parts(model, [_damping_with(model, x) for x, _ in lead_baths(model)])
    return left + right


def band_edges(model: Model) -> list[Scalar]:
    """The baths' features. A symmetric bath at ν = 0 names one of each mirrored pair."""
    if not have_own_baths(model.leads):
        return [edge for bath in model.baths() for edge in bath.features()]
    return all_band_edges(model)


def all_band_edges(model: Model) -> list[Scalar]:
    """The same with both of each pair."""
    return [
        centre + sign * edge
        for sign in (1, -1)
        for bath, centre in centred_baths(model)
        for edge in bath.features()
        if sign > 0 or bath.symmetric
    ]


def has_edges(model: Model) -> bool:
    """Whether a band ends somewhere, so that there may be bound states."""
    return bool(band_edges(model))


def levels_by_spin(model: Model, spins: int) -> Inexact[Array, " line"]:
    """ε ± h, for ↑ alone or for ↑ and ↓."""
    zeeman = np.array([1.0, -1.0])[:spins, None, None] * np.eye(model.orbitals)
    return (model.level() + model.field * zeeman).ravel()


def bare_propagator(model: Model, z: Complex[Array, "*m"], spins: int) -> Complex[Array, "line *m"]:
    """G₀(z) = (z − ε ∓ h − Δ(z))⁻¹, for ↑ alone or for ↑ and ↓."""
    n, levels = model.orbitals, levels_by_spin(model, spins).reshape(-1, *[1] * z.ndim)
    hybridisation = model.hybridisation(z)
    hybridisation = jnp.concatenate([hybridisation] * (len(levels) // len(hybridisation)))
    if has_edges(model):
        z = z + 1j * NARROWEST * width(model)
    return lines.inverse(z * lines.one_like(levels, n) - levels - hybridisation, n)
