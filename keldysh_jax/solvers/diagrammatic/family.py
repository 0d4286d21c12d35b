"""The diagrammatic solvers' side of `solvers/family.py`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py

from keldysh_jax._util.devices import Devices
from keldysh_jax._util.hdf5 import read_tree, write_tree
from keldysh_jax._util.text import counted
from keldysh_jax.green.axis import build_axis, describe_axis
from keldysh_jax.green.formalisms import Formalism
from keldysh_jax.models.anderson import Anderson
from keldysh_jax.models.model import Model
from keldysh_jax.options.solver_table import solver_named
from keldysh_jax.options.solvers import CommonOptions, FlowOptions
from keldysh_jax.result.recipe import Recipe
from keldysh_jax.result.solved import Solved, layers_of
from keldysh_jax.solvers.diagrammatic.accuracy.checks import checks as checks
from keldysh_jax.solvers.diagrammatic.accuracy.checks import standards as standards
from keldysh_jax.solvers.diagrammatic.accuracy.checks import vertex_checks as vertex_checks
from keldysh_jax.solvers.diagrammatic.accuracy.method_error import method_error as method_error
from keldysh_jax.solvers.diagrammatic.accuracy.on_grid import vertex_on_grid as vertex_on_grid
from keldysh_jax.solvers.diagrammatic.accuracy.plan import make_plan
from keldysh_jax.solvers.diagrammatic.checkpoints.checkpoints import Checkpoints
from keldysh_jax.solvers.diagrammatic.checkpoints.release1_nodes import Release1Run
from keldysh_jax.solvers.diagrammatic.diagrams.memory import estimate, require_memory
from keldysh_jax.solvers.diagrammatic.grid.mesh import Mesh
from keldysh_jax.solvers.diagrammatic.grid.rungs import promise
from keldysh_jax.solvers.diagrammatic.methods.schemes import APPROXIMATIONS
from keldysh_jax.solvers.diagrammatic.vertex.labelled import write_classes
from keldysh_jax.solvers.diagrammatic.vertex.stored import read_vertex, write_vertex
from keldysh_jax.solvers.diagrammatic.vertex.vertex import Vertex, vertex_of
from keldysh_jax.solvers.family import Demand

_FIT_TOLERANCE = 1e-5
"""Of the parquet iteration. Stopping sooner would show as noise in χ²."""


def fixed_level(solver: str, model: Model, accuracy: str | float) -> dict[str, Any]:
    """The rung that is expected to reach the accuracy."""
    asked = promise(accuracy)
    if solver == "parquet":
        return {"rung": asked.rung, "tolerance": min(_FIT_TOLERANCE, asked.tolerance)}
    return {"rung": asked.rung}


def solve_again(solved: Solved, model: Model) -> Solved:
    row, options = solver_named(solved.recipe.solver), dict(solved.recipe.options)
    if row.warm_start and "whole" in solved.gamma.has:
        options["initial"] = solved
    if solved.regulator is not None:
        options["regulator"] = solved.regulator
    return layers_of(row.function(model, **options))[-1]


def describe(recipe: Recipe) -> list[str]:
    """Such as K2, 3 loops, keldysh, standard, rung 4."""
    options, words = dict(recipe.options), []
    if options.get("approximation", "full") != "full":
        words.append(options["approximation"])
    if "loops" in options:
        words.append(counted(options["loops"], "loop"))
    words += [recipe.option("formalism", CommonOptions.formalism), recipe.accuracy_in_words]
    if recipe.rung not in (None, promise(recipe.accuracy).rung):
        words.append(f"rung {recipe.rung}")
    if options.get("grid") is not None:
        words.append("own grid")
    return words


def write_state(layer: h5py.Group, solution: Solved, with_k3: bool) -> None:
    vertex = vertex_of(solution)
    write_tree(layer.create_group("state/mesh"), describe_axis(vertex.mesh))
    write_vertex(layer.create_group("state/vertex"), vertex, with_k3)
    write_classes(layer.create_group("vertex"), vertex, solution.model.has_orbital_axes)


def read_state(layer: h5py.Group, formalism: Formalism) -> tuple[Mesh, Vertex]:
    mesh = build_axis(Mesh, read_tree(layer["state/mesh"]))
    return mesh, read_vertex(layer["state/vertex"], mesh, formalism)


def demand(
    solver: str,
    model: Model,
    keywords: dict[str, Any],
    *,
    kept: int,
    fitted: bool,
    devices: Devices | None,
) -> Demand:
    """The memory on the first rung."""
    is_iterated, regulator = solver in ("parquet", "flow"), keywords.get("regulator")
    setup = make_plan(
        model,
        CommonOptions.among(keywords),
        fermionic=is_iterated and APPROXIMATIONS[keywords.get("approximation", "full")].fermionic,
        particle_hole=not fitted,
        regulator=regulator,
        flow=FlowOptions.among(keywords) if solver == "flow" else None,
    ).setup
    setup = replace(setup, devices=devices or setup.devices)
    if regulator is not None:
        kept += len(keywords["save_at"]) + regulator.segments - 1
    run = setup, solver if is_iterated else "pt2", keywords.get("loops", 1), kept
    omega, nu, sigma, _ = setup.resolution.sizes
    nodes = f"n_omega {omega}, n_nu {nu}, n_sigma {sigma}"
    return Demand(nodes, estimate(*run), setup.devices.count, partial(require_memory, *run))


def array_store(folder: Path, config: dict[str, Any], models: Sequence[Model]) -> Checkpoints:
    release_1 = Release1Run(config, [x for x in models if isinstance(x, Anderson)])
    return Checkpoints(folder, release_1.layout)
