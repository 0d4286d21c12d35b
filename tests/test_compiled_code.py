import re
from pathlib import Path

import jax
import numpy as np
import pytest

import keldysh_jax as kj
from keldysh_jax._util import compilation_cache, compiled_code
from keldysh_jax._util.tracing import as_arrays
from keldysh_jax.green.linear import largest
from keldysh_jax.models.model import width
from keldysh_jax.solvers.progress import watching


@pytest.mark.skipif(not Path("/proc/sys/vm/max_map_count").exists(), reason="a limit of Linux")
@pytest.mark.parametrize(("most", "calls"), [(1.0, 0), (1e-6, 1)])
def test_code_is_dropped_only_near_the_limit(most, calls, monkeypatch):
    cleared = []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    monkeypatch.setattr(compiled_code, "_MOST", most)
    monkeypatch.setattr(compiled_code, "_looked", -1e9)
    compiled_code.make_room()
    assert len(cleared) == calls


@pytest.fixture
def new_process(tmp_path, monkeypatch):
    """Makes a compiled function as a new process would, and counts how often one is traced."""
    monkeypatch.setattr(compilation_cache, "turn_on", lambda: tmp_path)
    traced, export = [], jax.export.export
    monkeypatch.setattr(jax.export, "export", lambda f: traced.append(f) or export(f))
    return lambda function: compiled_code.compiled("it")(function), traced


def test_a_program_is_traced_once_and_heals(new_process, tmp_path):
    compiled, traced = new_process
    assert compiled(largest)({"x": np.array([3j, 1])}) == 3
    assert compiled(largest)({"x": np.array([2, -5j])}) == 5
    assert len(traced) == 1

    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:40])
    assert compiled(largest)({"x": np.array([1j, 4])}) == 4
    assert len(traced) == 2 and path.stat().st_size > 40
    assert compiled(largest)({"x": np.array([1j, 4, 6])}) == 6
    assert len(traced) == 3


def test_a_users_own_code_is_never_looked_up(new_process, tmp_path):
    class Own(kj.Bath):
        def shape(self, z):
            return -1j + 0 * z

    compiled, _ = new_process
    model = as_arrays(kj.Anderson(U=1.0, delta=2.0, bath=Own()))
    assert compiled(width)(model) == pytest.approx(2)
    assert not list(tmp_path.iterdir())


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
    fresh, events = kj.parquet(benchmark_model, accuracy="draft", tolerance=1e-6), []

    def listen(event, *_, **__):
        events.append(event)

    jax.monitoring.register_event_time_span_listener(listen)
    text = f"{fresh}{fresh.checks}"
    jax.monitoring.unregister_event_time_span_listener(listen)
    assert "chi_m" in text and not [x for x in events if "backend_compile" in x]
