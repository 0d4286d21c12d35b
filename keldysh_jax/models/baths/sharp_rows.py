"""Where a table is sharpest: its band's ends, and its gap edges, steps and kinks."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

COUNT = 8

_EMPTY = 1e-9  # of the table's height: less is no band
_SLIGHT = 0.25  # in height/span: a smaller change of slope is no feature
_SHORT = 0.05  # of the span: a longer ramp is two kinks, not one step


def _band_ends(w: Float[Array, " n"]) -> Int[Array, " 2"]:
    """The rows between which there is weight. A table may go on with zeros."""
    filled, last = w > _EMPTY * w.max(), len(w) - 1
    return jnp.clip(jnp.stack([filled.argmax() - 1, last - filled[::-1].argmax() + 1]), 0, last)


def _on_a_flank(sharpness: Array, slopes: Array, is_short: Array) -> Bool[Array, " n"]:
    """Whether one or two short, steep segments join a row to a sharper one, as within a step."""
    left, right = sharpness[:-1], sharpness[1:]
    joined = is_short & (jnp.abs(slopes) > jnp.minimum(left, right) / 2)

    def with_neighbours(values: Array) -> Array:
        on_the_left = jnp.pad(jnp.where(joined, values[:-1], 0), (1, 0))
        on_the_right = jnp.pad(jnp.where(joined, values[1:], 0), (0, 1))
        return jnp.maximum(values, jnp.maximum(on_the_left, on_the_right))

    return with_neighbours(with_neighbours(sharpness)) > sharpness


@jax.jit
def sharp_rows(nu: Float[Array, " n"], w: Float[Array, " n"]) -> Int[Array, " 8"]:
    """The band's two ends, and then the sharpest other places, each by one row.

    A place is as sharp as the slope changes across a window of 1% of its frequency, so the mesh
    does not matter. If there are fewer than `COUNT` places, the ends fill up the list.
    """
    span, height, ends = nu[-1] - nu[0], w.max(), _band_ends(w)
    window = 0.01 * jnp.abs(nu) + 1e-6 * span
    below, above = (jnp.interp(nu + side * window, nu, w, left=0.0, right=0.0) for side in (-1, 1))
    lower_first = 1 + 0.1 * (1 - w / height)  # so that a gap's edge is its row with w = 0
    sharpness = (lower_first * jnp.abs(below - 2 * w + above) / window).at[ends].set(jnp.inf)
    slopes = jnp.diff(w) / jnp.diff(nu)
    own_bend = lower_first * jnp.abs(jnp.diff(jnp.pad(slopes, 1)))

    def near(row: Array, windows: float) -> Bool[Array, " n"]:
        return jnp.abs(nu - nu[row]) <= windows * window[row]

    def take_sharpest(is_open: Array, filler: Array) -> tuple[Array, Array]:
        best = jnp.where(is_open, sharpness, -1).argmax()
        row = jnp.where(near(best, 1.5), own_bend, -1).argmax()
        return is_open & ~near(row, 2) & ~near(best, 0), jnp.where(is_open.any(), row, filler)

    is_open = sharpness > _SLIGHT * height / span
    is_open &= ~_on_a_flank(sharpness, slopes, jnp.diff(nu) < _SHORT * span)
    is_open &= ~near(ends[0], 2) & ~near(ends[1], 2)
    others = jax.lax.scan(take_sharpest, is_open, jnp.tile(ends, COUNT // 2 - 1))[1]
    return jnp.concatenate([ends, others])
