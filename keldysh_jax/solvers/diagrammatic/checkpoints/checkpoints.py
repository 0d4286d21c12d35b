"""Saving and restoring the stages of a run. `checkpoint_folder` describes the files."""

import io
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import jax
import numpy as np
from jaxtyping import PyTree

from keldysh_jax._util import checkpoint_folder as files
from keldysh_jax._util.atomic import replacing, write_failure
from keldysh_jax._util.checkpoint_folder import FORMAT, Checkpoint
from keldysh_jax._util.devices import local
from keldysh_jax._util.hdf5 import open_for_reading, read_tree, write_tree
from keldysh_jax._util.monitor import Resumed
from keldysh_jax.errors import InputError
from keldysh_jax.green.axis import build_axis, describe_axis
from keldysh_jax.green.formalisms import FORMALISMS
from keldysh_jax.green.self_energy import SelfEnergy
from keldysh_jax.solvers.diagrammatic.checkpoints.checkpoint_arrays import (
    diagnosis,
    finish_ocdbt,
    read_arrays,
    require_usable_path,
    write_arrays,
)
from keldysh_jax.solvers.diagrammatic.grid.mesh import Mesh, Sizes
from keldysh_jax.solvers.diagrammatic.methods.problem import Problem, State, moved
from keldysh_jax.solvers.diagrammatic.packing.packing import Packing
from keldysh_jax.solvers.diagrammatic.vertex.stored import describe_packing, read_packing
from keldysh_jax.solvers.diagrammatic.vertex.vertex import Vertex


class Layout(NamedTuple):
    """What gives the arrays of a `State` their meaning."""

    mesh: Mesh
    packing: Packing

    @classmethod
    def of(cls, problem: Problem) -> "Layout":
        return cls(local(problem.space.mesh), problem.space.packing)

    def has_points_of(self, other: "Layout") -> bool:
        """Whether both store the same components at the same frequencies, up to rounding."""
        if self.packing != other.packing or self.mesh.sizes != other.mesh.sizes:
            return False
        pairs = zip(_nodes(self.mesh), _nodes(other.mesh), strict=True)
        return all(np.allclose(mine, theirs, rtol=1e-11, atol=0) for mine, theirs in pairs)

    def blank_state(self) -> State:
        """NumPy arrays with the shapes of a state, which take no memory."""
        packing, dimension = self.packing, self.packing.formalism.dimension
        shapes = [(self.mesh.slabs, x.points.shape[1], x.components) for x in packing.blocks]
        sigma = packing.flavours.lines, len(self.mesh.sigma), dimension, dimension
        gamma: Any = tuple(np.broadcast_to(0j, shape) for shape in shapes)
        return State(gamma, np.broadcast_to(0j, sigma))  # type: ignore[arg-type]


def _nodes(mesh: Mesh) -> list[np.ndarray]:
    """The finite nodes of each axis, in the user's units."""
    omega, nu, sigma, unit = jax.device_get((mesh.omega, mesh.nu, mesh.sigma, mesh.unit))
    return [unit * omega, unit * nu[:, 1:-1], unit * sigma[1:-1]]


def _write_layout(path: Path, layout: Layout) -> None:
    described = {
        "format": FORMAT,
        "mesh": describe_axis(layout.mesh),
        "formalism": layout.packing.formalism.name,
        **describe_packing(layout.packing),
    }
    image = io.BytesIO()  # HDF5 crashes the process if a write to the disk fails
    with h5py.File(image, "w") as file:
        write_tree(file, described)
    with replacing(path) as partial:
        partial.write_bytes(image.getbuffer())


def _read_layout(path: Path) -> Layout:
    try:
        with open_for_reading(path) as file:
            mesh, stored = build_axis(Mesh, read_tree(file["mesh"])), dict(file.attrs)
        return Layout(mesh, read_packing(stored, FORMALISMS[stored["formalism"]], mesh))
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise diagnosis(path, error) from None


def _with_states(function: Callable[[State], State], progress: PyTree) -> PyTree:
    """The progress with the function applied to each `State` in it."""
    return jax.tree.map(
        lambda x: function(x) if isinstance(x, State) else x,
        progress,
        is_leaf=lambda x: isinstance(x, State),
    )


def _interpolated(path: Path, layout: Layout, problem: Problem, blank: PyTree) -> PyTree:
    """The progress that is stored in another layout, on the problem's mesh."""
    mesh, packing = layout

    def onto_problem(state: State) -> State:
        sigma = SelfEnergy(state.sigma, mesh, packing.formalism, packing.orbitals.count)
        state, _ = moved(problem, sigma, Vertex(problem.model.U, state.gamma, None, mesh, packing))
        return state

    stored = read_arrays(path, _with_states(lambda _: layout.blank_state(), blank), mesh.slabs)
    return _with_states(onto_problem, stored)


class Checkpoints:
    """The `ArrayStore` of parquet and the flows.

    Args:
        format_1_layout: gives what format 1 left out, from a stage's name and the node counts.
    """

    def __init__(self, folder: Path, format_1_layout: Callable[[str, Sizes], Layout]) -> None:
        self.folder, self._format_1_layout = folder.resolve(), format_1_layout
        self._newest: dict[str, Checkpoint | None] = {}

    def upgrade(self) -> None:
        require_usable_path(self.folder)
        found = files.all_newest(self.folder)
        for checkpoint in found:
            finish_ocdbt(checkpoint.progress)
            finish_ocdbt(checkpoint.scratch)
        if found and (manifest := files.read_manifest(self.folder))["format"] == 1:
            for checkpoint in found:
                layout = self._format_1_layout(checkpoint.stage.name, Sizes(*manifest["grid"]))
                _write_layout(checkpoint.mesh, layout)
            files.write_manifest(self.folder)

    def _last(self, stage: str) -> Checkpoint | None:
        """Each process looks only once, since another may be writing when it looks again."""
        if stage not in self._newest:
            self._newest[stage] = files.newest(self.folder / stage)
        return self._newest[stage]

    def _next(self, stage: str) -> Checkpoint:
        last = self._last(stage)
        return Checkpoint(self.folder / stage, last.number + 1 if last else 1)

    def begin(self, stage: str, problem: Problem) -> None:
        _write_layout(self._next(stage).mesh, Layout.of(problem))

    def save(self, stage: str, progress: PyTree, scratch: PyTree = None) -> None:
        """Return once all is on disk. Only then are the stage's older checkpoints removed."""
        checkpoint = self._next(stage)
        try:
            if scratch is not None:
                write_arrays(checkpoint.scratch, scratch)
            write_arrays(checkpoint.progress, progress)
            self._newest[stage] = checkpoint
        except (OSError, ValueError) as error:
            self._tidy(stage)
            raise write_failure(checkpoint.stage, error) from None
        self._tidy(stage)

    def _tidy(self, stage: str) -> None:
        last = self._last(stage)
        if jax.process_index() == 0:
            with suppress(OSError, InputError):  # the next save tries again
                files.tidy(self.folder / stage, last.paths if last else ())

    def restore(
        self, stage: str, problem: Problem, progress: PyTree, scratch: PyTree = None
    ) -> Resumed | None:
        """The stage's last checkpoint, placed like the blank `progress` and `scratch`.

        One that was made on another mesh is interpolated, and its scratch is dropped.
        """
        checkpoint = self._last(stage)
        if checkpoint is None:
            return None
        layout = _read_layout(checkpoint.mesh)
        if not layout.has_points_of(Layout.of(problem)):
            progress = _interpolated(checkpoint.progress, layout, problem, progress)
            return Resumed(progress, scratch, interpolated=True)
        progress = read_arrays(checkpoint.progress, progress, layout.mesh.slabs)
        if scratch is not None and checkpoint.scratch in files.entries(checkpoint.stage):
            scratch = read_arrays(checkpoint.scratch, scratch, layout.mesh.slabs)
        return Resumed(progress, scratch, interpolated=False)
