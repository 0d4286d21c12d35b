"""The error of interpolating between a solution's nodes, from the differences of its values.

The arguments are NumPy arrays, so that nothing is compiled, or else all of them are traced.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Complex, Float

from keldysh_jax._util.tracing import library
from keldysh_jax.green.self_energy import SelfEnergy
from keldysh_jax.models.model import strength
from keldysh_jax.numerics.maps import FAR, Map
from keldysh_jax.observables.nodes import dynamic_sigma
from keldysh_jax.solvers.diagrammatic.grid.mesh import Mesh
from keldysh_jax.solvers.diagrammatic.vertex.packed import PackedVertex, at_points

_ROUNDING = 1e-9
"""A function smaller than this share of U is noise, which no grid resolves."""


def _midpoint_errors(
    x: Float[np.ndarray, " n"], order: int, lowest: ArrayLike = 0
) -> Float[np.ndarray, "cell n"]:
    """The next term of Newton's series in the middle m of each cell, as weights on the nodes.

        f(m) − p(m) ≈ f[x₀, …, x_order] ∏_stencil (m − xₖ)

    The divided difference takes the stencil and one more node. None below `lowest` is used.
    """
    xp, size = library(x), len(x)
    first = xp.clip(np.arange(size - 1) - (order // 2 - 1), lowest, size - order)
    stencil = first[:, None] + np.arange(order)
    window = xp.minimum(first, size - order - 1)[:, None] + np.arange(order + 1)
    middle = (x[:-1] + x[1:]) / 2
    product = (middle[:, None] - x[stencil]).prod(1)
    gaps = x[window][:, :, None] - x[window][:, None] + np.eye(order + 1)
    weights = product[:, None] / gaps.prod(2)
    return xp.where(window[:, :, None] == np.arange(size), weights[:, :, None], 0).sum(1)


class Cells(NamedTuple):
    """The intervals between the nodes of one axis."""

    error: Float[np.ndarray, " cell"]  # the largest error of interpolation in each
    length: Float[np.ndarray, " cell"]  # in the user's units
    size: Float[np.ndarray, ""]  # max|Σ − Σ(∞)| or max|K₁|, against which the error counts


def _cells(
    mesh: Mesh,
    axis: Map,
    nodes: Float[Any, " n"],
    values: Complex[np.ndarray, "slab n c"],
    size: Float[np.ndarray, ""],
) -> Cells:
    """The errors along a whole axis, or along a half axis from 0 to ∞."""
    xp, count = library(values), len(nodes)
    x, has_inside = xp.linspace(0, 1, count), np.ones(count - 1, bool)
    order, lowest = min(mesh.order, count - 1), 0
    if mesh.imaginary:
        # At T > 0, 0 is no limit of its neighbours, and adjacent frequencies have nothing between.
        discrete, scales = mesh.spacing > 0, axis.scales
        x = xp.where(discrete, xp.arctan(nodes[:, None] / scales) @ (1 + np.arange(len(scales))), x)
        has_inside = ~discrete | ((xp.diff(nodes) > 1.5) & (nodes[:-1] > 0))
        order, lowest = min(mesh.order, count - 2), xp.where(discrete, 1, 0)

    def by_cell(errors: Complex[np.ndarray, "slab cell c"]) -> Float[np.ndarray, " cell"]:
        return xp.where(has_inside, abs(errors).max((0, 2)), 0)

    # If one cell holds nearly all of the variation, the series says nothing about its inside.
    jump = by_cell(xp.diff(values, axis=1))
    series = by_cell(_midpoint_errors(x, order, lowest) @ values)
    error = xp.where(jump.max() > 0.8 * abs(values).max(), jump / 2, series)
    return Cells(error, xp.diff(nodes) * mesh.unit, size)


def cells_by_axis(sigma: SelfEnergy, gamma: PackedVertex) -> dict[str, Cells]:
    """The cells of Σ(ν), K₁(ω) and K₂(ν), under the name of each axis's node count."""
    mesh, dynamic = gamma.mesh, dynamic_sigma(sigma)[:, :, None]
    xp, floor = library(dynamic), _ROUNDING * strength(gamma.U) + 1e-300

    def smooth_part(count: int) -> slice:
        """Imaginary-axis functions have a kink at ν = 0, and their two halves are conjugate."""
        return slice(count // 2 if mesh.imaginary else 0, None)

    part, size = smooth_part(len(mesh.sigma)), abs(dynamic).max() + floor
    nu = mesh.sigma[part]
    cells = {"n_sigma": _cells(mesh, mesh.sigma_map, nu, dynamic[:, part], size)}

    points = gamma.packing.table()[:, 0, :, 0]  # γ(ω, ν, ∞) at ω ≥ 0
    edge = xp.concatenate([at_points(gamma, k, points) for k in range(len(gamma.blocks))], -1)
    k1 = xp.concatenate([edge[:, 0], xp.zeros_like(edge[:1, 0])])  # which is 0 at ω = ∞
    omega, size = xp.append(mesh.omega, FAR), abs(k1).max() + floor
    cells["n_omega"] = _cells(mesh, mesh.omega_map, omega, k1[None], size)
    if mesh.n_nu > 2:
        # On the imaginary axis K₂ has kinks at ν = ±ω/2, so only ω = 0 tells about the grid.
        k2, part = edge[:1] if mesh.imaginary else edge, smooth_part(mesh.n_nu)
        cells["n_nu"] = _cells(mesh, mesh.nu_map, mesh.nu[0, part], k2[:, part], size)
    return cells


def interpolation_errors(sigma: SelfEnergy, gamma: PackedVertex) -> dict[str, float]:
    """The largest relative error on each axis."""
    cells = cells_by_axis(sigma, gamma)
    return {axis: float(one.error.max() / one.size) for axis, one in cells.items()}
