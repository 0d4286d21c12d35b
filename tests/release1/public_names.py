"""The public names of the package, as JSON. Run as a script, it prints them; see README.md."""

import contextlib
import dataclasses
import inspect
import io
import json
import pkgutil
import re
import sys
import tempfile
from pathlib import Path

import yaml

import keldysh_jax as kj
from keldysh_jax.cli.main import main

MODULE_PATHS = ["keldysh_jax.cli.runtime:configure", "keldysh_jax.analysis.export:write_columns"]
RETURNED = ["BosonExchange", "Check", "Checks", "ErrorBars", "Fit"]
COMMANDS = ["flow", "parquet", "pt2", "fit", "example", "check", "plot", "export"]
OPERATORS = ["__call__", "__add__", "__sub__", "__mul__", "__rmul__", "__truediv__", "__neg__"]
CONTAINERS = ["__getitem__", "__iter__", "__len__"]
NOT_MADE_BY_USERS = ["Solution", "Checks", "ErrorBars"]
SPARSE_CONFIG = {  # every section, with as few keys as can be
    "model": {"U": 1.5, "bath": {"shape": "flat", "half_width": 5}, "leads": [{}, {}]},
    "grid": {"n_nu": 21},
    "distributed": {"launcher": "slurm"},
}


def shown(default):
    return default.__name__ if inspect.isfunction(default) else repr(default)


def arguments(function):
    """[name, kind, the default as text or None] of each argument."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else shown(p.default)]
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


def class_called(name):
    """Users get these classes handed without naming them, so they may live anywhere."""
    _ = kj.Solution, kj.fit
    modules = [x for path, x in list(sys.modules.items()) if path.startswith("keldysh_jax.")]
    (found,) = {vars(module)[name] for module in modules if name in vars(module)}
    return found


def public_object(name):
    """What a key of `public_names.json` stands for today."""
    if name in RETURNED and name not in kj.__all__:
        return class_called(name)
    return pkgutil.resolve_name(name if ":" in name else f"keldysh_jax:{name}")


def printed(*words):
    """What a command prints. It must succeed."""
    with contextlib.redirect_stdout(io.StringIO()) as output:
        try:
            status = main(words)
        except SystemExit as stop:
            status = stop.code
    assert status == 0
    return output.getvalue()


def flags(command):
    return sorted(set(re.findall(r"(?<![\w-])--?[a-z][-\w]*", printed(command, "--help"))))


def loaded(config):
    """The config of a flow with all defaults filled in, as `--dry-run` prints it."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "config.yaml")
        path.write_text(json.dumps(config))
        lines = printed("flow", str(path), "--dry-run").splitlines()
    return yaml.safe_load("\n".join(x for x in lines if re.match(r" |\w+:( |$)", x)))


def python_names(paths):
    names = [name for name in kj.__all__ if name != "plot"]
    names += [f"plot.{name}" for name in kj.plot.__all__] + paths + RETURNED
    return {name: describe(name, public_object(name)) for name in names}


if __name__ == "__main__":
    released = {
        "python": python_names(MODULE_PATHS),
        "config": loaded(SPARSE_CONFIG),
        "flags": {command: flags(command) for command in COMMANDS},
    }
    print(json.dumps(released, indent=1))
