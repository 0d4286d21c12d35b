"""Maps of the real axis onto [-1, 1]. Nodes are equidistant in the image."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

FAR = 1e30
"""Stands for an infinite frequency, without the NaNs that inf - inf would bring."""

Shape = Callable[[Array], Array]


def arctan(x: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """The default shape. A 1/ν tail is a smooth function of it."""
    return jnp.arctan(x) * (2 / np.pi)


def keldyshqft(x: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """The inverse of KeldyshQFT's x = Ω|Ω|/√(1 − Ω²)."""
    size = jnp.where(x == 0, 1.0, jnp.abs(x))
    return jnp.sign(x) * jnp.sqrt(2 * size / (size + jnp.sqrt(size**2 + 4)))


SHAPES: dict[str, Shape] = {"atan": arctan, "keldyshqft": keldyshqft}


class Map(eqx.Module):
    """φ(ν) = Σₖ cₖ shape(ν/sₖ). The k-th scale gets a share cₖ ∝ k of the nodes."""

    scales: Float[Array, " k"]
    shape: Shape = eqx.field(static=True)

    def _blend(self, term: Callable[[Array], Array]) -> Array:
        count = len(self.scales)
        terms = [(k + 1) * term(self.scales[k]) for k in range(count)]
        return sum(terms[1:], terms[0]) / (count * (count + 1) / 2)

    def __call__(self, nu: Float[Array, "*n"]) -> Float[Array, "*n"]:
        return self._blend(lambda scale: self.shape(nu / scale))

    def pair(self, omega: Float[Array, "*#n"], nu: Float[Array, "*#n"]) -> Float[Array, "*n"]:
        """The two-centre coordinate: at large ω a vertex has its structure at ν = ±ω/2."""
        return (self(nu - omega / 2) + self(nu + omega / 2)) / 2

    def density(self, omega: Float[Array, "*#n"], nu: Float[Array, "*#n"]) -> Float[Array, "*n"]:
        """A smooth weight that is large where the nodes of `pair` are dense."""
        low, high = (nu - omega / 2) ** 2, (nu + omega / 2) ** 2
        return self._blend(lambda scale: scale / (low + scale**2) + scale / (high + scale**2))


def invert(function: Callable[[Array], Array], x: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """The positive ν at which an increasing function equals x, by bisection in ln ν."""

    def halve(step: Array, log_nu: Array) -> Array:
        return log_nu + jnp.where(function(jnp.exp(log_nu)) < x, 16.0, -16.0) * 0.5**step

    return jnp.exp(jax.lax.fori_loop(0, 56, halve, jnp.zeros(x.shape)))
