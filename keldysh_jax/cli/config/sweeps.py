"""The sweep in a config's `model` section.

A number may be a list, or a range such as `{from: 0, to: 2, points: 11}`. An entry of an array may
be a range.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from keldysh_jax.errors import InputError
from keldysh_jax.options.commands import check_sweep_size
from keldysh_jax.options.declaration import REQUIRED, Option
from keldysh_jax.options.kinds import Integer, Number, Switch
from keldysh_jax.options.lattice import HUBBARD_PARAMETERS
from keldysh_jax.options.model import PARAMETERS, SURROUNDINGS, KanamoriOptions, entry_name

Section = dict[str, Any]
Swept = Callable[[str, Any], Any]
"""(the name of a swept number, its list or range) → what takes its place."""

RANGE = {
    "from": Option(Number(), "The first value", REQUIRED),
    "to": Option(Number(), "The last value", REQUIRED),
    "points": Option(Integer(minimum=2), "How many values there are", REQUIRED),
    "log": Option(Switch(), "Whether the values have equal ratios, not equal differences", False),
}


def _values(name: str, given: list[float] | dict[str, Any]) -> list[float]:
    """A list as it is, or the values of a range."""
    if isinstance(given, list):
        return given
    first, last = given["from"], given["to"]
    points = RANGE["points"].kind.checked(f"{name}.points", given["points"])
    check_sweep_size(points)
    if first == last:
        raise InputError(f"the range of {name} begins and ends at {first:g}: give that one value")
    if given["log"]:
        if first * last <= 0:
            raise InputError(f"a logarithmic range of {name} cannot reach or cross 0")
        return np.geomspace(first, last, points).tolist()
    # Rounding puts a point that is meant to be at half filling, or at no bias, exactly there.
    digits = 13 - math.floor(math.log10(max(abs(first), abs(last))))
    return [round(value, digits) + 0.0 for value in np.linspace(first, last, points).tolist()]


def has_orbitals(model: Section) -> bool:
    return "levels" in model


def _in_array(name: str, array: Any, swept: Swept, index: tuple[int, ...] = ()) -> Any:
    if isinstance(array, list):
        return [_in_array(name, x, swept, (*index, k)) for k, x in enumerate(array)]
    if isinstance(array, dict):
        return swept(entry_name(name, index), array)
    return complex(array) if isinstance(array, str) else array


def _substituted(model: Section, swept: Swept) -> Section:
    """The section with each list or range of a sweep replaced, and complex numbers read."""

    def section(keys: Section, numbers: tuple[str, ...], arrays: tuple[str, ...] = ()) -> Section:
        changed = {x: swept(x, keys[x]) for x in numbers if isinstance(keys[x], list | dict)}
        return keys | {x: _in_array(x, keys[x], swept) for x in arrays} | changed

    if "filling" in model:
        return section(model, HUBBARD_PARAMETERS)
    if not has_orbitals(model):
        return section(model, PARAMETERS)
    inner = section(model["interaction"], (*KanamoriOptions.declared(),), ("matrix", "values"))
    return section(model, ("eps_d", *SURROUNDINGS), ("levels", "delta")) | {"interaction": inner}


def swept_parameters(model: Section) -> dict[str, list[float]]:
    """The values of each swept number, by the name that `kj.sweep` has for it."""
    found: dict[str, list[float]] = {}
    _substituted(model, lambda name, given: found.setdefault(name, _values(name, given)))
    check_sweep_size(math.prod(map(len, found.values())))
    return found


def at_point(model: Section, point: dict[str, float]) -> Section:
    """The section with plain numbers, at one point of its sweep."""
    return _substituted(model, lambda name, _: point[name])
