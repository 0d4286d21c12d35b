"""The fine rule: Gauss panels that integrate, or sum over discrete points, with one formula."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

_TAIL_NODES, _TAIL_WEIGHTS = np.polynomial.legendre.leggauss(4)


class Rule(NamedTuple):
    """∫dν f(ν) ≈ Σ weights · f(points), along the last axis."""

    points: Float[Array, "*batch n"]
    weights: Float[Array, "*batch n"]


def geometric_offsets(
    finest: ArrayLike, reach: ArrayLike, count: int
) -> Float[Array, "*batch count+1"]:
    """Offsets from 0 to `reach`: equidistant up to `finest`, geometric beyond."""
    return jnp.sinh(jnp.linspace(0, 1, count + 1) * jnp.arcsinh(reach / finest)) * finest


def snap(edges: Float[Array, "*n"], spacing: Array | float, origin: ArrayLike = 0.0) -> Array:
    """Move edges to the nearest of origin + integers, if the points are discrete. Ties go up."""
    return jnp.where(spacing > 0, jnp.floor(edges - origin + 0.5001) + origin, edges)


def _panels(edges: Float[Array, "*batch e"], spacing: Array | float) -> Rule:
    """Three points for each panel, exact for polynomials of degree 5.

    With a spacing, a panel stands for a sum whose terms begin half a spacing inside its edges.
    For up to three terms, the points are those of the terms themselves. As the spacing goes
    to 0, this is the Gauss–Legendre rule.
    """
    length, centre = jnp.diff(edges), (edges[..., 1:] + edges[..., :-1]) / 2
    ratio = jnp.where(length > 1.5 * spacing, spacing / jnp.where(length > 0, length, 1), 0) ** 2
    spread = (3 - 7 * ratio) / 20
    side = jnp.where(length > 1.5 * spacing, (1 - ratio) / (24 * spread), 0)
    side = jnp.where(spacing > 0, side, 5 / 18)
    shift = jnp.where(side > 0, jnp.sqrt(spread), 0) * length
    points = jnp.stack([centre - shift, centre, centre + shift], -1)
    weights = jnp.stack([side, 1 - 2 * side, side], -1) * length[..., None]
    return Rule(*(x.reshape(*edges.shape[:-1], -1) for x in (points, weights)))


def _with_tails(edges: Float[Array, "*batch e"], spacing: Array | float) -> Rule:
    """Panels between sorted edges that end at ±R, and the tails beyond, with ν = R/u."""
    u = (1 - _TAIL_NODES) / 2
    inside = _panels(edges, spacing)
    points, weights = edges[..., -1:] / u, edges[..., -1:] * _TAIL_WEIGHTS / (2 * u**2)
    return Rule(
        jnp.concatenate([-points[..., ::-1], inside.points, points], -1),
        jnp.concatenate([weights[..., ::-1], inside.weights, weights], -1),
    )


def _joined(parts: list[Array]) -> Array:
    batch = jnp.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return jnp.concatenate([jnp.broadcast_to(x, (*batch, x.shape[-1])) for x in parts], -1)


def rule(edges: list[Array], spacing: Array | float, origin: ArrayLike = 0.0) -> Rule:
    """A rule over the whole axis whose panels end at all the given edges.

    Both tails start equally far out, so a 1/ν tail gives its principal value.
    """
    inner = snap(_joined(edges), spacing, origin)
    reach = snap(1.3 * jnp.abs(inner).max(-1, keepdims=True), spacing, origin)
    return _with_tails(jnp.concatenate([-reach, jnp.sort(inner), reach], -1), spacing)


def bounded_rule(edges: list[Array]) -> Rule:
    """An integral from the lowest of the edges to the highest."""
    return _panels(jnp.sort(_joined(edges)), 0.0)


def even_rule(edges: list[Array], spacing: Array | float, origin: ArrayLike = 0.0) -> Rule:
    """Like `rule` for the edges and their mirror images. Reversing the points negates them."""
    half = jnp.sort(snap(jnp.abs(_joined(edges)), spacing, origin))
    return _with_tails(jnp.concatenate([-half[..., ::-1], half], -1), spacing)
