"""Error bars, from the same calculation on a coarser grid."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from keldysh_jax.analysis import correlators, observables
from keldysh_jax.analysis.error_bars import ErrorBars
from keldysh_jax.analysis.solved import Solved
from keldysh_jax.diagrams.linear import largest
from keldysh_jax.diagrams.propagator import dynamic_part
from keldysh_jax.models.anderson import width


def error_bars(fine: Solved, coarse: Solved, unconverged: ArrayLike) -> ErrorBars:
    """The differences of two solutions, plus a share of the relative size `unconverged` of what
    the solver left undone.

    One difference can vanish by accident. So Σ's is the largest among its neighbours, and a
    scalar's has a floor: what an error of Σ near the Fermi level would do to it. The floors'
    factors are empirical; the `error_bars` study of `experiments.validate` tests them.
    """
    nu, retarded, w = fine.sigma.nodes, fine.sigma.formalism.retarded, width(fine.model)
    values = fine.sigma(nu)[:, :, 0, retarded]
    undone = unconverged * largest(dynamic_part(values))
    gap = jnp.abs(values - coarse.sigma(nu)[:, :, 0, retarded]).max(0)
    reach = max(len(nu) // 16, 1)
    padded = jnp.pad(gap, reach, mode="edge")
    envelope = jnp.stack([padded[k : k + len(nu)] for k in range(2 * reach + 1)]).max(0)
    central = (gap / (1 + (nu / w) ** 2)).max()

    def scalar(a: Array, b: Array, floor: Array) -> Array:
        # At fourth order, the coarse grid's error is three times the fine one's.
        return jnp.abs(a - b) / 2 + jnp.abs(floor) / w

    def chi(kind: str) -> Array:
        a, b = (correlators.susceptibility(x, kind).real for x in (fine, coarse))
        return scalar(a, b, a * (0.1 * central + 0.3 * undone))

    Z, coarse_Z = (observables.quasiparticle_weight(x.sigma) for x in (fine, coarse))
    n, coarse_n = (observables.occupation(x.g) for x in (fine, coarse))
    return ErrorBars(
        scalar(Z, coarse_Z, central + 0.05 * undone),
        scalar(n, coarse_n, 0.03 * (n - 0.5) * (central + undone)),
        chi("magnetic"),
        chi("density"),
        nu,
        envelope + 0.1 * undone,
    )
