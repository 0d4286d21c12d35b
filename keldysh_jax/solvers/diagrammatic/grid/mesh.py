"""The nodes of the vertex and the self-energy, and the stencils that interpolate between them.

Everything here is in units of `Mesh.unit`. In Matsubara at T > 0 that unit is 2πT, so bosonic
frequencies are integers and fermionic ones half-integers, and the nodes are such frequencies.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from keldysh_jax.numerics.interpolation import Weights, equidistant, irregular
from keldysh_jax.numerics.maps import FAR, Map, invert
from keldysh_jax.numerics.stencil import Stencil


class Sizes(NamedTuple):
    """Node counts, with the two nodes at ±∞, and the number of nodes in a stencil."""

    omega: int
    nu: int
    sigma: int
    order: int


class Mesh(eqx.Module):
    """Three axes: the bosonic ω, the fermionic ν at each ω, and the self-energy's.

    A *slab* is all of a vertex at one |ω|. No stencil crosses ω = 0, where vertices have a kink.
    """

    unit: Float[Array, ""]
    spacing: Float[Array, ""]
    omega_map: Map
    nu_map: Map
    sigma_map: Map
    omega: Float[Array, " slabs"]
    nu: Float[Array, "slabs n_nu"]
    sigma: Float[Array, " n_sigma"]
    order: int = eqx.field(static=True)
    imaginary: bool = eqx.field(static=True)

    @property
    def slabs(self) -> int:
        return len(self.omega)

    @property
    def n_nu(self) -> int:
        return self.nu.shape[1]

    @property
    def sizes(self) -> Sizes:
        return Sizes(2 * self.slabs + 1, self.n_nu, len(self.sigma), self.order)

    def _half_axis(self, x: Array, nodes: Array, skip_zero: ArrayLike) -> Weights:
        """Stencils on nodes from 0 to 1."""
        if not self.imaginary:
            return equidistant(x * (len(nodes) - 1), len(nodes), self.order)
        return irregular(x, nodes[None], 0, self.order, jnp.asarray(skip_zero, jnp.int32))

    def omega_weights(self, omega: Float[Array, "*n"]) -> Weights:
        """Stencils over the slabs, and one more node at ∞.

        A discrete ω = 0 is not the limit of its neighbours, so only ω = 0 itself uses that slab.
        """
        size = jnp.where(jnp.abs(omega) < self.spacing / 4, 0, jnp.abs(omega))
        nodes = jnp.append(self.omega_map(self.omega), 1.0)
        return self._half_axis(self.omega_map(size), nodes, (size > 0) & (self.spacing > 0))

    def nu_weights(self, x: Float[Array, "*n"], slab: ArrayLike) -> Weights:
        """Stencils at the coordinate x. On the real axis they are the same in every slab."""
        order = min(self.order, self.n_nu // 2 * 2)
        if not self.imaginary:
            return equidistant((x + 1) / 2 * (self.n_nu - 1), self.n_nu, order)
        return irregular(x, self.nu_map.pair(self.omega[:, None], self.nu), slab, order)

    def sigma_weights(self, nu: Float[Array, "*n"]) -> Weights:
        """Stencils on the self-energy's axis. On the imaginary axis they stop at ν = 0."""
        size, x = len(self.sigma), self.sigma_map(nu)
        if not self.imaginary:
            return equidistant((x + 1) / 2 * (size - 1), size, self.order)
        middle = size // 2
        nodes = self.sigma_map(self.sigma[middle:])
        first, weights = self._half_axis(jnp.abs(x), nodes, self.spacing > 0)
        return (
            jnp.where(x < 0, middle - first - self.order + 1, middle + first),
            jnp.where(x < 0, weights[::-1], weights),
        )

    def stencil(
        self, side: ArrayLike, omega: Float[Array, "*n"], *nus: Float[Array, "*n"]
    ) -> Stencil:
        """Interpolation at (ω, ν) or (ω, ν, ν′) in a table [side, slab, ν, (ν′), c]."""
        first, weights = self.omega_weights(omega)
        slab = first + jnp.arange(self.order, dtype=jnp.int32).reshape(-1, *[1] * first.ndim)
        weights = jnp.where(slab < self.slabs, weights, 0)  # nothing is left at ω = ∞
        coordinates = self.nu_map.pair(omega, jnp.stack(nus))
        return self.slab_stencil(side, jnp.minimum(slab, self.slabs - 1), weights, *coordinates)

    def slab_stencil(
        self,
        side: ArrayLike,
        slab: Int[Array, "k *n"],
        weights: Float[Array, "k *n"],
        *coordinates: Float[Array, "*n"],
    ) -> Stencil:
        """The weighted sum over the given slabs, each interpolated at the same coordinates."""
        start, across = (side * self.slabs + slab) * self.n_nu, weights[:, None]
        if len(coordinates) == 2:
            first, values = self.nu_weights(coordinates[0][None], slab)
            start, across = (start + first) * self.n_nu, across * values.swapaxes(0, 1)
        first, along = self.nu_weights(coordinates[-1][None], slab)
        return Stencil((start + first).astype(jnp.int32), across, along.swapaxes(0, 1))


def _on_matsubara_frequencies(
    nodes: Float[Array, "*batch n"], lowest: ArrayLike, pin: bool
) -> Array:
    """Distinct values of lowest, lowest + 1, ... near the nodes. `pin` keeps the lowest."""
    steps = jnp.arange(nodes.shape[-1])
    gaps = jnp.maximum(jnp.round(nodes - lowest) - steps, 0)
    gaps = jnp.where(pin & (steps == 0), 0, gaps)
    return jax.lax.cummax(gaps, gaps.ndim - 1) + steps + lowest


def _whole_axis(positive: Float[Array, "*batch n"], middle: bool = True) -> Array:
    far = jnp.full((*positive.shape[:-1], 1), FAR)
    zero = [0 * far] if middle else []
    return jnp.concatenate([-far, -positive[..., ::-1], *zero, positive, far], -1)


def build_mesh(
    sizes: Sizes, maps: Sequence[Map], unit: Array, spacing: Array, imaginary: bool
) -> Mesh:
    """Place the nodes of the maps for (ω, ν, Σ). n_nu = 2 leaves only the nodes at ±∞."""
    omega_map, nu_map, sigma_map = maps

    def targets(size: int) -> Array:
        return jnp.arange(1, size // 2) / (size // 2)

    def placed(nodes: Array, lowest: ArrayLike, pin: bool) -> Array:
        if not imaginary or nodes.size == 0:
            return nodes
        return jnp.where(spacing > 0, _on_matsubara_frequencies(nodes, lowest, pin), nodes)

    omega = jnp.append(0.0, placed(invert(omega_map, targets(sizes.omega)), 1.0, True))
    column = omega[:, None]
    nu = invert(lambda v: nu_map.pair(column, v), targets(sizes.nu) + 0 * column)
    # At even ω the node ν = 0 is unphysical. It keeps the axis symmetric and its length fixed.
    nu = _whole_axis(placed(nu, (1 + column % 2) / 2, False), middle=sizes.nu > 2)
    sigma = _whole_axis(placed(invert(sigma_map, targets(sizes.sigma)), 0.5, True))
    return Mesh(
        unit, spacing, omega_map, nu_map, sigma_map, omega, nu, sigma, sizes.order, imaginary
    )
