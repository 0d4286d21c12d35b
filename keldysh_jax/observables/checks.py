"""Which relations apply to a solution, and how far each may be violated."""

from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Array

from keldysh_jax._util.tracing import is_traced
from keldysh_jax.errors import InputError
from keldysh_jax.models.model import in_equilibrium, is_particle_hole_symmetric, is_wide, width
from keldysh_jax.observables import relations, scalars, transport
from keldysh_jax.observables.samples import Samples
from keldysh_jax.result.solved import Solved
from keldysh_jax.result.verdicts import Check, Checks
from keldysh_jax.solvers.diagrammatic.grid.rungs import promise
from keldysh_jax.solvers.diagrammatic.vertex import contraction, vertex_relations
from keldysh_jax.solvers.diagrammatic.vertex.smoothness import interpolation_errors

Named = Iterator[tuple[str, Check]]

APPROXIMATE = 0.05
"""The threshold of a relation that the approximation itself violates, on any grid."""

_STRICTEST = 4e-4
"""The largest violation sits at a kink, and falls more slowly than the error of a scalar."""

_FINER = "raise the accuracy, or solve again with grid=solution.fitted_grid()"
_WEAKER = "use the full vertex and more loops, or stay at weaker coupling"


def _aim(solution: Solved) -> float:
    """The relative error that was asked of the solution."""
    return promise(solution.recipe.accuracy).error


def _require_values(solution: Solved) -> None:
    if is_traced(solution) or solution.sigma.values.ndim != 4:
        raise InputError("checks need one solution with plain values, outside jit, vmap and grad")


def _interacting(solution: Solved) -> bool:
    return bool(relations.is_interacting(solution.model, solution.sigma))


def _thermal(solution: Solved) -> bool:
    """Whether the fluctuation–dissipation relations say anything."""
    return solution.formalism == "keldysh" and in_equilibrium(solution.model)


def _parquet_identity(solution: Solved, value: float, numerical: float, what: str) -> Check:
    """A relation that the parquet equations keep exactly, and their truncations do not."""
    recipe, bare = solution.recipe, solution.gamma.rest is None
    solves_parquet = recipe.solver == "parquet" or recipe.option("loops") == "inf"
    if solves_parquet and bare and recipe.option("approximation") in ("full", "sbe"):
        return Check(float(value), numerical, f"{what}: {_FINER}, or lower the tolerance.")
    advice = f"{what}. This approximation violates the relation on any grid: {_WEAKER}."
    return Check(float(value), APPROXIMATE + numerical, advice)


def _analytic(solution: Solved, samples: Samples) -> Named:
    """What every approximation keeps, so that only the grid can violate it."""
    model, sigma, gamma, aim = solution.model, solution.sigma, solution.gamma, _aim(solution)

    def check(value: float, factor: float, what: str) -> Check:
        return Check(float(value), max(factor * aim, _STRICTEST), f"{what}: {_FINER}.")

    real, interacting = solution.formalism == "keldysh", _interacting(solution)
    if real:
        what = "A(ν) does not integrate to 1 (a bound state outside the band is not counted)"
        yield "sum_rule", check(relations.spectral_sum(samples, sigma.orbitals), 1, what)
    if not interacting:
        return
    advice = f"ImΣ has the wrong sign somewhere: {_FINER}. A truncated flow may need more loops."
    yield "causality", Check(float(samples.acausality), aim, advice)
    if _thermal(solution):
        value = relations.fdt_sigma(model, sigma)
        yield "fdt_sigma", check(value, 4, "Σᴷ is not 2i tanh(ν/2T) ImΣᴿ")
    if _thermal(solution) and model.is_real():  # the vertex's relation takes time reversal too
        value = vertex_relations.fdt(model, gamma, "K1")
        yield "fdt_K1", check(value, 2, "K₁ᴷ is not 2i coth(ω/2T) ImK₁ᴿ")
    if real:
        value = relations.kramers_kronig_sigma(samples, sigma)
        yield "kramers_kronig_sigma", check(value, 8, "ReΣᴿ does not follow from ImΣᴿ")
        value = relations.kramers_kronig_k1(samples, gamma)
        yield "kramers_kronig_K1", check(value, 8, "ReK₁ᴿ does not follow from ImK₁ᴿ")
    axis, value = max(interpolation_errors(sigma, gamma).items(), key=lambda item: item[1])
    yield "resolution", check(value, 8, f"The nodes are too far apart, most of all for {axis}")


def _sum_rules(solution: Solved, samples: Samples) -> Named:
    model, sigma = solution.model, solution.sigma
    if _interacting(solution) and model.orbitals == 1:  # with several, n alone does not fix them
        # Both reach beyond the last node, which limits them on fine grids.
        numerical = 6 * _aim(solution) + 0.005
        value = relations.sigma_tail(model, samples, sigma)
        what = "The tail of Σ is not U²n(1 − n)/ν"
        yield "sigma_tail", _parquet_identity(solution, value, numerical, what)
        value, what = (
            relations.equal_time_sum(model, samples, sigma.mesh),
            "χ↑↑(t = 0) is not n(1 − n)",
        )
        yield "chi_sum_rule", _parquet_identity(solution, value, numerical / 2, what)

    conserving = "Parquet and its truncations do not conserve charge exactly"
    if not in_equilibrium(model):
        left, right = np.asarray(transport.currents(solution.g).charge)
        # Leads with no current between them must not turn rounding into a violation.
        scale = max(abs(left), abs(right), 0.01 * float(samples.width))
        advice = f"The currents at the two contacts differ. {conserving}: {_FINER}; or {_WEAKER}."
        yield "current_conservation", Check(float(abs(left + right) / scale), APPROXIMATE, advice)
    elif model.T == 0 and is_wide(model):
        advice = f"n is not the phase shift over π. {conserving}: {_WEAKER}."
        yield "friedel", Check(relations.friedel(model, samples, sigma), 0.01, advice)


def _symmetries(solution: Solved) -> Named:
    gamma = solution.gamma
    if gamma.packing.symmetries or not _interacting(solution):
        return
    names = list(gamma.packing.formalism.symmetries_of(solution.model))
    if is_particle_hole_symmetric(solution.model) and gamma.rest is None:
        names.append("particle_hole")
    for name in names:
        advice = f"The vertex lacks this symmetry: check any given vertex or state, or {_FINER}."
        value = vertex_relations.symmetry_violation(gamma, name)
        yield f"symmetry_{name}", Check(value, _aim(solution), advice)


def _flow(solution: Solved) -> Named:
    loops, figures = solution.recipe.option("loops", 1), solution.figures
    if loops == "inf":
        return
    if loops >= 2 and "last_loop" in figures:
        advice = "The last loop order still matters, on any grid: raise loops, or use parquet."
        yield "last_loop", Check(float(figures["last_loop"]), 0.25, advice)
    if loops >= 3 and "sigma_iteration" in figures:
        advice = "Σ̇ did not settle: raise self_energy_iterations or lower self_energy_rtol."
        yield "sigma_iteration", Check(float(figures["sigma_iteration"]), _aim(solution), advice)


def checks(solution: Solved) -> Checks:
    """The relations of Σ, G and K₁ that apply to the solution."""
    _require_values(solution)
    found: list[tuple[str, Check]] = []
    if solution.recipe.physical:
        samples = relations.samples_of(solution)
        found += [*_analytic(solution, samples), *_sum_rules(solution, samples)]
    return Checks(dict([*found, *_symmetries(solution), *_flow(solution)]))


def vertex_checks(solution: Solved) -> Checks:
    """The relations of the whole vertex, which take one more bubble."""
    _require_values(solution)
    model, gamma, found = solution.model, solution.gamma, {}
    if not (solution.recipe.physical and _interacting(solution)):
        return Checks({})
    if _thermal(solution) and model.is_real():
        parts = {"fdt_K2": "K2"} if gamma.packing.nodes > 1 else {}
        for name, part in (parts | {"fdt_vertex": "reducible"}).items():
            advice = f"The Keldysh components are not those of a thermal state: {_FINER}."
            value = vertex_relations.fdt(model, gamma, part)
            found[name] = Check(value, 4 * _aim(solution), advice)
    if solution.recipe.solver != "pt2" and model.orbitals == 1:  # PT2's K₁ is the bare bubble
        value = relations.relative(*contraction.k1_mismatch(solution))
        what = "χ from K₁ is not χ from the contracted vertex"
        found["chi_contraction"] = _parquet_identity(solution, value, 2 * _aim(solution), what)
    for channel, value in contraction.eigenvalues(solution).items():
        advice = (
            f"This channel is past an instability, which no impurity has: {_FINER}; or {_WEAKER}."
        )
        found[f"eigenvalue_{channel}"] = Check(value, 1.0, advice)
    return Checks(found)


def ward_check(
    solution: Solved, derivative: Callable[[Solved, Callable[[Solved], Array], str], Array]
) -> Check:
    """The Ward identity −∂n_σ/∂ε_d = χ_d.

    `derivative(solution, observable, parameter)` takes a solver, which this folder does not know.
    """
    _require_values(solution)
    if not in_equilibrium(solution.model):
        raise InputError("the Ward check compares static responses in equilibrium: set bias to 0")
    slope = -derivative(solution, lambda x: scalars.occupation(x).sum() / 2, "eps_d")
    chi = scalars.chi_d(solution)
    advice = (
        "−∂n/∂ε_d is not χ_d. Parquet and its truncations violate this Ward identity on any grid, "
        f"parquet from order U⁴ on: {_WEAKER}."
    )
    scale = max(abs(float(chi)), 1e-9 / float(width(solution.model)))
    return Check(abs(float(slope - chi)) / scale, APPROXIMATE, advice)
