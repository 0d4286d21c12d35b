"""The checks of a diagrammatic solution: those of any solver, and those of its vertex and flow."""

import jax

from keldysh_jax.models.facts import is_particle_hole_symmetric
from keldysh_jax.models.model import strength
from keldysh_jax.observables import relations
from keldysh_jax.observables.checks import (
    Named,
    Standards,
    is_interacting,
    is_thermal,
    one_particle_checks,
    require_values,
)
from keldysh_jax.observables.samples import Samples, samples_of
from keldysh_jax.result.solved import Solved
from keldysh_jax.result.verdicts import Check, Checks
from keldysh_jax.solvers.diagrammatic.vertex import contraction, vertex_relations
from keldysh_jax.solvers.diagrammatic.vertex.responses import sample_k1
from keldysh_jax.solvers.diagrammatic.vertex.smoothness import interpolation_errors
from keldysh_jax.solvers.diagrammatic.vertex.vertex import vertex_of

_FINER = "raise the accuracy, or solve again with grid=solution.fitted_grid()"
_WEAKER = "use the full vertex and more loops, or stay at weaker coupling"


def standards(solution: Solved) -> Standards:
    recipe, is_bare = solution.recipe, vertex_of(solution).rest is None
    solves_parquet = recipe.option("approximation") == "full" and not recipe.is_truncated_flow
    return Standards(recipe.aim, _FINER, _WEAKER, keeps_sum_rules=solves_parquet and is_bare)


def _of_k1(solution: Solved, samples: Samples, held_to: Standards) -> Named:
    if not is_interacting(solution):
        return
    model, gamma, check = solution.model, vertex_of(solution), held_to.numerical
    k1 = jax.device_get(sample_k1(gamma, samples.nu))
    if is_thermal(solution) and model.is_real():  # the vertex's relation takes time reversal too
        value = vertex_relations.fdt(model, gamma, "K1")
        yield "fdt_K1", check(value, 2, "K₁ᴷ is not 2i coth(ω/2T) ImK₁ᴿ")
    if solution.formalism == "keldysh":
        value = vertex_relations.kramers_kronig_k1(samples, k1, gamma)
        yield "kramers_kronig_K1", check(value, 8, "ReK₁ᴿ does not follow from ImK₁ᴿ")
    if model.orbitals == 1:
        value = vertex_relations.equal_time_sum(model, samples, k1, gamma.mesh)
        what = "χ↑↑(t = 0) is not n(1 − n)"
        yield "chi_sum_rule", held_to.sum_rule(value, held_to.beyond_the_nodes / 2, what)
    axis, value = max(interpolation_errors(solution.sigma, gamma).items(), key=lambda item: item[1])
    yield "resolution", check(value, 8, f"The nodes are too far apart, most of all for {axis}")


def _symmetries(solution: Solved) -> Named:
    gamma = vertex_of(solution)
    if gamma.packing.symmetries or not is_interacting(solution):
        return
    names = list(gamma.packing.formalism.symmetries_of(solution.model.is_real()))
    if is_particle_hole_symmetric(solution.model) and gamma.rest is None:
        names.append("particle_hole")
    for name in names:
        advice = f"The vertex lacks this symmetry: check any given vertex or state, or {_FINER}."
        value = vertex_relations.symmetry_violation(gamma, name)
        yield f"symmetry_{name}", Check(value, solution.recipe.aim, advice)


def _flow(solution: Solved) -> Named:
    loops, figures = solution.recipe.option("loops", 1), solution.figures
    if loops == "inf":
        return
    if loops >= 2 and "last_loop" in figures:
        advice = "The last loop order still matters, on any grid: raise loops, or use parquet."
        yield "last_loop", Check(float(figures["last_loop"]), 0.25, advice)
    if loops >= 3 and "sigma_iteration" in figures:
        advice = "Σ̇ did not settle: raise self_energy_iterations or lower self_energy_rtol."
        yield (
            "sigma_iteration",
            Check(float(figures["sigma_iteration"]), solution.recipe.aim, advice),
        )


def checks(solution: Solved) -> Checks:
    """The relations of Σ, G and K₁ that apply to the solution."""
    require_values(solution)
    found: list[tuple[str, Check]] = []
    if solution.recipe.physical:
        arguments = jax.device_get(solution), samples_of(solution), standards(solution)
        found += [*one_particle_checks(*arguments), *_of_k1(*arguments)]
    return Checks(dict([*found, *_symmetries(solution), *_flow(solution)]))


def vertex_checks(solution: Solved) -> Checks:
    """The relations of the whole vertex, which take one more bubble."""
    require_values(solution)
    model, gamma, found = solution.model, vertex_of(solution), {}
    if not (solution.recipe.physical and is_interacting(solution)):
        return Checks({})
    if is_thermal(solution) and model.is_real():
        parts = {"fdt_K2": "K2"} if gamma.packing.nodes > 1 else {}
        for name, part in (parts | {"fdt_vertex": "reducible"}).items():
            advice = f"The Keldysh components are not those of a thermal state: {_FINER}."
            value = vertex_relations.fdt(model, gamma, part)
            found[name] = Check(value, 4 * solution.recipe.aim, advice)
    if model.orbitals > 1 and "whole" not in gamma.has:
        raise gamma.refusal("a check of the vertex")
    contracted = contraction.contraction(solution.g, gamma)
    if solution.recipe.is_iterated and model.orbitals == 1:  # PT2's K₁ is the bare bubble
        value = relations.relative(*contraction.k1_mismatch(contracted, float(strength(model.U))))
        what = "χ from K₁ is not χ from the contracted vertex"
        found["chi_contraction"] = standards(solution).sum_rule(
            value, 2 * solution.recipe.aim, what
        )
    for channel, value in contraction.eigenvalues(contracted, gamma.packing.flavours).items():
        advice = (
            f"This channel is past an instability, which no impurity has: {_FINER}; or {_WEAKER}."
        )
        found[f"eigenvalue_{channel}"] = Check(value, 1.0, advice)
    return Checks(found)
