"""Placement on devices: every large array is split along its slabs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from keldysh_jax._util.tracing import is_tracer


def platform() -> str:
    """Where JAX computes now, such as "cpu". `jax.default_backend` ignores `jax.default_device`."""
    chosen = jax.config.values["jax_default_device"]
    return getattr(chosen, "platform", chosen) or jax.default_backend()


@dataclass(frozen=True)
class Devices:
    """The devices of a run. With a single one, every method is the identity."""

    members: tuple[Any, ...] = ()

    @property
    def count(self) -> int:
        return max(len(self.members), 1)

    @property
    def _mesh(self) -> jax.sharding.Mesh:
        return jax.sharding.Mesh(np.array(self.members), ("slab",), axis_types=(AxisType.Auto,))

    def _constrain(self, tree: PyTree, spec: PartitionSpec) -> PyTree:
        if self.count == 1:
            return tree
        return jax.lax.with_sharding_constraint(tree, NamedSharding(self._mesh, spec))

    def separately(self, function: Callable) -> Callable:
        """The function, run by each device on its own part of the arguments."""
        if self.count == 1:
            return function
        spec = PartitionSpec("slab")
        return jax.shard_map(
            function, mesh=self._mesh, in_specs=spec, out_specs=spec, check_vma=False
        )

    def split(self, tree: PyTree, axis: int = 0) -> PyTree:
        """Divide arrays among the devices."""
        return self._constrain(tree, PartitionSpec(*[None] * axis, "slab"))

    def share(self, tree: PyTree) -> PyTree:
        """Give every device a whole copy."""
        return self._constrain(tree, PartitionSpec())

    def deal(self, x: Array, fill: str = "edge") -> Array:
        """Lengthen the first axis to a multiple of the device count, and split it."""
        widths = [(0, -len(x) % self.count)] + [(0, 0)] * (x.ndim - 1)
        return self.split(jnp.pad(x, widths, mode=fill))


def local(tree: PyTree) -> PyTree:
    """This process's own copy of arrays that every device shares."""

    def copy(x: Any) -> Any:
        if isinstance(x, jax.Array) and not is_tracer(x):
            # By way of the host: a copy committed to one device could not meet split arrays again.
            several = len(x.sharding.device_set) > 1
            return jax.device_put(np.asarray(x.addressable_data(0))) if several else x
        return x

    return jax.tree.map(copy, tree)


def on_device(x: Any) -> Array:
    """JAX's array for NumPy's, without compiling. One that spans processes must stay as it is."""
    return x if isinstance(x, jax.Array) else jax.device_put(x)
