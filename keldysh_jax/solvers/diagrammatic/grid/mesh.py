"""The nodes of the vertex and the self-energy, and the stencils that interpolate between them.

Everything here is in units of `Mesh.unit`. In Matsubara at T > 0 that unit is 2πT, so bosonic
frequencies are integers and fermionic ones half-integers, and the nodes are such frequencies.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from keldysh_jax.green.axis import SigmaAxis, even_steps, whole_axis
from keldysh_jax.numerics.interpolation import Weights, equidistant, irregular
from keldysh_jax.numerics.maps import Map, invert
from keldysh_jax.numerics.stencil import Stencil


class Sizes(NamedTuple):
    """Node counts, with the two nodes at ±∞, and the number of nodes in a stencil."""

    omega: int
    nu: int
    sigma: int
    order: int


_CENTRE_ENDS = 7.0
"""Beyond this ω, in level widths, the nodes leave ν = 0, since both lines of a bubble are small."""


def _on_the_legs(
    function: Callable[[Array], Array], centre: Array | None, omega: Array, nu: Array
) -> Array:
    """½[f(ν − ω/2) + f(ν + ω/2)], mixed with the share `centre` of f(ν)."""
    places = [nu - omega / 2, nu + omega / 2] + ([] if centre is None else [nu + 0 * omega])
    values = function(jnp.stack(places))
    mean = (values[0] + values[1]) / 2
    if centre is None:
        return mean
    return mean + centre / (1 + (omega / _CENTRE_ENDS) ** 2) * (values[2] - mean)


class Mesh(SigmaAxis):
    """The self-energy's axis, and the two of the vertex: the bosonic ω, and ν at each ω.

    A *slab* is all of a vertex at one |ω|. No stencil crosses ω = 0, where vertices have a kink.
    """

    omega_map: Map
    nu_map: Map
    omega: Float[Array, " slabs"]
    nu: Float[Array, "slabs n_nu"]
    centre: Float[Array, ""] | None = None  # the share of the ν nodes that stay around ν = 0

    @property
    def extent(self) -> Float[Array, ""]:
        return self.nu_map.scales[-1]

    @property
    def slabs(self) -> int:
        return len(self.omega)

    @property
    def n_nu(self) -> int:
        return self.nu.shape[1]

    @property
    def sizes(self) -> Sizes:
        return Sizes(2 * self.slabs + 1, self.n_nu, len(self.sigma), self.order)

    def coordinate(self, omega: Float[Array, "*#n"], nu: Float[Array, "*#n"]) -> Float[Array, "*n"]:
        """That of the ν nodes. At large ω a vertex has its structure at ν = ±ω/2."""
        return _on_the_legs(self.nu_map, self.centre, omega, nu)

    def density(self, omega: Float[Array, "*#n"], nu: Float[Array, "*#n"]) -> Float[Array, "*n"]:
        """A smooth weight that is large where the ν nodes are dense."""
        return 2 * _on_the_legs(self.nu_map.slope, self.centre, omega, nu)

    def omega_weights(self, omega: Float[Array, "*n"]) -> Weights:
        """Stencils over the slabs, and one more node at ∞.

        At T > 0 a Matsubara vertex has a term in δ_ω0, so only ω = 0 itself uses the slab ω = 0.
        """
        size = jnp.where(jnp.abs(omega) < self.spacing / 4, 0, jnp.abs(omega))
        nodes = jnp.append(self.omega_map(self.omega), 1.0)
        return self._half_axis(self.omega_map(size), nodes, (size > 0) & (self.spacing > 0))

    def nu_weights(self, x: Float[Array, "..."], slab: ArrayLike) -> Weights:
        """Stencils at the coordinate x. On the real axis they are the same in every slab."""
        order = min(self.order, self.n_nu // 2 * 2)
        if not self.imaginary:
            return equidistant((x + 1) / 2 * (self.n_nu - 1), self.n_nu, order)
        return irregular(x, self.coordinate(self.omega[:, None], self.nu), slab, order)

    def stencil(
        self, side: ArrayLike, omega: Float[Array, "*n"], *nus: Float[Array, "*n"]
    ) -> Stencil:
        """Interpolation at (ω, ν) or (ω, ν, ν′) in a table [side, slab, ν, (ν′), c]."""
        first, weights = self.omega_weights(omega)
        slab = first + jnp.arange(self.order, dtype=jnp.int32).reshape(-1, *[1] * first.ndim)
        weights = jnp.where(slab < self.slabs, weights, 0)  # γ vanishes at ω = ∞
        coordinates = self.coordinate(omega, jnp.stack(nus))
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


def build_mesh(
    sizes: Sizes,
    maps: Sequence[Map],
    unit: Array,
    spacing: Array,
    imaginary: bool,
    centre: Array | None = None,
) -> Mesh:
    """Place the nodes of the maps for (ω, ν, Σ). n_nu = 2 leaves only the nodes at ±∞."""
    omega_map, nu_map, sigma_map = maps

    def placed(nodes: Array, lowest: ArrayLike, pin: bool) -> Array:
        if not imaginary or nodes.size == 0:
            return nodes
        return jnp.where(spacing > 0, _on_matsubara_frequencies(nodes, lowest, pin), nodes)

    omega = jnp.append(0.0, placed(invert(omega_map, even_steps(sizes.omega)), 1.0, True))
    column = omega[:, None]
    nu = invert(
        lambda v: _on_the_legs(nu_map, centre, column, v), even_steps(sizes.nu) + 0 * column
    )
    # If ω/2πT is even, ν = 0 is no Matsubara frequency. That node is kept all the same, so that
    # the axis is symmetric and has one length in all slabs.
    nu = whole_axis(placed(nu, (1 + column % 2) / 2, False), middle=sizes.nu > 2)
    sigma = whole_axis(placed(invert(sigma_map, even_steps(sizes.sigma)), 0.5, True))
    return Mesh(
        unit,
        spacing,
        sigma_map,
        sigma,
        sizes.order,
        imaginary,
        omega_map,
        nu_map,
        omega,
        nu,
        centre,
    )
