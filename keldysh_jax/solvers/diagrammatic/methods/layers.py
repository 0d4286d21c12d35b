"""A solver's state as the solution of a model, and the conditions under which it is returned."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax._util.devices import on_device
from keldysh_jax._util.tracing import Scalar, is_traced, replaced
from keldysh_jax.green.dressed import Green
from keldysh_jax.green.propagator import stretch
from keldysh_jax.green.self_energy import SelfEnergy
from keldysh_jax.models.leads import spin_factors
from keldysh_jax.models.model import Model, width
from keldysh_jax.models.reservoirs import reservoirs
from keldysh_jax.numerics import lines
from keldysh_jax.observables.samples import Samples, sample
from keldysh_jax.result.recipe import Recipe
from keldysh_jax.solvers.diagrammatic.methods.problem import Problem, State
from keldysh_jax.solvers.diagrammatic.vertex.responses import sample_k1
from keldysh_jax.solvers.diagrammatic.vertex.vertex import Vertex

MOST_ACAUSAL = 1e-2
"""A larger violation of causality is a failure. A smaller one is left to the checks."""


class Layer(NamedTuple):
    """A solution of one model."""

    model: Model
    sigma: SelfEnergy
    gamma: Vertex
    figures: dict[str, Array]  # how the solver got there


def _rescaled(sigma: SelfEnergy, gamma: Vertex, f: Scalar, r: Scalar) -> tuple[SelfEnergy, Vertex]:
    """f√r Σ and f²Γ, at frequencies that are r times as large (Sec. III C 2)."""
    mesh = replaced(gamma.mesh, unit=gamma.mesh.unit * r)
    return replaced(f * jnp.sqrt(r) * sigma, mesh=mesh), replaced(f**2 * gamma, mesh=mesh)


def _scaling(problem: Problem, lam: Scalar) -> tuple[Model, Scalar, Scalar]:
    """The model solved at Λ, and the factors on the flow's fields and frequencies."""
    if problem.regulator is None:
        return problem.model, 1.0, 1.0
    model = problem.regulator.layer_model(problem.model, lam)
    f = problem.regulator.layer_scale(problem.model, lam)
    return model, f, stretch(problem.space.packing.formalism, problem.model, model)


@compiled("the result")
def as_layer(problem: Problem, state: State, figures: dict[str, Array]) -> Layer:
    """The state as the solution of the model that the problem has reached."""
    model, f, r = _scaling(problem, problem.lam)
    sigma, gamma = _rescaled(*problem.objects(state), f, r)
    return Layer(model, sigma, gamma, figures)


def in_flow_units(
    problem: Problem, lam: Scalar, sigma: SelfEnergy, gamma: Vertex
) -> tuple[SelfEnergy, Vertex]:
    """Undo the scaling of `as_layer`, for a flow that starts from a solution at Λ."""
    _, f, r = _scaling(problem, lam)
    return _rescaled(sigma, gamma, 1 / f, 1 / r)


def _most_acausal(physical: bool) -> float:
    """A layer that solves no model need not be causal."""
    return MOST_ACAUSAL if physical else jnp.inf


def defect(figures: dict[str, Array], recipe: Recipe) -> str | None:
    """Why a layer with these figures may not be returned: it is not finite, or not causal."""
    violation = float(figures["acausality"])
    if math.isnan(violation):
        return "the result is not finite: check the model, or use a finer grid"
    if violation <= _most_acausal(recipe.physical):
        return None
    size = f"ImΣ has the wrong sign by {violation:.1%} of max|Σ|"
    if not recipe.is_iterated:
        return f"the grid does not resolve the self-energy ({size}): use a finer one"
    loops = " or more loops" if recipe.is_truncated_flow else ""
    return (
        f"the self-energy is not causal ({size}): use a finer grid{loops}, stay at weaker "
        "coupling, or use kj.heom"
    )


def _is_valid(model: Model, imaginary: bool) -> Bool[Array, ""]:
    """Whether the model's parameters are valid. Traced ones could not be checked on input."""
    delta = jnp.ravel(model.damping())
    valid = jnp.logical_and(
        model.T >= 0, lines.largest_eigenvalue(-delta, model.orbitals) <= 1e-12 * width(model)
    )
    for by_spin in spin_factors(model.leads):
        valid &= (by_spin >= 0).all()
    for _, mu, T in reservoirs(model):
        valid &= jnp.logical_and(mu == 0, T == model.T) if imaginary else T >= 0
    return valid


def sampled(layer: Layer) -> tuple[Layer, Samples]:
    """The layer with its "acausality" among the figures, and the samples for the checks.

    That figure is NaN if Σ or K₁ is not finite.
    """
    parts = Green(layer.model, layer.sigma), layer.gamma
    g, gamma = jax.lax.stop_gradient(parts) if is_traced(parts) else parts
    samples = sample(g)
    is_finite = sample_k1(gamma, samples.nu).is_finite
    where = jnp.where if is_traced(parts) else np.where
    acausality = on_device(where(is_finite, samples.acausality, np.nan))
    return layer._replace(figures=layer.figures | {"acausality": acausality}), samples


def nan_on_failure(layer: Layer, converged: Bool[Array, ""], physical: bool = True) -> Layer:
    """Under tracing no error can be raised, so a bad layer becomes NaN, as do its derivatives."""
    good = converged & (layer.figures["acausality"] <= _most_acausal(physical))
    good &= _is_valid(layer.model, layer.sigma.mesh.imaginary)
    factor = jnp.where(jax.lax.stop_gradient(good), 1.0, jnp.nan)
    return layer._replace(sigma=factor * layer.sigma, gamma=factor * layer.gamma)
