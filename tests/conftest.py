"""The two tiers, and the small grids and solutions that all tests share.

Nearly all the time goes into compiling. So tests that need the same shapes go to the same worker,
and a test that compiles a solver of its own is marked `slow`.
"""

import gc
import os
from importlib.metadata import version
from pathlib import Path

import jaxtyping
import numpy as np
import pytest

import keldysh_jax as kj
from keldysh_jax.cli.runtime import configure
from tests.shapes import MISMATCHES

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # its idle threads spin, which stalls parallel tests
os.environ["XDG_CACHE_HOME"] = str(Path(__file__).parent.parent / ".jax_cache")
if version("jaxlib").startswith("0.10."):  # compiles faster and runs slower, which suits tests
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"  # compiled code needs no source lines
configure()
gc.set_threshold(100_000)  # tracing makes many objects, and looking for cycles took a tenth of it

GROUPS = {
    "solutions": {"half_filled", "detuned", "detuned_matsubara"},
    "commands": {"commands"},
}
"""The fixtures whose users share a worker. Any other test stays with those of its file."""


def _group(item):
    if item.get_closest_marker("slow"):
        return item.path.stem
    # Parameters count too, since some name the fixture that their test will ask for.
    parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
    names = {*item.fixturenames, *(x for x in parameters if isinstance(x, str))}
    return next((group for group, shared in GROUPS.items() if names & shared), item.path.stem)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "standard" in item.fixturenames:
            item.add_marker(pytest.mark.slow)
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(_group(item)))


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Code that is not optimised compiles twice as fast and runs three times as long."""
    import jax

    runs_long = item.get_closest_marker("slow") and not item.get_closest_marker("compile_bound")
    jax.config.update("jax_disable_most_optimizations", not runs_long)
    jaxtyping.config.update("jaxtyping_disable", bool(item.get_closest_marker("slow")))


@pytest.fixture(autouse=True)
def true_shapes():
    """With the import hook, a quick test fails on a wrong annotation; see `shapes.py`."""
    yield
    new = {place: text for place, text in MISMATCHES.items() if text}
    MISMATCHES.update(dict.fromkeys(new))
    if new:
        pytest.fail("\n".join(f"{place}: {text}" for place, text in new.items()), pytrace=False)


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
