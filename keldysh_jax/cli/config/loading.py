"""Load, check, write and compare configs. `docs/configuration.md` lists the keys."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import yaml

from keldysh_jax._util import validation
from keldysh_jax.cli.config import orbital_config
from keldysh_jax.cli.config.orbital_config import has_orbitals
from keldysh_jax.cli.config.ranges import swept_values
from keldysh_jax.cli.config.schema import BATH_SHAPES, CONFIG
from keldysh_jax.cli.config.yaml_tree import MAX_DEPTH, Node, fold, parse
from keldysh_jax.cli.tables.text_files import read_text
from keldysh_jax.errors import InputError
from keldysh_jax.options.commands import (
    DistributedOptions,
    FitFileOptions,
    OutputOptions,
    check_sweep_size,
)
from keldysh_jax.options.declaration import REQUIRED, Options
from keldysh_jax.options.frequency_grid import GridOptions
from keldysh_jax.options.model import (
    INTERACTIONS,
    PARAMETERS,
    AndersonOptions,
    LeadOptions,
    check_formalism,
)
from keldysh_jax.options.regulators import (
    REGULATORS,
    RegulatorOptions,
    check_regulator,
    check_span,
    flow_span,
)
from keldysh_jax.options.solvers import FitOptions, FlowOptions, ParquetOptions

Config = dict[str, Any]

COMMANDS = ("flow", "parquet", "pt2", "fit")
MAX_BYTES = 100_000


def load_config(path: str | Path, overrides: Sequence[str], command: str) -> Config:
    """The config with canonical keys and every default filled in, checked for `command`.

    Overrides are dotted, as in `model.U=2`. Input files become absolute paths, counted from the
    config's folder or, in an override, from the working directory.
    """
    command = validation.choice("the command", command, COMMANDS)
    text = read_text(path, kind="config", max_bytes=MAX_BYTES, holds_paths=True)
    tree = parse(text, source=str(path), folder=Path(path).parent)
    if tree is None:
        raise InputError(f"{path} is empty: it needs at least 'model: {{U: 1.5}}'")
    if isinstance(tree.value, dict):
        for override in overrides:
            tree = _overridden(tree, *_parse_override(override))
    config = CONFIG("the config", tree)
    _fill_in(config, command)
    _check(config, command)
    return config


def dump_config(config: Config) -> str:
    """YAML, in ASCII, that `load_config` reads back to the same config."""
    return yaml.dump(config, Dumper=_Dumper, sort_keys=False, width=10_000)


def differences(a: Config, b: Config) -> list[str]:
    """The dotted keys whose values differ. A list, or a section that one lacks, is one key."""
    keys = []
    for key in a | b:
        if isinstance(a.get(key), dict) and isinstance(b.get(key), dict):
            keys += [f"{key}.{inner}" for inner in differences(a[key], b[key])]
        elif a.get(key) != b.get(key):
            keys.append(key)
    return keys


def swept_parameters(model: Config) -> dict[str, list[float]]:
    """The values of each parameter that is a list or a range."""
    if has_orbitals(model):
        return orbital_config.swept_numbers(model)
    swept = {name: model[name] for name in PARAMETERS if isinstance(model[name], list | dict)}
    return {name: swept_values(name, given) for name, given in swept.items()}


def baths_of(model: Config) -> list[Config]:
    """The sections of no bath, of one, or of one for each orbital."""
    bath = model["bath"]
    return bath if isinstance(bath, list) else [bath] if bath else []


def sweep_models(config: Config) -> list[Config]:
    """The `model` section at each point of the sweep, with the last parameter varying fastest."""
    model, swept = config["model"], swept_parameters(config["model"])
    check_sweep_size(math.prod(map(len, swept.values())))
    points = [dict(zip(swept, point, strict=True)) for point in product(*swept.values())]
    return [orbital_config.at_point(model, x) if has_orbitals(model) else model | x for x in points]


class _Dumper(yaml.SafeDumper):
    """Writes lists of scalars on one line, and quotes the text that would read back as null."""

    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_data(self, data: Any) -> yaml.Node:
        node = super().represent_data(data)
        if isinstance(node, yaml.SequenceNode):
            node.flow_style = not any(isinstance(item, dict) for item in data)
        elif isinstance(data, str) and Node(data, "", Path()).is_null:
            return self.represent_scalar(node.tag, data, style="'")
        return node


def _parse_override(override: str) -> tuple[list[str], Node]:
    where = f"override {validation.shown(override)}"
    dotted, equals, text = (part.strip() for part in override.partition("="))
    keys = dotted.split(".")
    if not equals or not text or not all(keys) or len(keys) > MAX_DEPTH:
        raise InputError(f"{where}: write key=value without spaces, such as model.U=2")
    # The shell has removed its own quotes, so anything but a list, a mapping or quoted text is
    # taken literally: a path may hold a # or a colon.
    node = parse(text, source=where, folder=Path(), numbered=False) if text[0] in "[{'\"" else None
    return keys, node or Node(text, where, Path())


def _overridden(node: Node | None, keys: list[str], new: Node) -> Node:
    """A copy of the tree with `new` at `keys`. Aliases of the old value keep it."""
    if not keys:
        return new
    key, rest = keys[0], keys[1:]
    if node is None or node.is_null:
        node = replace(new, value={})
    if isinstance(node.value, dict):
        child = _overridden(node.value.get(fold(key)), rest, new)
        return replace(node, value=node.value | {fold(key): replace(child, key=key)})
    if isinstance(node.value, list) and key in map(str, range(len(node.value))):
        items = list(node.value)
        items[int(key)] = _overridden(items[int(key)], rest, new)
        return replace(node, value=items)
    raise new.error(f"{node.key or 'the list item'} has no entry {key!r}: set it as a whole")


def _fill_in(config: Config, command: str) -> None:
    """The defaults that depend on other keys."""
    flow = config["flow"]
    if flow["start"] is None:
        flow["start"] = REGULATORS[flow["regulator"]].start
    if flow["loops"] is None:
        flow["loops"] = FlowOptions.default_loops(config["approximation"], flow["katanin"])
    if config["output"] is None:
        config["output"] = f"results/{command}"


def _check(config: Config, command: str) -> None:
    swept = next(iter(swept_parameters(config["model"])), None)
    if swept and command == "fit":
        raise InputError(
            f"fit cannot sweep over {swept}, because a fit starts from one model: "
            f"give one value (model.{swept}=...)"
        )
    if swept and command == "flow" and config["flow"]["save_at"]:
        raise InputError(
            f"a sweep over {swept} keeps the last layer of each flow: remove flow.save_at"
        )
    models = sweep_models(config)
    for model in models:
        _check_model(model, config["formalism"])
    for bath in baths_of(config["model"]):
        _check_kind("bath", bath, "shape", BATH_SHAPES)
    if config["grid"]:
        GridOptions.among(config["grid"])
    OutputOptions.among(config)
    if config["distributed"]:
        DistributedOptions.among(config["distributed"])
    if command == "flow":
        for model in models:
            _check_flow(config, model)
    if command == "fit":
        _check_fit(config)
    if command == "parquet" or (command == "fit" and config["fit"]["method"] == "parquet"):
        ParquetOptions.among(config | config["parquet"])


def _single_numbers(model: Config) -> dict[str, float | None]:
    """U and Δ; None for several orbitals, where only the built model knows what is typical."""
    return {name: None if has_orbitals(model) else model[name] for name in ("U", "delta")}


def _check_model(model: Config, formalism: str) -> None:
    if has_orbitals(model):  # its arrays are checked when it is built
        _check_kind("interaction", model["interaction"], "kind", INTERACTIONS)
    AndersonOptions.among(model | _single_numbers(model))
    leads = [LeadOptions.among(lead) for lead in model["leads"] or []]
    equilibrium = model["bias"] == 0 and all(
        lead.mu == 0 and lead.T in (None, model["T"]) for lead in leads
    )
    delta = _single_numbers(model)["delta"]
    check_formalism(formalism=formalism, delta=delta, T=model["T"], equilibrium=equilibrium)


def _check_kind(
    section: str, keys: Config, selector: str, groups: Mapping[str, type[Options]]
) -> None:
    """A section must have the keys of the group that it selects, and no others."""
    kind = keys[selector]
    own = groups[kind].declared()
    for name, value in keys.items():
        if name in own and value is None and own[name].default is REQUIRED:
            raise InputError(f"a {kind} {section} needs a {name}: set model.{section}.{name}")
        if name not in (*own, selector) and value is not None:
            raise InputError(f"a {kind} {section} has no {name}: remove model.{section}.{name}")
    groups[kind].among(keys)


def _check_flow(config: Config, model: Config) -> None:
    given = RegulatorOptions.among(config["flow"])
    options = FlowOptions.among(config | config["flow"])
    U, delta = _single_numbers(model).values()
    check_regulator(given, formalism=config["formalism"], delta=delta, T=model["T"])
    first, last = flow_span(given, U=U, delta=delta, T=model["T"])
    descending = REGULATORS[given.regulator].descends
    check_span(
        first=first, last=last, save_at=options.save_at, descending=descending, start=given.start
    )


def _check_fit(config: Config) -> None:
    if has_orbitals(config["model"]):
        raise InputError("a fit is for one orbital: give the model U and eps_d in place of levels")
    if config["formalism"] != "keldysh":
        raise InputError("a fit needs the spectrum on the real axis: use formalism keldysh")
    FitOptions.among(config["fit"])
    FitFileOptions.among(config["fit"])
