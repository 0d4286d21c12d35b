"""Equal-time correlations."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from keldysh_jax.analysis.observables import Green, occupation
from keldysh_jax.models.resolution import line_rule


@eqx.filter_jit
def double_occupancy(g: Green) -> Float[Array, ""]:
    """Galitskii and Migdal: ⟨n↑n↓⟩ = n↑n↓ + ∫(Σ − Σ(∞))G/U, where Keldysh takes ½(ΣG)ᴷ."""
    formalism, U = g.sigma.formalism, g.model.U
    nu, weights = line_rule(g.model, g.sigma.mesh)
    product = (g.sigma(nu) - g.sigma.values[:, :1]) @ g(nu)
    integral = formalism.measure * product[:, :, 0, -1].mean(0) @ weights / formalism.dimension
    return occupation(g).prod() + integral.real / jnp.where(U == 0, 1.0, U)
