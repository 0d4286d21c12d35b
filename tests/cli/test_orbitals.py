"""An `Impurity` from a config to its files."""

import json

import numpy as np
import pytest

import keldysh_jax as kj
from keldysh_jax.cli.main import main

CONFIG = """
model:
  levels: [[{from: 0.3, to: 0.5, points: 2}, 0.7], [0.7, -0.4]]
  interaction: {kind: density, matrix: [[0.6, 0.2], [0.2, 0.6]]}
  delta: [1, 0.5]
  T: 0.2
  bias: 1.5
  leads: [{coupling: [1, 0]}, {coupling: [0, 1]}]
accuracy: draft
"""


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "dots.yaml").write_text(CONFIG)
    return "dots.yaml"


@pytest.mark.slow
def test_a_sweep_over_one_level_is_saved_drawn_and_exported(config, tmp_path):
    assert main(["pt2", config, "output=out"]) == 0
    run = kj.load("out")
    direct = kj.pt2(run.final.model, accuracy="draft")
    assert run.final.model.levels[0, 0] == 0.5
    np.testing.assert_allclose(run.final.self_energy(0.4), direct.self_energy(0.4), atol=1e-12)

    layers = json.loads((tmp_path / "out/summary.json").read_text())["layers"]
    np.testing.assert_allclose(layers[1]["Z"], direct.Z)
    assert layers[1]["n_up"][0] < layers[0]["n_up"][0]
    assert run.to_xarray().current.dims == ("levels_0",)
    assert main(["export", "out"]) == 0
    assert (tmp_path / "out/overview.png").exists()


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("model.levels=[[0,1],[2,0]]", "not Hermitian"),
        ("model.interaction={kind: kanamori, U: 1, matrix: [[1]]}", "matrix"),
        ("model.U=1", "interaction"),
        ("model.delta=[1,1,1]", "delta has the shape"),
    ],
)
def test_bad_input_is_status_2_with_its_cause(config, override, cause, capsys):
    assert main(["pt2", config, override, "--dry-run"]) == 2
    assert cause in capsys.readouterr().err
