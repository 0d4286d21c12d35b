"""How options are declared: as the fields of a frozen dataclass that checks itself."""

from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, ClassVar, NamedTuple, Self

from keldysh_jax.options.kinds import Kind

REQUIRED: Any = MISSING
"""The default of an option that has none."""


class Option(NamedTuple):
    kind: Kind
    meaning: str
    default: Any = None
    unset: str = ""  # what a default of None stands for
    recorded: bool = True  # whether a solution remembers it, because it changes the result


def option(
    kind: Kind, meaning: str, *, default: Any = None, unset: str = "", recorded: bool = True
) -> Any:
    """A field of an `Options` class. The class attribute of its name is the default."""
    declared = Option(kind, meaning, default, unset, recorded)
    return field(default=default, metadata={"option": declared})


@dataclass(frozen=True, kw_only=True)
class Options:
    """A group of options. An instance holds canonical values that are valid, also together.

    None stands for the default, in Python as in a config.
    """

    owner: ClassVar[str] = ""
    """What messages put before an option's name."""

    def __post_init__(self) -> None:
        for name, declared in self.declared().items():
            value = getattr(self, name)
            if value is not None:
                self.settle(name, declared.kind.checked(self.owner + name, value))
            elif declared.default is not REQUIRED:
                self.settle(name, declared.default)
        self.check_together()

    def check_together(self) -> None:
        """Fill in the defaults that depend on other options, and refuse what does not combine."""

    def settle(self, name: str, value: Any) -> None:
        """Set a value while the instance is being made."""
        object.__setattr__(self, name, value)

    @classmethod
    def declared(cls) -> dict[str, Option]:
        return {entry.name: entry.metadata["option"] for entry in fields(cls)}

    @classmethod
    def among(cls, values: Mapping[str, Any]) -> Self:
        """The group's own options out of a function's arguments or a section of a config."""
        return cls(**{name: values[name] for name in cls.declared() if name in values})

    def recorded(self) -> dict[str, Any]:
        """The keywords with which a solver would give the same result again."""
        names = [name for name, declared in self.declared().items() if declared.recorded]
        return {name: getattr(self, name) for name in names}
