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

_COARSER = 0.75
"""The share of the nodes in an error estimate, which at order 4 triples the error."""

CENTRE = 1 / 6
"""The share of a multiloop flow's ν nodes that stay at ν = 0, where the two ridges cross."""


@dataclass(frozen=True)
class Resolution:
    """All that fixes the shapes of a calculation's arrays."""

    sizes: Sizes
    panels: int  # of the fine rule, on each side of the Fermi level
    shape: Shape = arctan
    resolves_diagonal: bool = False  # of K₃; see `rungs.for_multiloop`

    def coarser(self) -> "Resolution":
        """The grid of the error estimate."""
        omega, nu, sigma, order = self.sizes

        def fewer(size: int, least: int) -> int:
            return min(size, max(2 * round(_COARSER * (size // 2)) + 1, least))

        sizes = Sizes(
            fewer(omega, 2 * order + 1), fewer(nu, order + 1), fewer(sigma, 2 * order + 1), order
        )
        return replace(self, sizes=sizes, panels=round(_COARSER * self.panels))


Scales = tuple[Float[Array, " k"], Float[Array, " l"]]
"""The scales of the bosonic and the fermionic axis, in the user's units."""


class _Spacing(NamedTuple):
    """How an axis follows its peaks. Lengths are in units of the level's width."""

    kink: Scalar  # a step or a kink counts as a peak of this width
    reach: float  # the least s of the map's broad term atan(ν/s)
    beyond: float  # s is at least this many times the position of the farthest strong peak
    faint: float = 0.0  # and so many times that of a weak one, whose cluster would distort the tail


_REAL_OMEGA = _Spacing(kink=0.22, reach=5.0, beyond=1.6)
_REAL_NU = _Spacing(kink=0.45, reach=4.5, beyond=1.0)
_REAL_SIGMA = _Spacing(kink=0.3, reach=6.0, beyond=1.5, faint=0.5)
_IMAGINARY = tuple(_Spacing(kink, reach=5.0, beyond=1.5) for kink in (0.12, 0.3, 0.1))
"""The spacings of ω, ν and Σ at weak coupling and half filling. They are empirical: they balance
the error at the kinks, which are sharpest in K₁ and Σ, against that of the tails."""

_FEW_NU_NODES, _GROWTH = 21, 0.6
"""The real ν nodes must follow the ridges, so beyond this count they reach out, with this power."""

_HEIGHT_GAIN, _LEAST_HEIGHT = 1.2, 0.3
"""The ν nodes leave the Fermi level as πΔ·A(0) falls below 1/1.2, but at most by a factor 1/0.3."""

_NARROWEST_IN_A_VERTEX = 0.05
"""A vertex has too few nodes to resolve a narrower peak, and Σ broadens its peaks anyway."""

_NODES_PER_PEAK = 7.5
"""With n bosonic nodes, the error of interpolation is about (7.5/n)⁴ of the main peak."""

_DISCRETE_CLUSTER, _DISCRETE_BROAD, _DISCRETE_BLENDED = 0.03, 0.6, 0.45
"""The least scales of a map, in 2πT for each node, since each needs a frequency of its own: those
of the innermost term, of the broad one, and of the broadest among the user's."""

_SIGMA_INSIDE = 1.5  # Σ falls off sooner than a vertex, so its largest scale is so much smaller
_LEAST_RANGE = 4  # the largest of three scales over the smallest, so that they differ
_KELDYSHQFT_REACH = 8  # its map crowds the nodes at 0, and needs scales that are so much larger

_CLUSTERS_AT_EDGES, _CLUSTERS_OFF_CENTRE = 8, 5
"""The most peaks that a map follows. Each costs time in every lookup, and band edges add most."""


def _spacings(
    model: Model, resonances: Resonances, sizes: Sizes, imaginary: bool
) -> list[_Spacing]:
    """The spacings of ω, ν and Σ. The kinks narrow with the quasiparticle weight Z."""
    Z = quasiparticle_weight(model, fermi_height(model, resonances, model.T))
    weak = _IMAGINARY if imaginary else (_REAL_OMEGA, _REAL_NU, _REAL_SIGMA)
    omega, nu, sigma = (x._replace(kink=x.kink * Z) for x in weak)
    if not imaginary:
        growth = max(sizes.nu / _FEW_NU_NODES, 1) ** _GROWTH
        height = jnp.clip(_HEIGHT_GAIN * fermi_height(model, resonances, 0.0), _LEAST_HEIGHT, 1)
        nu = _Spacing(_REAL_NU.kink / height, nu.reach * growth, nu.beyond)
    return [omega, nu, sigma]


def _demands(peaks: Peaks, spacing: _Spacing, sizes: Sizes) -> tuple[Array, Array, Array]:
    """The scale of the broad term, and the position and width that each peak asks the map for.

    The interpolation error at a peak is strength·(spacing/width)⁴. So a weak peak is treated as
    one of the width width/strength^¼, and is ignored if it is weaker than the grid's own error.
    A bound state is far higher than any other peak, so it keeps its true width. Since resolving it
    takes many nodes, it is ignored up to a somewhat larger strength.
    """
    widths = jnp.hypot(peaks.width, spacing.kink * peaks.kink)
    if sizes.nu > 2:
        widths = jnp.maximum(widths, jnp.minimum(spacing.kink, _NARROWEST_IN_A_VERTEX))
    is_bound = widths < NARROW
    matters = peaks.strength > (_NODES_PER_PEAK / sizes.omega) ** jnp.where(is_bound, 3, 4)
    # A resonance is as tall as it is narrow. Only K₁ alone has the nodes to follow that.
    is_resonance = (peaks.kink == 0) & (sizes.nu == 2)
    height = peaks.strength / jnp.where(
        is_resonance, jnp.clip(widths, peaks.strength + 1e-60, 1), 1
    )
    prominence = jnp.where(matters, height, 1e-60) ** 0.25
    farthest = (jnp.abs(peaks.position) * prominence).max()
    outermost = (jnp.abs(peaks.position) * matters).max()
    scale = jnp.hypot(spacing.reach, spacing.beyond * farthest)
    scale = jnp.maximum(scale, spacing.faint * outermost)
    return scale, peaks.position, widths / jnp.where(is_bound & matters, 1, prominence)


def _real_axis_map(peaks: Peaks, spacing: _Spacing, sizes: Sizes, count: int, moving: bool) -> Map:
    scale, positions, widths = _demands(peaks, spacing, sizes)
    widths = stepped(widths)
    centres = rounded(positions, widths / 2)
    if moving:  # a bound state's cluster follows it continuously; the others move in steps
        centres = jnp.where(widths < NARROW, positions, centres)
    return clustered(stepped(scale), centres, widths, count)


def _imaginary_axis_map(
    peaks: Peaks, spacing: _Spacing, sizes: Sizes, ratio: Array, nodes: Array
) -> Map:
    """A peak at a distance ε from the Fermi level is a structure of width |ε| around iν = 0.

    Args:
        ratio: the level's width over the mesh's unit.
        nodes: the axis's node count if each needs a Matsubara frequency of its own; else 0.
    """
    scale, positions, widths = _demands(peaks, spacing, sizes)
    scale = jnp.hypot(ratio * scale, _DISCRETE_BROAD * nodes)
    narrowest = jnp.hypot(ratio * jnp.hypot(positions, widths).min(), _DISCRETE_CLUSTER * nodes)
    return clustered(stepped(scale), jnp.zeros(1), stepped(narrowest)[None], 1)


def _blended_maps(
    scales: Scales, resolution: Resolution, ratio: Array, discrete: Array
) -> list[Map]:
    """The maps of the given scales, which `ratio` turns into the mesh's unit."""
    omega, nu = scales
    sigma = jnp.append(jnp.minimum(omega[0], nu[0]), nu / jnp.linspace(1, _SIGMA_INSIDE, len(nu)))
    maps = []
    for values, size in zip((omega, nu, sigma), resolution.sizes, strict=False):
        floor = size * jnp.geomspace(_DISCRETE_BLENDED, _DISCRETE_CLUSTER, len(values))[::-1]
        values = jnp.where(discrete, stepped(jnp.hypot(values * ratio, floor)), values)
        maps.append(Map(jax.lax.stop_gradient(values), resolution.shape))
    return maps


def _three_scales(peaks: Peaks, spacing: _Spacing, sizes: Sizes, shape: Shape) -> Array:
    """Scales from the sharpest peak to the broad term, for a map shape that has no clusters."""
    scale, positions, widths = _demands(peaks, spacing, sizes)
    narrowest = jnp.minimum(jnp.hypot(positions, widths).min(), scale / _LEAST_RANGE)
    scales = jnp.stack([narrowest, jnp.sqrt(narrowest * scale), scale])
    return stepped(_KELDYSHQFT_REACH * scales if shape is keldyshqft else scales)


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
        resonances: those of the Hartree propagator.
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
    centre = jnp.asarray(CENTRE, float) if resolution.resolves_diagonal else None
    on_the_legs = sizes if centre is None else sizes._replace(nu=round((1 - CENTRE) * sizes.nu))
    omega, nu, sigma = _spacings(model, resonances, on_the_legs, imaginary)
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
        edges = has_edges(model)
        count = _CLUSTERS_AT_EDGES if edges else _CLUSTERS_OFF_CENTRE if off_centre else 1
        moving = edges and sizes.nu == 2
        maps = [_real_axis_map(*axis, sizes, count, moving) for axis in axes]
    return build_mesh(sizes, maps, unit, discrete.astype(float), imaginary, centre)
