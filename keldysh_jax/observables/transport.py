"""Currents through the dot, by Meir and Wingreen, in units with e = ħ = k_B = 1.

A current is positive when particles enter the dot from the lead. The conductance quantum 2e²/h
is 1/π.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax.green.dressed import Green, dressed_line
from keldysh_jax.models.model import Model
from keldysh_jax.models.reservoirs import (
    has_proportional_leads,
    lead_couplings,
    lead_distributions,
    reservoirs,
    step_width,
)
from keldysh_jax.numerics import lines


class Currents(NamedTuple):
    """From the left and the right lead."""

    charge: Float[Array, "2"]
    heat: Float[Array, "2"]


class LinearResponse(NamedTuple):
    conductance: Float[Array, ""]
    thermopower: Float[Array, ""]


class _Integrand(NamedTuple):
    """Traces over spin and orbitals, for the left and the right lead."""

    nu: Float[Array, " n"]
    spectrum: Float[Array, "2 n"]  # Δ_l A, times the weights of the fine rule
    filled: Float[Array, "2 n"]  # the same with A·F for A, with the dot's own F = 1 − 2f


def _integrand(g: Green) -> _Integrand:
    (nu, weights), n = dressed_line(g.model, g.sigma), g.model.orbitals
    values = lines.as_matrices(g(nu), n)
    couplings = jnp.stack([lines.as_matrices(x, n) for x in lead_couplings(g.model, nu)])

    def traced(x: Complex[Array, "spins n n m"]) -> Float[Array, "2 m"]:
        return -2 * weights * (couplings * x.swapaxes(1, 2)).sum((2, 3)).mean(1).imag / jnp.pi

    return _Integrand(nu, traced(values[..., 1, 0]), traced(values[..., 1, 1]) / 2)


def _potentials(model: Model) -> Float[Array, "2 1"]:
    return jnp.array([[mu] for _, mu, _ in reservoirs(model)])


@compiled("an observable")
def currents(g: Green) -> Currents:
    """I_l = 2 Σ_σ ∫dν tr Δ_l A_σ (f_l − f_σ), with the dot's own f_σ. Heat has a factor ν − μ_l."""
    nu, spectrum, filled = _integrand(g)
    flux = filled - jnp.stack(lead_distributions(g.model, nu)) * spectrum
    return Currents(flux.sum(1), (flux * (nu - _potentials(g.model))).sum(1))


@compiled("an observable")
def through_currents(g: Green) -> Currents:
    """The mean of the two, each weighted with the other lead's share of Δ.

    For proportional leads the dot's distribution drops out. Only A enters then, within the bias
    window, so this form is the more accurate one.
    """
    nu, spectrum, filled = _integrand(g)
    (left, *_), (right, *_) = reservoirs(g.model)
    F_left, F_right = lead_distributions(g.model, nu)
    if has_proportional_leads(g.model):
        flux = left * right * spectrum.sum(0) * (F_right - F_left)
    else:
        flux = right * (filled[0] - F_left * spectrum[0]) - left * (
            filled[1] - F_right * spectrum[1]
        )
    flux = jnp.stack([flux, -flux])
    return Currents(flux.sum(1), (flux * (nu - _potentials(g.model))).sum(1))


@compiled("an observable")
def linear_response(g: Green) -> LinearResponse:
    """The conductance L₀ and the thermopower −L₁/(T L₀), from the moments of −∂f/∂ν.

    The leads must be proportional, or else there are vertex corrections.
    """
    nu, spectrum, _ = _integrand(g)
    (left, *_), (right, *_) = reservoirs(g.model)
    T = step_width(g.model, g.model.T)
    flux = 2 * left * right * spectrum.sum(0) * (1 - jnp.tanh(nu / (2 * T)) ** 2) / (4 * T)
    return LinearResponse(flux.sum(), -(flux @ nu) / (T * flux.sum()))
