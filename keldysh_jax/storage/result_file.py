"""`result.h5`: every layer of a result, with all that is needed to rebuild it."""

import io
import json
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import jax
import numpy as np

from keldysh_jax import __version__
from keldysh_jax._util.atomic import replacing
from keldysh_jax._util.hdf5 import read_array, read_tree, reading, write_tree
from keldysh_jax._util.tracing import is_traced, replaced
from keldysh_jax.errors import InputError
from keldysh_jax.green.formalisms import FORMALISMS
from keldysh_jax.green.self_energy import SelfEnergy
from keldysh_jax.models.description import describe_model
from keldysh_jax.observables import scalars
from keldysh_jax.options.solver_table import solver_named
from keldysh_jax.result.error_bars import ErrorBars
from keldysh_jax.result.solved import Solved, SolvedRun, layers_of, without_vertex
from keldysh_jax.result.sweep_grid import SweepGrid
from keldysh_jax.solvers.diagrammatic.accuracy.estimate import error_from_checks
from keldysh_jax.solvers.family import family_of
from keldysh_jax.storage import parts
from keldysh_jax.storage.labelled import CONVENTIONS, write_labelled

FORMAT = 3
"""Format 2 lacks the hierarchy's state, lattices, the leads' own baths and polarisation, and tables
of Δ(iν). Format 1 also lacks the maps' clusters, the rung, the estimated error, sweeps and
orbitals."""

_CREATOR = "keldysh-jax"


def _write_layer(group: h5py.Group, solution: Solved, with_k3: bool) -> None:
    errors, regulator = solution.errors, solution.regulator
    described = {
        "formalism": solution.formalism,
        "model": describe_model(solution.model),
        "regulator": None if regulator is None else parts.describe_regulator(regulator),
        "recipe": parts.describe_recipe(solution.recipe),
        "figures": solution.figures,
        "errors": errors and {field.name: getattr(errors, field.name) for field in fields(errors)},
        "state": {"sigma": solution.sigma.values},
    }
    write_tree(group, described)
    Z, n = scalars.quasiparticle_weight(solution), scalars.occupation(solution)
    write_tree(group, {"Z": Z, "occupation": n})
    family_of(solution).write_state(group, solution, with_k3)
    write_labelled(group, solution)


def _with_estimate(solved: Solved) -> Solved:
    """Format 1 holds no estimate of the error. All its solvers are diagrammatic."""
    return replaced(solved, figures=solved.figures | {"error": error_from_checks(solved)})


def read_layer(group: h5py.Group) -> Solved:
    def arrays(name: str) -> dict[str, jax.Array]:
        return jax.device_put({k: np.asarray(x) for k, x in read_tree(group[name]).items()})

    formalism = FORMALISMS[group.attrs["formalism"]]
    regulator = parts.read_regulator(group["regulator"]) if "regulator" in group else None
    recipe = parts.read_recipe(group["recipe"])
    if "regulator" in group and regulator is None:  # the user's own, which is code
        recipe = replace(recipe, repeatable=False)
    model = parts.read_model(group["model"])
    without_chi: dict[str, Any] = {"chi_m": None, "chi_d": None}
    mesh, gamma = solver_named(recipe.solver).family.read_state(group, formalism)
    solved = Solved(
        model,
        SelfEnergy(read_array(group["state/sigma"]), mesh, formalism, model.orbitals),
        gamma,
        arrays("figures"),
        regulator,
        ErrorBars(**without_chi | arrays("errors")) if "errors" in group else None,
        recipe,
    )
    return solved if "error" in solved.figures else _with_estimate(solved)


def _read_grid(dataset: h5py.Dataset) -> SweepGrid:
    stored = json.loads(dataset[()])
    axes = tuple((name, tuple(values)) for name, values in stored["axes"])
    failures = tuple((point, reason) for point, reason in stored["failures"])
    return SweepGrid(axes, failures, stored["as_layers"])


def write_grid(file: h5py.File, grid: SweepGrid) -> None:
    file.create_dataset("sweep", data=json.dumps(vars(grid)))


def write_layers(file: h5py.File, layers: Sequence[Solved], save_vertex: str) -> None:
    for k, layer in enumerate(layers):
        layer = without_vertex(layer) if save_vertex == "none" else layer
        with_k3 = save_vertex == "all" or k == len(layers) - 1
        _write_layer(file.create_group(f"layers/{k}"), layer, with_k3)


@contextmanager
def writing(path: Path, kind: str, layers: int) -> Iterator[h5py.File]:
    """A result file with its header, which takes the place of `path` once it is whole."""
    # HDF5 crashes the process if the disk fills up under it, so it only ever writes to memory.
    image = io.BytesIO()
    with h5py.File(image, "w", libver=("v110", "v110")) as file:  # 1.10 has metadata checksums
        file.attrs.update(
            creator=_CREATOR,
            format=FORMAT,
            kind=kind,
            layers=layers,
            conventions=CONVENTIONS,
            version=__version__,
            **{f"{name}_version": version(name) for name in ("jax", "numpy", "h5py")},
        )
        yield file
    with replacing(path) as partial:
        partial.write_bytes(image.getbuffer())


def write_result(result: Solved | SolvedRun, path: Path, save_vertex: str = "all") -> None:
    """Write the file whole or not at all.

    With `save_vertex` "last", only that layer has K₃. With "none", every layer has K₁ alone.
    """
    if not isinstance(result, Solved | SolvedRun):
        raise InputError(f"only a solution or a run with layers can be saved, not {type(result)}")
    layers = layers_of(result)
    if is_traced(result) or any(layer.sigma.values.ndim != 4 for layer in layers):
        raise InputError("save one solution at a time, outside of jax.jit, jax.grad and jax.vmap")
    with writing(path, "run" if isinstance(result, SolvedRun) else "solution", len(layers)) as file:
        if isinstance(result, SolvedRun) and result.grid is not None:
            write_grid(file, result.grid)
        write_layers(file, layers, save_vertex)


def _checked_index(layer: int, count: int) -> int:
    if not hasattr(layer, "__index__") or not -count <= operator.index(layer) < count:
        raise InputError(f"layer must be an integer from {-count} to {count - 1}, not {layer!r}")
    return operator.index(layer) % count


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    """A result file of a format that is known. What goes wrong in the block is its damage."""
    try:
        with reading(path) as file:
            if file.attrs.get("creator") != _CREATOR:
                raise InputError(f"{path} is not a result of keldysh-jax: check the path")
            if file.attrs["format"] > FORMAT:
                raise InputError(
                    f"{path} has format {file.attrs['format']}, and this version reads up to "
                    f"{FORMAT}: upgrade keldysh-jax"
                )
            yield file
    except (InputError, jax.errors.JaxRuntimeError):  # such as a device without memory
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        if not h5py.is_hdf5(path):
            raise InputError(f"{path} is no HDF5 file: check the path, or copy it again") from None
        cause = " ".join(str(error).split())[:120]
        raise InputError(f"{path} is damaged ({cause}): copy it again, or repeat the run") from None


class Kind(NamedTuple):
    """How a file with one value of the attribute `kind` is read."""

    read_layer: Callable[[h5py.Group], Any]
    run: Callable[..., Any] | None  # of all layers and the sweep's grid; None for a single layer


KINDS = {"solution": Kind(read_layer, None), "run": Kind(read_layer, SolvedRun)}


def read_result(path: Path, layer: int | None, kinds: Mapping[str, Kind] = KINDS) -> Any:
    """What was saved, or one layer of it."""
    with _opened(path) as file:
        kind, count = kinds[file.attrs["kind"]], int(file.attrs["layers"])
        if layer is not None or kind.run is None:
            index = _checked_index(0 if layer is None else layer, count)
            return kind.read_layer(file[f"layers/{index}"])
        layers = tuple(kind.read_layer(file[f"layers/{k}"]) for k in range(count))
        return kind.run(layers, _read_grid(file["sweep"]) if "sweep" in file else None)
