"""The `model` section of several orbitals, where a range may stand for any entry of an array."""

from collections.abc import Callable
from typing import Any

from keldysh_jax.cli.config.ranges import swept_values
from keldysh_jax.options.model import SURROUNDINGS, KanamoriOptions, entry_name

Section = dict[str, Any]
Swept = Callable[[str, Any], Any]
"""(the name of a swept number, its list or range) → what takes its place."""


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

    def section(keys: Section, numbers: tuple[str, ...], arrays: tuple[str, ...]) -> Section:
        changed = {x: swept(x, keys[x]) for x in numbers if isinstance(keys[x], list | dict)}
        return keys | {x: _in_array(x, keys[x], swept) for x in arrays} | changed

    interaction = section(
        model["interaction"], (*KanamoriOptions.declared(),), ("matrix", "values")
    )
    return section(model, ("eps_d", *SURROUNDINGS), ("levels", "delta")) | {
        "interaction": interaction
    }


def swept_numbers(model: Section) -> dict[str, list[float]]:
    """The values of each swept number, by the name that `kj.sweep` has for it."""
    found: dict[str, list[float]] = {}
    _substituted(model, lambda name, given: found.setdefault(name, swept_values(name, given)))
    return found


def at_point(model: Section, point: dict[str, float]) -> Section:
    """The section with plain numbers, at one point of its sweep."""
    return _substituted(model, lambda name, _: point[name])
