"""Nested dictionaries and labelled arrays, to and from HDF5."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import h5py
import jax
import numpy as np
from jaxtyping import ArrayLike

from keldysh_jax._util.tracing import known
from keldysh_jax.errors import InputError

# Without a lock first, since shared file systems often have none. But if this process has the file
# open already, HDF5 insists on the same setting, and does not say which one that is.
_LOCKING = (False, "best-effort", True)


def open_for_reading(path: Path) -> h5py.File:
    for locking in _LOCKING:
        try:
            return h5py.File(path, "r", locking=locking)
        except OSError as error:
            if "flag values don't match" not in str(error):
                raise
    raise InputError(f"this process has {path} open with other settings: close it first")


@contextmanager
def reading(path: Path) -> Iterator[h5py.File]:
    """The open file. Obstacles are named, so that any other `OSError` does mean damage."""
    try:
        with open_for_reading(path) as file:
            yield file
    except OSError as error:
        if error.errno:
            raise InputError(f"cannot read {path} ({os.strerror(error.errno)})") from None
        if "already open for write" in str(error):
            raise InputError(
                f"another program has {path} open for writing: close it there, or, if that "
                "program has crashed, run h5clear -s on the file"
            ) from None
        raise


def read_array(dataset: h5py.Dataset) -> jax.Array:
    return jax.device_put(dataset[()])


def write_tree(group: h5py.Group, tree: Mapping[str, Any]) -> None:
    """Dictionaries become groups, arrays datasets, and the rest attributes. None is left out."""
    for name, value in tree.items():
        if isinstance(value, Mapping):
            write_tree(group.create_group(name), value)
        elif np.ndim(value) > 0:
            group.create_dataset(name, data=np.asarray(value), fletcher32=True)
        elif value is not None:
            group.attrs[name] = known(value)


def read_tree(group: h5py.Group) -> dict[str, Any]:
    return {name: known(value) for name, value in group.attrs.items()} | {
        name: read_tree(item) if isinstance(item, h5py.Group) else item[()]
        for name, item in group.items()
    }


def write_labelled_array(
    group: h5py.Group, name: str, values: ArrayLike, axes: Sequence[str]
) -> None:
    """An axis is linked to the dataset of its name, if that holds its coordinates."""
    dataset = group.create_dataset(name, data=np.asarray(values))
    for axis, label in zip(dataset.dims, axes, strict=True):
        axis.label = label
        if label in group and group[label].is_scale:
            axis.attach_scale(group[label])


def write_coordinates(group: h5py.Group, name: str, values: np.ndarray | Sequence[str]) -> None:
    group.create_dataset(name, data=values).make_scale(name)


def as_tree(module: Any) -> dict[str, Any]:
    """A module's fields, and those of the modules within it, as nested dictionaries."""
    if is_dataclass(module):
        module = {field.name: getattr(module, field.name) for field in fields(module)}
    return {name: as_tree(x) for name, x in module.items()} if isinstance(module, dict) else module
