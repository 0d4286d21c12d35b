"""What follows from Σ and G alone: Z, the double occupancy and the imaginary axis."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax._util.devices import on_device
from keldysh_jax._util.tracing import is_traced, plain
from keldysh_jax.green.dressed import Green, dressed_line
from keldysh_jax.green.propagator import static_part
from keldysh_jax.green.self_energy import SelfEnergy
from keldysh_jax.models.model import Model, signed_strength
from keldysh_jax.numerics import lines
from keldysh_jax.observables.samples import sample


def quasiparticle_weight(sigma: SelfEnergy) -> Float[Array, " n"]:
    """Each orbital's spin average of 1/(1 − ∂ReΣᴿ/∂ν), or of 1/(1 − ImΣ(iν)/ν) at the lowest ν."""
    xp, sigma = (jnp, sigma) if is_traced(sigma) else (np, jax.device_get(sigma))
    mesh, middle = sigma.mesh, len(sigma.mesh.sigma) // 2
    retarded = sigma.values[:, :, 0, sigma.formalism.retarded]
    values = lines.diagonal(retarded, sigma.orbitals)
    nu = mesh.sigma[middle + 1 : middle + 4] * mesh.unit
    odd = (values[:, middle + 1 : middle + 4] - values[:, middle - 3 : middle][:, ::-1]) / (2 * nu)
    ratio, x = (odd.imag, nu) if mesh.imaginary else (odd.real, nu**2)
    # The ratio at the first three nodes, extrapolated to ν = 0.
    a, b, c = x
    at_zero = ratio @ xp.stack(
        [b * c / ((b - a) * (c - a)), a * c / ((a - b) * (c - b)), a * b / ((a - c) * (b - c))]
    )
    slope = xp.where(mesh.spacing > 0, ratio[:, 0], at_zero)
    return on_device((1 / (1 - slope)).reshape(sigma.spins, -1).mean(0))


def per_orbital(model: Model, x: Array) -> Array:
    """An array whose last axis is the orbital, without that axis for an `Anderson`."""
    return x if model.has_orbital_axes else on_device(plain(x)[..., 0])


@compiled("an observable")
def double_occupancy(g: Green) -> Float[Array, ""]:
    """Galitskii and Migdal: ⟨n↑n↓⟩ = n↑n↓ + ∫(Σ − Σ(∞))G/U, where Keldysh takes ½(ΣG)ᴷ."""
    formalism, U = g.sigma.formalism, signed_strength(g.model.U)
    nu, weights = dressed_line(g.model, g.sigma)
    product = (g.sigma(nu) - static_part(g.sigma.values)) @ g(nu)
    integral = formalism.measure * product[:, :, 0, -1].mean(0) @ weights / formalism.dimension
    return sample(g).density_matrix.real.prod() + integral.real / jnp.where(U == 0, 1.0, U)


def spectral_integral(
    g: Green, retarded: Callable[[Array], Array], nu: Float[Array, "*n"], upper: bool
) -> Complex[Array, "*n"]:
    """f(iν) = −∫dε/π Im fᴿ(ε)/(iν − ε). At ν = 0 it is fᴿ(0) if `upper`, else its real part.

    f may be a matrix in two last axes, whose Im is then (f − f†)/2i.
    """
    eps, weights = dressed_line(g.model, g.sigma)
    values = retarded(jnp.append(eps, 0.0))
    adjoint = values.conj() if values.ndim == 1 else values.mT.conj()
    kernel = -weights / (jnp.pi * (1j * jnp.where(nu == 0, 1.0, nu)[..., None] - eps))
    integral = jnp.tensordot(kernel, (values - adjoint)[:-1] / 2j, 1)
    at_zero = values[-1] if upper else (values + adjoint)[-1] / 2
    return jnp.where((nu == 0).reshape(*nu.shape, *[1] * at_zero.ndim), at_zero, integral)
