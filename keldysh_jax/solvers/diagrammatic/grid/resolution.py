"""From the structure of a model to the nodes that resolve it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from keldysh_jax._util.tracing import Scalar, rounded, stepped
from keldysh_jax.green.formalisms import Formalism
from keldysh_jax.green.resonances import Resonances
from keldysh_jax.models.model import Model, has_edges, width
from keldysh_jax.numerics.maps import Map, Shape, arctan, clustered, keldyshqft
from keldysh_jax.solvers.diagrammatic.grid.mesh import Mesh, Sizes, build_mesh
from keldysh_jax.solvers.diagrammatic.grid.peaks import (
    NARROW,
    Peaks,
    fermi_height,
    quasiparticle_weight,
    structure,
)


@dataclass(frozen=True)
class Resolution:
    """All that fixes the shapes of a calculation's arrays."""

    sizes: Sizes
    panels: int  # of the fine rule, on each side of the Fermi level
    shape: Shape = arctan

    def coarser(self) -> "Resolution":
        """The grid of the error estimate, with three quarters of the nodes."""
        omega, nu, sigma, order = self.sizes

        def fewer(size: int, least: int) -> int:
            return min(size, max(2 * round(0.75 * (size // 2)) + 1, least))

        sizes = Sizes(
            fewer(omega, 2 * order + 1), fewer(nu, order + 1), fewer(sigma, 2 * order + 1), order
        )
        return replace(self, sizes=sizes, panels=round(0.75 * self.panels))


Scales = tuple[Float[Array, " k"], Float[Array, " l"]]
"""The scales of the bosonic and the fermionic axis, in the user's units."""


class _Spacing(NamedTuple):
    """How an axis follows its peaks. Lengths are in units of the level's width."""

    kink: Scalar  # a step or a kink counts as a peak of this width
    reach: float  # the least scale of the broad term
    beyond: float  # that scale, over the position of the farthest peak


_NARROWEST_IN_A_VERTEX = 0.05
"""A vertex has too few nodes to follow a peak further down, and its peaks are damped."""


def _spacings(
    model: Model, resonances: Resonances, sizes: Sizes, imaginary: bool
) -> tuple[_Spacing, _Spacing, _Spacing]:
    """The spacings of ω, ν and Σ.

    K₁ and Σ have the sharpest kinks, which scale with the quasiparticle weight Z. K₁ falls off
    most slowly. On the real axis the ν nodes must follow the ridges, so a larger grid spends its
    extra nodes further out, as does any grid where the spectrum is low at the Fermi level.
    """
    Z = quasiparticle_weight(model, fermi_height(model, resonances, model.T))
    if imaginary:
        return (
            _Spacing(0.12 * Z, 5.0, 1.5),
            _Spacing(0.3 * Z, 5.0, 1.5),
            _Spacing(0.1 * Z, 5.0, 1.5),
        )
    growth = max(sizes.nu / 21, 1) ** 0.6
    height = jnp.clip(1.2 * fermi_height(model, resonances, 0.0), 0.3, 1)
    return (
        _Spacing(0.22 * Z, 5.0, 1.6),
        _Spacing(0.45 / height, 4.5 * growth, 1.0),
        _Spacing(0.3 * Z, 6.0, 1.5),
    )


def _demands(peaks: Peaks, spacing: _Spacing, sizes: Sizes) -> tuple[Array, Array, Array]:
    """The scale of the broad term, and the position and width that each peak asks the map for.

    Interpolation misses a peak by strength·(spacing/width)⁴, so a weak peak counts as a broad one.
    One that is weaker than the grid's own error does not count. A bound state towers over all else
    however weak it is, and takes so many nodes that it must be somewhat stronger.
    """
    widths = jnp.hypot(peaks.width, spacing.kink * peaks.kink)
    if sizes.nu > 2:
        widths = jnp.maximum(widths, jnp.minimum(spacing.kink, _NARROWEST_IN_A_VERTEX))
    is_bound = widths < NARROW
    matters = peaks.strength > (7.5 / sizes.omega) ** jnp.where(is_bound, 3, 4)
    prominence = jnp.where(matters, peaks.strength, 1e-60) ** 0.25
    farthest = (jnp.abs(peaks.position) * prominence).max()
    scale = jnp.hypot(spacing.reach, spacing.beyond * farthest)
    return scale, peaks.position, widths / jnp.where(is_bound & matters, 1, prominence)


def _real_axis_map(peaks: Peaks, spacing: _Spacing, sizes: Sizes, count: int, moving: bool) -> Map:
    scale, positions, widths = _demands(peaks, spacing, sizes)
    widths = stepped(widths)
    centres = rounded(positions, widths / 2)
    if moving:  # the cluster of a bound state moves with it, where any other follows in steps
        centres = jnp.where(widths < NARROW, positions, centres)
    return clustered(stepped(scale), centres, widths, count)


def _imaginary_axis_map(
    peaks: Peaks, spacing: _Spacing, sizes: Sizes, ratio: Array, nodes: Array
) -> Map:
    """Seen from the imaginary axis, every peak is at 0, and as wide as it is far away.

    Args:
        ratio: the level's width over the mesh's unit.
        nodes: the axis's node count if each needs a Matsubara frequency of its own; else 0.
    """
    scale, positions, widths = _demands(peaks, spacing, sizes)
    scale = jnp.hypot(ratio * scale, 0.6 * nodes)
    narrowest = jnp.hypot(ratio * jnp.hypot(positions, widths).min(), 0.03 * nodes)
    return clustered(stepped(scale), jnp.zeros(1), stepped(narrowest)[None], 1)


def _blended_maps(
    scales: Scales, resolution: Resolution, ratio: Array, discrete: Array
) -> list[Map]:
    """The maps of the given scales, which `ratio` turns into the mesh's unit."""
    omega, nu = scales
    sigma = jnp.append(jnp.minimum(omega[0], nu[0]), nu / jnp.linspace(1, 1.5, len(nu)))
    maps = []
    for values, size in zip((omega, nu, sigma), resolution.sizes, strict=False):
        # Each node needs a Matsubara frequency of its own.
        floor = size * jnp.geomspace(0.45, 0.03, len(values))[::-1]
        values = jnp.where(discrete, stepped(jnp.hypot(values * ratio, floor)), values)
        maps.append(Map(jax.lax.stop_gradient(values), resolution.shape))
    return maps


def _three_scales(peaks: Peaks, spacing: _Spacing, sizes: Sizes, shape: Shape) -> Array:
    """Scales for a shape of the user's, which takes no clusters: from the sharpest peak out."""
    scale, positions, widths = _demands(peaks, spacing, sizes)
    narrowest = jnp.minimum(jnp.hypot(positions, widths).min(), scale / 4)
    scales = jnp.stack([narrowest, jnp.sqrt(narrowest * scale), scale])
    # KeldyshQFT's map crowds its nodes at 0, and reaches less far.
    return stepped(8 * scales if shape is keldyshqft else scales)


def mesh_for(
    model: Model,
    formalism: Formalism,
    resolution: Resolution,
    resonances: Resonances,
    off_centre: bool,
    scales: Scales | None = None,
    stretch: Scalar = 1.0,
) -> Mesh:
    """The mesh that follows the structure of a model, or the user's `scales` times `stretch`.

    Args:
        resonances: those of the pilot.
        off_centre: whether there may be structure away from 0.
        stretch: in a flow, the model's width over that of the model at the end.
    """
    sizes, imaginary, step = resolution.sizes, formalism.imaginary, formalism.frequency_step(model)
    discrete = jnp.asarray(step > 0)
    natural = width(model) if scales is None else stretch
    unit = jnp.where(discrete, step, natural)
    ratio = natural / unit

    if scales is not None:
        maps = _blended_maps(scales, resolution, ratio, discrete)
        return build_mesh(sizes, maps, unit, discrete.astype(float), imaginary)

    peaks = structure(model, resonances)
    omega, nu, sigma = _spacings(model, resonances, sizes, imaginary)
    if not imaginary:
        # Interpolating across the thermal rounding at ω = 0, when a flow changes its mesh, would
        # break the FDT. So the innermost nodes are as dense as they will be at the flow's end.
        omega = omega._replace(kink=omega.kink / stretch)
    axes = list(zip(peaks, (omega, nu, sigma), strict=True))
    if resolution.shape is not arctan:
        first, second = (_three_scales(*axis, sizes, resolution.shape) for axis in axes[:2])
        maps = _blended_maps((first, second), resolution, ratio, discrete)
    elif imaginary:
        maps = [
            _imaginary_axis_map(*axis, sizes, ratio, discrete * size)
            for axis, size in zip(axes, sizes, strict=False)
        ]
    else:
        count = 8 if has_edges(model) else 5 if off_centre else 1
        moving = has_edges(model) and sizes.nu == 2
        maps = [_real_axis_map(*axis, sizes, count, moving) for axis in axes]
    return build_mesh(sizes, maps, unit, discrete.astype(float), imaginary)
