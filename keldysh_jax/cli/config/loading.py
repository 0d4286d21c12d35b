"""Load, check, write and compare configs. `docs/configuration.md` lists the keys."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import yaml

from keldysh_jax._util import validation
from keldysh_jax.cli.config.schema import BATH_SHAPES, CONFIG, DMFT, DMFT_SHARED
from keldysh_jax.cli.config.sweeps import at_point, has_orbitals, swept_parameters
from keldysh_jax.cli.config.yaml_tree import MAX_DEPTH, Node, fold, parse
from keldysh_jax.cli.tables.text_files import is_finite_number, read_text
from keldysh_jax.errors import InputError
from keldysh_jax.options.commands import (
    DistributedOptions,
    FitFileOptions,
    OutputOptions,
)
from keldysh_jax.options.declaration import REQUIRED, Options
from keldysh_jax.options.fit import FitOptions
from keldysh_jax.options.frequency_grid import GridOptions
from keldysh_jax.options.lattice import LATTICES, DmftOptions, HubbardOptions
from keldysh_jax.options.model import (
    INTERACTIONS,
    AndersonOptions,
    LeadOptions,
    check_formalism,
)
from keldysh_jax.options.solver_table import SHARED_KEYS, SOLVERS, Solver

Config = dict[str, Any]

COMMANDS = (*SOLVERS, "fit", "dmft")
MAX_BYTES = 100_000


def load_config(path: str | Path, overrides: Sequence[str], command: str) -> Config:
    """The config with canonical keys and its defaults filled in, checked for `command`.

    Overrides are dotted, as in `model.U=2`. Input files become absolute paths, counted from the
    config's folder or, in an override, from the working directory.
    """
    text = read_text(path, kind="config", max_bytes=MAX_BYTES, holds_paths=True)
    return parse_config(text, Path(path), overrides, command)


def parse_config(text: str, path: Path, overrides: Sequence[str], command: str) -> Config:
    """As `load_config`, for the text of the file."""
    command = validation.choice("the command", command, COMMANDS)
    tree = parse(text, source=str(path), folder=path.parent)
    if tree is None:
        raise InputError(f"{path} is empty: it needs at least 'model: {{U: 1.5}}'")
    if isinstance(tree.value, dict):
        for override in overrides:
            tree = _overridden(tree, *_parse_override(override))
    config = (DMFT if command == "dmft" else CONFIG)("the config", tree)
    assert isinstance(tree.value, dict)
    for name, key in solver_of(command, config).keys.items():
        is_shared = name in SHARED_KEYS and name in config
        if is_shared and (name not in tree.value or tree.value[name].is_null):
            config[name] = key.default
    config["output"] = config["output"] or f"results/{command}"
    if command == "dmft":
        _check_dmft(config)
    else:
        _check(config, command)
    return config


def solver_of(command: str, config: Config) -> Solver:
    if command == "dmft":
        return SOLVERS[config["solver"]]
    return SOLVERS[config["fit"]["method"] if command == "fit" else command]


def values_for(solver: Solver, config: Config) -> Config:
    """The config's values of all keys that the solver takes."""
    values = config | config.get(solver.name, {})
    return {name: values[name] for name in solver.keys if name in values}


def overlay_of(config: Config) -> Config:
    """The config with which the overlay solves. A shared key that is its own has its default."""
    own = SOLVERS[config["overlay"]].own_keys.declared()
    return config | {name: key.default for name, key in own.items() if name in SHARED_KEYS}


def saves_checkpoints(command: str, config: Config) -> bool:
    resumes = command not in SOLVERS or SOLVERS[command].checkpoints != "nothing"
    return resumes or bool(swept_parameters(config["model"]))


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


def baths_of(model: Config) -> list[Config]:
    """The sections of all baths: the model's or each orbital's, and the leads' own."""
    own = model["bath"] if isinstance(model.get("bath"), list) else [model.get("bath")]
    return list(filter(None, [*own, *(lead["bath"] for lead in model.get("leads") or ())]))


class _Dumper(yaml.SafeDumper):
    """Writes lists of scalars on one line, and quotes text that would not read back as text."""

    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_data(self, data: Any) -> yaml.Node:
        node = super().represent_data(data)
        if isinstance(node, yaml.SequenceNode):
            node.flow_style = not any(isinstance(item, dict) for item in data)
        elif isinstance(data, str) and (Node(data, "", Path()).is_null or is_finite_number(data)):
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


def _check(config: Config, command: str) -> None:
    solver, swept = solver_of(command, config), swept_parameters(config["model"])
    if command == "fit" and (name := next(iter(swept), None)):
        raise InputError(
            f"fit cannot sweep over {name}, because a fit starts from one model: "
            f"give one value (model.{name}=...)"
        )
    _refuse_unused_keys(solver, config)
    models = _checked_models(config["model"], swept, config["formalism"])
    for bath in baths_of(config["model"]):
        _check_kind("bath", bath, "shape", BATH_SHAPES)
        if bath["axis"] == "imaginary" and config["formalism"] != "matsubara":
            raise InputError(
                "a table of Δ(iν) does not determine Δ on the real axis: use formalism matsubara, "
                "or give a table of Δᴿ(ν)"
            )
    if config["grid"]:
        GridOptions.among(config["grid"])
    OutputOptions.among(config)
    if config["distributed"]:
        DistributedOptions.among(config["distributed"])
    if command == "fit":
        _check_fit(config)
    _check_solver(solver, config, list(swept), models)
    if config["overlay"] == command:
        raise InputError(f"the overlay of a {command} run must be another solver")
    if config["overlay"]:
        _check_solver(SOLVERS[config["overlay"]], overlay_of(config), [], models[-1:])


def _check_dmft(config: Config) -> None:
    solver, swept = solver_of("dmft", config), swept_parameters(config["model"])
    _check_kind("lattice", config["lattice"], "kind", LATTICES, parent="")
    for end in min, max:
        HubbardOptions.among(at_point(config["model"], {x: end(y) for x, y in swept.items()}))
    DmftOptions.among(config["dmft"])
    _refuse_unused_keys(solver, config, DMFT_SHARED)
    if config["grid"]:
        GridOptions.among(config["grid"])
    _check_solver(solver, config | {"formalism": "keldysh"}, list(swept), [])


def _check_solver(solver: Solver, config: Config, swept: list[str], models: list[Config]) -> None:
    """Also fill in the defaults of its section that depend on other keys."""
    options = solver.own_keys.among(values_for(solver, config))
    if solver.check_config:
        solver.check_config(options, config["formalism"], swept, models)
    for name in solver.section:
        if config[solver.name][name] is None:
            config[solver.name][name] = getattr(options, name)


def _refuse_unused_keys(solver: Solver, config: Config, names: Iterable[str] = SHARED_KEYS) -> None:
    for name, key in ((name, SHARED_KEYS[name]) for name in names):
        if name not in (*solver.keys, *solver.ignored) and config[name] != key.default:
            other = "" if key.default is None else f", or set it to {str(key.default).lower()}"
            raise InputError(f"{solver.name} cannot use the key {name}: remove it{other}")
    if "devices" not in solver.keys and (config.get("distributed") or {}).get("divide") == "vertex":
        raise InputError(
            f"{solver.name} solves each model in one process: set distributed.divide to points, "
            "which divides a sweep"
        )


def _checked_models(model: Config, swept: dict[str, list[float]], formalism: str) -> list[Config]:
    """U, Δ, T and the bias at each point. Only a built model of several orbitals knows U and Δ."""
    first = at_point(model, {name: values[0] for name, values in swept.items()})
    axes: dict[str, list] = {x: swept.get(x, [first.get(x)]) for x in ("U", "delta", "T", "bias")}
    if has_orbitals(model):  # its arrays are checked when it is built
        _check_kind("interaction", first["interaction"], "kind", INTERACTIONS)
        axes |= {"U": [None], "delta": [None]}
    # The parameters' only bounds are lower ones.
    AndersonOptions.among({name: min(values) for name, values in axes.items()})
    leads = [LeadOptions.among(lead) for lead in model["leads"] or []]
    models = [dict(zip(axes, point, strict=True)) for point in product(*axes.values())]
    for x in models:
        unbiased = x["bias"] == 0 and all(y.mu == 0 and y.T in (None, x["T"]) for y in leads)
        check_formalism(formalism=formalism, delta=x["delta"], T=x["T"], equilibrium=unbiased)
    return models


def _check_kind(
    section: str,
    keys: Config,
    selector: str,
    groups: Mapping[str, type[Options]],
    parent: str = "model.",
) -> None:
    """A section must have the keys of the group that it selects, and no others."""
    kind = keys[selector]
    own = groups[kind].declared()
    for name, value in keys.items():
        if name in own and value is None and own[name].default is REQUIRED:
            raise InputError(f"a {kind} {section} needs a {name}: set {parent}{section}.{name}")
        if name not in (*own, selector) and value is not None:
            raise InputError(f"a {kind} {section} has no {name}: remove {parent}{section}.{name}")
    groups[kind].among(keys)


def _check_fit(config: Config) -> None:
    if has_orbitals(config["model"]):
        raise InputError("a fit is for one orbital: give the model U and eps_d in place of levels")
    if config["formalism"] != "keldysh":
        raise InputError("a fit needs the spectrum on the real axis: use formalism keldysh")
    FitOptions.among(config["fit"])
    FitFileOptions.among(config["fit"])
