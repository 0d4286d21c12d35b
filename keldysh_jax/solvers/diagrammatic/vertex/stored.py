"""The vertex as the solvers hold it, with the tables that unpack it."""

import json
from collections.abc import Mapping
from typing import Any

import h5py
import jax
import numpy as np

from keldysh_jax._util.hdf5 import write_tree
from keldysh_jax.green.formalisms import Formalism
from keldysh_jax.green.spin import SPIN_SYMMETRIES
from keldysh_jax.models.orbitals import Orbitals
from keldysh_jax.solvers.diagrammatic.grid.mesh import Mesh
from keldysh_jax.solvers.diagrammatic.packing.packing import Blocks, Packing
from keldysh_jax.solvers.diagrammatic.vertex.vertex import Vertex, VertexWithoutK2, VertexWithoutK3


def describe_packing(packing: Packing) -> dict[str, str]:
    """Its attributes, beside the formalism and the nodes. One orbital goes without saying."""
    described = {"spin_symmetry": packing.spin.name, "symmetries": " ".join(packing.symmetries)}
    several = packing.orbitals.count > 1
    return described | ({"orbitals": json.dumps(vars(packing.orbitals))} if several else {})


def read_packing(attributes: Mapping[str, Any], formalism: Formalism, mesh: Mesh) -> Packing:
    def frozen(x: Any) -> Any:
        return tuple(map(frozen, x)) if isinstance(x, list) else x

    stored = json.loads(attributes.get("orbitals", "{}"))
    orbitals = Orbitals(**{name: frozen(value) for name, value in stored.items()})
    spin, symmetries = (
        SPIN_SYMMETRIES[attributes["spin_symmetry"]],
        attributes["symmetries"].split(),
    )
    return Packing(formalism, spin, tuple(symmetries), mesh.n_nu - 1, orbitals)


def _name(packing: Packing, flavours: tuple[int, ...]) -> str:
    """Such as "udud", or "udud 0 1 0 1" with the orbitals."""
    orbitals = [str(x // 2) for x in flavours] if packing.orbitals.count > 1 else []
    return " ".join(["".join("ud"[x % 2] for x in flavours), *orbitals])


def write_vertex(group: h5py.Group, vertex: Vertex, with_k3: bool) -> None:
    packing = vertex.packing
    with_k3 = packing.nodes == 1 or (with_k3 and not isinstance(vertex, VertexWithoutK3))
    group.attrs.update(
        describe_packing(packing),
        has_K3=with_k3,
        only_K1_kept=isinstance(vertex, VertexWithoutK2),
    )
    write_tree(group, {"U": vertex.U})
    for k, (block, layout) in enumerate(zip(packing.flavours.blocks, packing.blocks, strict=True)):
        home = group.create_group(block.name)
        entries = [
            " + ".join(f"{c:g} {_name(packing, flavours)}" for c, flavours in entry)
            for entry in block.entries
        ]
        home.attrs.update(channel=block.channel, spin_entries=entries, edges=layout.edges)
        for name, blocks in (("values", vertex.blocks), ("rest", vertex.rest)):
            if blocks is not None:
                values = np.asarray(blocks[k])[:, : None if with_k3 else layout.edges]
                dataset = home.create_dataset(name, data=values, fletcher32=True)
                for axis, label in zip(dataset.dims, ("slab", "point", "component"), strict=True):
                    axis.label = label
        tables = {"points": layout.points.astype(np.int32)}
        if with_k3:
            tables["index"] = layout.lookup.index.astype(np.int32)
            tables["real_sign"] = layout.lookup.real.astype(np.int8)
            tables["imag_sign"] = layout.lookup.imag.astype(np.int8)
        for name, table in tables.items():
            home.create_dataset(name, data=table, compression="gzip", shuffle=True)


def read_vertex(group: h5py.Group, mesh: Mesh, formalism: Formalism) -> Vertex:
    packing, with_k3 = read_packing(group.attrs, formalism, mesh), group.attrs["has_K3"]

    def blocks(name: str) -> Blocks:
        found = []
        for block, layout in zip(packing.flavours.blocks, packing.blocks, strict=True):
            home, points = group[block.name], layout.points.shape[1]
            shape = mesh.slabs, points if with_k3 else layout.edges, layout.components
            if home[name].shape != shape or not np.array_equal(home["points"], layout.points):
                raise ValueError(f"the points of block {block.name} are not those of its grid")
            values = home[name][()]
            missing = (0, 0), (0, points - shape[1]), (0, 0)
            values = np.pad(values, missing, constant_values=complex(np.nan, np.nan))
            found.append(jax.device_put(values))
        return tuple(found)

    rest = blocks("rest") if "rest" in group[packing.flavours.blocks[0].name] else None
    U = jax.device_put(np.asarray(group["U"] if "U" in group else group.attrs["U"]))
    kind = Vertex if with_k3 else VertexWithoutK3
    kind = VertexWithoutK2 if group.attrs.get("only_K1_kept") else kind
    return kind(U, blocks("values"), rest, mesh, packing)
