"""What tells one run from another, also across versions that know different keys."""

import hashlib
from copy import deepcopy
from pathlib import Path
from typing import Any

import yaml

from keldysh_jax.cli.config.loading import (
    COMMANDS,
    Config,
    baths_of,
    differences,
    dump_config,
    parse_config,
)
from keldysh_jax.errors import InputError
from keldysh_jax.options.solver_table import SOLVERS

_NOT_RECORDED = ("output", "checkpoint_interval", "devices", "distributed")
_INPUT_FILES = ("file", "data")  # the keys of a bath and of a fit

LIMITS = (
    "fit.max_steps",
    "dmft.iterations",
    *(f"{x.name}.{key}" for x in SOLVERS.values() for key in x.limits),
)
"""They decide only when a run gives up. With another value, it is the same run."""

_EXTRAS = ("save_vertex", "error_estimate", "observables", "overlay")


def is_extra(key: str, command: str) -> bool:
    """Whether a key only adds to the result, so that with another value the checkpoints hold."""
    of_overlay = command != "dmft" and key.partition(".")[0] in set(SOLVERS) - {command}
    return key in _EXTRAS or of_overlay


def _digest(path: str) -> str:
    try:
        return f"sha256:{hashlib.sha256(Path(path).read_bytes()).hexdigest()}"
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror})") from None


def identity(command: str, config: Config) -> Config:
    """The keys that bear on the result. An input file counts by its content, wherever it lies."""
    used = {command, config.get("overlay"), config.get("solver")}  # each has its section
    left_out = {*_NOT_RECORDED, *COMMANDS} - used
    kept = {key: deepcopy(value) for key, value in config.items() if key not in left_out}
    files = [(bath, "file") for bath in baths_of(kept["model"])] + [(kept.get("fit", {}), "data")]
    for section, key in files:
        if section.get(key):
            section[key] = _digest(section[key])
    return kept


def _restricted(tree: Any, like: Any) -> Any:
    """The tree without the keys that `like` lacks, at any depth."""
    if isinstance(tree, dict) and isinstance(like, dict):
        return {key: _restricted(value, like[key]) for key, value in tree.items() if key in like}
    if isinstance(tree, list) and isinstance(like, list) and len(tree) == len(like):
        return [_restricted(*pair) for pair in zip(tree, like, strict=True)]
    return tree


def _without_files(tree: Any) -> Any:
    if isinstance(tree, dict):
        return {key: _without_files(x) for key, x in tree.items() if key not in _INPUT_FILES}
    return list(map(_without_files, tree)) if isinstance(tree, list) else tree


def changed_keys(stored: Config, command: str, config: Config) -> list[str]:
    """The dotted keys in which a config differs from the identity that an earlier run stored.

    A key that the earlier version did not know differs only if it is not at its default.
    """
    today = identity(command, config)
    shared = _restricted(today, stored)
    if shared == today:
        return differences(stored, today)
    try:
        without_new_keys = dump_config(_restricted(config, stored))
        plain = identity(command, parse_config(without_new_keys, Path(), [], command))
    except InputError:  # the config makes no sense without its new keys
        return differences(stored, today)
    return differences(stored, shared) + differences(plain, today)


def is_written_config(text: str, stored: Config) -> bool:
    """Whether the text is, unedited, the config that the run of this identity wrote."""
    try:
        config = yaml.safe_load(text)
    except yaml.YAMLError:
        return False
    if not isinstance(config, dict) or dump_config(config) != text:
        return False
    return not differences(_without_files(stored), _without_files(_restricted(config, stored)))
