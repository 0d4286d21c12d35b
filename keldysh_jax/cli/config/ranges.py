"""A swept parameter's range: `{from: 0, to: 2, points: 11}`, and `log: true`."""

import math
from typing import Any

import numpy as np

from keldysh_jax.errors import InputError
from keldysh_jax.options.commands import check_sweep_size
from keldysh_jax.options.declaration import REQUIRED, Option
from keldysh_jax.options.kinds import Integer, Number, Switch

RANGE = {
    "from": Option(Number(), "The first value", REQUIRED),
    "to": Option(Number(), "The last value", REQUIRED),
    "points": Option(Integer(minimum=2), "How many values there are", REQUIRED),
    "log": Option(Switch(), "Whether the values have equal ratios, not equal differences", False),
}


def swept_values(name: str, given: list[float] | dict[str, Any]) -> list[float]:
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
