"""Friedel's rule for one orbital: the phase shift at the Fermi energy, and the conductance."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from keldysh_jax.models.facts import is_wide
from keldysh_jax.models.model import Model, width
from keldysh_jax.models.reservoirs import lead_couplings
from keldysh_jax.observables import correlators, scalars
from keldysh_jax.result.solved import Solved

_STEP = 0.5  # of the trapezoidal rule in ln ω, whose error is exp(−π²/step)
_OMEGA = np.exp(np.arange(-12, 12, _STEP))  # in the level's width


def phase_shifts(solved: Solved) -> Float[Array, "2"]:
    """δ↑ and δ↓ at T → 0: π times the charge that the impurity adds, that in the band included.

    δ = πn − Re ∫₀^∞ dω G(iω) Δ′(iω)
    """
    model, phases = solved.model, jnp.pi * scalars.occupation(solved)
    if is_wide(model):
        return phases
    omega = jax.lax.stop_gradient(width(model)) * _OMEGA
    _, slope = jax.jvp(model.hybridisation, (1j * omega,), (jnp.ones(len(omega), complex),))
    spins = [correlators.propagator(solved, omega, "R", s, "keldysh", True) for s in ("up", "down")]
    return phases - (jnp.stack(spins) * slope).real @ (_STEP * omega)


def ground_state_conductance(model: Model, phases: Float[Array, "2"]) -> Float[Array, ""]:
    """G = (1/2π) Σ_σ 4Δ_LΔ_R/(Δ_L + Δ_R)² sin²δ_σ, with each Δ at the Fermi energy."""
    left, right = lead_couplings(model, jnp.zeros(()))
    total = jnp.where(left + right > 0, left + right, 1.0)  # a spin may couple to neither lead
    return (4 * left * right / total**2 * jnp.sin(phases) ** 2).mean() / jnp.pi
