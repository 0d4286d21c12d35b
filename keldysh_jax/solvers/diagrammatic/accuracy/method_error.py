"""The error of the approximation itself, which no grid shows, from comparisons with `kj.heom`.

Each method is an expansion in the coupling U/w, where w is the energy over which G₀ is large:

    1/w = ∫ dν |iν − i ImΔ(iν)|⁻²    from T to ∞,    which in a wide band is 1/(Δ + T).

Its error is stated as VALIDATED · (coupling/limit)^power. The limits and powers are upper
envelopes of what the study `method_errors` of `experiments.validate` finds over level, T and V.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax._util.tracing import as_arrays
from keldysh_jax.models.facts import is_particle_hole_symmetric
from keldysh_jax.models.model import Model, strength, width
from keldysh_jax.models.reservoirs import reservoirs
from keldysh_jax.numerics import lines
from keldysh_jax.options.solvers import VALIDATED
from keldysh_jax.result.recipe import Recipe
from keldysh_jax.result.solved import Solved


class Range(NamedTuple):
    """How a method's error grows with the coupling U/w."""

    limit: float  # where it reaches `VALIDATED`
    power: float


_RANGES = {
    "hartree": Range(0.6, 2),
    "pt2": Range(1.65, 3),
    "pt2 at half filling": Range(2.6, 3),  # where the third order vanishes
    "parquet": Range(2.2, 6),
    "parquet in Matsubara": Range(2.75, 4),
    "K2": Range(2.1, 5),
    "K1": Range(1.35, 3),
    "three loops": Range(2.45, 5),
    "one loop": Range(1.65, 3),
    "static": Range(1.5, 3),
}
_OF_APPROXIMATIONS = {
    "K2": "K2",
    "sbe_a": "K2",
    "sbe_b": "K2",
    "K1": "K1",
    "static": "static",
    "static_bare": "static",
    "second_order": "pt2",
}
"""A scheme that was not compared counts as one of the same order in U."""

_OFFSETS = np.geomspace(1e-4, 1e4, 65)
"""The points ν − T of the integral, in units of the level's width."""

_DECOUPLING = 7.0
"""The distance, in widths, at which an empty or a full level begins to feel U less."""


def _ranges(recipe: Recipe, model: Model) -> list[Range]:
    """Those of all the approximations that a solver has made."""
    if recipe.solver == "pt2" and model.orbitals == 1 and is_particle_hole_symmetric(model):
        return [_RANGES["pt2 at half filling"]]
    if not recipe.is_iterated:
        return [_RANGES[recipe.solver]]
    is_real = recipe.option("formalism") != "matsubara"
    names = ["parquet" if is_real else "parquet in Matsubara"]
    if (approximation := recipe.option("approximation")) in _OF_APPROXIMATIONS:
        names.append(_OF_APPROXIMATIONS[approximation])
    if recipe.is_truncated_flow:
        names.append("three loops" if recipe.option("loops") >= 3 else "one loop")
    return [_RANGES[name] for name in names]


def _distance_from_fluctuating(model: Model) -> Float[Array, ""]:
    """How far one orbital is from the levels at which its charge or its spin can change."""
    if model.orbitals > 1:
        return jnp.zeros(())
    window = jnp.stack([jnp.abs(mu) + 2 * T for _, mu, T in reservoirs(model)]).max()
    return jnp.maximum(jnp.abs(model.level()[0, 0]) - strength(model.U) / 2 - window, 0)


def _interaction(model: Model) -> Float[Array, ""]:
    """The U of one orbital whose Σ has the same weight at second order as the largest here."""
    U = jnp.reshape(model.U, (model.orbitals,) * 4)
    return jnp.sqrt((jnp.abs(U) ** 2 + jnp.abs(U - U.swapaxes(2, 3)) ** 2 / 2).sum((1, 2, 3)).max())


@compiled("the checks")
def coupling(model: Model, imaginary: bool) -> Float[Array, ""]:
    """U/w. It is U/Δ for one orbital in a wide band, at T = 0 and between ε_d = −U and 0."""
    unit = width(model)
    nu = model.T + unit * _OFFSETS
    damping = -lines.diagonal(model.hybridisation(1j * nu), model.orbitals).imag
    inverse_w = jnp.trapezoid(unit * _OFFSETS / (nu + damping) ** 2, np.log(_OFFSETS)).max()
    if not imaginary:  # on the real axis the peaks stay Δ wide, however high T is
        inverse_w = jnp.maximum(inverse_w, 1 / unit)
    distance = _distance_from_fluctuating(model) / (_DECOUPLING * unit)
    return _interaction(model) * inverse_w / jnp.hypot(1, distance)


def method_error(solved: Solved) -> float:
    """An estimate in the measure of `kj.heom`'s accuracy, and at most 1."""
    x = float(coupling(as_arrays(solved.model), solved.sigma.mesh.imaginary))
    errors = [
        VALIDATED * (x / limit) ** power for limit, power in _ranges(solved.recipe, solved.model)
    ]
    return min(max(errors), 1.0)
