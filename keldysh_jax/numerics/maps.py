"""Maps of the real axis onto [-1, 1]. Nodes are equidistant in the image."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from keldysh_jax.numerics.bisection import bisect

FAR = 1e30
"""Stands for an infinite frequency, without the NaNs that inf - inf would bring."""

BROAD, LEAST_BROAD_SHARE = 2.0, 0.4
"""The weight of a clustered map's broad term, and its least share of the nodes. With less, too few
would follow the map's own turn from logarithmic spacing to even spacing in 1/ν."""

_E_FOLDS, _BISECTIONS = 32.0, 56
"""A node is sought within e^±32 of the unit, until all its digits are found."""

Shape = Callable[[Array], Array]


def arctan(x: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """The default shape. A 1/ν tail is a smooth function of it."""
    return jnp.arctan(x) * (2 / np.pi)


def keldyshqft(x: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """The inverse of KeldyshQFT's x = Ω|Ω|/√(1 − Ω²)."""
    size = jnp.where(x == 0, 1.0, jnp.abs(x))
    return jnp.sign(x) * jnp.sqrt(2 * size / (size + jnp.sqrt(size**2 + 4)))


SHAPES: dict[str, Shape] = {"atan": arctan, "keldyshqft": keldyshqft}


class Clusters(NamedTuple):
    """Extra nodes around ±position. Each cluster adds to a map's slope

        weight · [1/√(x² + width²) − 1/√(x² + reach²)],    x = ν ∓ position.

    So between `width` and `reach` the nodes are spaced in proportion to their distance from it.
    """

    position: Float[Array, " k"]
    width: Float[Array, " k"]
    reach: Float[Array, " k"]
    weight: Float[Array, " k"]

    def _sum(
        self, term: Callable[[Array, Array, Array], Array], nu: Float[Array, "*n"]
    ) -> Float[Array, "*n"]:
        """Σ weight · term(x, width, reach), over the clusters and their mirror images."""

        def add(total: Array, one: Clusters) -> tuple[Array, None]:
            both = (term(x, one.width, one.reach) for x in (nu - one.position, nu + one.position))
            return total + one.weight * sum(both), None

        if self.position.size == 1:
            return add(jnp.zeros(()), jax.tree.map(jnp.squeeze, self))[0]
        # XLA compiles and runs a loop much faster than a sum over an axis.
        return jax.lax.scan(add, jnp.zeros(jnp.shape(nu)), self)[0]

    def slope(self, nu: Float[Array, "*n"]) -> Float[Array, "*n"]:
        def term(x: Array, width: Array, reach: Array) -> Array:
            return jax.lax.rsqrt(x**2 + width**2) - jax.lax.rsqrt(x**2 + reach**2)

        return self._sum(term, nu)

    def integral(self, nu: Float[Array, "*n"]) -> Float[Array, "*n"]:
        """The integral of `slope` from 0 to ν."""

        def term(x: Array, width: Array, reach: Array) -> Array:
            """asinh(x/width) − asinh(x/reach), with one logarithm."""
            sign = jnp.where(x < 0, -1.0, 1.0)
            near, far = (sign * x + jnp.sqrt(x**2 + scale**2) for scale in (width, reach))
            return sign * jnp.log(near * reach / (far * width))

        return self._sum(term, nu)

    def total(self) -> Float[Array, ""]:
        """The integral of `slope` from 0 to ∞."""
        return 2 * self.weight @ jnp.log(self.reach / self.width)


class Map(eqx.Module):
    """φ(ν) ∝ Σₖ cₖ shape(ν/sₖ) + clusters. The k-th scale has the share cₖ ∝ k."""

    scales: Float[Array, " k"]
    shape: Shape = eqx.field(static=True)
    clusters: Clusters | None = None

    def _blend(self, term: Callable[[Array], Array]) -> Array:
        """Σₖ cₖ term(sₖ)."""
        count = len(self.scales)
        terms = [(k + 1) * term(self.scales[k]) for k in range(count)]
        return sum(terms[1:], terms[0]) / (count * (count + 1) / 2)

    def __call__(self, nu: Float[Array, "*n"]) -> Float[Array, "*n"]:
        broad = self._blend(lambda scale: self.shape(nu / scale))
        if self.clusters is None:
            return broad
        whole = np.pi / 2 + self.clusters.total()
        return (np.pi / 2 * broad + self.clusters.integral(nu)) / whole

    def slope(self, nu: Float[Array, "*n"]) -> Float[Array, "*n"]:
        """dφ/dν, up to a constant factor, as it is for the default shape."""
        broad = self._blend(lambda scale: scale / (nu**2 + scale**2))
        return broad if self.clusters is None else broad + self.clusters.slope(nu)


def clustered(
    scale: Float[Array, ""],
    positions: Float[Array, " peaks"],
    widths: Float[Array, " peaks"],
    count: int,
) -> Map:
    """A map whose slope at each peak is ∝ 1/width, as far as `count` clusters allow.

    A polynomial converges on a cell as (spacing/distance to the nearest singularity)^order, so the
    spacing should follow that distance. The map begins as atan(ν/scale). Then, again and again,
    the peak that is resolved worst gets a cluster, which leads from the spacing that it found
    there down to its own width. A peak that is resolved already adds nothing.

    Only the clusters' positions carry a derivative.
    """
    frozen = jax.lax.stop_gradient(positions)

    def add_cluster(slopes: Array, _: None) -> tuple[Array, tuple[Array, Clusters]]:
        worst = jnp.argmin(slopes * widths)
        position, width, found = frozen[worst], widths[worst], slopes[worst]
        cluster = Clusters(position, width, jnp.maximum(1 / found, 2 * width), jnp.ones(()))
        lacking = jnp.maximum(1 / width - found, 0)
        cluster = cluster._replace(weight=lacking / cluster.slope(position))
        return slopes + cluster.slope(frozen), (worst, cluster)

    broad = BROAD * scale / (frozen**2 + scale**2)
    _, (chosen, clusters) = jax.lax.scan(add_cluster, broad, None, count)
    most = np.pi / 2 * (1 - LEAST_BROAD_SHARE) / LEAST_BROAD_SHARE
    weight = clusters.weight / jnp.maximum(BROAD, clusters.total() / most)
    clusters = clusters._replace(position=positions[chosen], weight=weight)
    return Map(scale[None], arctan, clusters)


def invert(function: Callable[[Array], Array], x: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """The positive ν at which an increasing function equals x, by bisection in ln ν."""

    def solve(excess: Callable[[Array], Array], start: Array) -> Array:
        low, high = start - _E_FOLDS, start + _E_FOLDS
        return jnp.exp(bisect(lambda log_nu: excess(jnp.exp(log_nu)), low, high, _BISECTIONS))

    def divide(slope_times: Callable[[Array], Array], y: Array) -> Array:
        return y / slope_times(jnp.ones_like(y))

    return jax.lax.custom_root(lambda nu: function(nu) - x, jnp.zeros(x.shape), solve, divide)
