"""Frequencies at which to show a solution."""

from collections.abc import Callable

import numpy as np
from jaxtyping import ArrayLike, Float

from keldysh_jax.green.axis import SigmaAxis
from keldysh_jax.models.model import Model, strength, width
from keldysh_jax.models.reservoirs import reservoirs
from keldysh_jax.observables.nodes import is_discrete
from keldysh_jax.result.solved import Solved

CURVE_POINTS, SLICE_POINTS = 401, 121


def farthest_level(model: Model) -> float:
    """The largest |ε ± h|."""
    return float(np.linalg.norm(np.asarray(model.level()), 2)) + abs(float(model.field))


def reach(solution: Solved) -> float:
    """A frequency beyond the Hubbard bands, the bias window and the thermal scale."""
    model = solution.model
    window = max(abs(float(mu)) for _, mu, _ in reservoirs(model))
    features = float(strength(model.U)) + farthest_level(model) + window
    thermal = (20 if solution.formalism == "matsubara" else 2) * model.T
    return float(features + 6 * width(model) + thermal)


def snapped(mesh: SigmaAxis, x: Float[np.ndarray, " n"], offset: float) -> Float[np.ndarray, " n"]:
    """The nearest of (integer + offset)·2πT, if the frequencies are discrete."""
    if not is_discrete(mesh):
        return x
    unit = float(mesh.unit)
    return (np.round(x / unit - offset) + offset) * unit


def curve_axis(solution: Solved, bosonic: bool, end: float) -> Float[np.ndarray, " n"]:
    """Points up to `end` that are denser near 0. Matsubara has those ≥ 0, which may repeat."""
    mesh = solution.sigma.mesh
    x = end * np.sinh(3 * np.linspace(0 if mesh.imaginary else -1, 1, CURVE_POINTS)) / np.sinh(3)
    return snapped(mesh, x, 0.0 if bosonic else 0.5)


def slice_axis(solution: Solved, omega: float) -> Float[np.ndarray, " n"]:
    """Evenly spaced ν for a vertex at ω. If discrete, all legs are Matsubara frequencies."""
    mesh, end = solution.sigma.mesh, reach(solution) + abs(omega) / 2
    x = np.linspace(-end, end, SLICE_POINTS)
    return snapped(mesh, x, (round(omega / float(mesh.unit)) + 1) % 2 / 2)


def distinct(
    function: Callable[..., ArrayLike], *axes: Float[np.ndarray, " _"]
) -> tuple[np.ndarray, ...]:
    """The axes without repeats, and the function on their product.

    Repeats are dropped after the call, so that every temperature shares one compiled shape.
    """
    values = np.asarray(function(*np.ix_(*axes)))
    kept = [np.sort(np.unique(x, return_index=True)[1]) for x in axes]
    return *(x[k] for x, k in zip(axes, kept, strict=True)), values[np.ix_(*kept)]
