"""Where the panels of the fine rules end: they crowd around all that is sharp in a propagator.

Panels grow geometrically with their distance from a sharp feature, so a fixed number of
them reaches any width. Only the positions of Fermi steps, band edges and bound states carry a
derivative: moving the panels with them is what gives the derivative of an integral over a step.

That fails where an edge that stands still coincides with one that moves, as round numbers make
likely. The panel between them has no width, and takes the integrand on the step itself. So such
edges are carried along, and the steps of two leads, which may coincide too, are resolved.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from keldysh_jax._util.tracing import Scalar, rounded, stepped
from keldysh_jax.green.axis import SigmaAxis
from keldysh_jax.green.resonances import Resonances, Retarded, find_resonances, nearest_levels
from keldysh_jax.models.facts import is_wide, may_be_narrow
from keldysh_jax.models.model import Model, band_edges, has_edges, width
from keldysh_jax.models.reservoirs import COLDEST, reservoirs, step_width
from keldysh_jax.numerics.quadrature import Rule, even_rule, geometric_offsets

LINE_PANELS = 120
"""Panels of the line rule on each side of a feature."""

BOUND_STATE_PANELS = 48
"""In a bubble at ω = 0, a bound state's double pole must cancel to 10⁻¹⁰ of its size. The errors
of geometrically growing panels cancel so well once they grow by less than a factor 1.4."""

_ACROSS_A_STEP = np.array([0.0, 1.2, 2.8, 5.4, 10.0, 18.0])
"""Edges, in units of T from a Fermi step, between which ∂f/∂μ is integrated to 10⁻⁵."""

_COINCIDENT = 1e-12  # edges that are closer, relative to their size, differ by rounding alone


def peaks_of_a_mode(model: Model) -> int:
    """The most with a static Σ: one in the band or a gap, and a bound state on either side."""
    return 1 if is_wide(model) else 3


@dataclass(frozen=True)
class Features:
    """Which sharp features a propagator may have. Their positions are traced."""

    biased: bool  # Fermi steps away from 0
    detuned: bool  # a resonance away from 0
    regulated: bool = False  # structure at ν = 0 that is finer than T
    moving: bool = False  # steps, edges or narrow peaks whose positions may be differentiated


class Axis(NamedTuple):
    """What a fine rule must know of the frequency axis."""

    unit: Float[Array, ""]
    spacing: Scalar  # 1 for Matsubara frequencies at T > 0, else 0
    extent: Scalar  # in `unit`: beyond it, all functions are smooth in 1/ν
    imaginary: bool

    @classmethod
    def of(cls, mesh: SigmaAxis) -> "Axis":
        return cls(mesh.unit, mesh.spacing, mesh.extent, mesh.imaginary)


def _around(centre: Scalar, offsets: Float[Array, " n"]) -> Float[Array, " 2*n-1"]:
    return jnp.concatenate([centre + offsets, centre - offsets[1:]])


def _carried_along(edges: Float[Array, " e"], places: Float[Array, " k"]) -> Float[Array, " e"]:
    """The same edges. Those on one of the places, or on its mirror image, have its derivative."""
    fixed_edges, fixed_places = jax.lax.stop_gradient((edges[:, None], places))
    gaps = jnp.abs(jnp.abs(fixed_edges) - jnp.abs(fixed_places))
    is_on = gaps <= _COINCIDENT * (1 + jnp.abs(fixed_places))
    shifts = jnp.where(fixed_edges * fixed_places < 0, -1, 1) * (places - fixed_places)
    mean_shift = (is_on * shifts).sum(1) / jnp.maximum(is_on.sum(1), 1)
    return jnp.where(is_on.any(1), fixed_edges[:, 0] + mean_shift, edges)


def _singular_places(model: Model, axis: Axis) -> Float[Array, " k"]:
    """The Fermi steps and the band's edges."""
    return jnp.array([*(mu for _, mu, _ in reservoirs(model)), *band_edges(model)]) / axis.unit


def _smooth_edges(
    model: Model, axis: Axis, features: Features, panels: int, finest: float, far: float
) -> list[Array]:
    """The edges that the model fixes: those around ν = 0, the Fermi steps and the band's edges.

    Args:
        finest: the width of a step at T = 0, relative to the level's width.
        far: where the panels end and the tails begin, relative to the axis's extent.
    """
    unit, leads = axis.unit, reservoirs(model)
    w = stepped(width(model) / unit)
    temperatures = jnp.array([T for _, _, T in leads]) / unit
    hottest = stepped(jnp.maximum(temperatures.max(), w))
    reach = far * jnp.maximum(axis.extent, hottest)
    if axis.imaginary:
        return [geometric_offsets(jnp.where(axis.spacing > 0, 2.0, finest * w), reach, panels)]

    # The panels must lead all the way to a distant Fermi step.
    reach = jnp.maximum(reach, stepped(jnp.abs(jnp.array([mu for _, mu, _ in leads])).max() / unit))
    innermost = jnp.minimum(stepped(jnp.maximum(2 * temperatures.min(), finest * w)), w)
    if features.regulated:
        edges = [geometric_offsets(finest * w / 30, reach, 2 * panels)]
    else:
        edges = [geometric_offsets(w if features.biased else innermost, reach, panels)]
    if features.biased:
        for _, mu, T in leads if model.leads else leads[:1]:  # equal leads mirror each other
            span = stepped(jnp.maximum(hottest, jnp.abs(mu) / unit))
            edges.append(_around(mu / unit, geometric_offsets(innermost, span, 2 * panels // 3)))
            if features.moving:
                true_width = stepped(jnp.minimum(step_width(model, T) / unit, finest * w))
                edges.append(_around(mu / unit, true_width * _ACROSS_A_STEP))
    if band := band_edges(model):
        # A band that ends far beyond the grid needs panels on the way there.
        end = stepped(jnp.maximum(jnp.abs(jnp.array(band)).max() / unit, reach))
        edges.append(reach * (end / reach) ** jnp.linspace(0, 1, panels))
    for edge in band:
        size = stepped(jnp.maximum(jnp.abs(edge) / unit, w))
        edges.append(_around(edge / unit, geometric_offsets(finest * size, size / 2, panels // 2)))
    return edges


def _resonance_edges(
    resonances: Resonances, unit: Float[Array, ""], w: Scalar, panels: int, moving: bool
) -> Float[Array, " e"]:
    """Edges around each resonance, from its width to its distance from 0, in `unit`.

    Unless they are `moving`, the edges follow in steps. One at 0 adds no panel, so that
    a symmetry does not change the rule.
    """
    position, size = resonances.position.ravel() / unit, stepped(resonances.width.ravel() / unit)
    centre = position if moving else rounded(position, size / 2)
    reach = stepped(jnp.maximum(jnp.abs(centre), 4 * w / unit))
    offsets = geometric_offsets(size[:, None], reach[:, None], panels)
    if not moving:
        offsets = jnp.where(centre[:, None] == 0, 0, offsets)
    return (centre[:, None] + jnp.concatenate([offsets, -offsets[:, 1:]], 1)).ravel()


def panel_edges(
    model: Model, axis: Axis, features: Features, panels: int, resonances: Resonances | None
) -> Float[Array, " e"]:
    """Edges, in the axis's unit, that with their mirror images follow all that is sharp in G.

    `resonances` is None where there is none but a broad one at ν = 0.
    """
    edges = _smooth_edges(model, axis, features, panels, finest=2e-3, far=16.0)
    if resonances is not None:
        narrow = may_be_narrow(model)
        count = BOUND_STATE_PANELS if has_edges(model) else panels if narrow else panels // 3
        edges.append(_resonance_edges(resonances, axis.unit, width(model), count, narrow))
    if features.moving and not axis.imaginary:
        return _carried_along(jnp.concatenate(edges), _singular_places(model, axis))
    return jnp.concatenate(edges)


def _line_edges(model: Model, axis: Axis) -> list[Array]:
    far = 128.0 if axis.imaginary else 16.0  # beyond it, a Matsubara sum becomes an integral
    edges = _smooth_edges(model, axis, Features(True, True, True), LINE_PANELS, COLDEST, far)
    if not axis.imaginary:
        levels = nearest_levels(model)
        edges.append(_resonance_edges(levels, axis.unit, width(model), LINE_PANELS // 4, False))
    return edges


def resonances_of(
    model: Model,
    axis: Axis,
    retarded: Retarded,
    count: int,
    nodes: Float[Array, " n"] | None = None,
) -> Resonances:
    """The tallest peaks of a propagator on the real axis.

    The self-energy's finite `nodes`, in the axis's unit, lead to those beside a pole of Σ.
    """
    edges = _line_edges(model, axis) + ([] if nodes is None else [nodes])
    half = jnp.sort(jnp.abs(jax.lax.stop_gradient(jnp.concatenate(edges)))) * axis.unit
    return find_resonances(retarded, jnp.concatenate([-half[::-1], half]), count, width(model))


def line_rule(
    model: Model,
    axis: Axis,
    resonances: Resonances | None,
    nodes: Float[Array, " n"] | None = None,
) -> Rule:
    """A much finer rule, in the user's units, for single integrals such as n or the current.

    It needs the `resonances`, and the finite `nodes` that follow the poles of Σ, only if a peak
    may be narrow.
    """
    edges = _line_edges(model, axis)
    if resonances is not None and may_be_narrow(model):
        edges.append(_resonance_edges(resonances, axis.unit, width(model), LINE_PANELS // 3, True))
        edges += [] if nodes is None else [nodes]
    if has_edges(model) and not axis.imaginary:  # this rule resolves all Fermi steps
        edges = [_carried_along(jnp.concatenate(edges), _singular_places(model, axis))]
    points, weights = even_rule(edges, axis.spacing)
    return Rule(points * axis.unit, weights * axis.unit)
