"""The grid whose scales would suit a solution."""

from typing import Any

import numpy as np

from keldysh_jax.errors import InputError
from keldysh_jax.models.model import levels_by_spin, signed_strength, strength, width
from keldysh_jax.models.reservoirs import reservoirs
from keldysh_jax.numerics import lines
from keldysh_jax.numerics.grid import Grid
from keldysh_jax.observables import correlators, scalars
from keldysh_jax.observables.nodes import is_discrete
from keldysh_jax.result.solved import Solved
from keldysh_jax.result.two_particle import KINDS
from keldysh_jax.views.axes import farthest_level


def _half_width(solution: Solved) -> float:
    """The frequency at which |χ| of the softer of spin and charge has fallen to half its peak."""
    mesh = solution.sigma.mesh
    omega = float(width(solution.model)) * np.append(0, np.geomspace(1e-4, 1e3, 400))
    if is_discrete(mesh):
        omega = np.round(omega / float(mesh.unit)) * float(mesh.unit)
    kind = "magnetic" if signed_strength(solution.model.U) >= 0 else "density"
    chi = correlators.susceptibilities(solution, omega)[KINDS.index(kind)]
    chi = np.abs(np.asarray(chi).reshape(len(omega), -1).sum(1))
    last = np.flatnonzero(chi >= chi.max() / 2)[-1]
    return float(omega[min(last + 1, len(omega) - 1)])


def fitted_grid(solution: Solved, **keywords: Any) -> Grid:
    """Scales from the width of χ, the width ZΔ of the resonance, and the Hubbard bands."""
    if unknown := set(keywords) - set(Grid.__dataclass_fields__):
        raise InputError(f"{', '.join(sorted(unknown))} is no argument of kj.Grid")
    model = solution.model
    w, thermal = float(width(model)), np.pi * float(model.T)
    window = max(abs(float(mu)) for _, mu, _ in reservoirs(model))
    Z = float(np.clip(np.min(scalars.quasiparticle_weight(solution)), 0.01, 1))
    static = np.asarray(solution.sigma.values)[:, 0, 0, solution.sigma.formalism.retarded]
    levels = np.asarray(levels_by_spin(model, 2)) + np.tile(static, 2 // solution.sigma.spins)
    resonance = Z * np.abs(np.linalg.eigvalsh(lines.as_matrices(levels, model.orbitals)))
    bands = farthest_level(model) + float(strength(model.U)) / 2

    # At weak coupling all three are about Δ, and the scales are about those of the default grid.
    soft = min(_half_width(solution) / 1.2, Z * w + thermal + window)
    peak = np.linalg.norm([Z * w, resonance.max() / 2, window, thermal / 3])
    outer = np.linalg.norm([0.9 * w, bands / 2, window / 2, thermal / 6])
    scales: dict[str, Any] = {
        "omega_scales": (0.15 * soft, peak, 5 * outer),
        "nu_scales": (0.3 * (Z * w + thermal), 1.5 * peak, 5 * outer),
    }
    return Grid(**scales | keywords)
