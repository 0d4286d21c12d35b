"""The hierarchy's side of `solvers/family.py`."""

import warnings
from typing import Any

import h5py
import jax

from keldysh_jax._util.devices import Devices
from keldysh_jax._util.hdf5 import as_tree, read_tree, write_tree
from keldysh_jax._util.tracing import replaced
from keldysh_jax.errors import InputError, ResolutionWarning
from keldysh_jax.green.axis import SigmaAxis, build_axis, describe_axis
from keldysh_jax.green.formalisms import Formalism
from keldysh_jax.models.model import Model
from keldysh_jax.observables.checks import Standards, one_particle_checks, require_values
from keldysh_jax.observables.samples import samples_of
from keldysh_jax.options.solvers import HeomOptions
from keldysh_jax.result.recipe import Recipe
from keldysh_jax.result.solved import Solved
from keldysh_jax.result.two_particle import KINDS
from keldysh_jax.result.verdicts import Checks
from keldysh_jax.solvers.family import Demand
from keldysh_jax.solvers.hierarchy.accuracy import plan
from keldysh_jax.solvers.hierarchy.liouville.poles import PoleSum
from keldysh_jax.solvers.hierarchy.modes import Modes
from keldysh_jax.solvers.hierarchy.responses import Responses
from keldysh_jax.solvers.hierarchy.solver import heom
from keldysh_jax.solvers.hierarchy.solver import solve_again as solve_again
from keldysh_jax.solvers.hierarchy.susceptibility import Susceptibility
from keldysh_jax.solvers.hierarchy.vertex import building
from keldysh_jax.solvers.hierarchy.vertex.building import read_vertex
from keldysh_jax.solvers.hierarchy.vertex.checks import exact_vertex_checks
from keldysh_jax.solvers.hierarchy.vertex.refinement import check_vertex, lack_of_memory
from keldysh_jax.solvers.hierarchy.vertex.responses import ResponsesWithVertex


def fixed_level(solver: str, model: Model, accuracy: str | float) -> dict[str, Any]:
    """The level that a plain solve reaches. It does not warn about a mere first guess."""
    with warnings.catch_warnings(action="ignore", category=ResolutionWarning):
        return dict(heom(model, accuracy=accuracy, progress=False).recipe.level)


def describe(recipe: Recipe) -> list[str]:
    """Such as: to 0.01, 5 modes, depth 5."""
    return [
        recipe.accuracy_in_words,
        f"{recipe.level['modes']} modes",
        f"depth {recipe.level['depth']}",
    ]


def method_error(solved: Solved) -> float:
    return 0.0


def standards(solution: Solved) -> Standards:
    return Standards(solution.recipe.aim, "ask for a finer accuracy, or for more modes and depth")


def checks(solution: Solved) -> Checks:
    """The relations of Σ and G that apply to the solution."""
    require_values(solution)
    return Checks(dict(one_particle_checks(solution, samples_of(solution), standards(solution))))


def vertex_checks(solution: Solved) -> Checks:
    require_values(solution)
    if "vertex" not in solution.gamma.has:
        raise solution.gamma.refusal("a check of the vertex")
    return exact_vertex_checks(solution, standards(solution))


def write_state(layer: h5py.Group, solution: Solved, with_k3: bool) -> None:
    """The χ of one orbital is solved for and kept, since the file lists its values anyway."""
    responses = solution.gamma
    assert isinstance(responses, Responses)
    kinds = KINDS if "susceptibility" in responses.has else ()
    stored = {kind: responses.poles_of(solution.model, kind) for kind in kinds}
    state = as_tree(replaced(responses, stored=stored))
    if isinstance(responses, ResponsesWithVertex):
        write_tree(layer.create_group("state/vertex"), state.pop("vertex"))
    write_tree(layer.create_group("state/mesh"), describe_axis(solution.sigma.mesh))
    write_tree(layer.create_group("state/responses"), state)


def read_state(layer: h5py.Group, formalism: Formalism) -> tuple[SigmaAxis, Responses]:
    state = read_tree(layer["state/responses"])
    static = {name: state.pop(name) for name in ("depth", "aim", "lists_chi")}
    state = jax.device_put(state)
    stored = {
        name: Susceptibility(PoleSum(**parts["projected"]), parts["error"])
        for name, parts in state["stored"].items()
    }
    occupations = state["doubly_occupied"], state["empty"]
    responses = Responses(
        Modes(**state["modes"]), *occupations, state.get("static"), stored, **static
    )
    if "vertex" in layer["state"]:
        responses = ResponsesWithVertex.of(responses, read_vertex(layer["state/vertex"]))
    return build_axis(SigmaAxis, read_tree(layer["state/mesh"])), responses


def demand(
    solver: str,
    model: Model,
    keywords: dict[str, Any],
    *,
    kept: int,
    fitted: bool,
    devices: Devices | None,
) -> Demand:
    """The memory of the least level, on one device. A solution that is kept takes next to none.

    The level that a solve begins with takes a fit of the bath, and each one is checked in its turn.
    """
    plan.check_model(model)
    options, least = HeomOptions.among(keywords), plan.least_level(model)
    level = plan.Level(options.modes or least.modes, options.depth or least.depth)
    needed = plan.bytes_needed(model.orbitals, level)
    if options.vertex:
        check_vertex(model)
        needed += building.bytes_needed(*level)

    def require() -> None:
        lack = plan.lack_of_memory(model.orbitals, level)
        if lack := lack or (lack_of_memory(level) if options.vertex else None):
            raise InputError(f"this run does not fit into memory: {lack}")

    return Demand(str(level), needed, 1, require)
