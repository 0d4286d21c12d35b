"""Σ and G on the fine rule: all that the checks need of compiled code.

Every solve takes these samples, so the occupation and the checks compile nothing more.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax.green.dressed import Green, dressed_line
from keldysh_jax.green.linear import largest
from keldysh_jax.green.propagator import density, dynamic_part, static_part
from keldysh_jax.green.self_energy import SelfEnergy
from keldysh_jax.models.model import Model, width
from keldysh_jax.numerics import lines
from keldysh_jax.result.solved import Solved


class Samples(NamedTuple):
    """Functions are retarded, or those of iν. The checks hold these arrays in NumPy."""

    nu: Float[Any, " n"]
    weights: Float[Any, " n"]
    g: Complex[Any, "line n"]
    sigma: Complex[Any, "line n"]  # without Σ(∞)
    density_matrix: Inexact[Any, "2 orbitals orbitals"]  # ρ_ab = ⟨c†_b c_a⟩ of ↑ and ↓
    occupation: Float[Any, " mode"]  # its diagonal, for one spin if the two are alike
    width: Float[Any, ""]
    acausality: Float[Any, ""]  # NaN if Σ is not finite


def _acausality(model: Model, sigma: SelfEnergy) -> Float[Array, ""]:
    """The largest ImΣᴿ(ν), or sign(ν) ImΣ(iν), relative to max|Σ − Σ(∞)|. It should be 0.

    This is the causality check of Sec. II E 1.
    """
    values = sigma.values[:, :, 0, sigma.formalism.retarded]
    n = sigma.orbitals
    gain = lines.largest_eigenvalue(sigma.formalism.gain(sigma.mesh.sigma, values, n), n)
    return jnp.maximum(gain, 0) / (largest(dynamic_part(values)) + 1e-9 * width(model))


@compiled("the checks")
def sample(g: Green) -> Samples:
    """G and Σ at the points of the line rule, and ρ = ½ + ∫dν Gᴷ/4πi, or ½ + TΣ_ν G(iν)."""
    model, sigma = g.model, g.sigma
    formalism, n = sigma.formalism, sigma.orbitals
    line = dressed_line(model, sigma)
    values, dynamic = g(line.points), sigma(line.points) - static_part(sigma.values)
    excess = density(formalism, line, lambda _: values, n)
    finite = jnp.isfinite(largest(sigma.values))
    return Samples(
        nu=line.points,
        weights=line.weights,
        g=values[..., formalism.retarded, 0],
        sigma=dynamic[..., 0, formalism.retarded],
        density_matrix=jnp.broadcast_to(lines.as_matrices(excess, n) + jnp.eye(n) / 2, (2, n, n)),
        occupation=lines.diagonal(excess, n).real + 0.5,
        width=width(model),
        acausality=jnp.where(finite, _acausality(model, sigma), jnp.nan),
    )


def samples_of(solved: Solved) -> Samples:
    """The solution on the fine rule, in NumPy."""
    return jax.device_get(sample(solved.g))
