"""What the solvers ask of a model, whether it has one orbital or several."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from keldysh_jax._util.tracing import Scalar, is_tracer, known, library
from keldysh_jax.errors import InputError
from keldysh_jax.models.baths.bath import Bath, WideBand
from keldysh_jax.models.leads import Lead
from keldysh_jax.models.orbitals import Orbitals
from keldysh_jax.numerics import lines

COLDEST = 5e-9
"""T = 0 is a Fermi step this wide, in units of Δ, so that it has a derivative in the bias."""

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
    def hybridisation(self, z: Complex[Array, "*m"]) -> Complex[Array, "n*n *m"]:
        """Δ(z), as lines."""

    @abc.abstractmethod
    def damping(self) -> Inexact[Any, "n n"]:
        """The largest −ImΔᴿ(ν) of each bath."""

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


def checked_leads(leads: Sequence[Lead] | None) -> tuple[Lead, Lead] | None:
    if leads is not None and [type(lead) for lead in leads] != [Lead, Lead]:
        raise InputError("leads must be two Lead objects, the left and the right one")
    return None if leads is None else (leads[0], leads[1])


def checked_bath(bath: Bath | None) -> Bath:
    if not isinstance(bath, Bath | None):
        raise InputError(
            "bath must be a Bath, such as a FlatBand, Semicircle, Lorentzian or TabulatedBath; "
            "for a function use TabulatedBath.from_function(function, lowest, highest)"
        )
    return WideBand() if bath is None else bath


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


def band_edges(model: Model) -> list[Scalar]:
    return [edge for bath in model.baths() for edge in bath.features()]


def has_edges(model: Model) -> bool:
    """Whether a band ends somewhere, so that there may be bound states."""
    return bool(band_edges(model))


def is_wide(model: Model) -> bool:
    return all(isinstance(bath, WideBand) for bath in model.baths())


def has_even_baths(model: Model) -> bool:
    return all(bath.symmetric for bath in model.baths())


def has_proportional_leads(model: Model) -> bool:
    """Whether each lead has the same share of every orbital's Δ."""
    return all(np.ndim(lead.coupling) == 0 for lead in model.leads or ())


def _shares(model: Model) -> list[Any]:
    """Each lead's share of Δ: a number, or one for each orbital."""
    left, right = (lead.coupling for lead in model.leads or (Lead(), Lead()))
    idle = left + right == 0  # such an orbital has no Δ to share
    return [(coupling + idle / 2) / (left + right + idle) for coupling in (left, right)]


def reservoirs(model: Model) -> list[tuple[Scalar, Scalar, Scalar]]:
    """(share of the whole Δ, chemical potential, temperature) of the left and the right lead."""
    shares = _shares(model)
    if not has_proportional_leads(model):
        weights = model.damping().diagonal().real + 1e-300
        shares = [(share * weights).sum() / weights.sum() for share in shares]
    leads = model.leads or (Lead(), Lead())
    return [
        (share, lead.mu + sign * model.bias / 2, model.T if lead.T is None else lead.T)
        for share, lead, sign in zip(shares, leads, (1, -1), strict=True)
    ]


def lead_couplings(model: Model, nu: Float[Array, "*m"]) -> list[Inexact[Array, "n*n *m"]]:
    """−ImΔᴿ(ν) of the left and the right lead, as lines."""
    n = model.orbitals
    whole = -lines.imaginary_part(model.hybridisation(nu + 0j), n)
    by_row = [jnp.repeat(jnp.broadcast_to(share, n), n) for share in _shares(model)]
    return [share.reshape(-1, *[1] * nu.ndim) * whole for share in by_row]


def in_equilibrium(model: Model) -> bool:
    """Whether both leads are known to be at μ = 0 and at the model's temperature."""
    return known(model.bias) == 0 and all(
        known(lead.mu) == 0 and (lead.T is None or known(lead.T - model.T) == 0)
        for lead in model.leads or ()
    )


def is_particle_hole_symmetric(model: Model) -> bool:
    """Whether the symmetry is known to hold. A traced parameter may break it."""
    left, right = reservoirs(model)
    mirrored = (left[1] + right[1], left[0] - right[0]) + (
        (left[2] - right[2],) if model.leads else ()
    )
    mirror_each_other = has_proportional_leads(model) and all(known(x) == 0 for x in mirrored)
    odd_distribution = mirror_each_other or known(left[1]) == known(right[1]) == 0
    at_half_filling = model.is_centred() and known(model.field) == 0
    return at_half_filling and has_even_baths(model) and odd_distribution


def step_width(model: Model, T: Scalar) -> Float[Any, ""]:
    """The temperature that a Fermi step is given, which is never quite 0."""
    floor = COLDEST * width(model)
    if is_tracer(T) or is_tracer(floor):
        return jnp.hypot(T, jax.lax.stop_gradient(floor))
    return np.hypot(T, floor)


def lead_distributions(model: Model, nu: Float[Array, "*m"]) -> list[Float[Array, "*m"]]:
    """F = 1 − 2f = tanh((ν − μ)/2T) of each lead."""
    return [jnp.tanh((nu - mu) / (2 * step_width(model, T))) for _, mu, T in reservoirs(model)]


def distribution(model: Model, nu: Float[Array, "*m"]) -> Float[Array, "*m"]:
    """The bath's F(ν), the mean over the leads."""
    (left, *_), (right, *_) = reservoirs(model)
    f_left, f_right = lead_distributions(model, nu)
    return left * f_left + right * f_right


def imbalance(model: Model, nu: Float[Array, "*m"]) -> Inexact[Array, "n*n *m"]:
    """ImΔᴷ − 2F ImΔᴿ = −2 Σ_l (F_l − F) Δ_l. It is 0 for proportional leads, or in equilibrium."""
    (left, right), F = lead_couplings(model, nu), distribution(model, nu)
    f_left, f_right = lead_distributions(model, nu)
    return -2 * ((f_left - F) * left + (f_right - F) * right)


def levels_by_spin(model: Model, spins: int) -> Inexact[Array, " line"]:
    """ε ± h, for ↑ alone or for ↑ and ↓."""
    zeeman = np.array([1.0, -1.0])[:spins, None, None] * np.eye(model.orbitals)
    return (model.level() + model.field * zeeman).ravel()


def bare_propagator(
    model: Model,
    z: Complex[Array, "*m"],
    spins: int,
    potential: Inexact[Any, " line"] | float = 0.0,
) -> Complex[Array, "line *m"]:
    """G₀(z) = (z − ε ∓ h − Δ(z) − potential)⁻¹, for ↑ alone or for ↑ and ↓."""
    n, levels = (
        model.orbitals,
        (levels_by_spin(model, spins) + potential).reshape(-1, *[1] * z.ndim),
    )
    hybridisation = jnp.concatenate([model.hybridisation(z)] * spins)
    if has_edges(model):
        z = z + 1j * NARROWEST * width(model)
    return lines.inverse(z * lines.one_like(levels, n) - levels - hybridisation, n)
