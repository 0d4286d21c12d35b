"""Nested dictionaries and labelled arrays, to and from HDF5."""

from collections.abc import Mapping, Sequence
from typing import Any

import h5py
import jax
import numpy as np
from jaxtyping import ArrayLike

from keldysh_jax._util.tracing import known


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
