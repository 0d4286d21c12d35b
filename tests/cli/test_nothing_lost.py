"""No failure, flag or changed limit costs the user work or files."""

import errno
import fcntl
import resource
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import filelock
import jax.numpy as jnp
import numpy as np
import pytest

import keldysh_jax as kj
from keldysh_jax.solvers.diagrammatic.checkpoints import checkpoint_arrays
from keldysh_jax.solvers.diagrammatic.checkpoints.checkpoint_arrays import read_arrays, write_arrays
from keldysh_jax.solvers.diagrammatic.methods.problem import State
from tests.commands import ROOT, TINY


@pytest.fixture
def unfinished(parquet_folder, tmp_path):
    """A folder with whole checkpoints and no result."""
    folder = shutil.copytree(parquet_folder, tmp_path / "run")
    (folder / "result.h5").unlink()
    return folder


@pytest.mark.parametrize(
    ("command", "limit", "line"),
    [("parquet", "parquet.max_iterations", "iteration"), ("flow", "flow.max_steps", "step")],
)
def test_a_raised_limit_continues(commands, command, limit, line, request, tmp_path, capsys):
    finished = request.getfixturevalue(f"{command}_folder")
    more = ["flow.tolerance=1e-7"] if command == "flow" else []
    for _ in range(2):
        assert commands.run(command, tmp_path / "run", f"{limit}=2", *more) == 3
    capsys.readouterr()
    assert commands.run(command, tmp_path / "run", *more) == 0
    output = capsys.readouterr().out
    assert f"{line} 3 " in output and f"{line} 2 " not in output
    if more:
        finished = tmp_path / "uninterrupted"
        assert commands.run(command, finished, *more) == 0
    commands.assert_same(tmp_path / "run", finished)


def test_another_save_vertex_writes_the_result_again(commands, sweep_folder, tmp_path, capsys):
    folder = shutil.copytree(sweep_folder, tmp_path / "run")
    capsys.readouterr()
    assert commands.run("parquet", folder, "model.U=[1.0,1.1]", "save_vertex=last") == 0
    assert "iteration" not in capsys.readouterr().out.split("Results")[0]
    assert np.isnan(kj.load(folder, layer=0).gamma.blocks[0]).any()
    assert not (folder / "checkpoints").exists()


@pytest.mark.slow
def test_an_error_estimate_is_added_to_a_finished_run(commands, parquet_folder, tmp_path, capsys):
    folder = shutil.copytree(parquet_folder, tmp_path / "run")
    capsys.readouterr()
    assert commands.run("parquet", folder, "error_estimate=true") == 0
    lines = [line for line in capsys.readouterr().out.splitlines() if " iteration " in line]
    assert lines and all("coarse" in line for line in lines)
    assert kj.load(folder).errors.Z > 0 and kj.load(folder).Z == kj.load(parquet_folder).Z


@pytest.mark.parametrize("pattern", ["parquet/*/state-gamma-0/0*", "parquet/*.mesh.h5"])
def test_a_damaged_checkpoint_costs_its_stage(commands, unfinished, pattern, capsys):
    for path in (unfinished / "checkpoints").glob(pattern):
        path.write_bytes(path.read_bytes()[:40])
    assert commands.run("parquet", unfinished) == 2
    message = capsys.readouterr().err
    assert "is damaged" in message and "--overwrite" not in message
    (unfinished / "checkpoints/parquet").rename(unfinished / "aside")
    assert commands.run("parquet", unfinished) == 0


@pytest.mark.parametrize("name", ["summary.json", "format.json", "_METADATA"])
def test_an_unreadable_file_is_not_called_damaged(commands, unfinished, name, capsys):
    plain_open = Path.open

    def failing_open(path, *arguments, **options):
        if path.name == name:
            raise OSError(errno.EIO, "Input/output error")
        return plain_open(path, *arguments, **options)

    def failing_read(*arguments):
        raise ValueError("UNKNOWN: error reading a file")  # as orbax reports it

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Path, "open", failing_open)
        patch.setattr(checkpoint_arrays, "_read", failing_read)
        assert commands.run("parquet", unfinished) == 2
    message = capsys.readouterr().err
    assert "Input/output error" in message and "same command again" in message
    assert "damaged" not in message and "--overwrite" not in message
    assert commands.run("parquet", unfinished) == 0
    assert " iteration " not in capsys.readouterr().out


@contextmanager
def largest_file(size):
    """What `ulimit -f` sets."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("name", ["mesh.h5", "result.h5", "overview.png"])
def test_a_limit_on_the_size_of_files_loses_nothing(
    commands, parquet_folder, name, tmp_path, capsys
):
    (whole,) = parquet_folder.rglob(f"*{name}")
    with largest_file(whole.stat().st_size * 9 // 10):
        assert commands.run("parquet", tmp_path) == 2
    message = capsys.readouterr().err.splitlines()[-1]
    assert "File too large" in message and "ulimit -f" in message
    assert commands.summary(tmp_path)["status"] == "interrupted"
    assert not list(tmp_path.rglob("*.partial"))
    assert commands.run("parquet", tmp_path) == 0
    commands.assert_same(tmp_path, parquet_folder)


@pytest.mark.slow
@pytest.mark.compile_bound
@pytest.mark.parametrize(("kilobytes", "failed"), [(16, "1.mesh.h5"), (70, "parquet")])
def test_ulimit_f_ends_a_command_in_one_line(commands, kilobytes, failed, tmp_path):
    words = commands.words("parquet", tmp_path, "grid.n_nu=101")  # arrays of 80 kB, a mesh of 60
    shell = ["bash", "-c", f'ulimit -f {kilobytes}; exec "$@"', "bash"]
    program = [*shell, sys.executable, "-m", "keldysh_jax", *words]
    done = subprocess.run(program, cwd=ROOT, capture_output=True, text=True, timeout=800)
    assert done.returncode == 2 and "Traceback" not in done.stderr, done.stderr
    assert f"{failed} (File too large)" in done.stderr.splitlines()[-1]
    assert commands.summary(tmp_path)["status"] == "interrupted"


def test_no_error_leaves_the_status_running(commands, tmp_path, monkeypatch, capsys):
    solve = "keldysh_jax.cli.session.job.Job.solve"
    monkeypatch.setattr(solve, lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        commands.run("parquet", tmp_path)
    assert commands.summary(tmp_path)["status"] == "interrupted"
    for library in np, jnp:
        monkeypatch.setattr(solve, lambda *_, x=library: float(x.ones(2**55)[0]))
        assert commands.run("parquet", tmp_path) == 2
        assert "the memory has run out" in capsys.readouterr().err


def test_only_the_slab_axis_is_filled_up(tmp_path):
    def state(slabs, points, nodes):
        return State((jnp.ones((slabs, points, 1), complex),), jnp.ones((1, nodes, 1, 1), complex))

    write_arrays(tmp_path / "1", state(3, 4, 5))
    (filled,) = read_arrays(tmp_path / "1", state(4, 4, 5), slabs=3).gamma
    assert filled[:, 0, 0].tolist() == [1, 1, 1, 0]
    for blank, slabs in (state(3, 5, 5), 3), (state(3, 4, 6), 3), (state(4, 4, 5), 4):
        with pytest.raises(kj.InputError, match="damaged.*has the shape"):
            read_arrays(tmp_path / "1", blank, slabs)


def test_fields_may_be_renamed_and_added(tmp_path, monkeypatch):
    class Later(NamedTuple):
        self_energy: jnp.ndarray
        vertex: tuple
        added: jnp.ndarray

    write_arrays(tmp_path / "1", State((jnp.full((2, 1, 1), 3.0),), jnp.full(2, 4.0)))
    names = {"vertex": "gamma", "self_energy": "sigma"}
    monkeypatch.setitem(checkpoint_arrays.STORED_NAMES, Later, names)
    blank = Later(jnp.zeros(2), (jnp.zeros((2, 1, 1)),), jnp.full((), 5.0))
    found = read_arrays(tmp_path / "1", blank, slabs=2)
    assert (found.vertex[0].min(), found.self_energy.min(), found.added) == (3, 4, 5)


def test_overwrite_spares_the_users_input(commands, tmp_path):
    (tmp_path / "config.yaml").write_text(TINY)
    for more in ["--overwrite"], ["--overwrite", "model.U=0.9"]:
        assert commands.main("parquet", tmp_path / "config.yaml", f"output={tmp_path}", *more) == 0
        assert (tmp_path / "config.yaml").read_text() == TINY
    assert "U: 0.9" in (tmp_path / "config.used.yaml").read_text()


@pytest.mark.parametrize("name", ["checkpoints/model/100", "result.h5", "summary.json"])
def test_overwrite_spares_another_programs_files(commands, tmp_path, name, capsys):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_text("mine")
    assert commands.run("parquet", tmp_path, "--overwrite") == 2
    assert "of unknown origin" in capsys.readouterr().err
    assert (tmp_path / name).read_text() == "mine"


def test_overwrite_replaces_our_files_and_spares_those_among_them(commands, unfinished, capsys):
    notes = [unfinished / name for name in ("checkpoints/parquet/notes.txt", "fit.png")]
    for path in notes:
        path.write_text("mine")
    assert commands.run("parquet", unfinished, "--overwrite", "model.U=0.9") == 0
    assert "resumed" not in capsys.readouterr().out
    assert [path.read_text() for path in notes] == ["mine", "mine"]
    assert "U: 0.9" in (unfinished / "config.yaml").read_text()


def test_a_file_system_without_flock(commands, unfinished, monkeypatch, capsys):
    def no_locks(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", no_locks)
    monkeypatch.setattr("keldysh_jax.cli.session.session.Session.run", lambda self: 0)
    with filelock.SoftFileLock(unfinished / ".lock.soft"):
        assert commands.run("parquet", unfinished) == 2
    assert f"remove {unfinished / '.lock.soft'}" in capsys.readouterr().err
    assert commands.run("parquet", unfinished) == 0
    assert not (unfinished / ".lock.soft").exists()
