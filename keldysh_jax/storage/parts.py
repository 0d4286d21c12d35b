"""The small parts of a solution, to and from HDF5: model, regulator and recipe."""

import json
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import h5py
import numpy as np

from keldysh_jax._util.hdf5 import read_tree
from keldysh_jax._util.tracing import known
from keldysh_jax.models.description import build_model
from keldysh_jax.models.model import Model
from keldysh_jax.models.regulators import REGULATORS, Regulator
from keldysh_jax.numerics.grid import Grid
from keldysh_jax.numerics.maps import SHAPES
from keldysh_jax.result.recipe import Recipe


def _name(value: object, registry: Mapping[str, object]) -> str | None:
    return next((name for name, entry in registry.items() if entry is value), None)


def _public_fields(module: Any) -> dict[str, Any]:
    names = [field.name for field in fields(module) if not field.name.startswith("_")]
    return {name: known(getattr(module, name)) for name in names}


def read_model(group: h5py.Group) -> Model:
    return build_model(read_tree(group))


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
