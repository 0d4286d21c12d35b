"""Σ as a table on the real axis, from its poles."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax.green.axis import SigmaAxis, real_axis
from keldysh_jax.green.formalisms import FORMALISMS
from keldysh_jax.green.self_energy import SelfEnergy
from keldysh_jax.models.model import Model, width
from keldysh_jax.models.reservoirs import reservoirs
from keldysh_jax.numerics.maps import clustered
from keldysh_jax.solvers.hierarchy.bath.scales import scales_of
from keldysh_jax.solvers.hierarchy.liouville.poles import PoleSum
from keldysh_jax.solvers.hierarchy.self_energy import PoleSelfEnergy

_NODES, _ORDER, _CLUSTERS = 601, 8, 8
_NEGLIGIBLE = 1e-7  # the height of a peak, relative to Δ, that needs no nodes of its own


@compiled("the self-energy's axis")
def axis_for(model: Model, spins: tuple[PoleSum, ...]) -> SigmaAxis:
    """Nodes that follow the poles of Σ, and the Fermi steps. They carry no derivative.

    The error of interpolation at a peak is its height times (spacing/width)^order, so a low peak
    counts as a wider one.
    """
    model, spins = jax.lax.stop_gradient((model, spins))
    unit, scales = jnp.asarray(width(model)), scales_of(model, 0)
    poles = jnp.concatenate([x.poles for x in spins])
    weights = jnp.concatenate([jnp.abs(x.left).max(0) * jnp.abs(x.right).max(1) for x in spins])
    widths = jnp.abs(poles.imag) + 1e-9 * unit
    heights = weights / (widths * unit)
    widths = jnp.where(
        heights > _NEGLIGIBLE, widths / jnp.minimum(heights, 1) ** (1 / _ORDER), 1e9 * unit
    )
    mu = jnp.array([mu for _, mu, _ in reservoirs(model)], float)
    positions = jnp.abs(jnp.concatenate([poles.real, mu]))
    widths = jnp.concatenate([widths, scales.finest / 2])
    extent = jnp.hypot(scales.reach, scales.centre)
    sigma_map = clustered(extent / unit, positions / unit, widths / unit, _CLUSTERS)
    return real_axis(sigma_map, unit, _NODES, _ORDER)


@compiled("the self-energy's table")
def tabulated(
    spins: tuple[PoleSelfEnergy, ...], axis: SigmaAxis
) -> tuple[SelfEnergy, Float[Array, ""]]:
    """Σ on the axis, and the largest error of its interpolation halfway between the nodes."""
    n, keldysh, nu = len(spins[0].static), FORMALISMS["keldysh"], axis.sigma * axis.unit
    rows = jnp.stack([jnp.stack([x.keldysh(nu), x.retarded(nu)], -1) for x in spins])
    sigma = SelfEnergy(keldysh.complete(rows.reshape(-1, len(nu), 2), n), axis, keldysh, n)
    table, spins = jax.lax.stop_gradient((sigma, spins))
    between = (table.nodes[1:] + table.nodes[:-1]) / 2
    exact = jnp.stack([x.retarded(between) for x in spins]).reshape(-1, len(between))
    return sigma, jnp.abs(table(between)[..., 0, 1] - exact).max()
