"""Error bars, from the same calculation on a coarser grid."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from keldysh_jax.diagrams.linear import frequencies, largest
from keldysh_jax.models.anderson import width


class ErrorBars(eqx.Module):
    """Absolute numerical errors. They do not include the error of the approximation itself."""

    Z: Float[Array, ""]
    occupation: Float[Array, "2"]
    chi_m: Float[Array, ""]
    chi_d: Float[Array, ""]
    nu: Float[Array, " n"]
    sigma: Float[Array, " n"]

    def self_energy(self, nu: ArrayLike) -> Float[Array, "*n"]:
        """The error of Σᴿ(ν) or Σ(iν), for either spin."""
        return jnp.interp(frequencies(nu), self.nu, self.sigma)


def error_bars(fine: Any, coarse: Any, unconverged: ArrayLike) -> ErrorBars:
    """The differences of two solutions, plus a share of the relative size `unconverged` of what
    the solver left undone.

    One difference can vanish by accident. So Σ's is the largest among its neighbours, and a
    scalar's has a floor: what an error of Σ near the Fermi level would do to it. The floors'
    factors are empirical; the `error_bars` study of `experiments.validate` tests them.
    """
    nu, retarded, w = fine.sigma.nodes, fine.sigma.formalism.retarded, width(fine.model)
    values = fine.sigma(nu)[:, :, 0, retarded]
    undone = unconverged * largest(values - values[:, :1])
    gap = jnp.abs(values - coarse.sigma(nu)[:, :, 0, retarded]).max(0)
    reach = max(len(nu) // 16, 1)
    padded = jnp.pad(gap, reach, mode="edge")
    envelope = jnp.stack([padded[k : k + len(nu)] for k in range(2 * reach + 1)]).max(0)
    central = (gap / (1 + (nu / w) ** 2)).max()

    def scalar(a: Array, b: Array, floor: Array) -> Array:
        # At fourth order, the coarse grid's error is three times the fine one's.
        return jnp.abs(a - b) / 2 + jnp.abs(floor) / w

    def chi(kind: str) -> Array:
        a, b = (x.susceptibility(kind).real for x in (fine, coarse))
        return scalar(a, b, a * (0.1 * central + 0.3 * undone))

    n = fine.occupation
    return ErrorBars(
        scalar(fine.Z, coarse.Z, central + 0.05 * undone),
        scalar(n, coarse.occupation, 0.03 * (n - 0.5) * (central + undone)),
        chi("magnetic"),
        chi("density"),
        nu,
        envelope + 0.1 * undone,
    )
