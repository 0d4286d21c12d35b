"""The energies on which an orbital responds to its bath, as far as the model alone tells them.

All are smooth functions of the model, so a fit that depends on them is one too.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from keldysh_jax.models.model import Model, all_band_edges, signed_strength, strength, width
from keldysh_jax.models.reservoirs import lead_couplings, reservoirs
from keldysh_jax.numerics import lines

FAR = 1e12
"""Stands for an infinite frequency, in units of Δ."""

_LEAST = 0.05  # of the largest Δ: an orbital in a gap still has a width, from its excitations
_DECOHERENCE = 0.03  # about the rate of spin flips for each unit of bias
_COLDEST = 1e-4  # of Δ: no depth that fits into a computer resolves a lower scale
_REACH = 0.85  # of the largest energy to add or remove an electron


class Scales(NamedTuple):
    """Those of one orbital."""

    centre: Float[Array, ""]  # the middle of the bias window
    damping: Float[Array, ""]  # the level's width
    reach: Float[Array, ""]  # how far from the centre the orbital has spectral weight
    detuning: Float[Array, ""]  # of the level from particle–hole symmetry
    finest: Float[Array, " lead"]  # how sharply the orbital sees each Fermi step


def mean_hybridisation(model: Model, height: Float[Array, ""]) -> Array:
    """Δ(i height), as [spin, orbital]."""
    n = model.orbitals
    return lines.diagonal(model.hybridisation(1j * height[None]), n).reshape(-1, n)


def offsets(model: Model) -> Float[Array, "spin orbital"]:
    """The constant in ReΔᴿ."""
    return mean_hybridisation(model, jnp.asarray(FAR * width(model))).real


def _kondo_temperature(U: Array, detuning: Array, damping: Array) -> Array:
    """Δ exp(−π(U²/4 − ε²)/2UΔ), with the exponent of Haldane's formula, rounded off at Δ."""
    exponent = np.pi * (U**2 / 4 - detuning**2) / (2 * U * damping)
    return damping * jnp.exp(-jnp.logaddexp(2 * exponent, 0) / 2)


def scales_of(model: Model, orbital: int) -> Scales:
    """The level's detuning counts together with the field, since either ends the Kondo effect."""
    n, largest = model.orbitals, jnp.asarray(width(model))
    _, mu, T = (jnp.array(x, float) for x in zip(*reservoirs(model), strict=True))
    centre, least = mu.mean(), _LEAST * largest
    damping = jnp.hypot(mean_hybridisation(model, largest)[:, orbital].imag.mean(), least)

    row = model.level()[orbital] + np.eye(n)[orbital] * (offsets(model)[:, orbital].mean() - centre)
    detuning = jnp.sqrt((row * row.conj()).real.sum() + model.field**2 + least**2)
    U = jnp.hypot(strength(model.U), least)
    kondo = _kondo_temperature(U, detuning, damping)

    blurs = (np.pi * T, 2 * kondo, _DECOHERENCE * (mu[0] - mu[1]), _COLDEST * damping)
    sharpness = 1 / sum(blur**2 for blur in blurs) + 1 / (2 * damping) ** 2
    for edge in all_band_edges(model):
        sharpness += 0.5 / ((edge - mu) ** 2 + least**2)
    reach = _REACH * (detuning + n * U / 2 + largest)
    return Scales(centre, damping, reach, detuning, sharpness**-0.5)


def lowest_scale(model: Model) -> Float[Array, ""]:
    """The Kondo temperature together with all that cuts the Kondo effect off, relative to Δ.

    The estimate errs on the high side. For two orbitals and in a gap there is none, and it is 1.
    """
    if model.orbitals > 1:
        return jnp.ones(())
    share, mu, T = (jnp.array(x, float) for x in zip(*reservoirs(model), strict=True))
    largest, scales = jnp.asarray(width(model)), scales_of(model, 0)
    U = jnp.hypot(strength(model.U), _LEAST * largest)
    kondo = _kondo_temperature(U, scales.detuning, largest)
    # A field for U > 0, and a detuning for U < 0, splits the two states that the bath would mix.
    splitting = jnp.where(
        signed_strength(model.U) > 0, model.field, model.level()[0, 0].real - scales.centre
    )
    bias = 2 * jnp.sqrt(share.prod()) * (mu[0] - mu[1])
    cutoffs = jnp.array([kondo, np.pi * share @ T, splitting, _DECOHERENCE * bias])
    at_fermi_level = sum(x.real.mean() for x in lead_couplings(model, scales.centre[None]))
    return jnp.where(at_fermi_level > _LEAST * largest, jnp.linalg.norm(cutoffs) / largest, 1.0)
