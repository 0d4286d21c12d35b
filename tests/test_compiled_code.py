import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import keldysh_jax as kj
from keldysh_jax._util import compiled_code
from keldysh_jax.solvers.progress import watching
from tests.compilations import compilations


@pytest.mark.skipif(not Path("/proc/sys/vm/max_map_count").exists(), reason="a limit of Linux")
@pytest.mark.parametrize(("most", "calls"), [(1.0, 0), (1e-6, 1)])
def test_code_is_dropped_only_near_the_limit(most, calls, monkeypatch):
    cleared = []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    monkeypatch.setattr(compiled_code, "_MOST", most)
    monkeypatch.setattr(compiled_code, "_looked", -1e9)
    compiled_code.make_room()
    assert len(cleared) == calls


def test_what_was_compiled_ahead_serves_other_values_of_those_shapes():
    traces = []

    @compiled_code.compiled("it")
    def doubled(x):
        traces.append(x.shape)
        return {"y": 2 * x}

    doubled.ahead(np.zeros(3))
    assert traces == [(3,)]
    assert doubled(jax.device_put(np.ones(3)))["y"].tolist() == [2, 2, 2] and traces == [(3,)]
    assert doubled(np.ones(2))["y"].tolist() == [2, 2] and traces == [(3,), (2,)]


def test_a_new_process_runs_the_code_that_it_has(tmp_path):
    """The first process patches a formula of the package. The second must not inherit that."""
    program = """
import sys, numpy as np
from keldysh_jax._util import compiled_code, tracing
if sys.argv[1] == "patched":
    tracing.jnp.exp2 = lambda x: x
print(compiled_code.compiled("it")(tracing.stepped)(np.array(8.0)))
"""
    inherited = {name: value for name, value in os.environ.items() if "JAX_" not in name}
    ours = {"XDG_CACHE_HOME": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    for code, expected in ("patched", 3), ("original", 8):
        output = subprocess.check_output(
            [sys.executable, "-c", program, code], env=inherited | ours
        )
        assert float(output) == pytest.approx(expected)
    assert len(list(tmp_path.glob("keldysh-jax/compiled/*stepped*"))) == 2


@pytest.mark.parametrize("runs_once", [True, False])
def test_options_follow_the_default_device_and_spare_a_gpu(runs_once, monkeypatch):
    on_cpu = compiled_code.compiler_options(runs_once)
    assert "xla_backend_optimization_level" in on_cpu
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert compiled_code.compiler_options(runs_once) == {}
    for device in "cpu", jax.devices("cpu")[0]:
        with jax.default_device(device):
            assert compiled_code.compiler_options(runs_once) == on_cpu


@pytest.mark.parametrize(
    "platforms, plugin, is_lowered",
    [("", False, True), ("", True, False), ("cpu", True, True), ("cuda,cpu", False, False)],
)
def test_configure_spares_a_gpu(platforms, plugin, is_lowered, monkeypatch, tmp_path):
    given = {"JAX_PLATFORMS": platforms, "KELDYSH_JAX_CACHE": "off"}
    monkeypatch.setattr(os, "environ", given)
    monkeypatch.delitem(sys.modules, "jax")
    monkeypatch.setattr("importlib.metadata.version", lambda name: "0.10.2")
    if plugin:
        (tmp_path / "jax_plugins").mkdir()
        monkeypatch.syspath_prepend(tmp_path)
    kj.configure()
    assert ("optimization_level=1" in given.get("XLA_FLAGS", "")) == is_lowered


def test_a_new_shape_is_announced_once():
    double, heard = compiled_code.compiled("doubling")(lambda x: 2 * x), []
    with compiled_code.announcing(heard.append):
        for size in 2, 2, 3:
            assert double(np.ones(size)).sum() == 2 * size
    assert heard == ["doubling"] * 2


def test_the_bar_says_what_it_is_doing(capsys):
    with watching(True):
        compiled_code.compiled("doubling")(lambda x: 2 * x)(np.ones(2))
    assert re.search("starting.*compiling doubling", capsys.readouterr().err, re.S)


def test_a_solve_within_a_sweep_gets_no_bar_of_its_own(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    with watching(False), watching(None):
        assert not capsys.readouterr().err
    with watching(None):
        assert "starting" in capsys.readouterr().err


def test_printing_and_checking_a_solution_compile_nothing(benchmark_model, half_filled):
    fresh = kj.parquet(benchmark_model, accuracy="draft", tolerance=1e-6)
    with compilations("backend_compile") as compiled:
        text = f"{fresh}{fresh.checks}"
    assert "chi_m" in text
    assert compiled == []
