"""Error bars, from the same calculation on a coarser grid."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax._util.tracing import plain
from keldysh_jax.green.self_energy import SelfEnergy
from keldysh_jax.models.model import width
from keldysh_jax.observables import correlators, scalars
from keldysh_jax.observables.nodes import is_frequency
from keldysh_jax.result.error_bars import ErrorBars
from keldysh_jax.result.solved import Solved
from keldysh_jax.result.two_particle import KINDS
from keldysh_jax.solvers.diagrammatic.accuracy.estimate import UNCONVERGED, sigma_scale

_SHARE = 0.5
"""At fourth order, the difference of two grids is at least twice the error of the finer one."""


@compiled("the error bars")
def _gaps(fine: SelfEnergy, coarse: SelfEnergy) -> Float[Array, "2 n"]:
    """|Σᴿ − the coarse Σᴿ| at the finite nodes, for the line where it is larger.

    The second row has only the part that changes Z: the odd one of ReΣᴿ(ν), or of ImΣ(iν).
    """
    difference = (fine.values[:, 1:-1] - coarse(fine.nodes))[:, :, 0, fine.formalism.retarded]
    odd = (difference - difference[:, ::-1]) / 2
    gaps = jnp.abs(jnp.stack([difference, odd.imag if fine.mesh.imaginary else odd.real])).max(1)
    return jnp.where(is_frequency(fine.mesh)[1:-1], gaps, 0)


def relative_difference(fine: Solved, coarse: Solved) -> Any:
    """What the difference of two grids says of the finer one's relative error."""
    gap = plain(_gaps(*jax.lax.stop_gradient((fine.sigma, coarse.sigma))))[0]
    return _SHARE * gap.max() / sigma_scale(jax.lax.stop_gradient(fine.sigma), fine.model.U)


def error_bars(fine: Solved, coarse: Solved, unconverged: ArrayLike) -> ErrorBars:
    """Absolute errors, from the differences of two solutions.

    One difference can vanish by accident. So Σ's is the largest among its neighbours, scaled to
    the solution's estimate where that is larger. A scalar's has a floor: what an error of Σ near
    the Fermi level would do to it, such as δZ = Z² ∂δΣ/∂ν. The floors' factors are empirical; the
    `error_bars` study of `experiments.validate` tests them.

    Args:
        unconverged: the relative size of what the solver left undone.
    """
    nu, w = fine.sigma.nodes, width(fine.model)
    scale = sigma_scale(fine.sigma, fine.model.U)
    gaps, undone = _gaps(fine.sigma, coarse.sigma), unconverged * scale
    gap = gaps[0]
    reach = max(len(nu) // 16, 1)
    padded = jnp.pad(gap, reach, mode="edge")
    envelope = jnp.stack([padded[k : k + len(nu)] for k in range(2 * reach + 1)]).max(0)
    profile = _SHARE * envelope + UNCONVERGED * undone + 1e-16 * scale
    peak = jnp.maximum(_SHARE * gap.max(), fine.figures.get("error", 0.0) * scale)
    central, odd = (gaps / (1 + (nu / w) ** 2)).max(1)

    def scalar(a: Array, b: Array, floor: Array) -> Array:
        return _SHARE * jnp.abs(a - b) + jnp.abs(floor) / w

    def chi(kind: str) -> Array | None:
        if fine.model.orbitals > 1:
            return None
        a, b = (correlators.susceptibilities(x)[KINDS.index(kind)].real for x in (fine, coarse))
        return scalar(a, b, a * (0.1 * central + 0.3 * undone))

    Z, coarse_Z = (scalars.quasiparticle_weight(x) for x in (fine, coarse))
    n, coarse_n = (scalars.occupation(x) for x in (fine, coarse))
    return ErrorBars(
        scalar(Z, coarse_Z, Z**2 * odd + 0.05 * undone),
        scalar(n, coarse_n, 0.03 * (n - 0.5) * (central + undone)),
        chi("magnetic"),
        chi("density"),
        nu,
        peak * profile / jnp.maximum(profile.max(), 1e-300),
    )
