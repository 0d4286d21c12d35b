"""Checks of single values, and the wording of their refusals. They need no JAX.

Each check raises `InputError` with one line that names the cause and the fix. A number given as
None is not known (a JAX tracer) or left at its default, and passes.
"""

import difflib
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

from keldysh_jax.errors import InputError


def shown(value: object) -> str:
    """A value as a message quotes it: short, and on one line."""
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."


def nearest(word: str, options: Iterable[str]) -> str | None:
    """The option of which `word` looks like a misspelling, in any case, if there is one."""
    spelling = {option.casefold(): option for option in options}
    matches = difflib.get_close_matches(word[:60].casefold(), spelling, n=1, cutoff=0.75)
    return spelling[matches[0]] if matches else None


def choice(name: str, value: object, options: Sequence[str], hint: str | None = None) -> str:
    """The canonical spelling of the option that `value` names. Case and - for _ do not matter.

    A refusal ends with `hint`, or else with a close spelling.
    """
    if isinstance(value, str):
        for option in options:
            if value.strip().casefold().replace("-", "_") == option.casefold():
                return option
        if not hint and (guess := nearest(value, options)):
            hint = f"did you mean {guess!r}?"
    message = f"{name} must be one of {', '.join(options)}, not {shown(value)}"
    raise InputError(f"{message}; {hint}" if hint else message)


def unwrapped(value: Any) -> Any:
    """The Python scalar inside a NumPy scalar or an array without axes."""
    return value.item() if getattr(value, "ndim", None) == 0 else value


def number(
    name: str, value: object, *, minimum: float | None = None, above: float | None = None
) -> None:
    """Require a finite real number that is at least `minimum` and greater than `above`."""
    if value is None:
        return
    x = unwrapped(value)
    if isinstance(x, bool) or not isinstance(x, numbers.Real):
        raise InputError(f"{name} must be a real number, not {shown(x)}")
    try:
        real = float(x)
    except OverflowError:
        real = math.inf
    if not math.isfinite(real):
        raise InputError(f"{name} must be a finite number, not {real}")
    if minimum is not None and real < minimum:
        raise InputError(f"{name} must be at least {minimum:g}, not {real:.12g}")
    if above is not None and real <= above:
        raise InputError(f"{name} must be greater than {above:g}, not {real:.12g}")


def integer(name: str, value: object, *, minimum: int) -> None:
    """Require an integer that is at least `minimum`."""
    if value is None:
        return
    n = unwrapped(value)
    if isinstance(n, bool) or not isinstance(n, int):
        raise InputError(f"{name} must be an integer, not {shown(n)}")
    if n < minimum:
        raise InputError(f"{name} must be at least {minimum}, not {n}")
