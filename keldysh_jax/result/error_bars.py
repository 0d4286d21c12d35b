"""The numerical errors that a solution carries; `comparison.py` estimates them."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from keldysh_jax.green.linear import frequencies


class ErrorBars(eqx.Module):
    """Absolute numerical errors. They do not include the error of the approximation itself."""

    Z: Float[Array, "..."]  # these two have the shapes of the solution's
    occupation: Float[Array, "2 ..."]
    chi_m: Float[Array, ""] | None  # None for several orbitals
    chi_d: Float[Array, ""] | None
    nu: Float[Array, " n"]
    sigma: Float[Array, " n"]
    vertex: Float[Array, "2 2 2 2"] | None = None  # the largest of each Keldysh component

    def self_energy(self, nu: ArrayLike) -> Float[Array, "*n"]:
        """The error of Σᴿ(ν) or Σ(iν), for either spin and any pair of orbitals."""
        return jnp.interp(frequencies(nu), self.nu, self.sigma)
