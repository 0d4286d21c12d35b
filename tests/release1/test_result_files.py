"""Result files of release 1 open whole, and give what release 1 read from them."""

import json
from pathlib import Path

import numpy as np
import pytest

import keldysh_jax as kj
from tests.release1.make_fixtures import readings

HERE = Path(__file__).parent
EXPECTED = json.loads((HERE / "readings.json").read_text())


def layers_of(result):
    return getattr(result, "layers", [result])


def assert_as_released(result, name):
    for layer, expected in zip(layers_of(result), EXPECTED[name], strict=True):
        for key, value in readings(layer).items():
            # n and a table's ReΔ are integrals over what is stored, by rules that may improve.
            integral = key == "occupation" or (name, key) == ("two_leads", "propagator")
            tolerance = 1e-5 if integral else 1e-10
            np.testing.assert_allclose(value, expected[key], atol=tolerance, rtol=0, err_msg=key)


@pytest.mark.parametrize("name", ["flow", "field_sweep", "two_leads"])
def test_a_result_opens_and_can_be_saved_again(name, tmp_path):
    result = kj.load(HERE / name)
    assert_as_released(result, name)
    kj.save(result, tmp_path / "again.h5")
    assert_as_released(kj.load(tmp_path / "again.h5"), name)


def test_the_flow_has_its_regulator_and_its_whole_vertex():
    run = kj.load(HERE / "flow")
    assert run.final.regulator == kj.DeltaFlow()
    assert [float(x.figures["lambda"]) for x in run.layers] == [2, 1]
    assert all(0 < x.gamma.norm() < np.inf for x in run.layers)


def test_the_sweep_has_its_error_bars():
    stored = json.loads((HERE / "field_sweep/summary.json").read_text())["layers"]
    for layer, figures in zip(kj.load(HERE / "field_sweep").layers, stored, strict=True):
        assert layer.model.field == 0.2
        for name, value in figures["errors"].items():
            np.testing.assert_array_equal(getattr(layer.errors, name), value)


def test_two_leads_have_their_table_and_their_current():
    solution = kj.load(HERE / "two_leads")
    leads = [(lead.coupling, lead.mu, lead.T) for lead in solution.model.leads]
    assert leads == [(0.7, 0.3, None), (0.3, -0.4, 0.2)]
    bath = solution.model.bath
    np.testing.assert_allclose(bath.values, 1 - (np.linspace(-6, 6, 25) / 6) ** 2, atol=1e-15)
    (stored,) = json.loads((HERE / "two_leads/summary.json").read_text())["layers"]
    assert float(solution.current()) == pytest.approx(stored["current"], abs=1e-5)
