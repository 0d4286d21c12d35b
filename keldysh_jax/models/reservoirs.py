"""What the two leads give a model: each one's share of Δ, and its distribution."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from keldysh_jax._util.tracing import Scalar, is_tracer
from keldysh_jax.models.leads import Lead
from keldysh_jax.models.model import Model, width
from keldysh_jax.numerics import lines

COLDEST = 5e-9
"""T = 0 is a Fermi step this wide, in units of Δ, so that it has a derivative in the bias."""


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
