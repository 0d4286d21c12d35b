"""Folders of release 2 open whole, and those that it left halfway go on to what it reached."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import keldysh_jax as kj
from tests.release1.test_result_files import layers_of
from tests.release1.test_stopped_runs import counts
from tests.release2.make_fixtures import FINISHED, STOPPED, readings

HERE = Path(__file__).parent
EXPECTED = json.loads((HERE / "readings.json").read_text())
SLOW = [pytest.mark.slow, pytest.mark.compile_bound]


def assert_as_released(result, name):
    for layer, expected in zip(layers_of(result), EXPECTED[name], strict=True):
        found = readings(layer)
        for key, value in expected.items():
            np.testing.assert_allclose(found[key], value, rtol=1e-9, atol=1e-9, err_msg=key)


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


@pytest.fixture
def run_again(commands, tmp_path, monkeypatch, capsys):
    """Give the same command in a copy of a folder. It returns the copy, and what was printed."""

    def run(name):
        command, config, *_ = (FINISHED | STOPPED)[name]
        monkeypatch.chdir(tmp_path)
        shutil.copy(HERE / "spectrum.dat", tmp_path)
        folder = shutil.copytree(HERE / name, tmp_path / name)
        Path("input.yaml").write_text(config)
        capsys.readouterr()
        assert commands.main(command, "input.yaml", f"output={name}") == 0
        return folder, capsys.readouterr().out

    return run


@pytest.mark.parametrize(
    "name", ["sweep", "fit", *(pytest.param(x, marks=SLOW) for x in ("hund", "double_dot"))]
)
def test_a_result_opens_and_can_be_saved_again(name, tmp_path):
    result = kj.load(HERE / name)
    assert_as_released(result, name)
    kj.save(result, tmp_path / "again.h5")
    assert_as_released(kj.load(tmp_path / "again.h5"), name)


@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_run_is_not_repeated(name, run_again):
    folder, output = run_again(name)
    assert "already holds this run" in output
    assert (folder / "result.h5").read_bytes() == (HERE / name / "result.h5").read_bytes()


def test_the_sweep_has_its_axes_and_its_observables():
    data = kj.load(HERE / "sweep").to_xarray(nu=[1.0], omega=[0.0])
    assert data.U.values.tolist() == [1, 1.2] and data["T"].values.tolist() == [0.1, 0.2]
    for name in "double_occupancy", "wilson_ratio":
        stored = [layer[name] for layer in summary(HERE / "sweep")["layers"]]
        np.testing.assert_allclose(data[name].transpose("U", "T").values.ravel(), stored, 1e-12)


def test_the_orbitals_have_their_models():
    hund, dots = (kj.load(HERE / name).model for name in ("hund", "double_dot"))
    assert type(hund.interaction) is kj.Kanamori and hund.interaction.J == 0.2
    np.testing.assert_array_equal(dots.interaction.matrix, [[0.6, 0.2], [0.2, 0.6]])
    np.testing.assert_array_equal(dots.levels, [[0.3, 0.7], [0.7, -0.4]])
    np.testing.assert_array_equal([lead.coupling for lead in dots.leads], np.eye(2))


def test_parquet_goes_on(run_again):
    folder, output = run_again("stopped_parquet")
    assert counts(output)["parquet"][0] == 4
    assert_as_released(kj.load(folder), "stopped_parquet")


def test_a_flow_goes_on_within_its_segment(run_again):
    folder, output = run_again("stopped_flow")
    assert "flow-0" not in counts(output) and counts(output)["flow-1"][0] == 6
    assert_as_released(kj.load(folder), "stopped_flow")


def test_a_sweep_goes_on_within_its_point(run_again):
    folder, output = run_again("stopped_sweep")
    assert {stage: steps[0] for stage, steps in counts(output).items()} == {
        "3-parquet": 2,
        "2-parquet": 1,
    }
    assert_as_released(kj.load(folder), "stopped_sweep")


@pytest.mark.slow
@pytest.mark.compile_bound
def test_a_fit_goes_on(run_again):
    folder, output = run_again("stopped_fit")
    assert counts(output)["fit"][0] == 1
    model = kj.load(folder).model
    assert model.eps_d == -model.U / 2
    found, released = (summary(x)["fit"] for x in (folder, HERE / "fit"))
    for name, value in released["parameters"].items():
        assert abs(found["parameters"][name] - value) < 0.1 * released["uncertainties"][name]
