"""Convolutions of a tabulated function, which are exact for the polygon through its values.

A polygon is a straight line plus a term c·|x − xⱼ|/2 at each corner, where its slope changes by c.
An even kernel K leaves the line as it is, and rounds each corner:

    (K ∗ f)(x) = f(x) + Σⱼ cⱼ r(|x − xⱼ|),     r(d) = ∫ dy K(y) (y − d) from d to ∞

So the nodes need to resolve only f, and the kernel may be much wider than f or much narrower.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, Complex, Float

from keldysh_jax._util.tracing import Scalar

Rounding = Callable[[Array], Array]
"""r(d) of a kernel whose width is 1."""

_FAR = 40.0  # in widths; there both kernels are below rounding
_BATCH = 256  # points that are taken at once, to bound the memory


def gaussian(distance: Array) -> Array:
    """For K(y) = exp(−y²/2)/√(2π)."""
    return norm.pdf(distance) - distance * jax.lax.erfc(distance / 2**0.5) / 2


def fermi_window(distance: Array) -> Array:
    """For K(y) = −∂f/∂y, with the Fermi function f(y) = 1/(exp(y) + 1)."""
    return jnp.log1p(jnp.exp(-distance))


class Polygon(NamedTuple):
    """A function that is linear between its rising nodes, and constant beyond them."""

    nodes: Float[Array, " m"]
    values: Complex[Array, " m"]

    @property
    def corners(self) -> Complex[Array, " m"]:
        """The change of the slope at each node."""
        return jnp.diff(jnp.diff(self.values) / jnp.diff(self.nodes), prepend=0, append=0)

    def unbiased(self) -> "Polygon":
        """The polygon that has, near each node, the area of the smooth f through these values.

        A chord of length h has h³f″/12 too much. Without that, convolutions are of third order.
        """
        h = jnp.diff(self.nodes)
        excess = self.corners[1:-1] * (h[:-1] ** 3 + h[1:] ** 3) / (6 * (h[:-1] + h[1:]) ** 2)
        return Polygon(self.nodes, self.values - jnp.pad(excess, 1))

    def convolved(
        self, x: Float[Array, "*n"], rounding: Rounding, width: Scalar
    ) -> Complex[Array, "*n"]:
        """(K ∗ f)(x) for a kernel of the given width, which may be 0."""
        corners, divisor = self.corners, jnp.where(width > 0, width, 1.0)

        def rounded(point: Array) -> Array:
            r = rounding(jnp.minimum(jnp.abs(point - self.nodes) / divisor, _FAR))
            return r @ corners.real + 1j * (r @ corners.imag)

        sums = jax.lax.map(rounded, x.ravel(), batch_size=_BATCH).reshape(x.shape)
        return jnp.interp(x, self.nodes, self.values) + jnp.where(width > 0, width, 0.0) * sums
