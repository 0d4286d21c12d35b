"""Models and baths as plain data, which is what a result file holds of them, and back."""

from collections.abc import Mapping
from typing import Any

from keldysh_jax.errors import InputError
from keldysh_jax.models.anderson import Anderson, Lead
from keldysh_jax.models.bands import BANDS
from keldysh_jax.models.baths import (
    Band,
    Bath,
    Broadened,
    FlatBand,
    Lorentzian,
    Semicircle,
    TabulatedBath,
    WideBand,
)
from keldysh_jax.models.parameters import known
from keldysh_jax.options.model import PARAMETERS, AndersonOptions, LeadOptions

Description = dict[str, Any]

_SIDES = ("left", "right")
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
        return {"shape": "table", "nu": bath.nu, "values": bath.values} | offset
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


def describe_model(model: Anderson) -> Description:
    """The model as nested dictionaries of numbers, names and the columns of a bath table."""
    description = {name: known(getattr(model, name)) for name in PARAMETERS}
    description["bath"] = describe_bath(model.bath)
    if model.leads:
        description["leads"] = {
            side: {name: known(getattr(lead, name)) for name in LeadOptions.declared()}
            for side, lead in zip(_SIDES, model.leads, strict=True)
        }
    return description


def build_model(description: Mapping[str, Any]) -> Anderson:
    """The inverse of `describe_model`. A parameter newer than the description has its default."""
    arguments = dict(description)
    if unknown := sorted(arguments.keys() - AndersonOptions.declared().keys()):
        raise InputError(
            f"the model has the parameter {unknown[0]}, which is not known here: "
            "upgrade keldysh-jax"
        )
    if "bath" in arguments:
        arguments["bath"] = build_bath(arguments["bath"])
    if "leads" in arguments:
        arguments["leads"] = [Lead(**arguments["leads"][side]) for side in _SIDES]
    return Anderson(**arguments)
