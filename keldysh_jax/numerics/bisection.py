"""Roots of a function that acts on each entry of an array by itself."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def bisect(
    rising: Callable[[Array], Array], low: Float[Array, "*n"], high: Float[Array, "*n"], steps: int
) -> Float[Array, "*n"]:
    """Where a function changes sign that is negative at `low` and not at `high`."""

    def halve(step: Array, x: Array) -> Array:
        """From the middle of the bracket to the middle of the half that holds the root."""
        return x + jnp.where(rising(x) < 0, high - low, low - high) * 0.5 ** (step + 2)

    return jax.lax.fori_loop(0, steps, halve, (low + high) / 2)
