"""From a model to the frequencies that resolve it: grid scales and panel edges."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from keldysh_jax.grids.maps import Map, Shape, arctan, keldyshqft
from keldysh_jax.grids.mesh import Mesh, Sizes, build_mesh
from keldysh_jax.grids.quadrature import Rule, even_rule, ladder
from keldysh_jax.models.anderson import COLDEST, Anderson, level, reservoirs, width
from keldysh_jax.models.formalisms import Formalism
from keldysh_jax.models.parameters import Scalar, stepped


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


def _model_scales(model: Anderson, sizes: Sizes, imaginary: bool) -> Scales:
    """The scales in units of the model's width.

    The smallest follows the quasiparticle peak, which narrows with U, and the others the
    Hubbard bands, the level and the bias window. The error that is left sits where the nodes
    are further apart than the crossed vertex's ridge is wide, so a larger grid spends its extra
    nodes further out. So does U near πΔ, where Σᴿ gains a shoulder at 5Δ. On the imaginary axis
    the kinks at 0 call for smaller inner scales.
    """
    w = width(model)
    U, detuning = jnp.abs(model.U) / w, (jnp.abs(level(model)) + jnp.abs(model.field)) / w
    window = jnp.max(jnp.abs(jnp.array([mu for _, mu, _ in reservoirs(model)]))) / w
    thermal = jnp.pi * model.T / w
    edge = model.bath.extent() / w
    peak = 1 / (1 + (U / (4 + 2 * thermal + 2 * detuning)) ** 2)
    inner = jnp.minimum(1 + 4 * thermal + 4 * window + (detuning / 1.5) ** 2, 3.0)
    middle = jnp.sqrt(
        0.8 + (U / 3.5) ** 2 + (detuning / 2) ** 2 + window**2 + jnp.minimum(thermal, 3) ** 2 / 9
    )
    outer = jnp.sqrt(
        0.93
        + (edge / 8) ** 2 / (1 + (edge / 25) ** 4)  # an edge much further out has no weight
        + (U / 6) ** 2
        + (detuning / 5) ** 2
        + (window / 2) ** 2
        + jnp.minimum(thermal, 9) ** 2 / 36
    )
    growth = 1.0 if imaginary else max(sizes.nu / 21, 1) ** 0.6
    inner *= 0.6 if imaginary else growth**-0.5
    shoulder = 0.0 if imaginary else jnp.minimum((U / (3.1 + detuning)) ** 6, 1.1)
    omega = [
        0.19 * peak * inner,
        1.08 * middle * (1 + shoulder),
        4.2 * growth**0.6 * outer * (1 + 0.4 * shoulder),
    ]
    nu = [
        0.49 * (peak if imaginary else 1) * inner,
        2.1 * growth**0.3 * middle * (1 + 0.25 * shoulder),
        5.5 * growth * outer,
    ]
    return jnp.stack(omega), jnp.stack(nu)


def mesh_for(
    model: Anderson,
    formalism: Formalism,
    resolution: Resolution,
    scales: Scales | None = None,
    stretch: Scalar = 1.0,
) -> Mesh:
    """The mesh for a model, with the model's own scales or the given ones times `stretch`.

    In a flow, `stretch` is the model's width over that of the model at the end.
    """
    lattice = formalism.lattice(model)
    on_lattice = jnp.asarray(lattice > 0)
    natural = width(model) if scales is None else stretch
    unit = jnp.where(on_lattice, lattice, natural)

    def in_units(values: Array, size: int) -> Array:
        # A lattice has no room for more than one node on a site.
        floor = size * jnp.geomspace(0.45, 0.03, len(values))[::-1]
        sites = stepped(jnp.hypot(values * natural / unit, floor))
        return jnp.where(on_lattice, sites, stepped(values) if scales is None else values)

    omega, nu = scales or _model_scales(model, resolution.sizes, formalism.imaginary)
    if scales is None and resolution.shape is keldyshqft:
        omega, nu = 8 * omega, 8 * nu  # that map crowds its nodes at 0, and reaches less far
    if scales is None and not formalism.imaginary:
        # Interpolating across the thermal rounding at ω = 0, when a flow changes its mesh, would
        # break the FDT. So the innermost nodes are as dense as they will be at the flow's end.
        omega = omega.at[0].divide(stretch)
    sigma = jnp.append(jnp.minimum(omega[0], nu[0]), nu / jnp.linspace(1, 1.5, len(nu)))
    sizes = resolution.sizes
    omega_map, nu_map, sigma_map = (
        Map(jax.lax.stop_gradient(in_units(values, size)), resolution.shape)
        for values, size in zip((omega, nu, sigma), sizes, strict=False)
    )
    maps = omega_map, nu_map, sigma_map
    return build_mesh(sizes, maps, unit, on_lattice.astype(float), formalism.imaginary)


@dataclass(frozen=True)
class Features:
    """Which sharp features a propagator may have. Their positions are traced."""

    biased: bool  # Fermi steps away from 0
    detuned: bool  # a resonance away from 0
    regulated: bool = False  # structure at ν = 0 that is finer than T


def panel_edges(
    model: Anderson,
    mesh: Mesh,
    features: Features,
    panels: int,
    finest: float = 2e-3,
    far: float = 16.0,
) -> Float[Array, " e"]:
    """Edges, in the mesh's units, that with their mirror images follow all that is sharp in G.

    Only the positions of Fermi steps and band edges carry a derivative: moving them is what
    gives the derivative of an integral over a step.
    """
    unit = mesh.unit
    w = stepped(width(model) / unit)
    leads = reservoirs(model)
    thermal = stepped(jnp.maximum(2 * jnp.minimum(leads[0][2], leads[1][2]) / unit, finest * w))
    scale = jnp.minimum(thermal, w)
    if mesh.imaginary:
        scale = jnp.where(mesh.spacing > 0, 2.0, finest * w)
    hottest = stepped(jnp.maximum(jnp.maximum(leads[0][2], leads[1][2]) / unit, w))
    reach = far * jnp.maximum(mesh.nu_map.scales[-1], hottest)
    if features.regulated and not mesh.imaginary:
        edges = [ladder(finest * w / 30, reach, 2 * panels)]
    else:
        edges = [ladder(scale if mesh.imaginary or not features.biased else w, reach, panels)]
    if mesh.imaginary:
        return edges[0]

    def around(centre: Scalar, offsets: Array) -> None:
        edges.extend([centre + offsets, centre - offsets[1:]])

    if features.biased:
        for _, mu, _ in leads if model.leads else leads[:1]:
            span = stepped(jnp.maximum(hottest, jnp.abs(mu) / (3 * unit)))
            around(mu / unit, ladder(scale, span, panels // 2))
    if features.detuned:
        for sign in (1, -1):
            # The Hartree term takes up to U/2 off the distance to the Fermi level.
            distance = jnp.abs(level(model) + sign * model.field) - model.U / 2
            centre = jnp.round(2 * jax.lax.stop_gradient(jnp.maximum(distance, 0) / width(model)))
            # At the Fermi level it adds no panel, so a symmetry does not change the rule.
            around(centre * w / 2, (centre > 0) * ladder(w, (2 + centre / 6) * w, panels // 5))
    if band := model.bath.features():
        # A band that ends far beyond the grid needs panels on the way there.
        end = stepped(jnp.maximum(jnp.abs(jnp.array(band)).max() / unit, reach))
        edges.append(reach * (end / reach) ** jnp.linspace(0, 1, panels))
    for edge in band:
        size = stepped(jnp.maximum(jnp.abs(edge) / unit, finest * w))
        around(edge / unit, ladder(finest * size, size / 2, panels // 2))
    return jnp.concatenate(edges)


def line_rule(model: Anderson, mesh: Mesh, panels: int = 120) -> Rule:
    """A much finer rule, in the user's units, for single integrals such as n or the current."""
    far = 128.0 if mesh.imaginary else 16.0  # beyond it, a Matsubara sum becomes an integral
    edges = panel_edges(model, mesh, Features(True, True, True), panels, COLDEST, far)
    points, weights = even_rule([edges], mesh.spacing)
    return Rule(points * mesh.unit, weights * mesh.unit)
