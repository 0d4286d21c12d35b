import re
from types import SimpleNamespace

import pytest

import keldysh_jax as kj
from keldysh_jax.options.solvers import CommonOptions
from keldysh_jax.solvers.diagrammatic.accuracy.plan import make_plan
from keldysh_jax.solvers.diagrammatic.diagrams import memory
from keldysh_jax.solvers.diagrammatic.packing.packing import BlockPacking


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
