"""Whether the grid resolves a solution, and the grid that would suit it."""

from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from keldysh_jax.analysis import correlators, scalars
from keldysh_jax.analysis.nodes import at_points, dynamic_sigma, on_lattice
from keldysh_jax.analysis.solved import Solved
from keldysh_jax.errors import InputError
from keldysh_jax.grids.grid import Grid
from keldysh_jax.grids.maps import Map
from keldysh_jax.grids.mesh import Mesh
from keldysh_jax.models.anderson import level, reservoirs, width

PLAINLY_COARSE = 0.06
"""The estimated interpolation error above which a solver warns."""

_ROUNDING = 1e-9
"""A function smaller than this share of U is noise, which no grid resolves."""


def _midpoint_errors(x: Float[np.ndarray, " n"], order: int) -> Float[np.ndarray, "cell n"]:
    """The next term of Newton's series in the middle of each cell, as weights on the nodes."""
    order = min(order, len(x) - 1)
    cells = np.arange(len(x) - 1)
    first = np.clip(cells - (order // 2 - 1), 0, len(x) - order)
    stencil = first[:, None] + np.arange(order)
    window = np.minimum(first, len(x) - order - 1)[:, None] + np.arange(order + 1)
    product = np.prod((x[:-1] + x[1:])[:, None] / 2 - x[stencil], 1)
    gaps = x[window][:, :, None] - x[window][:, None] + np.eye(order + 1)
    weights = np.zeros((len(cells), len(x)))
    np.put_along_axis(weights, window, product[:, None] / gaps.prod(2), 1)
    return weights


def _axis_error(
    mesh: Mesh, axis: Map, nodes: Float[np.ndarray, " n"], values: Complex[np.ndarray, "... n c"]
) -> float:
    """The largest interpolation error along an axis, or along a half axis from 0 to ∞."""
    if not on_lattice(mesh):
        x, cells = np.linspace(0, 1, len(nodes)), np.ones(len(nodes) - 1, bool)
    else:
        # Zero is no limit of its neighbours, and neighbouring sites have nothing between them.
        nodes, values, scales = nodes[1:], values[..., 1:, :], np.asarray(axis.scales)
        x = np.arctan(nodes[:, None] / scales) @ np.arange(1, len(scales) + 1)
        cells = np.diff(nodes) > 1.5
    # If one cell holds nearly all of the variation, the series says nothing about its inside.
    jump = np.abs(np.diff(values, axis=-2)[..., cells, :]).max(initial=0)
    if jump > 0.8 * np.abs(values).max():
        return float(jump / 2)
    return float(np.abs(_midpoint_errors(x, mesh.order)[cells] @ values).max(initial=0))


def interpolation_errors(solution: Solved) -> dict[str, float]:
    """The estimated error between the nodes of each axis, relative to max|Σ − Σ(∞)| or max|K₁|."""
    gamma, mesh = solution.gamma, solution.gamma.mesh
    floor = _ROUNDING * abs(float(solution.model.U)) + 1e-300

    def from_start(size: int) -> slice:
        """Imaginary-axis functions have a kink at ν = 0, and their two halves are conjugate."""
        return slice(size // 2 if mesh.imaginary else 0, None)

    sigma, part = dynamic_sigma(solution.sigma).T, from_start(len(mesh.sigma))
    error = _axis_error(mesh, mesh.sigma_map, np.asarray(mesh.sigma)[part], sigma[part])
    errors = {"n_sigma": error / (np.abs(sigma).max() + floor)}

    side, i, j = gamma.packing.table()[:, :, :, 0]
    blocks = range(len(gamma.blocks))
    edge = np.concatenate([at_points(gamma, k, np.stack([side, i, j])[:, :1]) for k in blocks], -1)
    k1 = np.concatenate([edge[:, 0, 0], 0 * edge[:1, 0, 0]])
    size = np.abs(k1).max() + floor
    omega = np.append(np.asarray(mesh.omega), np.asarray(mesh.sigma)[-1])
    errors["n_omega"] = _axis_error(mesh, mesh.omega_map, omega, k1) / size
    if mesh.n_nu > 2:
        # On the imaginary axis K₂ has kinks at ν = ±ω/2, so only ω = 0 tells about the grid.
        k2, part = edge[: 1 if mesh.imaginary else None, 0], from_start(mesh.n_nu)
        nu = np.asarray(mesh.nu)[0, part]
        errors["n_nu"] = _axis_error(mesh, mesh.nu_map, nu, k2[:, part]) / size
    return {axis: float(error) for axis, error in errors.items()}


def resolution_warning(solution: Solved) -> str | None:
    """A message if the grid is plainly too coarse or badly scaled."""
    if not solution.recipe.physical:
        return None
    axis, error = max(interpolation_errors(solution).items(), key=lambda item: item[1])
    if not error > PLAINLY_COARSE:
        return None
    function = {"n_sigma": "Σ(ν)", "n_omega": "K1(ω)", "n_nu": "K2(ν)"}[axis]
    return (
        f"the grid does not resolve {function}: its interpolation error is about {error:.0%}. "
        f"Raise the accuracy or {axis}, or solve again with grid=solution.fitted_grid()"
    )


def _half_width(solution: Solved) -> float:
    """The frequency at which |χ| of the softer of spin and charge has fallen to half its peak."""
    mesh = solution.gamma.mesh
    omega = float(width(solution.model)) * np.append(0, np.geomspace(1e-4, 1e3, 400))
    if on_lattice(mesh):
        omega = np.round(omega / float(mesh.unit)) * float(mesh.unit)
    kind = "magnetic" if solution.model.U >= 0 else "density"
    chi = np.abs(np.asarray(correlators.susceptibility(solution, kind, omega)))
    last = np.flatnonzero(chi >= chi.max() / 2)[-1]
    return float(omega[min(last + 1, len(omega) - 1)])


def fitted_grid(solution: Solved, **keywords: Any) -> Grid:
    """Scales from the width of χ, the width ZΔ of the resonance, and the Hubbard bands."""
    if unknown := set(keywords) - set(Grid.__dataclass_fields__):
        raise InputError(f"{', '.join(sorted(unknown))} is no argument of kj.Grid")
    model = solution.model
    w, thermal = float(width(model)), np.pi * float(model.T)
    window = max(abs(float(mu)) for _, mu, _ in reservoirs(model))
    Z = float(np.clip(scalars.quasiparticle_weight(solution), 0.01, 1))
    static = np.asarray(solution.sigma.values)[:, 0, 0, solution.sigma.formalism.retarded].real
    resonance = Z * np.abs(float(level(model)) + float(model.field) * np.array([1, -1]) + static)
    bands = abs(float(level(model))) + abs(float(model.field)) + abs(float(model.U)) / 2

    # At weak coupling all three are about Δ, and the scales are about those of the default grid.
    soft = min(_half_width(solution) / 1.2, Z * w + thermal + window)
    peak = np.linalg.norm([Z * w, resonance.max() / 2, window, thermal / 3])
    outer = np.linalg.norm([0.9 * w, bands / 2, window / 2, thermal / 6])
    scales: dict[str, Any] = {
        "omega_scales": (0.15 * soft, peak, 5 * outer),
        "nu_scales": (0.3 * (Z * w + thermal), 1.5 * peak, 5 * outer),
    }
    return Grid(**scales | keywords)
