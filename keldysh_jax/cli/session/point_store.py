"""The finished points of a sweep, among its checkpoints. `points/7` is a result file."""

from contextlib import suppress
from pathlib import Path

from keldysh_jax._util import checkpoint_folder as files
from keldysh_jax.api.sweep import PointStore
from keldysh_jax.cli.cluster import processes
from keldysh_jax.errors import InputError
from keldysh_jax.result.solved import Solved, layers_of
from keldysh_jax.storage.result_file import read_result, write_result


class PointFiles(PointStore):
    """If no vertex is wanted, only the latest point keeps its own, for the next to start from."""

    def __init__(self, checkpoints: Path, keeps_vertex: bool) -> None:
        self._folder, self._keeps_vertex = checkpoints, keeps_vertex
        self._latest: tuple[int, Solved] | None = None
        self._present = processes.on_all(lambda: set(files.entries(self._path(0).parent)))

    def _path(self, point: int) -> Path:
        return self._folder / "points" / str(point)

    def _read(self, point: int) -> Solved:
        try:
            return layers_of(read_result(self._path(point), None))[0]
        except InputError as error:
            raise InputError(f"{error}; without that file, its point alone is repeated") from None

    def recall(self, point: int) -> Solved | None:
        if self._path(point) not in self._present:
            return None
        solved = processes.on_all(lambda: self._read(point))
        if "whole" in solved.gamma.has:
            self._latest = point, solved
        return solved

    def _write(self, point: int, solved: Solved) -> None:
        # Without a vertex a point is a full start all the same, and its χ may be costly to write.
        is_slim = not self._keeps_vertex and "vertex" not in solved.gamma.has
        write_result(solved, self._path(point), "none" if is_slim else "all")
        if self._latest and self._latest[0] != point and not self._keeps_vertex:
            write_result(self._latest[1], self._path(self._latest[0]), "none")
        with suppress(OSError):  # the point's stages are no longer needed, and do no harm
            for stage in self._folder.glob(f"{point}-*"):
                files.tidy(stage)
                stage.rmdir()

    def keep(self, point: int, solved: Solved) -> None:
        processes.on_first(lambda: self._write(point, solved))
        self._latest = point, solved
