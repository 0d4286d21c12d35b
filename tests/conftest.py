"""Small grids and solutions that all tests share, so that few shapes are compiled."""

import os
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest

import keldysh_jax as kj
from keldysh_jax.cli.runtime import configure

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # its idle threads spin, which stalls parallel tests
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parent.parent / ".jax_cache"))
if version("jaxlib").startswith("0.10."):  # compiles faster and runs slower, which suits tests
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
configure()


@pytest.fixture(scope="session")
def benchmark_model():
    return kj.Anderson(U=np.pi / 2, T=np.pi / 200)


@pytest.fixture(scope="session")
def half_filled(benchmark_model):
    """Keldysh parquet at `draft`, with particle–hole symmetry."""
    return kj.parquet(benchmark_model, accuracy="draft", tolerance=1e-6)


@pytest.fixture(scope="session")
def standard(half_filled):
    """The same model at `standard`, from a warm start."""
    return kj.parquet(half_filled.model, initial=half_filled)


@pytest.fixture(scope="session")
def detuned():
    """Keldysh parquet at `draft`, away from half filling."""
    return kj.parquet(kj.Anderson(U=1.2, T=0.1, eps_d=-0.1), accuracy="draft", tolerance=1e-6)


@pytest.fixture(scope="session")
def detuned_matsubara(detuned):
    return kj.parquet(detuned.model, formalism="matsubara", accuracy="draft", tolerance=1e-6)


@pytest.fixture(scope="session")
def commands(tmp_path_factory):
    from tests.commands import Commands  # it imports JAX, which must see the settings above

    return Commands(tmp_path_factory.mktemp("commands"))


def _finished(commands, command, name, *more):
    folder = commands.config.with_name(name)
    assert commands.run(command, folder, *more) == 0
    return folder


@pytest.fixture(scope="session")
def parquet_folder(commands):
    return _finished(commands, "parquet", "parquet")


@pytest.fixture(scope="session")
def sweep_folder(commands):
    return _finished(commands, "parquet", "sweep", "model.U=[1.0,1.1]")


@pytest.fixture(scope="session")
def flow_folder(commands):
    return _finished(commands, "flow", "flow")
