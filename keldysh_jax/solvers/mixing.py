"""Anderson acceleration. Its coefficients are real, because the maps contain conjugates."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from keldysh_jax.grids.devices import Devices
from keldysh_jax.grids.interpolation import as_complex, as_real
from keldysh_jax.solvers.problem import State

DEPTH = 10


class History(NamedTuple):
    """The last few iterates, as real arrays [slab, iterate, entry] in a ring."""

    images: State
    residuals: State
    gram: Float[Array, "depth depth"]
    filled: Int[Array, ""]

    def forgotten(self, condition: ArrayLike) -> "History":
        return self._replace(filled=jnp.where(condition, 0, self.filled))


def _real(state: State) -> State:
    return jax.tree.map(lambda x: as_real(x).reshape(len(x), -1), state)


def difference(a: State, b: State) -> State:
    return jax.tree.map(jnp.subtract, a, b)


def empty_history(state: State, devices: Devices) -> History:
    def ring() -> State:
        return jax.tree.map(lambda x: jnp.zeros((len(x), DEPTH, x.shape[1])), _real(state)).placed(
            devices
        )

    return History(ring(), ring(), jnp.zeros((DEPTH, DEPTH)), jnp.zeros((), int))


def mix(
    history: History, x: State, residual: State, damping: ArrayLike, devices: Devices
) -> tuple[History, State]:
    """The combination of past x + damping · residual whose combined residual is least."""
    slot = history.filled % DEPTH

    def stored(ring: State, new: State) -> State:
        finite = jax.tree.map(lambda y: jnp.where(jnp.isfinite(y), y, 0), _real(new))
        ring = jax.tree.map(
            lambda r, y: jax.lax.dynamic_update_index_in_dim(r, y, slot, 1), ring, finite
        )
        return ring.placed(devices)

    images = stored(history.images, jax.tree.map(lambda y, r: y + damping * r, x, residual))
    residuals = stored(history.residuals, residual)

    # Σ has far fewer entries than the vertex, and counts as much as a few of its slabs.
    overlaps = jax.tree.map(
        lambda r, y: (r @ y[..., None]).sum(0)[:, 0] / y.shape[1], residuals, _real(residual)
    )
    row = sum(overlaps.gamma) / 30 + overlaps.sigma
    gram = history.gram.at[slot].set(row).at[:, slot].set(row)

    used = jnp.arange(DEPTH) <= history.filled
    size = jnp.sqrt(jnp.where(used, jnp.diag(gram), 1))
    matrix = jnp.where(used & used[:, None], gram / size / size[:, None], 0)
    weights = jnp.linalg.solve(matrix + 1e-12 * jnp.eye(DEPTH), used / size) / size
    weights = weights / weights.sum()
    weights = jnp.where(jnp.isfinite(weights).all(), weights, jnp.arange(DEPTH) == slot)

    def combined(ring: Array, like: Array) -> Array:
        parts = (jnp.tile(weights, (len(ring), 1, 1)) @ ring).reshape(*like.shape[:-1], -1)
        return as_complex(parts)

    return History(images, residuals, gram, history.filled + 1), jax.tree.map(combined, images, x)


def solve_linear(
    operator: Callable[[State], State],
    b: State,
    tolerance: ArrayLike,
    devices: Devices,
    limit: int = 300,
) -> State:
    """x with operator(x) = b, for an operator near 1; NaN if the iteration does not converge.

    Here Anderson acceleration is a truncated GMRES that traces the operator once.
    """

    def length(state: State) -> Array:
        return jnp.sqrt(sum((y.real**2 + y.imag**2).sum() for y in jax.tree.leaves(state)))

    goal = tolerance * length(b)

    def step(carry: tuple) -> tuple:
        x, history, _ = carry
        residual = difference(b, operator(x))
        history, x = mix(history, x, residual, 1.0, devices)
        return x, history, length(residual)

    def running(carry: tuple) -> Array:
        return (carry[2] > goal) & (carry[1].filled < limit)

    x, _, left = jax.lax.while_loop(running, step, (b, empty_history(b, devices), length(b)))
    return jax.tree.map(lambda y: y * jnp.where(left <= goal, 1, jnp.nan), x)
