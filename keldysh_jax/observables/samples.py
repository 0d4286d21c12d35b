"""A solution on the fine rule: all that the checks need of compiled code.

Every solve takes these samples, so to check or print a fresh solution compiles nothing more.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax.green.dressed_rules import dressed_line
from keldysh_jax.green.linear import largest
from keldysh_jax.green.propagator import dynamic_part, propagator, static_part
from keldysh_jax.green.self_energy import SelfEnergy
from keldysh_jax.models.model import Model, width
from keldysh_jax.numerics import lines
from keldysh_jax.numerics.interpolation import interpolate
from keldysh_jax.solvers.diagrammatic.diagrams.loop import density
from keldysh_jax.solvers.diagrammatic.grid.mesh import Mesh
from keldysh_jax.solvers.diagrammatic.vertex.vertex import RESPONSES, Vertex, response


class Samples(NamedTuple):
    """Functions are retarded, or those of iν. The checks hold these arrays in NumPy."""

    nu: Float[Any, " n"]
    weights: Float[Any, " n"]
    g: Complex[Any, "line n"]
    sigma: Complex[Any, "line n"]  # without Σ(∞)
    k1: Complex[Any, "kind n"]  # U²χ, or the diagonal of Γ₀χΓ₀
    k1_nodes: Complex[Any, "kind slab side"]
    noise: Float[Any, " n"]  # its integral is U²⟨δn_σ²⟩, averaged over spin, for one orbital
    noise_nodes: Float[Any, "slab side"]
    occupation: Float[Any, " spins*orbitals"]
    width: Float[Any, ""]
    acausality: Float[Any, ""]  # NaN if Σ or K₁ is not finite


def on_omega_axis(
    mesh: Mesh, table: Complex[Array, "slab side"], omega: Float[Array, "*n"]
) -> Complex[Array, "*n"]:
    """Interpolate a function of ω that vanishes at ∞."""
    values = interpolate(jnp.pad(table, ((0, 1), (0, 0))), mesh.omega_weights(omega / mesh.unit))
    return jnp.where(omega < 0, values[..., 1], values[..., 0])


def _noise(gamma: Vertex) -> Complex[Array, "slab side"]:
    """U²χ↑↑(iω), or its Keldysh component, times the measure of the integral over ω."""
    mesh, packing = gamma.mesh, gamma.packing
    (_, magnetic), (_, charge) = RESPONSES["magnetic"], RESPONSES["density"]
    corners = packing.table()[:, :, 0, 0]
    component = np.array([0 if mesh.imaginary else 0b0101])
    values = packing.read(gamma.blocks, "a", magnetic + charge, corners, component)
    return packing.formalism.measure * values[: mesh.slabs, :, 0] / 2


def _acausality(model: Model, sigma: SelfEnergy) -> Float[Array, ""]:
    """The largest ImΣᴿ(ν), or sign(ν) ImΣ(iν), relative to max|Σ − Σ(∞)|. It should be 0.

    This is the causality check of Sec. II E 1.
    """
    values = sigma.values[:, :, 0, sigma.formalism.retarded]
    n = sigma.orbitals
    gain = lines.largest_eigenvalue(sigma.formalism.gain(sigma.mesh.sigma, values, n), n)
    return jnp.maximum(gain, 0) / (largest(dynamic_part(values)) + 1e-9 * width(model))


@compiled("the checks")
def sample(model: Model, sigma: SelfEnergy, gamma: Vertex) -> Samples:
    """G, Σ and K₁ at the points of the line rule."""
    mesh, formalism, n = gamma.mesh, sigma.formalism, sigma.orbitals
    line = dressed_line(model, sigma)
    nu, weights = line
    g = propagator(formalism, model, mesh, sigma.values)(nu)
    dynamic = sigma(nu) - static_part(sigma.values)

    k1 = [response(gamma.packing, gamma.blocks, kind)[: mesh.slabs] for kind in RESPONSES]
    tables = jnp.moveaxis(jnp.concatenate([*k1, _noise(gamma)[..., None]], -1), -1, 0)
    # The fermionic rule serves bosonic frequencies too, once it is shifted by half a step.
    omega = nu + mesh.spacing * mesh.unit / 2
    curves = jax.vmap(lambda table: on_omega_axis(mesh, table, omega))(tables)
    finite = jnp.isfinite(largest((sigma.values, tables)))
    return Samples(
        nu=nu,
        weights=weights,
        g=g[..., formalism.retarded, 0],
        sigma=dynamic[..., 0, formalism.retarded],
        k1=curves[:-1],
        k1_nodes=tables[:-1],
        noise=curves[-1].real,
        noise_nodes=tables[-1].real,
        occupation=lines.diagonal(density(formalism, line, lambda _: g, n), n).real + 0.5,
        width=width(model),
        acausality=jnp.where(finite, _acausality(model, sigma), jnp.nan),
    )
