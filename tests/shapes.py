"""The checker that jaxtyping's import hook puts on each function of the package.

It checks the shape and the kind of number of every annotated array, in tuples and lists too. It
leaves other types to mypy, and lets NumPy's arrays stand for JAX's, as JAX does. A mismatch is
noted and not raised, so that one run shows them all. `conftest.py` fails the test that met it.
`pyproject.toml` turns it on, and the slow tests turn it off.
"""

import functools
import inspect
import re
import types
import typing
from collections.abc import Mapping

from jaxtyping import AbstractArray, AnnotationError

MISMATCHES = {}
"""What was found, for each function and argument."""

_FORMULA = re.compile(r"\S*\w[-+*/]\S+")


def _is_array(hint):
    return isinstance(hint, type) and issubclass(hint, AbstractArray)


def _has_array(hint):
    return _is_array(hint) or any(map(_has_array, typing.get_args(hint)))


@functools.cache
def _of_any_library(hint, formulas=True):
    return hint.dtype[typing.Any, hint.dim_str if formulas else _FORMULA.sub("_", hint.dim_str)]


def _is_instance(array, hint):
    try:
        return isinstance(array, _of_any_library(hint))
    except AnnotationError:  # a length such as n*n, where no array has given n
        return isinstance(array, _of_any_library(hint, formulas=False))


def fits(value, hint):
    """Whether the arrays within the value are what the hint says."""
    parts = typing.get_args(hint)
    if _is_array(hint):
        return not hasattr(value, "shape") or _is_instance(value, hint)
    if typing.get_origin(hint) in (typing.Union, types.UnionType):
        is_bare = hasattr(value, "shape")
        options = [x for x in parts if _has_array(x) and _is_array(x) == is_bare]
        return not options or any(fits(value, x) for x in options)
    if isinstance(value, Mapping) and len(parts) == 2:
        return all(fits(x, parts[1]) for x in value.values())
    if not isinstance(value, tuple | list) or not _has_array(hint):
        return True
    if len(parts) == 1 or parts[1] is ...:
        return all(fits(x, parts[0]) for x in value)
    return len(value) == len(parts) and all(map(fits, value, parts))


def _shapes(value):
    if isinstance(value, tuple | list):
        return f"({', '.join(map(_shapes, value))})"
    return f"{value.dtype}{list(value.shape)}" if hasattr(value, "shape") else type(value).__name__


def check(function):
    """The function is jaxtyping's stand-in, which only hands back the real one's output."""
    hints = {name: x for name, x in function.__annotations__.items() if _has_array(x)}
    if not hints:
        return function
    signature = inspect.signature(function)
    for name, parameter in signature.parameters.items():
        if name in hints and parameter.kind is parameter.VAR_POSITIONAL:
            hints[name] = tuple[hints[name], ...]

    def checked(*arguments, **keywords):
        values = signature.bind(*arguments, **keywords).arguments
        values["return"] = function(*arguments, **keywords)
        for name, value in values.items():
            if name in hints and not fits(value, hints[name]):
                place = f"{function.__module__}.{function.__qualname__}, {name}"
                MISMATCHES.setdefault(place, f"{_shapes(value)} is no {hints[name]}")
        return values["return"]

    return checked
