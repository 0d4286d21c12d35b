"""Two dots in series, whose leads are not proportional, with e = ħ = k_B = 1."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.integrate import quad_vec

import keldysh_jax as kj
from experiments.studies.common import Solver, Study, below

LEVELS, WIDTHS, T = np.array([[0.3, 0.7], [0.7, -0.4]]), np.array([1, 0.5]), 0.2
STEP = 1e-3  # of central differences, whose error is then of the order (STEP/T)²/100


def _solved(solver: Solver, U: float, bias: float = 0.0) -> kj.Solution:
    leads = kj.Lead([1, 0]), kj.Lead([0, 1])
    interaction = kj.DensityDensity(U * np.array([[1, 1 / 3], [1 / 3, 1]]))
    model = kj.Impurity(LEVELS, interaction, WIDTHS, T=T, bias=bias, leads=leads)
    return solver(model, accuracy="draft", rung=1)


def slope(function: Callable[[float], Any], x: float = 0.0) -> float:
    return float(function(x + STEP) - function(x - STEP)) / (2 * STEP)


def _errors(
    solution: kj.Solution, conductance: float, thermopower: float
) -> Float[np.ndarray, "2"]:
    found = np.array([solution.conductance(), solution.thermopower()])
    return abs(found / np.array([conductance, thermopower]) - 1)


def errors_from_landauer(solver: Solver) -> Float[np.ndarray, "2"]:
    """The conductance L₀ and the thermopower −L₁/TL₀, with Lₖ = ∫dν νᵏ (−∂f/∂ν) t(ν)/π."""

    def moments(nu: float) -> Float[np.ndarray, "2"]:
        g = np.linalg.inv(nu * np.eye(2) - LEVELS + 1j * np.diag(WIDTHS))
        transmission = 4 * WIDTHS.prod() * abs(g[0, 1]) ** 2
        return np.array([1, nu]) * transmission / (4 * np.pi * T * np.cosh(nu / (2 * T)) ** 2)

    (L0, L1), _ = quad_vec(moments, -40 * T, 40 * T, epsabs=1e-13)
    nearly_free = _solved(solver, U=1e-10)  # shares its compiled code with any other U
    return _errors(nearly_free, L0, -L1 / (T * L0))


def errors_from_slopes(solver: Solver, U: float = 0.6) -> Float[np.ndarray, "2"]:
    """The conductance ∂I/∂V and the thermopower −(∂Q/∂V)/(T ∂I/∂V), by central differences."""
    conductance = slope(lambda bias: _solved(solver, U, bias).current())
    heat = slope(lambda bias: _solved(solver, U, bias).heat_current())
    return _errors(_solved(solver, U), conductance, -heat / (T * conductance))


def serial_dots() -> Study:
    """The relative errors of PT2's conductance and thermopower, of which the larger is given."""
    yield below("at U = 0, against Landauer's formula", errors_from_landauer(kj.pt2).max(), 1e-6)
    yield below("at U = 0.6, against central differences", errors_from_slopes(kj.pt2).max(), 1e-5)
