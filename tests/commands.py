"""One tiny config, and ways to run it: in this process, which compiles once, or in a new one."""

import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np
import pytest

import keldysh_jax as kj
from keldysh_jax.cli import runtime
from keldysh_jax.cli.main import main
from keldysh_jax.cli.session.monitors import Printer

TINY = """
model: {U: 1.0, T: 0.1}
formalism: matsubara
accuracy: draft
grid: {n_omega: 11, n_nu: 7, n_sigma: 11, order: cubic}
flow: {loops: 1, save_at: [2]}
"""
ROOT = Path(__file__).parents[1]


class Commands:
    def __init__(self, home):
        self.config, self.cache = home / "tiny.yaml", home / "cache"
        self.config.write_text(TINY)

    def words(self, command, folder, *more):
        return [command, str(self.config), f"output={folder}", *more]

    def main(self, *words):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(runtime, "configure", lambda: None)  # it would outlast the test
            return main(list(map(str, words)))

    def run(self, *arguments):
        return self.main(*self.words(*arguments))

    def start(self, *arguments, devices=1, fault="none"):
        """A real process. `fault` is explained in `faulty_command.py`."""
        environment = os.environ | {
            "JAX_COMPILATION_CACHE_DIR": str(self.cache),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
            "JAX_NUM_CPU_DEVICES": str(devices),
            "JAX_PLATFORMS": "cpu",
            "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
            "PYTHONPATH": str(ROOT),
        }
        script = ROOT / "tests/cli/faulty_command.py"
        words = [sys.executable, str(script), fault, *self.words(*arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        return subprocess.Popen(words, env=environment, text=True, **pipes)

    def wait(self, *processes, status=0):
        try:
            outputs = [process.communicate(timeout=800)[0] for process in processes]
        finally:
            for process in processes:
                process.kill()
        assert [process.returncode for process in processes] == [status] * len(outputs), outputs
        return outputs

    def summary(self, folder):
        return json.loads((folder / "summary.json").read_text())

    def assert_same(self, folder, expected):
        """Every array of the two results, with the counts of iterations and steps."""
        assert self.summary(folder)["status"] == "done"
        found, expected = (jax.tree.leaves(kj.load(path)) for path in (folder, expected))
        for a, b in zip(found, expected, strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-10, atol=1e-12)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def interrupting(stage, count, number=signal.SIGTERM):
    """Send this process a signal after the iteration or step of that count."""

    def report(self, current, **figures):
        if (current, figures.get("iteration", figures.get("step"))) == (stage, count):
            signal.raise_signal(number)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Printer, "report", report)
        yield
