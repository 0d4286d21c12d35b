"""Load, check, write and compare configs. `docs/configuration.md` lists the keys."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from keldysh_jax import validation
from keldysh_jax.cli.schema import CONFIG, MODEL_PARAMETERS
from keldysh_jax.cli.text_files import read_text
from keldysh_jax.cli.yaml_tree import MAX_DEPTH, Node, fold, parse
from keldysh_jax.errors import InputError

Config = dict[str, Any]

COMMANDS = ("flow", "parquet", "pt2", "fit")
MAX_BYTES = 100_000

_STARTS = {"delta": 10.0, "interaction": 0.1, "temperature": 2.0, "frequency": 10.0}
_NO_SWEEP = {
    "flow": "a flow already has a layer for each save_at",
    "fit": "a fit starts from one model",
}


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


def sweep_models(config: Config) -> list[Config]:
    """The `model` section for each value of the sweep, in the order given; one without a sweep."""
    model = config["model"]
    for name in _swept(model):
        return [model | {name: value} for value in model[name]]
    return [model]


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
        flow["start"] = _STARTS[flow["regulator"]]
    if flow["loops"] is None:
        one_loop = config["approximation"] in validation.ONE_LOOP_APPROXIMATIONS
        flow["loops"] = 1 if one_loop or not flow["katanin"] else 3
    if config["output"] is None:
        config["output"] = f"results/{command}"


def _swept(model: Config) -> list[str]:
    return [name for name in MODEL_PARAMETERS if isinstance(model[name], list)]


def _check(config: Config, command: str) -> None:
    swept = _swept(config["model"])
    if len(swept) > 1:
        raise InputError(f"only one parameter can be swept: {' and '.join(swept)} are lists")
    if swept and command in _NO_SWEEP:
        raise InputError(
            f"{command} cannot sweep over {swept[0]}, because {_NO_SWEEP[command]}: "
            f"give one value (model.{swept[0]}=...), or sweep with parquet or pt2"
        )
    for model in sweep_models(config):
        _check_model(model, config["formalism"])
    if config["model"]["bath"]:
        _check_bath(**config["model"]["bath"])
    if config["grid"]:
        validation.check_grid(**{k: v for k, v in config["grid"].items() if k != "map"})
    validation.number("checkpoint_interval", config["checkpoint_interval"], minimum=0)
    if config["distributed"]:
        _check_distributed(config["distributed"])
    if command == "flow":
        _check_flow(config)
    if command == "fit":
        _check_fit(config)
    if command == "parquet" or (command == "fit" and config["fit"]["method"] == "parquet"):
        validation.check_parquet(
            approximation=config["approximation"],
            tolerance=config["parquet"]["tolerance"],
            max_iterations=config["parquet"]["max_iterations"],
        )


def _check_model(model: Config, formalism: str) -> None:
    validation.check_model(**{name: model[name] for name in MODEL_PARAMETERS})
    leads = model["leads"] or []
    for lead in leads:
        validation.check_lead(**lead)
    if leads and model["bias"] != 0:
        raise InputError("bias and leads both set the chemical potentials: remove one of them")
    equilibrium = model["bias"] == 0 and all(
        lead["mu"] == 0 and lead["T"] in (None, model["T"]) for lead in leads
    )
    validation.check_formalism(
        formalism=formalism, delta=model["delta"], T=model["T"], equilibrium=equilibrium
    )


def _check_bath(shape: str, half_width: float | None, file: str | None) -> None:
    needed = {"wide": None, "table": "file"}.get(shape, "half_width")
    for name, value in {"half_width": half_width, "file": file}.items():
        if name == needed and value is None:
            raise InputError(f"a {shape} bath needs a {name}: set model.bath.{name}")
        if name != needed and value is not None:
            raise InputError(f"a {shape} bath has no {name}: remove model.bath.{name}")
    validation.number("half_width", half_width, above=0)
    if file is not None:
        _check_file("model.bath.file", file)


def _check_file(name: str, path: str) -> None:
    if not os.path.isfile(path):
        raise InputError(
            f"{name}: there is no file {path}: check the path, which counts from the config's "
            "folder, or from the working directory in an override"
        )


def _check_distributed(settings: Config) -> None:
    missing = [name for name, value in settings.items() if value is None]
    if settings["launcher"] == "manual" and missing:
        raise InputError(
            f"distributed with launcher manual needs {' and '.join(missing)}: "
            "add what is missing, or use launcher slurm or openmpi"
        )
    processes, process_id = settings["processes"], settings["process_id"]
    validation.integer("processes", processes, minimum=1)
    validation.integer("process_id", process_id, minimum=0)
    if processes is not None and process_id is not None and process_id >= processes:
        raise InputError(f"process_id counts from 0: use 0 to {processes - 1}, not {process_id}")


def _check_flow(config: Config) -> None:
    options, model, formalism = dict(config["flow"]), config["model"], config["formalism"]
    regulator, start, fixed, shape, save_at = (
        options.pop(name) for name in ("regulator", "start", "fixed", "shape", "save_at")
    )
    if fixed != "T/U" and regulator != "delta":
        raise InputError(f"fixed is for the delta regulator: remove it from the {regulator} flow")
    if fixed == "T/delta" and model["delta"] == 0:
        raise InputError("T/delta cannot be held fixed down to delta = 0: set fixed to T/U")
    if shape != "linear" and regulator != "frequency":
        raise InputError(
            f"shape is for the frequency regulator: remove it from the {regulator} flow"
        )
    validation.check_flow(formalism=formalism, approximation=config["approximation"], **options)
    validation.check_regulator(
        regulator=regulator, formalism=formalism, start=start, shape=shape, T=model["T"]
    )
    first, last = validation.flow_span(
        regulator=regulator, start=start, U=model["U"], delta=model["delta"], T=model["T"]
    )
    validation.check_span(
        first=first, last=last, save_at=save_at, descending=regulator != "interaction", start=start
    )


def _check_fit(config: Config) -> None:
    fit, parameters = config["fit"], config["fit"]["parameters"]
    if config["formalism"] != "keldysh":
        raise InputError("a fit needs the spectrum on the real axis: use formalism keldysh")
    if not parameters or len(set(parameters)) < len(parameters):
        raise InputError("fit.parameters must name each parameter to adjust once, as in [U, delta]")
    if "bias" in parameters and config["model"]["leads"]:
        raise InputError("bias cannot be fitted when leads set the chemical potentials: remove one")
    validation.integer("max_steps", fit["max_steps"], minimum=1)
    if fit["data"] is None:
        raise InputError("a fit needs data: set fit.data to a table of frequencies and A")
    _check_file("fit.data", fit["data"])
