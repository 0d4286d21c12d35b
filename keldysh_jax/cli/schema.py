"""The keys of a config: their types and defaults, and how typed text becomes a value."""

import math
import os
import re
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

from keldysh_jax import validation
from keldysh_jax.cli.text_files import parse_number
from keldysh_jax.cli.yaml_tree import Node, decimal_comma, fold, key_hint
from keldysh_jax.errors import InputError
from keldysh_jax.validation import nearest, shown

MODEL_PARAMETERS = ("U", "delta", "T", "eps_d", "field", "bias")

Reader = Callable[[str, Node], Any]  # takes the key's name, for messages

_REQUIRED = object()
_SWITCHES = {
    **dict.fromkeys(("true", "yes", "y", "on", "1"), True),
    **dict.fromkeys(("false", "no", "n", "off", "0"), False),
}
# Other names that people use. They are suggested, not accepted: conventions differ.
_SYNONYMS = {
    **dict.fromkeys(("δ", "gamma", "γ", "hybridization", "hybridisation"), "delta"),
    **dict.fromkeys(("temperature", "temp", "beta"), "T"),
    **dict.fromkeys(("ε_d", "epsilon", "eps", "ed"), "eps_d"),
    **dict.fromkeys(("h", "b"), "field"),
    **dict.fromkeys(("v", "voltage"), "bias"),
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


def _one_of(*options: str) -> Reader:
    return lambda name, node: _at(node, validation.choice, name, _text(name, node), options)


def _list_of(read: Reader) -> Reader:
    """A single value counts as a list of one."""
    return lambda name, node: [
        read(name, item) for item in (node.value if isinstance(node.value, list) else [node])
    ]


def _sweepable(name: str, node: Node) -> float | list[float]:
    if node.value == []:
        raise node.error(f"{name} is an empty list: give a number, or the values to sweep over")
    return _list_of(_number)(name, node) if isinstance(node.value, list) else _number(name, node)


def _devices(name: str, node: Node) -> int | None:
    return None if _text(name, node).casefold() == "all" else _integer(name, node, minimum=1)


@dataclass(frozen=True)
class Key:
    read: Reader
    default: Any = None


class Section:
    """Reads a mapping: refuses unknown keys and fills in the defaults."""

    def __init__(self, **keys: "Key | Section") -> None:
        # A bare section is always present in the result; Key(section) is null unless given.
        self.keys = {
            name: key if isinstance(key, Key) else Key(key, key.defaults())
            for name, key in keys.items()
        }

    def defaults(self) -> dict[str, Any]:
        return {name: key.default for name, key in self.keys.items()}

    def paths(self) -> Iterator[str]:
        for name, key in self.keys.items():
            yield name
            if isinstance(key.read, Section):
                yield from (f"{name}.{path}" for path in key.read.paths())

    def __call__(self, section: str, node: Node) -> dict[str, Any]:
        if not isinstance(node.value, dict):
            hint = key_hint(node.value) if isinstance(node.value, str) else None
            fix = hint or f"write them as in '{next(iter(self.keys))}: ...'"
            raise node.error(f"{section} must hold keys, not a single value or a list: {fix}")
        known = {fold(name) for name in self.keys}
        for folded, child in node.value.items():
            if folded not in known:
                hint = self.suggestion(child.key)
                raise child.error(f"unknown key {shown(child.key)} in {section}: {hint}")
        values = {}
        for name, key in self.keys.items():
            given = node.value.get(fold(name))
            if given is not None and not given.is_null:
                values[name] = key.read(name, given)
            elif key.default is _REQUIRED:
                example = "{U: 1.5}" if name == "model" else "..."
                raise node.error(f"{section} needs the key {name}: add '{name}: {example}'")
            elif given and given.value == "" and isinstance(key.default, int | float | str):
                raise given.error(f"{name} has no value: give one, or remove the key")
            else:
                values[name] = deepcopy(key.default)
        return values

    def suggestion(self, typed: str) -> str:
        if hint := key_hint(typed):
            return hint
        word = _SYNONYMS.get(fold(typed), typed)
        if word in self.keys:
            return f"did you mean {word!r}?"
        paths = [path for path in CONFIG.paths() if f".{fold(path)}".endswith(f".{fold(word)}")]
        if paths:
            homes = (path.rpartition(".") for path in paths)
            places = (f"{name} under {home or 'the top level'}" for home, _, name in homes)
            return f"check the indentation, and put {' or '.join(places)}"
        if guess := nearest(typed, self.keys, cutoff=0.5):
            return f"did you mean {guess!r}?"
        return f"the nearest is {nearest(typed, self.keys)!r}, of {', '.join(self.keys)}"


_LEAD = Section(coupling=Key(_number, 1.0), mu=Key(_number, 0.0), T=Key(_number))


def _leads(name: str, node: Node) -> list[dict[str, Any]]:
    if not isinstance(node.value, list) or len(node.value) != 2:
        raise node.error(f"{name} must be a list of two, such as [{{mu: 0.5}}, {{mu: -0.5}}]")
    return [_LEAD("a lead", replace(n, value={}) if n.is_null else n) for n in node.value]


_BATH = Section(
    shape=Key(_one_of("wide", "flat", "semicircle", "lorentzian", "table"), _REQUIRED),
    half_width=Key(_number),
    file=Key(_input_path),
)
_MODEL = Section(
    U=Key(_sweepable, _REQUIRED),
    delta=Key(_sweepable, 1.0),
    T=Key(_sweepable, 0.0),
    eps_d=Key(_sweepable),
    field=Key(_sweepable, 0.0),
    bias=Key(_sweepable, 0.0),
    bath=Key(_BATH),
    leads=Key(_leads),
)
_GRID = Section(
    n_omega=Key(_integer),
    n_nu=Key(_integer),
    n_sigma=Key(_integer),
    order=Key(_one_of(*validation.ORDERS)),
    omega_scales=Key(_list_of(_number)),
    nu_scales=Key(_list_of(_number)),
    map=Key(_one_of(*validation.MAPS), "atan"),
)
_DISTRIBUTED = Section(
    launcher=Key(_one_of("manual", "slurm", "openmpi"), "manual"),
    coordinator=Key(_address),
    processes=Key(_integer),
    process_id=Key(_integer),
)
CONFIG = Section(
    model=Key(_MODEL, _REQUIRED),
    formalism=Key(_one_of(*validation.FORMALISMS), "keldysh"),
    accuracy=Key(_one_of(*validation.ACCURACIES), "standard"),
    grid=Key(_GRID),
    approximation=Key(_one_of(*validation.APPROXIMATIONS), "full"),
    symmetries=Key(_switch, True),
    error_estimate=Key(_switch, False),
    parquet=Section(
        tolerance=Key(_number),
        max_iterations=Key(_integer, 400),
        sde=Key(_one_of(*validation.SDE_FORMS), "average"),
    ),
    flow=Section(
        regulator=Key(_one_of(*validation.REGULATORS), "delta"),
        start=Key(_number),
        fixed=Key(_one_of("T/U", "T/delta"), "T/U"),
        shape=Key(_one_of(*validation.REGULATOR_SHAPES), "linear"),
        loops=Key(_loops),
        save_at=Key(_list_of(_number), []),
        katanin=Key(_switch, True),
        self_energy_corrections=Key(_switch, True),
        self_energy_iterations=Key(_integer, 10),
        self_energy_rtol=Key(_number),
        self_energy_atol=Key(_number, 1e-9),
        loop_tolerance=Key(_number),
        tolerance=Key(_number),
        max_steps=Key(_integer, 200),
    ),
    fit=Section(
        data=Key(_input_path),
        parameters=Key(_list_of(_one_of(*MODEL_PARAMETERS)), ["U", "delta", "eps_d"]),
        method=Key(_one_of("parquet", "pt2"), "parquet"),
        max_steps=Key(_integer, 40),
    ),
    output=Key(_path),
    save_vertex=Key(_one_of("all", "last"), "all"),
    checkpoint_interval=Key(_number, 300.0),
    devices=Key(_devices),
    distributed=Key(_DISTRIBUTED),
)
