"""The public names of the package, as JSON. Run as a script, it prints them; see README.md."""

import dataclasses
import inspect
import json
import pkgutil
import tempfile
from pathlib import Path

import keldysh_jax as kj
from keldysh_jax.cli.config import load_config

MODULE_PATHS = ["keldysh_jax.cli.runtime:configure", "keldysh_jax.analysis.export:write_columns"]
OPERATORS = ["__call__", "__add__", "__sub__", "__mul__", "__rmul__", "__truediv__", "__neg__"]
CONTAINERS = ["__getitem__", "__iter__", "__len__"]
NOT_MADE_BY_USERS = ["Solution", "Checks", "ErrorBars"]
SPARSE_CONFIG = {  # every section, with as few keys as can be
    "model": {"U": 1.5, "bath": {"shape": "flat", "half_width": 5}, "leads": [{}, {}]},
    "grid": {"n_nu": 21},
    "distributed": {"launcher": "slurm"},
}


def arguments(function):
    """[name, kind, repr of the default or None] of each argument."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.name not in ("self", "_cls")
    ]


def members(cls):
    """The arguments of each public method, and None for each attribute."""
    fields = (
        [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    )
    inherited = dir(
        Exception if issubclass(cls, Exception) else tuple if issubclass(cls, tuple) else object
    )
    found = {}
    for name in sorted({*dir(cls), *fields} - set(inherited)):
        if not name.startswith("_") or name in OPERATORS + CONTAINERS:
            member = getattr(cls, name, None)
            is_method = callable(member) and name not in fields
            found[name] = arguments(member) if is_method else None
    return found


def describe(name, value):
    if not inspect.isclass(value):
        return {"arguments": arguments(value)}
    described = {"members": members(value)}
    if issubclass(value, Exception):
        described["bases"] = [base.__name__ for base in value.__mro__]
    if name not in NOT_MADE_BY_USERS and value.__init__ not in (
        ValueError.__init__,
        UserWarning.__init__,
    ):
        described["arguments"] = arguments(
            value.__new__ if issubclass(value, tuple) else value.__init__
        )
    return described


def public_objects(returned):
    """All that is public, by name. `returned` holds the classes that users only get handed."""
    objects = {name: getattr(kj, name) for name in kj.__all__ if name != "plot"}
    objects |= {f"plot.{name}": getattr(kj.plot, name) for name in kj.plot.__all__}
    return objects | {path: pkgutil.resolve_name(path) for path in MODULE_PATHS} | returned


def loaded(config):
    """The config of a flow, with all defaults filled in."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "config.yaml")
        path.write_text(json.dumps(config))
        return load_config(path, [], "flow")


def _release_1():
    # isort: off
    from keldysh_jax.analysis.errors import ErrorBars
    from keldysh_jax.analysis.exchange import BosonExchange
    from keldysh_jax.analysis.verdicts import Check, Checks
    from keldysh_jax.api.fit import Fit
    from keldysh_jax.cli.main import _parsers

    returned = {x.__name__: x for x in (BosonExchange, Check, Checks, ErrorBars, Fit)}
    return {
        "python": {name: describe(name, x) for name, x in public_objects(returned).items()},
        "config": loaded(SPARSE_CONFIG),
        "flags": {name: sorted(x._option_string_actions) for name, x in _parsers()[1].items()},
    }


if __name__ == "__main__":
    print(json.dumps(_release_1(), indent=1))
