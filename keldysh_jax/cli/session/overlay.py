"""A second solver's solution of a run's last model, against which the run is measured."""

from typing import Any

import numpy as np

import keldysh_jax as kj
from keldysh_jax.api.solution import Solution
from keldysh_jax.cli.config.loading import Config, overlay_of
from keldysh_jax.cli.session.job import keywords_for
from keldysh_jax.cli.session.monitors import Printer
from keldysh_jax.models.model import Model
from keldysh_jax.options.solver_table import SOLVERS
from keldysh_jax.result.solved import layers_of


def require_overlay(config: Config, model: Model) -> None:
    """Refuse, before the run begins, a model that the overlay's solver cannot take."""
    solver = SOLVERS[config["overlay"]]
    keywords = keywords_for(solver, overlay_of(config))
    solver.family.demand(solver.name, model, keywords, kept=1, fitted=False, devices=None).require()


def solve_overlay(config: Config, model: Model) -> Solution:
    solver = SOLVERS[config["overlay"]]
    keywords = keywords_for(solver, overlay_of(config))
    return layers_of(getattr(kj, solver.name)(model, **keywords, progress=Printer()))[-1]


def compared(solution: Solution, overlay: Solution) -> dict[str, Any]:
    """The largest |Σᴿ − the overlay's| and the overlay's own error, over both spins.

    Both are relative to the larger max|Σᴿ − Σ(∞)| of the two solutions. A Matsubara
    solution is compared at its own frequencies.
    """
    nu = np.asarray(solution.sigma.nodes)
    nu = nu[nu > 0] if solution.formalism == "matsubara" else nu

    def sigma(one: Solution, nu: np.ndarray, imaginary: bool = False) -> np.ndarray:
        return np.array([one.self_energy(nu, spin=x, imaginary=imaginary) for x in ("up", "down")])

    pair = solution, overlay
    ours, theirs = (sigma(x, nu, x.formalism != solution.formalism) for x in pair)
    static = [sigma(x, np.array([np.inf])) for x in pair]
    scale = max(abs(ours - static[0]).max(), abs(theirs - static[1]).max()) or 1.0  # 0 at U = 0
    error = (
        overlay.figures["error"] if overlay.errors is None else np.max(overlay.errors.sigma) / scale
    )
    return {"difference": float(abs(ours - theirs).max() / scale), "error": float(error)}
