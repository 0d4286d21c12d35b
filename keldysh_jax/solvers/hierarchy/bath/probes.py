"""Where a fit is compared with the bath, and what the bath is there.

An orbital's correlations decay, so it feels a spectrum g(ν) only through the Cauchy transform

    C[g](z) = ∫dν/π g(ν)/(z − ν),    with Im C[g](ν + i0) = −g(ν),

at points z above the real axis. We call these points probes. A misfit that oscillates on the real
axis cancels there, so a fit to the probes needs fewer modes than one to g(ν) itself.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax.models.leads import have_own_baths
from keldysh_jax.models.model import Model, all_band_edges, lead_baths, width
from keldysh_jax.models.reservoirs import lead_couplings, reservoirs
from keldysh_jax.numerics import lines, quadrature
from keldysh_jax.solvers.hierarchy.bath.scales import FAR, Scales, offsets, scales_of

_WEDGES = ((1.0, 1.0, 25), (0.2, 0.1, 71))
"""Slope, weight and number of probes of the two lines that close in on each Fermi step. The flat
one keeps the fit near the bath on the real axis too, and so keeps it nearly physical."""

_ARC = (1.5, 21)
"""Weight and number of the probes that lie about Δ above the orbital's own spectrum."""

_AT_EDGES = (0.04, 13)
"""Weight and number of the probes that close in on each edge of a band. A spin that relaxes slowly
passes the edge on to Σ almost unblurred, but G at the Fermi energy hardly feels it."""

_SHARPEST = 0.03  # of Δ: the least height of a probe above an edge
_EXTENT = 15  # of the reach; the weights have fallen to 3e-4 there
_PANELS = 200  # on each side of a Fermi step, in the integral over a band


class Probes(NamedTuple):
    """One orbital's bath at the probes. Frequencies count from the centre, in units of `unit`."""

    z: Complex[Array, " probe"]
    weight: Float[Array, " probe"]  # the squares add up to 1
    mu: Float[Array, " lead"]
    T: Float[Array, " lead"]
    flat: Float[Array, "spin lead"]  # −ImΔᴿ(∞)
    rest: Complex[Array, "spin lead probe"] | None  # C[−ImΔᴿ − flat], or None for a wide band
    edges: Float[Array, " edge"]
    finest: Float[Array, ""]
    reach: Float[Array, ""]


class Frame(NamedTuple):
    """What leads from the units of `Probes` back to those of the model."""

    centre: Float[Array, ""]
    unit: Float[Array, ""]
    offset: Float[Array, " spin"]


def _placed(
    scales: Scales, mu: Float[Array, " lead"], edges: Float[Array, " edge"]
) -> tuple[Array, Array]:
    """The probes and their weights.

    Within Δ of a Fermi step, a probe's weight is in proportion to its distance: a misfit there
    heats the orbital, and the heat grows with the energy. Beyond the reach, it falls like ν⁻³.
    """
    centre, damping, reach, _, finest = scales
    extent = _EXTENT * jnp.hypot(reach, mu[0] - mu[1])
    z, weights = [], []
    for slope, weight, count in _WEDGES:
        span = jnp.arcsinh(extent / finest)[:, None]
        x = span * np.linspace(-1, 1, count)
        distance = finest[:, None] * jnp.cosh(x)
        z.append(mu[:, None] + finest[:, None] * jnp.sinh(x) + 1j * slope * distance)
        weights.append(weight * jnp.sqrt(span / count) * distance / (distance + damping))
    weight, count = _ARC
    y = 1.3 * np.linspace(-1, 1, count)
    z.append(centre + reach * np.sinh(y) + 1j * jnp.hypot(damping, reach / 8) * np.cosh(y))
    weights.append(jnp.full(count, weight * np.sqrt(y[1] - y[0])))
    weight, count = _AT_EDGES
    blur = jnp.hypot(finest.min() / 4, _SHARPEST * damping)
    span = jnp.arcsinh(2 * damping / blur)
    x = span * np.linspace(-1, 1, count)
    z.append(edges[:, None] + blur * (jnp.sinh(x) + 1j * jnp.cosh(x)))
    copies = (blur**2 / (blur**2 + (edges[:, None] - edges) ** 2)).sum(1)
    weights.append(jnp.repeat(weight * jnp.sqrt(span / count / copies), count))

    points, weighted = (jnp.concatenate([x.ravel() for x in parts]) for parts in (z, weights))
    weighted *= (1 + jnp.abs((points - centre) / reach) ** 2) ** -1.5
    return points, weighted / jnp.linalg.norm(weighted)


def _couplings(model: Model, orbital: int, nu: Float[Array, " m"]) -> Float[Array, "spin lead m"]:
    """−ImΔᴿ(ν) of one orbital."""
    n = model.orbitals
    own = [lines.diagonal(x, n)[orbital::n].real for x in lead_couplings(model, nu)]
    return jnp.stack(jnp.broadcast_arrays(*own), 1)


def _band_rule(model: Model, lead: int, scales: Scales, mu: Array) -> quadrature.Rule:
    """Panels that are shorter than the probes are high, and move with the lead's band edges."""
    finest, reach, mu = jax.lax.stop_gradient((scales.finest[:, None], scales.reach, mu))
    extent = 2 * _EXTENT * jnp.hypot(reach, mu[0] - mu[1])
    near = quadrature.geometric_offsets(finest, extent, _PANELS)
    far = extent * np.geomspace(1, 1e4, 30)
    edges = [(mu[:, None] + near).ravel(), (mu[:, None] - near).ravel(), far, -far]
    grading = 1 + np.r_[0, np.outer([-1, 1], [1e-4, 1e-3, 4e-3, 1.5e-2]).ravel()]
    baths, centre = lead_baths(model)[lead]
    both_sides = np.r_[grading, -grading]
    edges += [centre + edge * both_sides for bath in baths for edge in bath.features()]
    return quadrature.rule(edges, 0.0)


def _transforms(
    model: Model, orbital: int, rule: quadrature.Rule, flat: Array, z: Array
) -> Complex[Array, "spin lead probe"]:
    """C[−ImΔᴿ − flat]."""
    spectrum = (_couplings(model, orbital, rule.points) - flat[..., None]) * rule.weights / np.pi
    distance, height = z.real - rule.points[:, None], z.imag
    inverse = 1 / (distance**2 + height**2)
    return spectrum @ (distance * inverse) - 1j * height * (spectrum @ inverse)


@compiled("the bath")
def probed(model: Model, orbital: int, is_wide: bool) -> tuple[Probes, Frame]:
    """The bath of one orbital, in units that make the fit independent of the model's own."""
    scales = scales_of(model, orbital)
    _, mu, T = (jnp.array(x, float) for x in zip(*reservoirs(model), strict=True))
    edges = jnp.array(all_band_edges(model), float)
    z, weight = _placed(scales, mu, edges)
    flat = _couplings(model, orbital, FAR * width(model) * jnp.array([-1.0, 1.0])).mean(-1)
    centre, unit, rest = scales.centre, scales.damping, None
    if not is_wide:
        # Edges that coincide at V = 0 move apart with it, so each lead's band needs its own rule.
        leads = range(2 if have_own_baths(model.leads) else 1)
        rules = [_band_rule(model, lead, scales, mu) for lead in leads]
        found = [_transforms(model, orbital, rule, flat, z) for rule in rules]
        rest = jnp.stack([found[0][:, 0], found[-1][:, 1]], 1) / unit
    probes = Probes(
        z=(z - centre) / unit,
        weight=weight,
        mu=(mu - centre) / unit,
        T=T / unit,
        flat=flat / unit,
        rest=rest,
        edges=(edges - centre) / unit,
        finest=scales.finest.min() / unit,
        reach=scales.reach / unit,
    )
    return probes, Frame(centre, unit, offsets(model)[:, orbital])
