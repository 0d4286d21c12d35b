"""The sections of a config, and how typed text becomes a value of each kind of option.

The keys, their kinds and their defaults are those of `options/`. Ranges are checked afterwards,
by the classes that check them for Python callers.
"""

import math
import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from keldysh_jax._util import validation
from keldysh_jax._util.validation import nearest, shown
from keldysh_jax.cli.config.sweeps import RANGE
from keldysh_jax.cli.config.yaml_tree import Node, decimal_comma, fold, key_hint
from keldysh_jax.cli.tables.text_files import is_finite_number, parse_number
from keldysh_jax.errors import InputError
from keldysh_jax.models.baths.bands import BANDS
from keldysh_jax.options import kinds
from keldysh_jax.options.commands import (
    BathFileOptions,
    DistributedOptions,
    FitFileOptions,
    OutputOptions,
)
from keldysh_jax.options.declaration import REQUIRED, Option, Options
from keldysh_jax.options.fit import FitOptions
from keldysh_jax.options.frequency_grid import GridOptions
from keldysh_jax.options.hints import conversion
from keldysh_jax.options.lattice import (
    HUBBARD_PARAMETERS,
    LATTICE_OBSERVABLES,
    LATTICES,
    DmftOptions,
    HubbardOptions,
)
from keldysh_jax.options.model import (
    INTERACTIONS,
    PARAMETERS,
    SURROUNDINGS,
    AndersonOptions,
    ImpurityOptions,
    KanamoriOptions,
    LeadOptions,
)
from keldysh_jax.options.solver_table import SHARED_KEYS, SOLVERS

Reader = Callable[[str, Node], Any]  # takes the key's name, for messages

_SWITCHES = {
    **dict.fromkeys(("true", "yes", "y", "on", "1"), True),
    **dict.fromkeys(("false", "no", "n", "off", "0"), False),
}


def _at(node: Node, check: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Run a check from `validation`, and put the node's place before its message."""
    try:
        return check(*args, **kwargs)
    except InputError as error:
        raise node.error(str(error)) from None


def _text(name: str, node: Node) -> str:
    if not isinstance(node.value, str):
        found = "a list" if isinstance(node.value, list) else "keys: check the indentation"
        raise node.error(f"{name} takes a single value, not {found}")
    if re.search(r"[\x00-\x1f]", node.value):
        raise node.error(f"{name} has a control character: put backslashes in single quotes")
    if re.fullmatch("[“”„‘’].*[“”‘’]", node.value):
        return node.value[1:-1]
    return node.value


def _number(name: str, node: Node, minimum: float | None = None) -> float:
    text = _text(name, node)
    value = parse_number(re.sub(r"(?<=\d)_(?=\d)", "", text))
    if value is None:
        if re.fullmatch(r"[-+−]?\d*,\d+([eE][-+]?\d+)?", text):
            raise node.error(f"{name}: {decimal_comma(text)}")
        fix = "write it like 1.5 or 1e-3, without units or arithmetic"
        if "#" in text:
            fix = "put a space before the #"
        elif text.endswith((",", ";")):
            fix = f"remove the '{text[-1]}'"
        elif re.search("[,;]", text):
            fix = "write decimals like 1.5, and lists like [4, 2]"
        elif hint := key_hint(text.partition(" ")[2]):
            fix = hint
        raise node.error(f"{name} must be a number, not {shown(text)}: {fix}")
    _at(node, validation.number, name, value, minimum=minimum)
    return value


def _integer(name: str, node: Node, minimum: int | None = None) -> int:
    text = _text(name, node)
    if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", text):
        raise node.error(f"{name}: {shown(text)} is ambiguous: write it without a separator")
    value = _number(name, node, minimum)
    if not value.is_integer():
        raise node.error(f"{name} must be an integer, not {value!r}")
    return int(value)


def _loops(name: str, node: Node) -> int | str:
    text = _text(name, node)
    value = parse_number(text)
    if value is None and not text[:1].isdigit():
        raise node.error(f"{name} must be an integer of at least 1, or 'inf', not {shown(text)}")
    return "inf" if value == math.inf else _integer(name, node)


def _switch(name: str, node: Node) -> bool:
    text = _text(name, node)
    if text.casefold() not in _SWITCHES:
        raise node.error(f"{name} must be true or false, not {shown(text)}")
    return _SWITCHES[text.casefold()]


def _path(name: str, node: Node) -> str:
    text = _text(name, node)
    if not text:
        raise node.error(f"{name} is empty: give a path")
    return os.path.expanduser(text)


def _input_path(name: str, node: Node) -> str:
    return os.path.realpath(node.folder / _path(name, node))


def _address(name: str, node: Node) -> str:
    text = _text(name, node)
    match = re.fullmatch(r"[^\s/]+:([0-9]{1,5})", text)
    if not match or not 0 < int(match[1]) < 65536:
        raise node.error(f"{name} must be host:port, such as node01:12345, not {shown(text)}")
    return text


def _word(choice: kinds.Choice, name: str, node: Node) -> str:
    return _at(node, choice.checked, name, _text(name, node))


def _accuracy(kind: kinds.Accuracy, name: str, node: Node) -> str | float:
    text = _text(name, node)
    is_word = text[:1].isalpha()
    return _at(node, kind.checked, name, text if is_word else _number(name, node))


def _list_of(read: Reader) -> Reader:
    """A single value counts as a list of one."""
    return lambda name, node: [
        read(name, item) for item in (node.value if isinstance(node.value, list) else [node])
    ]


def _numbers(name: str, node: Node) -> float | list[float]:
    return _list_of(_number)(name, node) if isinstance(node.value, list) else _number(name, node)


def _sweepable(name: str, node: Node) -> float | list[float] | dict[str, Any]:
    if node.value == []:
        raise node.error(f"{name} is an empty list: give a number, or the values to sweep over")
    if isinstance(node.value, dict) and set(node.value) & set(RANGE):
        return SWEPT_RANGE(f"the range of {name}", node)
    return _numbers(name, node)


def _entry(name: str, node: Node) -> float | str | dict[str, Any]:
    """One entry of an array: a number, a range, or a complex number, which stays text."""
    if isinstance(node.value, str) and node.value.endswith("j"):
        with suppress(ValueError):
            return str(complex(node.value.replace(" ", ""))).strip("()")
    return _sweepable(name, node)  # type: ignore[return-value]


def _array(name: str, node: Node) -> Any:
    """Lists of any depth. Their shapes are checked by the model."""
    if isinstance(node.value, list):
        return [_array(name, item) for item in node.value]
    return _entry(name, node)


def _column(name: str, node: Node) -> int | str:
    """A number in quotes is a name."""
    text = _text(name, node)
    return text if node.quoted or not is_finite_number(text) else _integer(name, node)


def _devices(name: str, node: Node) -> int | None:
    return None if _text(name, node).casefold() == "all" else _integer(name, node, minimum=1)


_READERS: dict[type[kinds.Kind], Reader] = {
    kinds.Number: _number,
    kinds.Weights: _numbers,
    kinds.Integer: _integer,
    kinds.DeviceCount: _devices,
    kinds.LoopOrder: _loops,
    kinds.Switch: _switch,
    kinds.Column: _column,
    kinds.Name: _text,
    kinds.InputFile: _input_path,
    kinds.OutputFolder: _path,
    kinds.Address: _address,
}


def _reader(kind: kinds.Kind) -> Reader:
    if isinstance(kind, kinds.Accuracy):
        return partial(_accuracy, kind)
    if isinstance(kind, kinds.Choice):
        return partial(_word, kind)
    if isinstance(kind, kinds.ListOf):
        return _list_of(_reader(kind.item))
    return _READERS[type(kind)]


def _is_its_word(option: Option, node: Node) -> bool:
    """Whether a key takes as one of its choices what elsewhere is null, such as `none`."""
    return isinstance(option.kind, kinds.Choice) and str(node.value).lower() in option.kind.words


class Section:
    """Reads a mapping: refuses unknown keys and fills in the defaults.

    Args:
        options: the keys.
        readers: those that do not follow from a key's kind, such as an inner `Section`.
    """

    def __init__(self, options: Mapping[str, Option], **readers: Reader) -> None:
        self.options = options
        self.readers = {
            name: readers.get(name) or _reader(option.kind) for name, option in options.items()
        }

    def default(self, name: str) -> Any:
        """A fresh default. An inner section whose default is {} has those of its own keys."""
        default, reader = self.options[name].default, self.readers[name]
        if default == {} and isinstance(reader, Section):
            return {key: reader.default(key) for key in reader.options}
        return list(default) if isinstance(default, tuple) else default

    def sections(self) -> Iterator[tuple[str, "Section"]]:
        """The inner sections at any depth, by their dotted keys."""
        for name, reader in self.readers.items():
            if isinstance(reader, Section):
                yield name, reader
                yield from ((f"{name}.{path}", inner) for path, inner in reader.sections())

    def __call__(self, section: str, node: Node) -> dict[str, Any]:
        if not isinstance(node.value, dict):
            hint = key_hint(node.value) if isinstance(node.value, str) else None
            fix = hint or f"write them as in '{next(iter(self.options))}: ...'"
            raise node.error(f"{section} must hold keys, not a single value or a list: {fix}")
        known = {fold(name) for name in self.options}
        for folded, child in node.value.items():
            if folded not in known:
                hint = self.suggestion(child.key)
                raise child.error(f"unknown key {shown(child.key)} in {section}: {hint}")
        values = {}
        for name, option in self.options.items():
            given = node.value.get(fold(name))
            if given is not None and (not given.is_null or _is_its_word(option, given)):
                values[name] = self.readers[name](name, given)
            elif option.default is REQUIRED:
                example = {"model": "{U: 1.5}", "lattice": "{kind: square}"}.get(name, "...")
                raise node.error(f"{section} needs the key {name}: add '{name}: {example}'")
            elif given and given.value == "" and isinstance(option.default, int | float | str):
                raise given.error(f"{name} has no value: give one, or remove the key")
            else:
                values[name] = self.default(name)
        return values

    def suggestion(self, typed: str) -> str:
        if hint := key_hint(typed):
            return hint
        if hint := conversion(typed, self.options):
            return hint
        if self is IMPURITY and fold(typed) in map(fold, INTERACTION.options):
            return "a model with levels has it under model.interaction"
        if self is CONFIG and fold(typed) == "lattice":
            return "a config with a lattice is for the command dmft"
        root = DMFT if any(self is x for _, x in [("", DMFT), *DMFT.sections()]) else CONFIG
        sections = dict([("the top level", root), *root.sections()])
        for home, section in sections.items():
            if hint := conversion(typed, section.options):
                return f"under {home}, {hint}"
        places = [
            f"{name} under {home}"
            for home, section in sections.items()
            for name in section.options
            if fold(name) == fold(typed)
        ]
        if places:
            return f"check the indentation, and put {' or '.join(places)}"
        if guess := nearest(typed, self.options):
            return f"did you mean {guess!r}?"
        return f"the keys are {', '.join(self.options)}"


SWEPT_RANGE = Section(RANGE)


BATH_SHAPES: dict[str, type[Options]] = {
    "wide": Options,
    **{name: shape.options for name, shape in BANDS.items()},
    "table": BathFileOptions,
}


def _keys_of_any(key: str, meaning: str, groups: Mapping[str, type[Options]]) -> dict[str, Option]:
    """A key that names one of the groups, and the keys of all. Which are needed depends on it."""
    keys = {key: Option(kinds.Choice(*groups), meaning, REQUIRED)}
    for options in groups.values():
        for name, option in options.declared().items():
            unset = option.unset or ("" if option.default is REQUIRED else f"`{option.default:g}`")
            keys[name] = option._replace(default=None, unset=unset)
    return keys


def _inner(name: str, meaning: str, default: Any) -> Option:
    """The key of a section."""
    return Option(kinds.Part(f"[keys](#{name})"), meaning, default)


_BATH = Section(_keys_of_any("shape", "One of the shapes below", BATH_SHAPES))
INTERACTION = Section(
    _keys_of_any(
        "kind", "`kanamori` takes the next three keys, and the others one each.", INTERACTIONS
    ),
    **dict.fromkeys(KanamoriOptions.declared(), _sweepable),
    matrix=_array,
    values=_array,
)


LEAD = Section(LeadOptions.declared(), bath=_BATH)


def _leads(name: str, node: Node) -> list[dict[str, Any]]:
    if not isinstance(node.value, list) or len(node.value) != 2:
        raise node.error(f"{name} must be a list of two, such as [{{mu: 0.5}}, {{mu: -0.5}}]")
    return [LEAD("a lead", replace(n, value={}) if n.is_null else n) for n in node.value]


def _baths(name: str, node: Node) -> dict[str, Any] | list[dict[str, Any]]:
    return _list_of(_BATH)(name, node) if isinstance(node.value, list) else _BATH(name, node)


IMPURITY = Section(
    ImpurityOptions.declared()
    | {name: AndersonOptions.declared()[name] for name in (*SURROUNDINGS, "bath", "leads")},
    **dict.fromkeys((*SURROUNDINGS, "eps_d"), _sweepable),
    levels=_array,
    interaction=INTERACTION,
    delta=_array,
    bath=_baths,
    leads=_leads,
)


class _ModelSection(Section):
    """One orbital, unless the keys say that there are several."""

    def __call__(self, section: str, node: Node) -> dict[str, Any]:
        if isinstance(node.value, dict) and {"levels", "interaction"} & set(node.value):
            return IMPURITY(section, node)
        return super().__call__(section, node)


_MODEL = _ModelSection(
    AndersonOptions.declared(), **dict.fromkeys(PARAMETERS, _sweepable), bath=_BATH, leads=_leads
)
_OF_SOLVERS = {name: Section(row.section) for name, row in SOLVERS.items() if row.section}
CONFIG = Section(
    {"model": _inner("model", "The impurity and its bath", REQUIRED)}
    | SHARED_KEYS
    | {name: _inner(name, f"The options of the solver `{name}`", {}) for name in _OF_SOLVERS}
    | {"fit": _inner("fit", "The data and what to adjust", {})}
    | OutputOptions.declared()
    | {
        "overlay": Option(
            kinds.Choice(*SOLVERS),
            "Also solve the last model by [this solver](#overlay), and compare",
            unset="none",
        )
    }
    | {"distributed": _inner("distributed", "Several processes", None)},
    model=_MODEL,
    grid=Section(GridOptions.declared()),
    **_OF_SOLVERS,
    fit=Section(FitFileOptions.declared() | FitOptions.declared()),
    distributed=Section(DistributedOptions.declared()),
)


def _hoppings(name: str, node: Node) -> list[list[float]]:
    rows = node.value if isinstance(node.value, list) else []
    if not rows or not all(isinstance(row.value, list) and len(row.value) > 1 for row in rows):
        raise node.error(f"{name} must be rows such as [[1, 0, -1.0], [0, 1, -1.0]]")
    return _list_of(_list_of(_number))(name, node)


DMFT_SHARED = ("accuracy", "rung", "grid", "approximation")
"""The solvers' keys that the top level of a lattice's config has."""

_OF_OUTPUT = OutputOptions.declared()
DMFT = Section(
    {
        "lattice": _inner("lattice", "The band", REQUIRED),
        "model": _inner("hubbard", "The Hubbard model on it", REQUIRED),
        "solver": Option(kinds.Choice(*SOLVERS), "The impurity solver", "heom"),
    }
    | {name: SHARED_KEYS[name] for name in DMFT_SHARED}
    | {
        "accuracy": SHARED_KEYS["accuracy"]._replace(
            meaning="The [relative error](lattices.md#accuracy) to reach",
            default=None,
            unset="the solver's",
        ),
        "dmft": _inner("dmft", "The options of the loop", {}),
    }
    | {name: CONFIG.options[name] for name in _OF_SOLVERS}
    | {name: _OF_OUTPUT[name] for name in ("output", "save_vertex")}
    | {
        "observables": _OF_OUTPUT["observables"]._replace(
            kind=kinds.ListOf(kinds.Choice(*LATTICE_OBSERVABLES), or_one=True)
        )
    },
    lattice=Section(_keys_of_any("kind", "The lattice", LATTICES), hoppings=_hoppings),
    model=Section(HubbardOptions.declared(), **dict.fromkeys(HUBBARD_PARAMETERS, _sweepable)),
    grid=Section(GridOptions.declared()),
    dmft=Section(DmftOptions.declared()),
    **{name: Section(SOLVERS[name].section) for name in _OF_SOLVERS},
)
"""The config of the command `dmft`."""
