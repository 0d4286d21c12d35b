"""Traced programs on disk, so that a later process need not trace them again.

JAX's own cache saves the compiling, but its key is the traced program, and tracing a solver takes
several seconds. Here the key is the source of this package, with the types, static values and
shapes of the arguments. Arguments that bring a user's own code are never looked up.
"""

import dataclasses
import functools
import hashlib
import os
import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple

import equinox as eqx
import jax

from keldysh_jax._util import compilation_cache

_LIBRARIES = ("jax", "jaxlib", "equinox", "diffrax", "numpy")
_SETTINGS = ("jax_enable_x64", "jax_default_matmul_precision", "jax_numpy_dtype_promotion")

_SOURCE = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
).hexdigest()


class Program(NamedTuple):
    """A function from arrays to arrays, and how its results make up a tree."""

    exported: jax.export.Exported
    results: Any  # the tree, with `...` in the place of each array


class _ForeignCode(Exception):
    pass


def _name(code: Any) -> str:
    if (
        code.__module__.partition(".")[0] not in ("keldysh_jax", "builtins")
        or "<" in code.__qualname__
    ):
        raise _ForeignCode
    return f"{code.__module__}.{code.__qualname__}"


def _described(x: Any) -> Any:
    """Nested lists of text that are equal in two processes if the two trace alike."""
    if eqx.is_array(x):
        return str(jax.typeof(x)), jax.typeof(x).weak_type
    if isinstance(x, bool | int | float | complex | str | None):
        return repr(x)
    if isinstance(x, FunctionType):
        return _name(x)
    if dataclasses.is_dataclass(x):
        parts = [getattr(x, field.name) for field in dataclasses.fields(x)]
    elif isinstance(x, tuple | list | dict):
        parts = sorted(x.items()) if isinstance(x, dict) else list(x)
    else:
        raise _ForeignCode
    return [_name(type(x)), *map(_described, parts)]


@functools.cache
def _versions() -> list[str]:
    return [_SOURCE, *map(version, _LIBRARIES)]


def path_of(function: Callable, arguments: tuple) -> Path | None:
    """The file of a call; None if it is to have none."""
    if (folder := compilation_cache.turn_on()) is None:
        return None
    try:
        call = _described((function, arguments))
    except _ForeignCode:
        return None
    key = repr((_versions(), [jax.config.values[name] for name in _SETTINGS], call))
    return (
        folder
        / f"{function.__name__.strip('_')}-{hashlib.sha256(key.encode()).hexdigest()}-program"
    )


def load(path: Path) -> Program | None:
    """None if the file is missing or damaged. It is then written anew."""
    try:
        serialised, results = pickle.loads(zlib.decompress(path.read_bytes()))
    except (OSError, zlib.error):
        return None
    return Program(jax.export.deserialize(serialised), results)


def save(path: Path, program: Program) -> None:
    content = pickle.dumps((program.exported.serialize(), program.results))
    partial = path.with_name(f"{os.getpid()}-{path.name}")
    with suppress(OSError):  # a full disk costs only time
        partial.write_bytes(zlib.compress(content, 1))
        partial.replace(path)
