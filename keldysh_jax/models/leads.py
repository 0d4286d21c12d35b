"""The two leads between which a model sits."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from keldysh_jax._util.tracing import Numbers, Scalar, array_parameter, known, parameter
from keldysh_jax.errors import InputError
from keldysh_jax.models.baths.analytic import bath_name
from keldysh_jax.models.baths.bath import Bath, checked_bath
from keldysh_jax.options.hints import explains_names
from keldysh_jax.options.model import LeadOptions


class Lead(eqx.Module):
    """One of two leads.

    Args:
        coupling: the lead's weight. The leads share the model's Δ in the ratio of their weights.
            For an `Impurity` it may be one weight for each orbital.
        mu: the chemical potential, to which the model's `bias` adds ±V/2.
        T: the temperature, if it is not the model's.
        bath: the lead's own band, in place of the model's `bath`. It is centred on the lead's
            chemical potential, and so moves with the bias.
        polarisation: p, from −1 to 1. The coupling is 1 + p times as large for ↑, and 1 − p times
            for ↓. A lead with p = 0 holds None.

    Example:
        >>> hot, cold = kj.Lead(coupling=3, T=0.2), kj.Lead(coupling=1, T=0.1)
        >>> model = kj.Anderson(U=1.5, bias=0.5, leads=(hot, cold))
        >>> magnet = kj.Lead(bath=kj.Lorentzian(4.0), polarisation=0.3)
    """

    coupling: Scalar | Float[Array, " n"]
    mu: Scalar
    T: Scalar | None
    bath: Bath | None
    polarisation: Scalar | None

    @explains_names
    def __init__(
        self,
        coupling: Numbers = LeadOptions.coupling,
        mu: Scalar = LeadOptions.mu,
        T: Scalar | None = None,
        bath: Bath | None = None,
        polarisation: Scalar | None = LeadOptions.polarisation,
    ) -> None:
        share: Any = coupling
        if isinstance(share, list | tuple) or np.ndim(share) > 0:
            share = array_parameter("a lead's coupling", share)
        LeadOptions(
            coupling=known(share), mu=known(mu), T=known(T), polarisation=known(polarisation)
        )
        self.coupling = parameter(share) if np.ndim(share) == 0 else share
        self.mu = parameter(mu)
        self.T = None if T is None else parameter(T)
        self.bath = None if bath is None else checked_bath(bath)
        is_polarised = polarisation is not None and known(polarisation) != 0
        self.polarisation = parameter(polarisation) if is_polarised else None


Leads = tuple[Lead, Lead] | None
"""The left and the right lead, or None for two equal ones."""

SIDES = ("left", "right")


def checked_leads(leads: Sequence[Lead] | None) -> Leads:
    if leads is not None and [type(lead) for lead in leads] != [Lead, Lead]:
        raise InputError("leads must be two Lead objects, the left and the right one")
    return None if leads is None else (leads[0], leads[1])


def lead_rows(leads: Leads) -> list[tuple[str, str]]:
    """The leads in the table that a model prints."""

    def row(lead: Lead) -> str:
        own = {"bath": lead.bath and bath_name(lead.bath), "polarisation": lead.polarisation}
        shown: dict[str, Any] = {"coupling": lead.coupling, "mu": lead.mu, "T": lead.T}
        shown |= {name: value for name, value in own.items() if value is not None}
        return ", ".join(f"{name} {value}" for name, value in shown.items())

    return [(f"{side} lead", row(x)) for side, x in zip(SIDES, leads or (), strict=False)]


def is_polarised(leads: Leads) -> bool:
    return any(lead.polarisation is not None for lead in leads or ())


def have_own_baths(leads: Leads) -> bool:
    return any(lead.bath is not None for lead in leads or ())


def are_plain(leads: Leads) -> bool:
    """Whether the leads merely share the model's Δ(ν), and equally for both spins."""
    return not (is_polarised(leads) or have_own_baths(leads))


def both(leads: Leads) -> tuple[Lead, Lead]:
    return leads or (Lead(), Lead())


def shares(leads: Leads) -> list[Any]:
    """Each lead's share of Δ: a number, or one for each orbital."""
    left, right = (lead.coupling for lead in both(leads))
    idle = left + right == 0  # such an orbital has no Δ to share
    return [(coupling + idle / 2) / (left + right + idle) for coupling in (left, right)]


def potentials(leads: Leads, bias: Scalar) -> list[Scalar]:
    left, right = both(leads)
    return [left.mu + bias / 2, right.mu - bias / 2]


def spin_factors(leads: Leads) -> list[Float[Any, " spins"]]:
    """Each lead's 1 ± p for ↑ and ↓, or one factor 1 for both if neither lead is polarised."""
    signs = np.array([1.0, -1.0]) if is_polarised(leads) else np.zeros(1)
    return [1 + signs * (0 if x.polarisation is None else x.polarisation) for x in both(leads)]
