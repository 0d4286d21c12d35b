import re
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import keldysh_jax as kj
from keldysh_jax.cli.session import job
from keldysh_jax.options.solvers import CommonOptions
from keldysh_jax.solvers.diagrammatic.accuracy.plan import make_plan
from keldysh_jax.solvers.diagrammatic.diagrams import memory
from keldysh_jax.solvers.diagrammatic.packing import flavours
from keldysh_jax.solvers.diagrammatic.packing.packing import BlockPacking
from tests.commands import ROOT


def setup_for(grid, formalism="keldysh", **model):
    options = CommonOptions(formalism=formalism, grid=grid, devices=1)
    return make_plan(kj.Anderson(U=1.0, **model), options).setup


@pytest.mark.parametrize("formalism", ["keldysh", "matsubara"])
@pytest.mark.parametrize("model", [{}, {"eps_d": 0.1}, {"field": 0.1}])
def test_the_size_of_the_vertex_is_exact(formalism, model):
    setup = setup_for(kj.Grid(n_omega=21, n_nu=19), formalism, **model)
    numbers = sum(block.points.shape[1] * block.components for block in setup.packing.blocks)
    assert memory.array_sizes(setup).packed == 16 * 10 * numbers


def test_a_huge_grid_is_refused_at_once_with_one_that_fits(monkeypatch):
    monkeypatch.setattr("keldysh_jax._util.memory._host_memory", lambda: 8e9)
    build = BlockPacking.__init__

    def build_if_tiny(self, packing, block):
        assert packing.nodes <= 8, "the estimate must not build the tables that it counts"
        build(self, packing, block)

    monkeypatch.setattr(BlockPacking, "__init__", build_if_tiny)
    setup = setup_for(kj.Grid(n_omega=5001, n_nu=5001))
    with pytest.raises(kj.InputError, match="there are 8.0 GB") as caught:
        memory.require_memory(setup, "flow", 3, 5)
    sizes = {name: int(n) for name, n in re.findall(r"(n_\w+)=(\d+)", str(caught.value))}
    assert 4e9 < memory.estimate(setup_for(kj.Grid(**sizes)), "flow", 3, 5) < 8e9


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_processes_on_one_host_share_its_memory(platform, monkeypatch):
    setup = setup_for(kj.Grid(n_omega=101, n_nu=101))
    needed = memory.estimate(setup, "parquet")
    device = SimpleNamespace(platform=platform, memory_stats=lambda: {"bytes_limit": 1e12})
    monkeypatch.setattr(memory.jax, "local_devices", lambda: [device])
    monkeypatch.setattr("keldysh_jax._util.memory._host_memory", lambda: 1.5 * needed)
    memory.require_memory(setup, "parquet")
    monkeypatch.setenv("KELDYSH_JAX_PROCESSES_PER_HOST", "4")
    with pytest.raises(kj.InputError, match="this run needs about"):
        memory.require_memory(setup, "parquet")


def test_a_climb_counts_what_the_rungs_below_have_left(monkeypatch):
    coarse, fine = (setup_for(kj.Grid(n_omega=n, n_nu=n)) for n in (41, 55))
    alone = memory.estimate(fine, "flow", 3, 5)
    monkeypatch.setattr("keldysh_jax._util.memory._host_memory", lambda: 1.15 * alone)
    memory.require_memory(fine, "flow", 3, 5)
    with pytest.raises(kj.InputError, match="this run needs about"):
        memory.require_memory(fine, "flow", 3, 5, below=[coarse])


def chain(orbitals, field=0.0):
    levels = 0.1 * (np.eye(orbitals, k=1) + np.eye(orbitals, k=-1))
    return kj.Impurity(levels=levels, interaction=kj.Kanamori(U=1.0, J=0.1), T=0.1, field=field)


@pytest.mark.parametrize("field", [0.0, 0.1])
def test_the_size_is_exact_with_orbitals(field):
    setup = make_plan(chain(2, field), CommonOptions(grid=kj.Grid(n_omega=21, n_nu=11))).setup
    numbers = sum(block.points.shape[1] * block.components for block in setup.packing.blocks)
    assert memory.array_sizes(setup).packed == 16 * 10 * numbers


def test_many_orbitals_are_refused_without_listing_their_entries(monkeypatch):
    def entry(channel, row, column):
        assert max(*row, *column) == 0
        return 0, 0, 0, 0

    monkeypatch.setattr(flavours, "matrix_entry", entry)
    with pytest.raises(kj.InputError, match="this run needs about"):
        kj.parquet(chain(12))


@pytest.mark.parametrize("flag", ["--dry-run", "--overwrite"])
def test_a_huge_sweep_is_refused_from_a_few_points(commands, flag, tmp_path, monkeypatch, capsys):
    built = []
    monkeypatch.setattr(job, "Anderson", lambda **keys: built.append(keys) or kj.Anderson(**keys))
    monkeypatch.setattr("keldysh_jax._util.memory._host_memory", lambda: 8e9)
    axes = "model.U={from: 1, to: 2, points: 400}", "model.T={from: 1, to: 2, points: 250}"
    assert commands.run("parquet", tmp_path, *axes, "grid=null", flag) == 2
    assert "this run needs about" in capsys.readouterr().err and 0 < len(built) <= 100


def test_a_sample_finds_the_points_without_symmetry(commands, tmp_path, capsys):
    def estimate(field):
        axes = "model.U={from: 1, to: 2, points: 100}", f"model.field={field}"
        more = "grid=null", "accuracy=fine", "save_vertex=none", "devices=2", "--dry-run"
        assert commands.run("parquet", tmp_path, *axes, *more) == 0
        return capsys.readouterr().out.splitlines()[-1]

    assert estimate([0, 1]) == estimate(1) != estimate(0)


@pytest.mark.skipif(sys.platform != "linux", reason="the limits are not enforced")
@pytest.mark.parametrize("flag", ["-v", "-d"])
def test_a_run_beyond_a_ulimit_is_refused(commands, flag, tmp_path):
    words = commands.words("parquet", tmp_path, "grid={n_omega: 301, n_nu: 301}")
    shell = ["bash", "-c", f'ulimit {flag} 4000000; exec "$@"', "bash"]
    program = [*shell, sys.executable, "-m", "keldysh_jax", *words, "--dry-run"]
    done = subprocess.run(program, cwd=ROOT, capture_output=True, text=True, timeout=200)
    assert done.returncode == 2, done.stderr
    assert float(re.search(r"there are (\S+) GB within ulimit", done.stderr)[1]) < 4
