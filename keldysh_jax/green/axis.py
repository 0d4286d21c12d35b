"""The frequencies at which Σ is stored, and the stencils that interpolate between them."""

from dataclasses import fields
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from keldysh_jax.errors import InputError
from keldysh_jax.numerics.interpolation import Weights, equidistant, irregular
from keldysh_jax.numerics.maps import FAR, SHAPES, Clusters, Map, invert


class SigmaAxis(eqx.Module):
    """Nodes from −∞ to ∞ that are symmetric about 0, and equidistant in `sigma_map`.

    They are in units of `unit`. In Matsubara at T > 0 that is 2πT, the nodes are half-integers,
    and `spacing` is 1. Otherwise the frequencies are continuous, and `spacing` is 0.
    """

    unit: Float[Array, ""]
    spacing: Float[Array, ""]
    sigma_map: Map
    sigma: Float[Array, " n_sigma"]
    order: int = eqx.field(static=True)  # the nodes in a stencil
    imaginary: bool = eqx.field(static=True)

    @property
    def extent(self) -> Float[Array, ""]:
        """The frequency, in `unit`, beyond which all functions are smooth in 1/ν."""
        return self.sigma_map.scales[-1]

    def _half_axis(self, x: Array, nodes: Array, skip_zero: ArrayLike) -> Weights:
        """Stencils on nodes from 0 to 1."""
        if not self.imaginary:
            return equidistant(x * (len(nodes) - 1), len(nodes), self.order)
        return irregular(x, nodes[None], 0, self.order, jnp.asarray(skip_zero, jnp.int32))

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


AnyAxis = TypeVar("AnyAxis", bound=SigmaAxis)


def even_steps(size: int) -> Float[Array, " n"]:
    """The values of a map at the positive finite nodes of an axis with `size` nodes."""
    return jnp.arange(1, size // 2) / (size // 2)


def whole_axis(positive: Float[Array, "*batch n"], middle: bool = True) -> Array:
    far = jnp.full((*positive.shape[:-1], 1), FAR)
    zero = [0 * far] if middle else []
    return jnp.concatenate([-far, -positive[..., ::-1], *zero, positive, far], -1)


def real_axis(sigma_map: Map, unit: Float[Array, ""], size: int, order: int) -> SigmaAxis:
    """The axis of a map, with an odd number of nodes that includes 0 and ±∞."""
    nodes = whole_axis(invert(sigma_map, even_steps(size)))
    return SigmaAxis(unit, jnp.zeros(()), sigma_map, nodes, order, imaginary=False)


def describe_axis(axis: SigmaAxis) -> dict[str, Any]:
    """The axis as plain data, for a file. It serves a subclass with further maps and nodes too."""

    def described(value: Any) -> Any:
        if not isinstance(value, Map):
            return value
        shape = next((name for name, x in SHAPES.items() if x is value.shape), None)
        if shape is None:
            raise InputError(
                "the grid's map is code, which a result file cannot hold, and without it the "
                f"values cannot be interpolated: solve with map {' or '.join(map(repr, SHAPES))}"
            )
        clusters = value.clusters and value.clusters._asdict()
        return {"shape": shape, "scales": value.scales, "clusters": clusters}

    return {field.name: described(getattr(axis, field.name)) for field in fields(axis)}


def build_axis(kind: type[AnyAxis], description: dict[str, Any]) -> AnyAxis:
    """The inverse of `describe_axis`."""

    def built(value: Any) -> Any:
        if not isinstance(value, dict):
            return np.asarray(value)
        clusters = Clusters(**value["clusters"]) if "clusters" in value else None
        return Map(value["scales"], SHAPES[value["shape"]], clusters)

    static = {name: description[name] for name in ("order", "imaginary")}
    arrays = {name: built(value) for name, value in description.items() if name not in static}
    return kind(**jax.device_put(arrays), **static)
