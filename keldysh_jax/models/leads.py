"""The two leads between which a model sits."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from keldysh_jax._util.tracing import Scalar, array_parameter, known, parameter
from keldysh_jax.errors import InputError
from keldysh_jax.options.hints import explains_names
from keldysh_jax.options.model import LeadOptions


class Lead(eqx.Module):
    """One of two leads.

    Args:
        coupling: the lead's weight. The leads share the model's Δ in the ratio of their weights.
            For an `Impurity` it may be one weight for each orbital.
        mu: the chemical potential, to which the model's `bias` adds ±V/2.
        T: the temperature, if it is not the model's.

    Example:
        >>> hot, cold = kj.Lead(coupling=3, T=0.2), kj.Lead(coupling=1, T=0.1)
        >>> model = kj.Anderson(U=1.5, bias=0.5, leads=(hot, cold))
    """

    coupling: Scalar | Float[Array, " n"]
    mu: Scalar
    T: Scalar | None

    @explains_names
    def __init__(
        self,
        coupling: Scalar | Sequence[Scalar] = LeadOptions.coupling,
        mu: Scalar = LeadOptions.mu,
        T: Scalar | None = None,
    ) -> None:
        share: Any = coupling
        if isinstance(share, list | tuple) or np.ndim(share) > 0:
            share = array_parameter("a lead's coupling", share)
        LeadOptions(coupling=known(share), mu=known(mu), T=known(T))
        self.coupling = parameter(share) if np.ndim(share) == 0 else share
        self.mu = parameter(mu)
        self.T = None if T is None else parameter(T)


def checked_leads(leads: Sequence[Lead] | None) -> tuple[Lead, Lead] | None:
    if leads is not None and [type(lead) for lead in leads] != [Lead, Lead]:
        raise InputError("leads must be two Lead objects, the left and the right one")
    return None if leads is None else (leads[0], leads[1])


def lead_rows(leads: tuple[Lead, Lead] | None) -> list[tuple[str, str]]:
    """The leads in the table that a model prints."""
    pairs = zip(("left", "right"), leads or (), strict=False)
    return [(f"{side} lead", f"coupling {x.coupling}, mu {x.mu}, T {x.T}") for side, x in pairs]
