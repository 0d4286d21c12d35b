"""The peaks of a retarded propagator: resonances inside the band, and bound states outside it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from keldysh_jax.models.anderson import Anderson, level, width

Retarded = Callable[[Float[Array, " n"]], Complex[Array, "spins n"]]
"""ν → Gᴿ(ν)."""

_BISECTIONS = 44
_NEGLIGIBLE = 1e-7


class Resonances(NamedTuple):
    """Near each of them, Gᴿ(ν) ≈ weight/(ν − position + i·width)."""

    position: Float[Array, "spins k"]
    width: Float[Array, "spins k"]
    weight: Float[Array, "spins k"]


def nearest_levels(model: Anderson) -> Resonances:
    """The level of each spin, if the Hartree term draws it as near to 0 as it can."""
    bare = level(model) + model.field * jnp.array([[1.0], [-1.0]])
    position = jnp.sign(bare) * jnp.maximum(jnp.abs(bare) - model.U / 2, 0)
    return Resonances(position, width(model) * jnp.ones((2, 1)), jnp.ones((2, 1)))


def find_resonances(
    retarded: Retarded, scan: Float[Array, " n"], count: int, unit: Float[Array, ""]
) -> Resonances:
    """The `count` tallest peaks of each spin, however narrow they are.

    A peak is where Re 1/Gᴿ rises through zero. That function is smooth on the scale of the band,
    so a sign change between two points of the sorted `scan` finds it. Its slope there is
    1/weight. Places that are left over hold a peak of no weight, `unit` wide, at 0.

    The positions carry a derivative, so that panels around a narrow peak move with it.
    """

    def inverse(nu: Float[Array, "spins k"]) -> Complex[Array, "spins k"]:
        """1/Gᴿ of each spin at that spin's own frequencies."""
        spins = jnp.arange(len(nu))
        return 1 / retarded(nu.ravel()).reshape(len(nu), *nu.shape)[spins, spins]

    scan = jax.lax.stop_gradient(scan)
    values = jax.lax.stop_gradient(1 / retarded(scan))
    rises = (values.real[:, :-1] < 0) & (values.real[:, 1:] >= 0)
    damping = jnp.minimum(values.imag[:, :-1], values.imag[:, 1:])
    heights, cells = jax.lax.top_k(jnp.where(rises, 1 / (jnp.abs(damping) + 1e-300), 0), count)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low + high) / 2
        below = jax.lax.stop_gradient(inverse(middle)).real < 0
        return jnp.where(below, middle, low), jnp.where(below, high, middle)

    root, _ = jax.lax.fori_loop(0, _BISECTIONS, halve, (scan[cells], scan[cells + 1]))
    value, derivative = jax.jvp(inverse, (root,), (jnp.ones_like(root),))
    # Where a band ends with a jump, 1/Gᴿ changes sign without a zero, or has one of no weight.
    is_root = jnp.abs(value.real) < _NEGLIGIBLE * unit * derivative.real
    found = (heights > 0) & is_root & (_NEGLIGIBLE * derivative.real < 1)
    weight = jax.lax.stop_gradient(1 / jnp.where(found, derivative.real, 1))
    size = jax.lax.stop_gradient(jnp.clip(weight * jnp.abs(value.imag), 1e-10 * unit, unit))
    # Newton's step, of which the value is nothing and the derivative that of the root.
    position = root - weight * (value - jax.lax.stop_gradient(value)).real
    return Resonances(
        jnp.where(found, position, 0),
        jnp.where(found, size, jax.lax.stop_gradient(unit)),
        jnp.where(found, jnp.minimum(weight, 1), 0),
    )
