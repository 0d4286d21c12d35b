"""Models and baths as plain data, which is what a result file holds of them, and back."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from keldysh_jax._util.tracing import known, replaced
from keldysh_jax.errors import InputError
from keldysh_jax.models.anderson import Anderson
from keldysh_jax.models.baths.analytic import Band, FlatBand, Lorentzian, Semicircle
from keldysh_jax.models.baths.bands import BANDS
from keldysh_jax.models.baths.bath import Bath, Broadened, WideBand
from keldysh_jax.models.baths.table import TabulatedBath
from keldysh_jax.models.impurity import Impurity
from keldysh_jax.models.interactions import DensityDensity, GivenTensor, Interaction, Kanamori
from keldysh_jax.models.leads import SIDES, Lead
from keldysh_jax.models.model import Model
from keldysh_jax.options.model import (
    INTERACTIONS,
    SURROUNDINGS,
    AndersonOptions,
)

Description = dict[str, Any]

_OF_ORBITALS = ("levels", "delta", *SURROUNDINGS, "wide_part")
_INTERACTIONS: dict[str, Any] = {
    "kanamori": Kanamori,
    "density": DensityDensity,
    "tensor": GivenTensor,
}
_CLASSES: dict[str, type[Bath]] = {
    "wide": WideBand,
    "flat": FlatBand,
    "semicircle": Semicircle,
    "lorentzian": Lorentzian,
    "table": TabulatedBath,
    "broadened": Broadened,
}
"""The baths with a class of their own. Any other entry of `BANDS` is a `Band`."""


def describe_bath(bath: Bath) -> Description:
    """The bath's `shape` by name, and the arguments that build it."""
    if type(bath) not in (Band, *_CLASSES.values()):
        raise InputError(
            f"the bath {type(bath).__name__} is code, which a result file cannot hold: "
            "solve with a kj.TabulatedBath"
        )
    if isinstance(bath, Band):
        return {"shape": bath.name} | {name: known(x) for name, x in bath.parameters.items()}
    if isinstance(bath, TabulatedBath):
        offset = {"offset": known(bath.offset)} if known(bath.offset) else {}
        axis = {"axis": bath.axis} if bath.axis != "real" else {}
        return {"shape": "table", "nu": bath.nu, "values": bath.values} | offset | axis
    if isinstance(bath, Broadened):
        return {"shape": "broadened", "bath": describe_bath(bath.bath), "share": known(bath.share)}
    return {"shape": "wide"}


def build_bath(description: Mapping[str, Any]) -> Bath:
    """The inverse of `describe_bath`."""
    arguments = dict(description)
    shape = arguments.pop("shape")
    if shape == "broadened":
        arguments["bath"] = build_bath(arguments["bath"])
    if shape in _CLASSES:
        return _CLASSES[shape](**arguments)
    if shape in BANDS:
        return Band(shape, **arguments)
    raise InputError(f"the bath's shape {shape!r} is not known here: upgrade keldysh-jax")


def plain_numbers(model: Model) -> dict[str, float]:
    return {name: float(value) for name, value in model.numbers().items()}


def number_columns(models: Sequence[Model]) -> dict[str, list[float]]:
    """The numbers that all of these models have."""
    rows = list(map(plain_numbers, models))
    return {name: [row[name] for row in rows] for name in rows[0] if all(name in x for x in rows)}


def _plain(x: Any) -> Any:
    return np.asarray(x) if np.ndim(x) else known(x)


def _describe_orbitals(model: Impurity) -> Description:
    kind = next(name for name, x in _INTERACTIONS.items() if x is type(model.interaction))
    interaction = {
        name: _plain(getattr(model.interaction, name)) for name in INTERACTIONS[kind].declared()
    }
    description = {name: _plain(getattr(model, name)) for name in _OF_ORBITALS}
    return description | {"interaction": {"kind": kind} | interaction}


def _describe_lead(lead: Lead) -> Description:
    description = {name: _plain(getattr(lead, name)) for name in ("coupling", "mu", "T")}
    if lead.bath is not None:
        description["bath"] = describe_bath(lead.bath)
    if lead.polarisation is not None:
        description["polarisation"] = known(lead.polarisation)
    return description


def _build_lead(description: Mapping[str, Any]) -> Lead:
    bath = description.get("bath")
    return Lead(**{**description, "bath": bath and build_bath(bath)})


def describe_model(model: Model) -> Description:
    """The model as nested dictionaries of numbers, names and arrays."""
    description: Description = {}
    description |= (
        _describe_orbitals(model) if isinstance(model, Impurity) else plain_numbers(model)
    )
    baths = list(map(describe_bath, model.baths()))
    description["bath"] = baths[0] if len(baths) == 1 else {str(k): x for k, x in enumerate(baths)}
    if model.leads:
        description["leads"] = {
            side: _describe_lead(lead) for side, lead in zip(SIDES, model.leads, strict=True)
        }
    return description


def build_interaction(description: Mapping[str, Any]) -> Interaction:
    arguments = {name: value for name, value in description.items() if value is not None}
    return _INTERACTIONS[arguments.pop("kind")](**arguments)


def build_model(description: Mapping[str, Any]) -> Model:
    """The inverse of `describe_model`. A parameter newer than the description has its default."""
    arguments = dict(description)
    has_orbitals = "levels" in arguments
    names = (
        {*_OF_ORBITALS, "interaction", "bath", "leads"}
        if has_orbitals
        else AndersonOptions.declared()
    )
    if unknown := sorted(arguments.keys() - set(names)):
        raise InputError(
            f"the model has the parameter {unknown[0]}, which is not known here: "
            "upgrade keldysh-jax"
        )
    if bath := arguments.get("bath"):
        one_each = (build_bath(bath[str(k)]) for k in range(len(bath)))
        arguments["bath"] = build_bath(bath) if "shape" in bath else list(one_each)
    if "leads" in arguments:
        arguments["leads"] = [_build_lead(arguments["leads"][side]) for side in SIDES]
    if not has_orbitals:
        return Anderson(**arguments)
    wide_part = arguments.pop("wide_part", 0.0)
    arguments["interaction"] = build_interaction(arguments["interaction"])
    return replaced(Impurity(**arguments), wide_part=wide_part)
