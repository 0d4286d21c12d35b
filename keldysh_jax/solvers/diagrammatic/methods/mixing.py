"""Anderson acceleration (Sec. III B).

From past iterates xᵢ with residuals rᵢ = F(xᵢ) − xᵢ, the next is Σᵢ wᵢ (xᵢ + damping · rᵢ), where
the weights minimise |Σᵢ wᵢ rᵢ| and sum to 1. They are real, because F contains conjugates.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from keldysh_jax._util.devices import Devices
from keldysh_jax.numerics.interpolation import as_complex, as_real
from keldysh_jax.solvers.diagrammatic.methods.problem import State

DEPTH = 10


class History(NamedTuple):
    """The last few iterates, as real arrays [slab, iterate, entry] in a ring."""

    images: State  # xᵢ + damping · rᵢ
    residuals: State  # rᵢ
    gram: Float[Array, "depth depth"]  # rᵢ · rⱼ
    filled: Int[Array, ""]  # how many have been stored

    def forgotten(self, condition: ArrayLike) -> "History":
        """An empty history if the condition holds, and else this one."""
        return self._replace(filled=jnp.where(condition, 0, self.filled))


def _real(state: State) -> State:
    """Each array as real numbers [slab, entry]. For Σ the first axis is the spin."""
    return jax.tree.map(lambda x: as_real(x).reshape(len(x), -1), state)


def difference(a: State, b: State) -> State:
    """a − b."""
    return jax.tree.map(jnp.subtract, a, b)


def empty_history(state: State, devices: Devices) -> History:
    """Room for `DEPTH` iterates like `state`."""

    def ring() -> State:
        """Zeros [slab, iterate, entry]."""
        zeros = jax.tree.map(lambda x: jnp.zeros((len(x), DEPTH, x.shape[1])), _real(state))
        return zeros.placed(devices)

    return History(ring(), ring(), jnp.zeros((DEPTH, DEPTH)), jnp.zeros((), int))


def _stored(ring: State, new: State, slot: Int[Array, ""], devices: Devices) -> State:
    """The ring with `new` in one slot. A NaN is stored as 0, since 0 · NaN would stay NaN."""
    finite = jax.tree.map(lambda y: jnp.where(jnp.isfinite(y), y, 0), _real(new))
    ring = jax.tree.map(
        lambda r, y: jax.lax.dynamic_update_index_in_dim(r, y, slot, 1), ring, finite
    )
    return ring.placed(devices)


def _overlaps(ring: State, residual: State) -> Float[Array, " depth"]:
    """rᵢ · r. Σ has far fewer entries than the vertex, so means are added in place of sums."""
    means = jax.tree.map(
        lambda r, y: (r @ y[..., None]).sum(0)[:, 0] / y.shape[1], ring, _real(residual)
    )
    return sum(means.gamma) / 30 + means.sigma


def _weights(gram: Float[Array, "depth depth"], newest: Int[Array, ""]) -> Float[Array, " depth"]:
    """w ∝ gram⁻¹ 1 over the iterates 0 … `newest`. If that fails, the newest has all the weight."""
    used = jnp.arange(DEPTH) <= newest
    size = jnp.sqrt(jnp.where(used, jnp.diag(gram), 1))
    cosines = jnp.where(used & used[:, None], gram / size / size[:, None], 0)
    weights = jnp.linalg.solve(cosines + 1e-12 * jnp.eye(DEPTH), used / size) / size
    weights = weights / weights.sum()
    return jnp.where(jnp.isfinite(weights).all(), weights, jnp.arange(DEPTH) == newest % DEPTH)


def mix(
    history: History, x: State, residual: State, damping: ArrayLike, devices: Devices
) -> tuple[History, State]:
    """The history with x and its residual, and the next iterate Σᵢ wᵢ (xᵢ + damping · rᵢ)."""
    slot = history.filled % DEPTH
    image = jax.tree.map(lambda y, r: y + damping * r, x, residual)
    images = _stored(history.images, image, slot, devices)
    residuals = _stored(history.residuals, residual, slot, devices)
    row = _overlaps(residuals, residual)
    gram = history.gram.at[slot].set(row).at[:, slot].set(row)
    weights = _weights(gram, history.filled)

    def combined(ring: Float[Array, "slab depth entry"], like: Array) -> Array:
        """The weighted sum over the ring, as a complex array shaped `like` the state's."""
        parts = (jnp.tile(weights, (len(ring), 1, 1)) @ ring).reshape(*like.shape[:-1], -1)
        return as_complex(parts)

    return History(images, residuals, gram, history.filled + 1), jax.tree.map(combined, images, x)


class _LinearIterate(NamedTuple):
    """The progress of `solve_linear`."""

    x: State
    history: History
    miss: Float[Array, ""]  # |b − operator(x)| of the previous x


def _length(state: State) -> Float[Array, ""]:
    """The Euclidean norm."""
    return jnp.sqrt(sum((y.real**2 + y.imag**2).sum() for y in jax.tree.leaves(state)))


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
    goal = tolerance * _length(b)

    def step(iterate: _LinearIterate) -> _LinearIterate:
        """x → x + (b − operator(x)), accelerated."""
        residual = difference(b, operator(iterate.x))
        history, x = mix(iterate.history, iterate.x, residual, 1.0, devices)
        return _LinearIterate(x, history, _length(residual))

    end = jax.lax.while_loop(
        lambda iterate: (iterate.miss > goal) & (iterate.history.filled < limit),
        step,
        _LinearIterate(b, empty_history(b, devices), _length(b)),
    )
    return jax.tree.map(lambda y: y * jnp.where(end.miss <= goal, 1, jnp.nan), end.x)
