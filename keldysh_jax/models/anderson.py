"""The Anderson impurity: H = Σ_σ (ε_d ± h) n_σ + U n↑n↓ + bath."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from keldysh_jax.errors import InputError
from keldysh_jax.models.baths import Band, Bath, WideBand
from keldysh_jax.models.parameters import Scalar, known, parameter
from keldysh_jax.options.hints import explains_names
from keldysh_jax.options.model import PARAMETERS, AndersonOptions, LeadOptions
from keldysh_jax.text import table

COLDEST = 5e-9
"""T = 0 is a Fermi step this wide, in units of Δ, so that it has a derivative in the bias."""

NARROWEST = 1e-6
"""A bound state outside the band is this wide, in units of Δ, and is filled as the leads are."""

UNDAMPED = 100 * NARROWEST
"""A pole of G that is narrower than this, in the same units, is coupled to nothing."""


class Lead(eqx.Module):
    """One of two leads.

    Args:
        coupling: the lead's weight. The leads share the model's Δ in the ratio of their weights.
        mu: the chemical potential, to which the model's `bias` adds ±V/2.
        T: the temperature, if it is not the model's.

    Example:
        >>> hot, cold = kj.Lead(coupling=3, T=0.2), kj.Lead(coupling=1, T=0.1)
        >>> model = kj.Anderson(U=1.5, bias=0.5, leads=(hot, cold))
    """

    coupling: Scalar
    mu: Scalar
    T: Scalar | None

    @explains_names
    def __init__(
        self,
        coupling: Scalar = LeadOptions.coupling,
        mu: Scalar = LeadOptions.mu,
        T: Scalar | None = None,
    ) -> None:
        LeadOptions(coupling=known(coupling), mu=known(mu), T=known(T))
        self.coupling, self.mu = parameter(coupling), parameter(mu)
        self.T = None if T is None else parameter(T)


class Anderson(eqx.Module):
    """The model. It is a pytree, so JAX can differentiate with respect to any parameter.

    Args:
        U: the interaction.
        delta: the hybridisation half-width Δ, as in G₀ᴿ = 1/(ν − ε_d + iΔ).
        T: the temperature.
        eps_d: the level; −U/2, which is half filling, unless given.
        field: h, which raises ↑ and lowers ↓.
        bias: V, which raises the left lead by V/2, and lowers the right one.
        bath: the shape of the hybridisation; a wide band unless given.
        leads: the left and the right `Lead`; two equal ones unless given.

    Example:
        >>> model = kj.Anderson(U=1.5, T=0.05, eps_d=-0.3, bath=kj.Semicircle(5.0))
    """

    U: Scalar
    delta: Scalar
    T: Scalar
    eps_d: Scalar
    field: Scalar
    bias: Scalar
    bath: Bath
    leads: tuple[Lead, Lead] | None

    @explains_names
    def __init__(
        self,
        U: Scalar,
        delta: Scalar = AndersonOptions.delta,
        T: Scalar = AndersonOptions.T,
        eps_d: Scalar | None = None,
        field: Scalar = AndersonOptions.field,
        bias: Scalar = AndersonOptions.bias,
        bath: Bath | None = None,
        leads: Sequence[Lead] | None = None,
    ) -> None:
        arguments = locals()
        given = {name: arguments[name] for name in PARAMETERS}
        AndersonOptions(**{name: known(value) for name, value in given.items()})
        if eps_d is None:
            given["eps_d"] = -U / 2
        for name, value in given.items():
            if value is None or jnp.ndim(value) > 0:
                raise InputError(f"{name} must be one number; map over several with jax.vmap")
            setattr(self, name, parameter(value))
        if not isinstance(bath, Bath | None):
            raise InputError(
                "bath must be a Bath, such as a FlatBand, Semicircle, Lorentzian or TabulatedBath; "
                "for a function use TabulatedBath.from_function(function, lowest, highest)"
            )
        if leads is not None and [type(lead) for lead in leads] != [Lead, Lead]:
            raise InputError("leads must be two Lead objects, the left and the right one")
        self.bath = WideBand() if bath is None else bath
        self.leads = None if leads is None else (leads[0], leads[1])

    def __repr__(self) -> str:
        rows = [(name, getattr(self, name)) for name in PARAMETERS]
        rows.append(
            ("bath", self.bath.name if type(self.bath) is Band else type(self.bath).__name__)
        )
        for side, lead in zip(("left", "right"), self.leads or (), strict=False):
            rows.append((f"{side} lead", f"coupling {lead.coupling}, mu {lead.mu}, T {lead.T}"))
        return table("Anderson model", rows)


class HalfFilled(Anderson):
    """A model whose maker vouches that ε_d = −U/2, which cannot be seen while U is traced."""


def level(model: Anderson) -> Scalar:
    """ε = ε_d + U/2. With U/2 in G₀, the Hartree term is U(n − ½)."""
    return model.eps_d + model.U / 2


def width(model: Anderson) -> Float[Array, ""]:
    """The model's own energy unit: the level's width, or πT for the isolated atom."""
    return jnp.where(model.delta > 0, model.delta * model.bath.height(), jnp.pi * model.T)


def has_edges(model: Anderson) -> bool:
    """Whether the band ends somewhere, so that there may be bound states."""
    return bool(model.bath.features())


def reservoirs(model: Anderson) -> list[tuple[Scalar, Scalar, Scalar]]:
    """(share of Δ, chemical potential, temperature) of the left and the right lead."""
    leads = model.leads or (Lead(), Lead())
    total = leads[0].coupling + leads[1].coupling
    return [
        (
            lead.coupling / total,
            lead.mu + sign * model.bias / 2,
            model.T if lead.T is None else lead.T,
        )
        for lead, sign in zip(leads, (1, -1), strict=True)
    ]


def in_equilibrium(model: Anderson) -> bool:
    """Whether both leads are known to be at μ = 0 and at the model's temperature."""
    return known(model.bias) == 0 and all(
        known(lead.mu) == 0 and (lead.T is None or known(lead.T - model.T) == 0)
        for lead in model.leads or ()
    )


def is_particle_hole_symmetric(model: Anderson) -> bool:
    """Whether the symmetry is known to hold. A traced parameter may break it."""
    left, right = reservoirs(model)
    mirrored = (left[1] + right[1], left[0] - right[0]) + (
        (left[2] - right[2],) if model.leads else ()
    )
    odd_distribution = (
        all(known(x) == 0 for x in mirrored) or known(left[1]) == known(right[1]) == 0
    )
    is_centred = isinstance(model, HalfFilled) or known(level(model)) == 0
    at_half_filling = is_centred and known(model.field) == 0
    return at_half_filling and model.bath.symmetric and odd_distribution


def lead_distributions(model: Anderson, nu: Float[Array, "*n"]) -> list[Float[Array, "*n"]]:
    """F = 1 − 2f = tanh((ν − μ)/2T) of each lead."""
    floor = jax.lax.stop_gradient(COLDEST * width(model))
    return [jnp.tanh((nu - mu) / (2 * jnp.hypot(T, floor))) for _, mu, T in reservoirs(model)]


def distribution(model: Anderson, nu: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """The bath's F(ν), the mean over the leads."""
    (left, *_), (right, *_) = reservoirs(model)
    f_left, f_right = lead_distributions(model, nu)
    return left * f_left + right * f_right


def bare_propagator(
    model: Anderson, z: Complex[Array, "*n"], spins: int
) -> Complex[Array, "spins *n"]:
    """G₀(z) = 1/(z − ε ∓ h − Δ(z)), for ↑ alone or for ↑ and ↓."""
    inverse = z - level(model) - model.delta * model.bath.shape(z)
    if has_edges(model):
        inverse += 1j * NARROWEST * width(model)
    return 1 / jnp.stack([inverse - sign * model.field for sign in (1, -1)[:spins]])
