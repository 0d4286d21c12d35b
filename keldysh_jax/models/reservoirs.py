"""What the two leads give a model: each one's share of Δ, and its distribution."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from keldysh_jax._util.tracing import Scalar, is_tracer
from keldysh_jax.models.baths.probing import require_real_frequencies
from keldysh_jax.models.leads import are_plain, both, potentials, shares
from keldysh_jax.models.model import Model, centred_baths, lead_hybridisations, width
from keldysh_jax.numerics import lines

COLDEST = 5e-9
"""T = 0 is a Fermi step this wide, in units of Δ, so that it has a derivative in the bias."""


def _have_one_coupling(model: Model) -> bool:
    return all(np.ndim(lead.coupling) == 0 for lead in model.leads or ())


def has_proportional_leads(model: Model) -> bool:
    """Whether each lead has the same share of Δ for all orbitals, spins and frequencies."""
    return _have_one_coupling(model) and are_plain(model.leads)


def reservoirs(model: Model) -> list[tuple[Scalar, Scalar, Scalar]]:
    """(share of the whole Δ, chemical potential, temperature) of the left and the right lead."""
    parts = shares(model.leads)
    if not _have_one_coupling(model):
        weights = model.damping().diagonal().real + 1e-300
        parts = [(share * weights).sum() / weights.sum() for share in parts]
    temperatures = [model.T if lead.T is None else lead.T for lead in both(model.leads)]
    return list(zip(parts, potentials(model.leads, model.bias), temperatures, strict=True))


def lead_couplings(model: Model, nu: Float[Array, "*m"]) -> list[Inexact[Array, "line *m"]]:
    """−ImΔᴿ(ν) of the left and the right lead, as lines: for ↑ and ↓ if either is polarised."""
    for bath, _ in centred_baths(model):
        require_real_frequencies(bath)
    return [-lines.imaginary_part(x, model.orbitals) for x in lead_hybridisations(model, nu + 0j)]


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


def imbalance(model: Model, nu: Float[Array, "*m"]) -> Inexact[Array, "line *m"]:
    """ImΔᴷ − 2F ImΔᴿ = −2 Σ_l (F_l − F) Δ_l. It is 0 for proportional leads, or in equilibrium."""
    (left, right), F = lead_couplings(model, nu), distribution(model, nu)
    f_left, f_right = lead_distributions(model, nu)
    return -2 * ((f_left - F) * left + (f_right - F) * right)
