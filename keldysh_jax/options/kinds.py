"""The kinds of value that an option can take. `cli/config/schema.py` reads each from typed text."""

import math
from dataclasses import dataclass
from typing import Any

from keldysh_jax._util import validation
from keldysh_jax._util.validation import shown, unwrapped
from keldysh_jax.errors import InputError
from keldysh_jax.options.hints import conversion


class Kind:
    """A type with its range."""

    def checked(self, name: str, value: Any) -> Any:
        """The value in its canonical form, or an `InputError` that calls it `name`."""
        return value

    def described(self) -> str:
        """What the reference tables say of the type and the range."""
        raise NotImplementedError


@dataclass(frozen=True)
class Number(Kind):
    """A finite real number that is at least `minimum` and greater than `above`."""

    minimum: float | None = None
    above: float | None = None

    def checked(self, name: str, value: Any) -> Any:
        validation.number(name, value, minimum=self.minimum, above=self.above)
        return unwrapped(value)

    def described(self) -> str:
        if self.above is not None:
            return f"number > {self.above:g}"
        return "number" if self.minimum is None else f"number ≥ {self.minimum:g}"


@dataclass(frozen=True)
class Integer(Kind):
    minimum: int = 1

    def checked(self, name: str, value: Any) -> Any:
        validation.integer(name, value, minimum=self.minimum)
        return unwrapped(value)

    def described(self) -> str:
        return f"integer ≥ {self.minimum}"


class DeviceCount(Integer):
    """A config may also say "all", which is None."""

    def described(self) -> str:
        return f"{super().described()}, or `all`"


class LoopOrder(Kind):
    def checked(self, name: str, value: Any) -> int | str:
        order = unwrapped(value)
        if isinstance(order, str | float) and order in ("inf", math.inf):
            return "inf"
        if type(order) is not int or order < 1:
            raise InputError(
                f"{name} must be an integer of at least 1, or 'inf', not {shown(order)}"
            )
        return order

    def described(self) -> str:
        return "integer ≥ 1, or `inf`"


class Switch(Kind):
    def checked(self, name: str, value: Any) -> bool:
        switch = unwrapped(value)
        if not isinstance(switch, int) or switch not in (0, 1):
            raise InputError(f"{name} must be true or false, not {shown(value)}")
        return bool(switch)

    def described(self) -> str:
        return "`true`, `false`"


class Choice(Kind):
    """One of some words, in any case."""

    def __init__(self, *words: str) -> None:
        self.words = words

    def checked(self, name: str, value: Any) -> str:
        hint = conversion(value, self.words) if isinstance(value, str) else None
        return validation.choice(name, value, self.words, hint)

    def described(self) -> str:
        return ", ".join(f"`{word}`" for word in self.words)


class Accuracy(Choice):
    """The name of a preset, or a relative error."""

    def checked(self, name: str, value: Any) -> Any:
        if isinstance(value, str):
            try:
                return super().checked(name, value)
            except InputError as refusal:
                raise InputError(
                    f"{refusal} (or give the error as a number, such as 1e-3)"
                ) from None
        error = Number(above=0).checked(name, value)
        if error >= 1:
            raise InputError(f"{name} is a relative error: give one below 1, such as 1e-3")
        return float(error)

    def described(self) -> str:
        return f"{super().described()}, or a number between 0 and 1"


@dataclass(frozen=True)
class ListOf(Kind):
    """A list, tuple or array, as a tuple. A lone item passes too, if `or_one`."""

    item: Kind
    or_one: bool = False

    def checked(self, name: str, value: Any) -> tuple:
        if not isinstance(value, list | tuple | range) and getattr(value, "ndim", None) != 1:
            if not self.or_one:
                raise InputError(f"{name} must be a list, such as [4, 2], not {shown(value)}")
            value = [value]
        return tuple(self.item.checked(f"each of {name}", item) for item in value)

    def described(self) -> str:
        return f"list of: {self.item.described()}"


class Weights(Kind):
    """A positive number, or for several orbitals a list of numbers that are not negative."""

    def checked(self, name: str, value: Any) -> Any:
        if not isinstance(value, list | tuple) and not getattr(value, "ndim", 0):
            return Number(above=0).checked(name, value)
        weights = ListOf(Number(minimum=0)).checked(name, value)
        if not any(weights):
            raise InputError(f"{name} must be greater than 0 for at least one orbital")
        return weights

    def described(self) -> str:
        return "number > 0, or one number ≥ 0 for each orbital"


class Column(Kind):
    """A column of a table, by its name or its number."""

    def checked(self, name: str, value: Any) -> int | str:
        if not isinstance(value, str) and value < 1:
            raise InputError(f"columns count from 1, so there is no column {value}")
        return value

    def described(self) -> str:
        return "name, or number from 1"


@dataclass(frozen=True)
class Name(Kind):
    """A word that is checked where its choices are declared."""

    words: str

    def described(self) -> str:
        return self.words


class InputFile(Kind):
    def described(self) -> str:
        return "path"


class OutputFolder(Kind):
    def described(self) -> str:
        return "path"


class Address(Kind):
    def described(self) -> str:
        return "`host:port`"


@dataclass(frozen=True)
class Part(Kind):
    """An object that checks itself, such as a bath. In a config it has keys of its own."""

    words: str

    def described(self) -> str:
        return self.words
