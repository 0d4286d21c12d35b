"""Single-particle observables and susceptibilities."""

from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax._util.devices import Devices, on_device
from keldysh_jax._util.tracing import Scalar, is_traced, known, library, replaced
from keldysh_jax.green.dressed_rules import dressed_edges, dressed_line
from keldysh_jax.green.propagator import propagator, static_part
from keldysh_jax.green.self_energy import SelfEnergy
from keldysh_jax.models.model import Model, signed_strength, strength, width
from keldysh_jax.numerics import lines
from keldysh_jax.observables.nodes import plain
from keldysh_jax.observables.samples import on_omega_axis
from keldysh_jax.solvers.diagrammatic.diagrams.bubble import BubbleRule
from keldysh_jax.solvers.diagrammatic.diagrams.loop import density
from keldysh_jax.solvers.diagrammatic.packing.packing import Blocks, Packing
from keldysh_jax.solvers.diagrammatic.packing.unpacking import Unpacking
from keldysh_jax.solvers.diagrammatic.vertex.vertex import Vertex, response


class Green(eqx.Module):
    """The dressed propagator: ν [*n] → G(1|1′) [line, *n, d, d]."""

    model: Model
    sigma: SelfEnergy

    def __call__(self, nu: Float[Array, "*n"]) -> Complex[Array, "line *n d d"]:
        return _dressed(self.model, self.sigma, library(nu).asarray(nu, float))


@compiled("an observable")
def _dressed(model: Model, sigma: SelfEnergy, nu: Array) -> Complex[Array, "line *n d d"]:
    return propagator(sigma.formalism, model, sigma.mesh, sigma.values)(nu)


def quasiparticle_weight(sigma: SelfEnergy) -> Float[Array, " n"]:
    """Each orbital's spin average of 1/(1 − ∂ReΣᴿ/∂ν), or of 1/(1 − ImΣ(iν)/ν) at the lowest ν."""
    mesh, middle = sigma.mesh, len(sigma.mesh.sigma) // 2
    xp = jnp if is_traced(sigma) else np
    retarded = xp.asarray(sigma.values)[:, :, 0, sigma.formalism.retarded]
    values = lines.diagonal(retarded, sigma.orbitals)
    nu = xp.asarray(mesh.sigma)[middle + 1 : middle + 4] * xp.asarray(mesh.unit)
    odd = (values[:, middle + 1 : middle + 4] - values[:, middle - 3 : middle][:, ::-1]) / (2 * nu)
    ratio, x = (odd.imag, nu) if mesh.imaginary else (odd.real, nu**2)
    # The ratio at the first three nodes, extrapolated to ν = 0.
    a, b, c = x
    at_zero = ratio @ xp.stack(
        [b * c / ((b - a) * (c - a)), a * c / ((a - b) * (c - b)), a * b / ((a - c) * (b - c))]
    )
    slope = xp.where(xp.asarray(mesh.spacing) > 0, ratio[:, 0], at_zero)
    return on_device((1 / (1 - slope)).reshape(sigma.spins, -1).mean(0))


@compiled("an observable")
def density_matrix(g: Green) -> Inexact[Array, "2 n n"]:
    """ρ_ab = ⟨c†_b c_a⟩ of ↑ and ↓, from ρ = ½ + ∫dν Gᴷ/4πi, or ½ + TΣ_ν G(iν)."""
    n = g.sigma.orbitals
    excess = density(g.sigma.formalism, dressed_line(g.model, g.sigma), g, n)
    return jnp.broadcast_to(lines.as_matrices(excess, n) + jnp.eye(n) / 2, (2, n, n))


def occupation(g: Green) -> Float[Array, "2 n"]:
    """n↑ and n↓ of each orbital."""
    return on_device(plain(density_matrix(g)).diagonal(0, 1, 2).real)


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
    return occupation(g).prod() + integral.real / jnp.where(U == 0, 1.0, U)


def _weak_coupling_k1(g: Green, packing: Packing, U: Scalar) -> Blocks:
    """K₁/U² to first order in U, which is the bubble and the next term of its ladder."""
    mesh = replaced(g.sigma.mesh, nu=g.sigma.mesh.nu[:, :: g.sigma.mesh.n_nu - 1])
    edges = dressed_edges(g.model, g.sigma, 30)
    unpacking = Unpacking(packing)
    Pi, bare = BubbleRule(mesh, unpacking, Devices(), edges)(g), unpacking.bare_corner(1.0)
    bubble = bare @ Pi @ bare
    return unpacking.pack(bubble + U * (bubble @ Pi @ bare))


@compiled("an observable")
def _susceptibility(g: Green, gamma: Vertex, kind: str, omega: Array, source: str) -> Array:
    U, corners = signed_strength(g.model.U), replace(gamma.packing, nodes=1)
    if source == "bubble":
        table = response(corners, _weak_coupling_k1(g, corners, 0.0), kind)
    elif source == "K1":
        table = response(gamma.packing, gamma.blocks, kind) / U**2
    else:
        weak = jnp.abs(U) < _WEAK * width(g.model)
        table = jnp.where(
            weak,
            response(corners, _weak_coupling_k1(g, corners, U), kind),
            response(gamma.packing, gamma.blocks, kind) / jnp.where(weak, 1, U) ** 2,
        )
    return on_omega_axis(gamma.mesh, table[..., 0], omega)


_WEAK = 1e-5
"""Below this U/Δ, K₁/U² is lost in rounding, and first order is exact to ten digits."""


def is_far_from_weak(model: Model) -> bool:
    """Whether K₁/U² is known to be good."""
    ratio = known(strength(model.U) / width(model))
    return ratio is not None and ratio >= _WEAK


def susceptibility(
    g: Green, gamma: Vertex, kind: str, omega: Float[Array, "*n"], bubble: bool
) -> Complex[Array, "*n"]:
    """χ = K₁/U² of one orbital, or the bubble alone if there is no K₁ (paper, Sec. II E 5)."""
    source = "K1" if is_far_from_weak(g.model) else "either"
    return _susceptibility(g, gamma, kind, omega, "bubble" if bubble else source)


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
