"""Propagators are functions of frequency, so they can be evaluated wherever a rule needs them."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from keldysh_jax._util.tracing import Scalar
from keldysh_jax.green.axis import SigmaAxis
from keldysh_jax.green.formalisms import Formalism
from keldysh_jax.green.resonances import Retarded
from keldysh_jax.models.model import Model, bare_propagator
from keldysh_jax.models.regulators import Regulator
from keldysh_jax.numerics import lines
from keldysh_jax.numerics.interpolation import interpolate
from keldysh_jax.numerics.quadrature import Rule

Sigma = Complex[Array, "line n_sigma d d"]
"""The self-energy on its nodes, without the U/2 that is part of G₀. `numerics/lines.py` says what
a line is; with one orbital it is a spin."""

Propagator = Callable[[Float[Array, "*n"]], Complex[Array, "line *n d d"]]


def static_part(sigma: Inexact[Array, "line n_sigma *d"]) -> Inexact[Array, "line 1 *d"]:
    """Σ(∞), the Hartree term. The first node of Σ's axis is at −∞."""
    return sigma[:, :1]


def dynamic_part(sigma: Complex[Array, "line n_sigma *d"]) -> Complex[Array, "line n_sigma *d"]:
    """Σ(ν) − Σ(∞)."""
    return sigma - static_part(sigma)


def retarded_part(g: Propagator) -> Retarded:
    """Gᴿ(ν), or G(iν)."""
    return lambda nu: g(nu)[..., -1, 0]


def sigma_at(
    mesh: SigmaAxis, sigma: Sigma, nu: Float[Array, "*n"]
) -> Complex[Array, "line *n d d"]:
    """Interpolate the self-energy at frequencies in the user's units."""
    count, size, d, _ = sigma.shape
    if size == 1:  # a static self-energy
        return jnp.broadcast_to(
            sigma.reshape(count, *[1] * nu.ndim, d, d), (count, *nu.shape, d, d)
        )
    values = interpolate(sigma.swapaxes(0, 1).reshape(size, -1), mesh.sigma_weights(nu / mesh.unit))
    return jnp.moveaxis(values.reshape(*nu.shape, count, d, d), -3, 0)


def stretch(formalism: Formalism, model: Model, other: Model) -> Scalar:
    """The ratio of the other model's Matsubara spacing to the model's; 1 on a continuous axis."""
    own = formalism.frequency_step(model)
    return jnp.where(own > 0, formalism.frequency_step(other) / jnp.where(own > 0, own, 1), 1.0)


def propagator(
    formalism: Formalism,
    model: Model,
    mesh: SigmaAxis,
    sigma: Sigma,
    regulator: Regulator | None = None,
    lam: Scalar = 0.0,
) -> Propagator:
    """G = (G₀⁻¹ − Σ)⁻¹ (Sec. I B), with the regulator's G₀(Λ) if there is one.

    A flow keeps the Matsubara frequencies of its final model. If the temperature at Λ is r times
    the final one, the fields are rescaled as by Honerkamp and Salmhofer: G₀(z) → √r G₀(rz).
    """
    current = model if regulator is None else regulator.model_at(model, lam)
    spins = len(sigma) // model.orbitals**2

    def bare(z: Array) -> Array:
        if regulator is None:
            return bare_propagator(model, z, spins)
        r = stretch(formalism, model, current)
        g0 = bare_propagator(current, r * z, spins)
        return jnp.sqrt(r) * regulator.bare_propagator(g0, r * z, lam)

    return lambda nu: formalism.dyson(bare, current, nu, sigma_at(mesh, sigma, nu))


def density(formalism: Formalism, line: Rule, g: Propagator, n: int) -> Inexact[Array, " line"]:
    """ρ_ab − δ_ab/2 with ρ_ab = ⟨c†_b c_a⟩, of n orbitals: the principal value of ∫G."""
    integral = formalism.measure * jnp.einsum("n,snab->sab", line.weights, g(line.points))
    closed = -jnp.einsum("bd,sdb->s", formalism.bare_vertex[0, :, formalism.retarded], integral)
    return lines.real_part(closed, n)
