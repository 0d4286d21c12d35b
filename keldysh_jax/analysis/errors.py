"""Error bars, from the same calculation on a coarser grid."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from keldysh_jax.diagrams.linear import frequencies, largest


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

    One difference can vanish by accident, so Σ's is the largest among its neighbours, and no
    scalar's falls below a small share of Σ's.
    """
    nu, retarded = fine.sigma.nodes, fine.sigma.formalism.retarded
    values = fine.sigma(nu)[:, :, 0, retarded]
    size = largest(values - values[:, :1]) + 1e-300
    gap = jnp.abs(values - coarse.sigma(nu)[:, :, 0, retarded]).max(0)
    reach = max(len(nu) // 16, 1)
    padded = jnp.pad(gap, reach, mode="edge")
    envelope = jnp.stack([padded[k : k + len(nu)] for k in range(2 * reach + 1)]).max(0)
    relative = 0.02 * gap.max() / size + 0.05 * unconverged

    def scalar(a: Array, b: Array, scale: ArrayLike) -> Array:
        return jnp.abs(a - b) + relative * jnp.abs(scale)

    chi = [
        [x.susceptibility(kind).real for x in (fine, coarse)] for kind in ("magnetic", "density")
    ]
    return ErrorBars(
        scalar(fine.Z, coarse.Z, 4 * (1 - fine.Z)),
        scalar(fine.occupation, coarse.occupation, fine.occupation - 0.5),
        scalar(chi[0][0], chi[0][1], chi[0][0]),
        scalar(chi[1][0], chi[1][1], chi[1][0]),
        nu,
        envelope + 0.1 * unconverged * size,
    )
