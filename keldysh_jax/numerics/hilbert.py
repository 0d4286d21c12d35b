"""The Hilbert transform H(z) = ∫dε/π w(ε)/(z − ε) of a table w that is linear between its rows.

Setting it up takes a time linear in the rows, on any mesh, and a value then costs a search and four
logarithms. On the real axis, the segment that holds z and its two neighbours are integrated
exactly. All others make up the far field, which is analytic in a strip |Im u| < π around the real
axis of

    u = ln(distance to the far field on the left / distance to that on the right),

however unequal the segments are. So polynomials on panels of equal length in u represent it. They
are fitted to samples from one pass in each direction, in which 1/d = Σₖ cₖ exp(−tₖd) turns the
sum over segments into a recurrence. On the imaginary axis H is analytic in a strip around ln ν.
"""

import math
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, Int

_SAMPLES = np.polynomial.chebyshev.chebpts1(11)  # where a panel is sampled, in (−1, 1)
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_SAMPLES)).T
_PANEL_LENGTH = 3.0  # the most in u; with these samples the error is about 1e-8
_RATE_STEP = 0.5  # of ln tₖ; the error of the sum of exponentials is about exp(−π²/step)
_SLOWEST, _FASTEST = 1e-4, 25.0  # tₖd at the longest and at the shortest distance d
_FAR = 1e4  # in spans of the table: beyond it, H is that of a single level
_LOWEST = 1e-14  # likewise: below it, H(iν) is taken to be constant
_IMAGINARY_PANELS = 26


class Segments(NamedTuple):
    """The linear pieces of w, in order."""

    width: Float[Array, "*s"]
    left: Float[Array, "*s"]  # w at the left end
    right: Float[Array, "*s"]

    def take(self, index: Int[Array, "*n"]) -> "Segments":
        return Segments(*(column[index] for column in self))

    def mirrored(self) -> "Segments":
        return Segments(self.width, self.right, self.left)


class Hilbert(eqx.Module):
    """H of one table. It holds floats alone, so that a model with it can be differentiated."""

    edges: Float[Array, " s+1"]  # the rows, and two more on each side, far out
    segments: Segments
    first_panel: Float[Array, " s-1"]  # of each segment but the outermost two, and the total
    far_field: Float[Array, "panels samples"]
    imaginary: Complex[Array, "imaginary_panels samples"]
    weight: Float[Array, ""]  # ∫w/π
    centre: Float[Array, ""]  # the mean of ε

    @property
    def _span(self) -> Float[Array, ""]:
        return self.edges[-3] - self.edges[2]

    def on_real_axis(self, nu: Float[Array, "*n"]) -> Complex[Array, "*n"]:
        """H(ν + i0). Its imaginary part is −w(ν), and exactly 0 outside the table."""
        x = jnp.clip(nu, self.edges[1], self.edges[-2])
        j = jnp.clip(jnp.searchsorted(self.edges, x, side="right") - 1, 1, len(self.edges) - 3)
        before, own, after = (self.segments.take(j + step) for step in (-1, 0, 1))
        # If ν is exactly a row's frequency, two logarithms diverge, and their sum is finite.
        to_left, to_right = (
            jnp.where(distance > 0, distance, distance + 1e-60 * self._span)
            for distance in (x - self.edges[j], self.edges[j + 1] - x)
        )
        w = (own.left * to_right + own.right * to_left) / own.width
        near = w * jnp.log(to_left / to_right) - (own.right - own.left)
        near += _beyond(before, to_left) - _beyond(after.mirrored(), to_right)

        u = jnp.log((to_left + before.width) / (to_right + after.width))
        lowest, length = _range_of_u(before.width, own.width, after.width)
        first, count = self.first_panel[j - 1], self.first_panel[j] - self.first_panel[j - 1]
        far = _piecewise(self.far_field, (u - lowest) / length, first, count)

        outside = nu != x
        level = self.weight / jnp.where(outside, nu - self.centre, 1.0)
        return jax.lax.complex(jnp.where(outside, level, (near + far) / math.pi), -w)

    def on_imaginary_axis(self, nu: Float[Array, "*n"]) -> Complex[Array, "*n"]:
        """H(iν), for ν ≥ 0."""
        height = jnp.clip(nu / self._span, _LOWEST, _FAR)
        fraction = jnp.log(height / _LOWEST) / math.log(_FAR / _LOWEST)
        inside = _piecewise(self.imaginary, fraction, 0.0, _IMAGINARY_PANELS)
        level = self.weight / jax.lax.complex(
            -self.centre + 0 * height, jnp.maximum(nu, self._span)
        )
        return jnp.where(nu > _FAR * self._span, level, inside)


def _beyond(segment: Segments, distance: Inexact[Array, "*n"]) -> Inexact[Array, "*n"]:
    """∫dε w(ε)/(z − ε) over a segment, where z is `distance` past its right end."""
    rise = segment.right - segment.left
    continued = segment.right + rise * distance / segment.width
    return continued * jnp.log1p(segment.width / distance) - rise


def _range_of_u(before: Array, own: Array, after: Array) -> tuple[Array, Array]:
    """u at a segment's left end, and its rise to the right end, from three widths."""
    return jnp.log(before / (own + after)), jnp.log1p(own / before) + jnp.log1p(own / after)


def _piecewise(coefficients: Array, fraction: Array, first: ArrayLike, count: ArrayLike) -> Array:
    """The value at a `fraction` of the way through `count` panels that begin with the `first`."""
    position = fraction * count
    # XLA may round the position differently in its two uses. So the switch from one panel to the
    # next is kept away from round numbers, on which a position can fall exactly.
    panel = jnp.clip(jnp.floor(position + 1.2345e-7), 0, jnp.asarray(count) - 1)
    own = coefficients[(first + panel).astype(int)]
    return jnp.polyval(jnp.moveaxis(own, -1, 0), 2 * (position - panel) - 1)


def _exponentials(shortest: Array, longest: Array, terms: int) -> tuple[Array, Array]:
    """tₖ and cₖ of 1/d = ∫dt exp(−td) ≈ Σₖ cₖ exp(−tₖd): the trapezoidal rule in ln t."""
    ends = jax.lax.stop_gradient(jnp.log(jnp.stack([_SLOWEST / longest, _FASTEST / shortest])))
    logarithms, step = jnp.linspace(ends[0], ends[1], terms, retstep=True)
    rates = jnp.exp(logarithms)
    slower = step * rates[0] / jnp.expm1(step)  # all the terms below the first, in which td ≈ 0
    return jnp.append(rates, 0.0), jnp.append(step * rates, slower)


def _decayed(segment: Segments, rates: Float[Array, " k"]) -> Float[Array, " k"]:
    """∫dε w(ε) exp(−tₖd) over a segment, where d is the distance to its right end."""
    q = rates * segment.width
    is_small = q < 1e-4
    safe = jnp.where(is_small, 1.0, q)
    mean = jnp.where(is_small, 1 - q / 2 + q**2 / 6, -jnp.expm1(-safe) / safe)
    moment = jnp.where(is_small, 1 / 2 - q / 3 + q**2 / 8, (mean - jnp.exp(-safe)) / safe)
    return segment.width * (segment.right * mean + (segment.left - segment.right) * moment)


def _field_behind(
    joining: Segments, distances: Float[Array, "panels samples"], rates: Array, factors: Array
) -> Float[Array, "panels samples"]:
    """The field of all segments behind each panel, at `distances` from the last of them.

    `joining` is the segment that joins them at each panel. It has no width if none does.
    """

    @jax.checkpoint
    def step(behind: Array, panel: tuple[Segments, Array]) -> tuple[Array, Array]:
        segment, distance = panel
        behind = behind * jnp.exp(-rates * segment.width) + _decayed(segment, rates)
        return behind, (jnp.exp(-distance[:, None] * rates) * (factors * behind)).sum(1)

    return jax.lax.scan(step, jnp.zeros_like(rates), (joining, distances))[1]


def _far_field(segments: Segments, panels: int, terms: int) -> tuple[Array, Array]:
    """The first panel of each inner segment, and the far field's polynomial on each panel."""
    before, own, after = segments.width[:-2], segments.width[1:-1], segments.width[2:]
    lowest, length = _range_of_u(before, own, after)
    counts = 1 + jnp.floor(length / length.sum() * (panels - len(own)))
    first = jnp.append(0.0, jnp.cumsum(counts))
    owner = jnp.searchsorted(first[:-1], jnp.arange(panels), side="right") - 1

    place = (jnp.arange(panels) - first[owner])[:, None] + (_SAMPLES + 1) / 2
    fraction = jnp.minimum(place / counts[owner, None], 1)  # a few panels are left over
    u = lowest[owner, None] + length[owner, None] * fraction
    reach = (before + own + after)[owner, None]
    rates, factors = _exponentials(segments.width.min(), segments.width.sum(), terms)

    def field(side: int) -> Array:
        """The far field of the segments on the left (−1) or on the right (+1)."""
        order = slice(None, None, -side)
        index = jnp.clip(owner[order] + 1 + 2 * side, 0, len(segments.width) - 1)
        joining = (segments.mirrored() if side > 0 else segments).take(index)
        is_new = jnp.diff(index, prepend=index[:1]) != 0
        joining = joining._replace(width=jnp.where(is_new, joining.width, 0.0))
        distances = reach * jax.nn.sigmoid(-side * u)
        return _field_behind(joining, distances[order], rates, factors)[order]

    return first, (field(-1) - field(1)) @ _TO_COEFFICIENTS


def _imaginary_axis(nu: Float[Array, " n"], rows: Segments) -> Complex[Array, "panels samples"]:
    """The polynomials of H(iν) in ln ν, from the exact sum over all segments."""
    fractions = (np.arange(_IMAGINARY_PANELS)[:, None] + (_SAMPLES + 1) / 2) / _IMAGINARY_PANELS
    heights = (nu[-1] - nu[0]) * _LOWEST * (_FAR / _LOWEST) ** fractions
    start, end, rise = nu[:-1], nu[1:], rows.right - rows.left

    @jax.checkpoint
    def exact(y: Array) -> Array:
        # ln((iy − start)/(iy − end)), in a form that keeps its digits both near and far.
        squares = start**2 + y**2, end**2 + y**2
        excess = -rows.width * (start + end)  # of the first square over the second
        ratio = jnp.where(excess > 0, excess / squares[1], -excess / squares[0])
        modulus = jnp.where(excess > 0, 0.5, -0.5) * jnp.log1p(ratio)
        angle = -jnp.arctan2(y * rows.width, start * end + y**2)
        continued = rows.right + rise * (1j * y - end) / rows.width
        return (continued * jax.lax.complex(modulus, angle) - rise).sum() / math.pi

    return jax.lax.map(exact, heights.ravel()).reshape(heights.shape) @ _TO_COEFFICIENTS


@partial(jax.jit, static_argnames=("panels", "terms"))
def _transformed(nu: Array, w: Array, panels: int, terms: int) -> Hilbert:
    margins = _FAR * (nu[-1] - nu[0]) * jnp.array([1.0, 2.0])
    edges = jnp.concatenate([nu[0] - margins[::-1], nu, nu[-1] + margins])
    segments = Segments(jnp.diff(edges), jnp.pad(w[:-1], 2), jnp.pad(w[1:], 2))
    rows = Segments(jnp.diff(nu), w[:-1], w[1:])
    areas = rows.width * (rows.left + rows.right) / 2
    moments = areas * nu[:-1] + rows.width**2 * (rows.left + 2 * rows.right) / 6
    first_panel, far_field = _far_field(segments, panels, terms)
    return Hilbert(
        edges=edges,
        segments=segments,
        first_panel=first_panel,
        far_field=far_field,
        imaginary=_imaginary_axis(nu, rows),
        weight=areas.sum() / math.pi,
        centre=moments.sum() / areas.sum(),
    )


def hilbert(nu: Float[Array, " n"], w: Float[Array, " n"], mesh: np.ndarray | None) -> Hilbert:
    """The transform of a table with increasing `nu`.

    Args:
        mesh: `nu` again, or None if it is traced. The shapes depend on the number of rows alone,
            unless the mesh is known to need more panels, as a staircase of many steep steps does.
    """
    spare, terms = len(nu) // 2 + 256, 128
    if mesh is not None:
        margin = _FAR * (mesh[-1] - mesh[0])
        widths = np.pad(np.diff(mesh), 2, constant_values=margin)
        length = np.log1p(widths[1:] / widths[:-1]) + np.log1p(widths[:-1] / widths[1:])
        spare = max(spare, math.ceil(length.sum() / _PANEL_LENGTH))
        e_folds = math.log(_FASTEST / _SLOWEST * widths.sum() / widths.min())
        terms = 16 * math.ceil(e_folds / _RATE_STEP / 16)
    return _transformed(nu, w, panels=len(nu) + 1 + spare, terms=terms)
