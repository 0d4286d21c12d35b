"""The small parts of a solution, to and from HDF5: model, regulator, mesh and recipe."""

import json
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import h5py
import jax
import numpy as np

from keldysh_jax._util.tracing import known
from keldysh_jax.errors import InputError
from keldysh_jax.green.formalisms import Formalism
from keldysh_jax.green.spin import SPIN_SYMMETRIES
from keldysh_jax.models.description import build_model
from keldysh_jax.models.model import Model
from keldysh_jax.models.orbitals import Orbitals
from keldysh_jax.models.regulators import REGULATORS, Regulator
from keldysh_jax.numerics.grid import Grid
from keldysh_jax.numerics.maps import SHAPES, Clusters, Map
from keldysh_jax.result.solved import Recipe
from keldysh_jax.solvers.diagrammatic.grid.mesh import Mesh
from keldysh_jax.solvers.diagrammatic.packing.packing import Packing

_MAPS = ("omega_map", "nu_map", "sigma_map")
_NODES = ("unit", "spacing", "omega", "nu", "sigma")


def _name(value: object, registry: Mapping[str, object]) -> str | None:
    return next((name for name, entry in registry.items() if entry is value), None)


def _public_fields(module: Any) -> dict[str, Any]:
    names = [field.name for field in fields(module) if not field.name.startswith("_")]
    return {name: known(getattr(module, name)) for name in names}


def read_array(dataset: h5py.Dataset) -> jax.Array:
    return jax.device_put(dataset[()])


def write_tree(group: h5py.Group, tree: Mapping[str, Any]) -> None:
    """Dictionaries become groups, arrays datasets, and the rest attributes. None is left out."""
    for name, value in tree.items():
        if isinstance(value, Mapping):
            write_tree(group.create_group(name), value)
        elif np.ndim(value) > 0:
            group.create_dataset(name, data=np.asarray(value), fletcher32=True)
        elif value is not None:
            group.attrs[name] = known(value)


def read_tree(group: h5py.Group) -> dict[str, Any]:
    return {name: known(value) for name, value in group.attrs.items()} | {
        name: read_tree(item) if isinstance(item, h5py.Group) else item[()]
        for name, item in group.items()
    }


def read_model(group: h5py.Group) -> Model:
    return build_model(read_tree(group))


def describe_packing(packing: Packing) -> dict[str, str]:
    """Its attributes, beside the formalism and the nodes. One orbital goes without saying."""
    described = {"spin_symmetry": packing.spin.name, "symmetries": " ".join(packing.symmetries)}
    several = packing.orbitals.count > 1
    return described | ({"orbitals": json.dumps(vars(packing.orbitals))} if several else {})


def read_packing(attributes: Mapping[str, Any], formalism: Formalism, mesh: Mesh) -> Packing:
    def frozen(x: Any) -> Any:
        return tuple(map(frozen, x)) if isinstance(x, list) else x

    stored = json.loads(attributes.get("orbitals", "{}"))
    orbitals = Orbitals(**{name: frozen(value) for name, value in stored.items()})
    spin, symmetries = (
        SPIN_SYMMETRIES[attributes["spin_symmetry"]],
        attributes["symmetries"].split(),
    )
    return Packing(formalism, spin, tuple(symmetries), mesh.n_nu - 1, orbitals)


def describe_regulator(regulator: Regulator) -> dict[str, Any]:
    """A user's own regulator is code. Only its name is kept; no observable depends on it."""
    name = _name(type(regulator), REGULATORS)
    if name is None:
        return {"name": "custom", "class": type(regulator).__name__}
    return {"name": name} | _public_fields(regulator)


def read_regulator(group: h5py.Group) -> Regulator | None:
    stored = read_tree(group)
    name = stored.pop("name")
    return None if name == "custom" else REGULATORS[name](**stored)


def describe_mesh(mesh: Mesh) -> dict[str, Any]:
    described = {name: getattr(mesh, name) for name in (*_NODES, "order", "imaginary")}
    for name in _MAPS:
        axis = getattr(mesh, name)
        shape = _name(axis.shape, SHAPES)
        if shape is None:
            raise InputError(
                "the grid's map is code, which a result file cannot hold, and without it the "
                f"values cannot be interpolated: solve with map {' or '.join(map(repr, SHAPES))}"
            )
        described[name] = {"shape": shape, "scales": axis.scales}
        if axis.clusters is not None:
            described[name]["clusters"] = axis.clusters._asdict()
    return described


def _map(shape: str, scales: np.ndarray, clusters: dict[str, np.ndarray] | None = None) -> Map:
    return jax.device_put(Map(scales, SHAPES[shape], clusters and Clusters(**clusters)))  # type: ignore[arg-type]


def read_mesh(group: h5py.Group) -> Mesh:
    stored = read_tree(group)
    maps: dict[str, Any] = {name: _map(**stored[name]) for name in _MAPS}
    nodes = {name: jax.device_put(np.asarray(stored[name])) for name in _NODES}
    return Mesh(**nodes, **maps, order=stored["order"], imaginary=stored["imaginary"])


def describe_recipe(recipe: Recipe) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, Grid):
            return vars(value) | {"map": _name(value.shape, SHAPES)}
        return np.asarray(value).tolist()

    return {
        "solver": recipe.solver,
        "options": json.dumps(dict(recipe.options), default=plain),
        "physical": recipe.physical,
        "repeatable": recipe.repeatable,
    }


def read_recipe(group: h5py.Group) -> Recipe:
    stored = read_tree(group)
    options = json.loads(stored["options"])
    if options.get("grid") is not None:
        options["grid"] = Grid(**options["grid"])
    return Recipe(
        stored["solver"], tuple(options.items()), stored["physical"], stored["repeatable"]
    )
