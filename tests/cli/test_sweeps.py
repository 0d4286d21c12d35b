import pytest

import keldysh_jax as kj
from keldysh_jax.cli.config.loading import dump_config, load_config
from keldysh_jax.cli.session.job import Job
from tests.commands import free_port, interrupting

GRID = "model.U={from: 1, to: 1.2, points: 3}", "model.T=[0.1, 0.2]"
SMALL = "save_vertex=none", "observables=[double_occupancy]"


def test_ranges_span_a_grid_and_hit_half_filling(commands, tmp_path):
    ranges = (
        "model.eps_d={from: -4.7, to: 3.7, points: 15}",
        "model.T={from: 0.01, to: 1, points: 3, log: true}",
    )
    config = load_config(commands.config, [*ranges, *SMALL], "parquet")
    models = Job("parquet", config).models
    assert [x.T for x in models[::15]] == pytest.approx([0.01, 0.1, 1])
    assert models[7].eps_d == -0.5 and config["save_vertex"] == "none"
    (tmp_path / "again.yaml").write_text(dump_config(config))
    assert load_config(tmp_path / "again.yaml", [], "parquet") == config


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("model.U={from: 1, to: 2}", "needs the key points"),
        ("model.U={from: 1, to: 2, points: 1}", "at least 2"),
        ("model.U={from: 1, to: 2, step: 0.1}", "unknown key 'step'"),
        ("model.U={from: 1, to: 1, points: 3}", "that one value"),
        ("model.T={from: 0, to: 1, points: 3, log: true}", "cannot reach or cross 0"),
        ("model.U={from: 1, to: 2, points: 1e9}", "is the most"),
        ("observables=[Zed]", "observables"),
    ],
)
def test_a_bad_sweep_is_refused(commands, override, message, tmp_path, capsys):
    assert commands.run("parquet", tmp_path, override) == 2
    assert message in capsys.readouterr().err


def test_a_stopped_sweep_solves_no_point_twice(commands, tmp_path, capsys):
    with interrupting("3-parquet", 1):
        assert commands.run("parquet", tmp_path / "run", *GRID, *SMALL) == 143
    kept = {path.name for path in (tmp_path / "run/checkpoints").iterdir()}
    assert kept == {"format.json", "points", "3-parquet"}
    capsys.readouterr()
    assert commands.run("parquet", tmp_path / "run", *GRID, *SMALL) == 0
    lines = capsys.readouterr().out.splitlines()
    assert {x.split()[2][0] for x in lines if " iteration " in x} <= set("2345")
    assert not (tmp_path / "run/checkpoints").exists()

    assert commands.run("parquet", tmp_path / "whole", *GRID, *SMALL) == 0
    commands.assert_same(tmp_path / "run", tmp_path / "whole")
    data = kj.load(tmp_path / "run").to_xarray(nu=[1.0], omega=[0.0])
    assert data.double_occupancy.dims == data.eps_d.dims == ("U", "T")
    layers = commands.summary(tmp_path / "run")["layers"]
    assert [x["double_occupancy"] for x in layers] == data.double_occupancy.values.ravel().tolist()
    assert (data.double_occupancy.diff("U") < 0).all()


def test_a_sweep_goes_on_past_a_failure(commands, tmp_path, capsys):
    sweep = "parquet", tmp_path, "model.U=[0.2, 3.0, 0.21]"
    assert commands.run(*sweep, "parquet.max_iterations=4") == 3
    assert "1 of 3 points failed; at U = 3," in capsys.readouterr().err
    first, failed, last = commands.summary(tmp_path)["layers"]
    assert failed["model"] == {"U": 3} and "raise max_iterations" in failed["failed"]
    assert 0.99 < last["Z"] < first["Z"] < 1
    assert commands.run(*sweep) == 0
    assert kj.load(tmp_path).to_xarray(nu=[1.0], omega=[0.0]).Z.dims == ("layer",)


def test_a_flow_is_swept_too(commands, flow_folder, tmp_path):
    assert commands.run("flow", tmp_path, "model.U=[1.0, 1.1]") == 2
    assert commands.run("flow", tmp_path, "model.U=[1.0, 1.1]", "flow.save_at=[]") == 0
    first, second = kj.load(tmp_path).layers
    assert second.Z < first.Z == pytest.approx(float(kj.load(flow_folder).final.Z), abs=2e-3)


def test_only_a_sweep_has_points_to_divide(commands):
    words = [
        "distributed={coordinator: '127.0.0.1:1', processes: 2, process_id: 0, divide: points}"
    ]
    with pytest.raises(kj.InputError, match="this is no sweep"):
        Job("parquet", load_config(commands.config, words, "parquet"))


@pytest.mark.slow
def test_two_processes_divide_the_points_stop_together_and_report_a_failure(commands, tmp_path):
    sweep = "model.U=[0.2, 0.3, 0.4, 3.0, 0.5]", "parquet={max_iterations: 12, tolerance: 1e-9}"
    shared = f"distributed={{coordinator: '127.0.0.1:{free_port()}', processes: 2, divide: points}}"
    dealt = "parquet", tmp_path / "dealt", *sweep, shared
    faults = "SIGUSR1:step:2-parquet:2", "none"
    first, second = commands.wait(
        *(commands.start(*dealt, f"distributed.process_id={k}", fault=faults[k]) for k in (0, 1)),
        status=3,
    )
    for output, own in (first, "024"), (second, "13"):
        assert "status 138" in output
        assert {x.split()[2][0] for x in output.splitlines() if " iteration " in x} == set(own)
    assert "2-parquet   resumed" in first and "1 of 5 points failed; at U = 3," in first

    assert commands.run("parquet", tmp_path / "whole", *sweep) == 3
    found, expected = (commands.summary(tmp_path / x)["layers"] for x in ("dealt", "whole"))
    assert [x.get("Z", 0) for x in found] == pytest.approx([x.get("Z", 0) for x in expected], 1e-9)
