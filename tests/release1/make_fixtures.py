"""Write the fixtures of this folder. It is meant for the code of release 1; see README.md."""

import contextlib
import io
import json
import os
import re
import shutil
import signal
import tempfile
from pathlib import Path

import numpy as np

import keldysh_jax as kj
from keldysh_jax.cli.main import main

HERE = Path(__file__).resolve().parent
FREQUENCIES = [-2.0, -0.3, 0.1, 0.7, 5.0]

TINY = """
model: {U: 1.0, T: 0.1}
formalism: matsubara
accuracy: draft
grid: {n_omega: 11, n_nu: 7, n_sigma: 11, order: cubic}
flow: {loops: 1, save_at: [2], tolerance: 1e-7}
"""
KELDYSH_FLOW = """
model: {U: 0.8, T: 0.2}
accuracy: draft
grid: {n_omega: 17, n_nu: 11, n_sigma: 31}
flow: {loops: 1, save_at: [2]}
"""
FIELD_SWEEP = """
model: {U: [0.8, 1.0], T: 0.1, field: 0.2}
formalism: matsubara
accuracy: draft
approximation: K1
grid: {n_omega: 21, n_sigma: 21, order: cubic}
error_estimate: true
"""
TWO_LEADS = """
model:
  U: 0.8
  T: 0.1
  eps_d: -0.2
  bath: {shape: table, file: band.dat}
  leads: [{coupling: 0.7, mu: 0.3}, {coupling: 0.3, mu: -0.4, T: 0.2}]
accuracy: draft
"""


def run(command, config, output, status=0):
    Path("input.yaml").write_text(config)
    assert main([command, "input.yaml", f"output={output}"]) == status


class Interrupter(io.StringIO):
    """An output that sends SIGTERM when it gets a line with the pattern."""

    def __init__(self, pattern):
        super().__init__()
        self.pattern = pattern

    def write(self, text):
        if re.search(self.pattern, text):
            signal.raise_signal(signal.SIGTERM)
        return super().write(text)


def stop_halfway(command, line):
    """Send SIGTERM at that line of the output, and keep the folder."""
    name = f"stopped_{command}"
    with contextlib.redirect_stdout(Interrupter(line)):
        run(command, TINY, name, status=128 + signal.SIGTERM)
    shutil.copytree(name, HERE / name, ignore=shutil.ignore_patterns(".lock"))
    for note in (HERE / name).rglob("commit_success.txt"):  # orbax writes an absolute path
        note.write_text(note.read_text().replace(f"{Path.cwd()}/", ""))
    run(command, TINY, name)
    return name


def readings(layer):
    """What a user would read off a layer, with complex numbers as [real, imaginary]."""
    nu = np.array(FREQUENCIES)
    values = {
        "self_energy": layer.self_energy(nu),
        "propagator": layer.propagator(nu),
        "chi_m": layer.susceptibility("magnetic"),
        "occupation": layer.occupation,
        "Z": layer.Z,
    }
    return {name: [np.real(x).tolist(), np.imag(x).tolist()] for name, x in values.items()}


def make():
    energies = np.linspace(-6, 6, 25)
    np.savetxt("band.dat", np.stack([energies, 1 - (energies / 6) ** 2], 1))
    folders = [stop_halfway("parquet", "iteration 3"), stop_halfway("flow", "flow-1 +step 5")]
    for command, config, name in [
        ("flow", KELDYSH_FLOW, "flow"),
        ("parquet", FIELD_SWEEP, "field_sweep"),
        ("pt2", TWO_LEADS, "two_leads"),
    ]:
        run(command, config, name)
        (HERE / name).mkdir()
        for file in ("result.h5", "summary.json"):
            shutil.copy(f"{name}/{file}", HERE / name)
        folders.append(name)
    expected = {"frequencies": FREQUENCIES}
    for name in folders:
        result = kj.load(name)
        expected[name] = [readings(layer) for layer in getattr(result, "layers", [result])]
    (HERE / "readings.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    assert kj.__version__ == "0.1.0"
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        make()
