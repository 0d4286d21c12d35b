"""Write the folders of this folder. It is meant for the code of release 2; see README.md."""

import contextlib
import json
import os
import shutil
import signal
import tempfile
import warnings
from pathlib import Path

import numpy as np

import keldysh_jax as kj
from keldysh_jax.cli.main import main
from tests.release1 import make_fixtures as release1

HERE = Path(__file__).resolve().parent

TINY = """
formalism: matsubara
accuracy: draft
grid: {n_omega: 11, n_nu: 7, n_sigma: 11, order: cubic}
"""
ONE_POINT = TINY + "model: {U: 1.0, T: 0.1}\nflow: {loops: 1, save_at: [2], tolerance: 1e-7}"
SWEEP = f"""{TINY}
model: {{U: {{from: 1, to: 1.2, points: 2}}, T: [0.1, 0.2]}}
observables: [double_occupancy, wilson_ratio]
save_vertex: last
"""
HUND = TINY + "model: {levels: [-0.8, -0.3], interaction: {kind: kanamori, U: 1, J: 0.2}, T: 0.3}"
DOUBLE_DOT = """
model:
  levels: [[0.3, 0.7], [0.7, -0.4]]
  interaction: {kind: density, matrix: [[0.6, 0.2], [0.2, 0.6]]}
  delta: [1, 0.5]
  T: 0.2
  bias: 1.5
  leads: [{coupling: [1, 0]}, {coupling: [0, 1]}]
accuracy: draft
grid: {n_omega: 15, n_sigma: 31}
"""
FIT = """
model: {U: 0.006, delta: 0.006, T: 0.0004}
accuracy: draft
fit:
  data: spectrum.dat
  columns: [bias, dI/dV]
  parameters: [amplitude, background, slope, shift, fano, U, delta]
  method: pt2
"""
FINISHED = {  # the command and its config
    "sweep": ("parquet", SWEEP),
    "hund": ("parquet", HUND),
    "double_dot": ("pt2", DOUBLE_DOT),
    "fit": ("fit", FIT),
}
STOPPED = {  # and the line of its output at which it gets the signal
    "stopped_parquet": ("parquet", ONE_POINT, r"parquet +iteration 3"),
    "stopped_flow": ("flow", ONE_POINT, r"flow-1 +step 5"),
    "stopped_sweep": ("parquet", SWEEP, r"3-parquet +iteration 1"),
    "stopped_fit": ("fit", FIT, r"fit +step 1"),
}


def run(command, config, output):
    """The exit status of a command in the working directory."""
    Path("input.yaml").write_text(config)
    return main([command, "input.yaml", f"output={output}"])


def readings(layer):
    """Those of release 1, and a value of the vertex where that was saved whole."""
    found = release1.readings(layer)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "this layer was saved without")
        vertex = layer.vertex(0.0, 0.3, -0.9, "t", part="reducible")
    if np.isfinite(vertex).all():
        found["vertex"] = [np.real(vertex).tolist(), np.imag(vertex).tolist()]
    return found


def write_spectrum():
    nu = np.linspace(-0.03, 0.05, 161)
    g = kj.pt2(kj.Anderson(U=0.009, delta=0.004, T=4e-4), accuracy="draft").propagator(nu - 0.003)
    values = 8 - 0.05 * np.imag(np.exp(0.7j) * g) / np.pi + 0.004 * np.sin(5000 * nu)
    np.savetxt("spectrum.dat", np.stack([nu, values], 1), "%.6g", header="bias dI/dV")
    shutil.copy("spectrum.dat", HERE)


def keep(name):
    """Copy a folder here, without its pictures and with relative paths in its text."""
    shutil.copytree(name, HERE / name, ignore=shutil.ignore_patterns(".lock", "*.png"))
    for path in (HERE / name).rglob("*"):
        if path.suffix in (".txt", ".yaml", ".json"):
            path.write_text(path.read_text().replace(f"{Path.cwd()}/", ""))


def make():
    write_spectrum()
    for name, (command, config, line) in STOPPED.items():
        with contextlib.redirect_stdout(release1.Interrupter(line)):
            assert run(command, config, name) == 128 + signal.SIGTERM
        keep(name)
    # A fit that release 2 resumed left half filling, so its numbers are not ones to keep.
    resumed = {name: x[:2] for name, x in STOPPED.items() if name != "stopped_fit"}
    for name, (command, config) in resumed.items():
        assert run(command, config, name) == 0
    for name, (command, config) in FINISHED.items():
        assert run(command, config, name) == 0
        keep(name)
    expected = {}
    for name in FINISHED | resumed:
        result = kj.load(name)
        expected[name] = [readings(layer) for layer in getattr(result, "layers", [result])]
    (HERE / "readings.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    assert kj.__version__ == "0.2.0"
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        make()
