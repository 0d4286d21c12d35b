"""Vertices of which a part was dropped to save space. What needs that part is not made up."""

import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from keldysh_jax._util.devices import Devices
from keldysh_jax._util.tracing import replaced
from keldysh_jax.errors import InputError
from keldysh_jax.solvers.diagrammatic.grid.mesh import Mesh
from keldysh_jax.solvers.diagrammatic.packing.lookup import INFINITY
from keldysh_jax.solvers.diagrammatic.packing.packing import Blocks, Packing
from keldysh_jax.solvers.diagrammatic.vertex.vertex import Frequencies, Mixtures, Vertex

_NO_K3 = "this layer was saved without K3 (save_vertex: last)"
_ONLY_K1 = "this layer has kept only K1 of its vertex (save_vertex: none): solve its model again"


class VertexWithoutK3(Vertex):
    """K₁, K₂ and K₂′ are whole. The points with two finite ν are NaN, as is what needs them."""

    def evaluate(  # type: ignore[override]
        self, channel: str, mixture: Mixtures, where: Frequencies, part: str = "full"
    ) -> Complex[Array, "*n k"]:
        # These three classes give the inner points the weight 0, which a NaN would survive.
        blocks = tuple(map(jnp.nan_to_num, self.blocks))
        edges = Vertex(self.U, blocks, None, self.mesh, self.packing)
        if part in ("K1", "K2", "K2'"):
            return edges.evaluate(channel, mixture, where, part)
        warnings.warn(f"{_NO_K3}, so its {part} vertex is NaN", stacklevel=3)
        return jnp.nan * edges.evaluate(channel, mixture, where, "K1")

    def on(self, mesh: Mesh, packing: Packing, devices: Devices) -> tuple[Blocks, Blocks | None]:
        raise InputError(f"{_NO_K3}, so nothing can start from it: use the last layer")


class VertexWithoutK2(Vertex):
    """K₁ alone, which gives χ. Its mesh has no finite ν."""

    def evaluate(  # type: ignore[override]
        self, channel: str, mixture: Mixtures, where: Frequencies, part: str = "full"
    ) -> Complex[Array, "*n k"]:
        if part != "K1":
            require_k2(self)
        whole = Vertex(self.U, self.blocks, None, self.mesh, self.packing)
        return whole.evaluate(channel, mixture, where, part)

    def on(self, mesh: Mesh, packing: Packing, devices: Devices) -> tuple[Blocks, Blocks | None]:
        raise InputError(_ONLY_K1)


def is_whole(vertex: Vertex) -> bool:
    return not isinstance(vertex, VertexWithoutK3 | VertexWithoutK2)


def require_whole(vertex: Vertex, what: str) -> None:
    if not is_whole(vertex):
        raise InputError(
            f"{what} needs the whole vertex, which this layer has not kept (save_vertex)"
        )


def require_k2(vertex: Vertex) -> None:
    if isinstance(vertex, VertexWithoutK2):
        raise InputError(_ONLY_K1)


def without_k2(vertex: Vertex) -> Vertex:
    """The vertex's K₁, unless that is all it has. This compiles nothing."""
    if vertex.packing.nodes == 1:
        return vertex
    packing, blocks = replace(vertex.packing, nodes=1), []
    for values, old, new in zip(vertex.blocks, vertex.packing.blocks, packing.blocks, strict=True):
        corner = old.lookup.at((new.points[0], INFINITY, INFINITY))
        k1 = np.asarray(values).reshape(len(values), -1)[:, corner.index]
        blocks.append(k1.real * corner.real + 1j * k1.imag * corner.imag)
    blocks, nu = jax.device_put((blocks, np.asarray(vertex.mesh.nu)[:, [0, -1]]))
    return VertexWithoutK2(vertex.U, tuple(blocks), None, replaced(vertex.mesh, nu=nu), packing)
