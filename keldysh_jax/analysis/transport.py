"""Currents through the dot, by Meir and Wingreen, in units with e = ħ = k_B = 1.

A current is positive when particles enter the dot from the lead. The conductance quantum 2e²/h
is 1/π.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from keldysh_jax.analysis.observables import Green
from keldysh_jax.diagrams.dressed_rules import dressed_line
from keldysh_jax.models.anderson import COLDEST, lead_distributions, reservoirs, width


class Currents(NamedTuple):
    """From the left and the right lead."""

    charge: Float[Array, "2"]
    heat: Float[Array, "2"]


class LinearResponse(NamedTuple):
    conductance: Float[Array, ""]
    thermopower: Float[Array, ""]


class _Integrand(NamedTuple):
    nu: Float[Array, " n"]
    weights: Float[Array, " n"]  # of the fine rule, times −ImΔᴿ(ν)
    spectrum: Float[Array, " n"]  # A, summed over spin
    filled: Float[Array, " n"]  # A·F with the dot's own F = 1 − 2f, summed over spin


def _integrand(g: Green) -> _Integrand:
    nu, weights = dressed_line(g.model, g.sigma)
    values = 2 * g(nu).mean(0)
    coupling = -g.model.delta * g.model.bath.shape(nu + 0j).imag
    return _Integrand(
        nu,
        weights * coupling,
        -values[:, 1, 0].imag / jnp.pi,
        -values[:, 1, 1].imag / (2 * jnp.pi),
    )


@eqx.filter_jit
def currents(g: Green) -> Currents:
    """I_l = 2 Σ_σ ∫dν Δ_l A_σ (f_l − f_σ), with the dot's own f_σ. Heat has a factor ν − μ_l."""
    nu, weights, spectrum, filled = _integrand(g)
    shares, mus, _ = (jnp.array(x)[:, None] for x in zip(*reservoirs(g.model), strict=True))
    flux = shares * weights * (filled - jnp.stack(lead_distributions(g.model, nu)) * spectrum)
    return Currents(flux.sum(1), (flux * (nu - mus)).sum(1))


@eqx.filter_jit
def through_currents(g: Green) -> Currents:
    """The same with the dot's distribution eliminated by conservation of charge and energy.

    Only A enters, within the bias window, so this form is the more accurate one.
    """
    nu, weights, spectrum, _ = _integrand(g)
    (left, mu_left, _), (right, mu_right, _) = reservoirs(g.model)
    f_left, f_right = lead_distributions(g.model, nu)
    flux = left * right * weights * spectrum * (f_right - f_left)
    charge = flux.sum()
    return Currents(
        jnp.stack([charge, -charge]), jnp.stack([flux @ (nu - mu_left), -flux @ (nu - mu_right)])
    )


@eqx.filter_jit
def linear_response(g: Green) -> LinearResponse:
    """The conductance L₀ and the thermopower −L₁/(T L₀), from the moments of −∂f/∂ν."""
    nu, weights, spectrum, _ = _integrand(g)
    (left, *_), (right, *_) = reservoirs(g.model)
    T = jnp.hypot(g.model.T, COLDEST * width(g.model))
    flux = 2 * left * right * weights * spectrum * (1 - jnp.tanh(nu / (2 * T)) ** 2) / (4 * T)
    return LinearResponse(flux.sum(), -(flux @ nu) / (T * flux.sum()))
