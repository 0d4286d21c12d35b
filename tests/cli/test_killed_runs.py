"""A run that is killed at any step, and repeated, ends as one that was never interrupted.

A kill leaves the folder as it is at that moment. So one run, whose folder is copied as it goes,
stands for many killed ones. `test_resuming.py` has a real SIGKILL.
"""

import shutil

import pytest

from keldysh_jax.cli.session.monitors import Printer

SLOW = [pytest.mark.slow, pytest.mark.compile_bound]
SMALL = "save_vertex=none", "observables=[double_occupancy]"
CLIMBS = "grid=null", "accuracy=1e-2"
KILLS = 2  # spread evenly over the run


@pytest.mark.parametrize(
    ("words", "stage"),
    [
        (["parquet", "parquet.tolerance=1e-6"], "parquet"),
        (["flow"], "flow-3"),
        (["parquet", "model.U=[1.0,1.1]", "model.T=[0.1,0.2]", *SMALL], "2-parquet"),
        pytest.param(["flow", "model.U=[1.0,1.1]", "flow.save_at=[]"], "1-flow-2", marks=SLOW),
        pytest.param(["parquet", *CLIMBS, "model.U=[1,3]", *SMALL], "1-rung1-parquet", marks=SLOW),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_killed_and_uninterrupted_runs_agree(commands, words, stage, tmp_path, monkeypatch):
    command, *more = words
    whole, stages, copies = tmp_path / "whole", [], []

    def copy(self, current, **figures):
        copies.append(shutil.copytree(whole, tmp_path / str(len(stages))))
        stages.append(current)

    monkeypatch.setattr("keldysh_jax.cli.session.pictures.write_overview", lambda *_: None)
    monkeypatch.setattr(Printer, "report", copy)
    assert commands.run(command, whole, *more, "checkpoint_interval=0") == 0
    assert stage in stages

    steps = []
    monkeypatch.setattr(Printer, "report", lambda self, current, **_: steps.append(current))
    for k in sorted({(len(stages) - 1) * (kill + 1) // KILLS for kill in range(KILLS)}):
        steps.clear()
        assert commands.summary(copies[k])["status"] == "running"
        assert commands.run(command, copies[k], *more) == 0
        assert [x for x in steps if x != "sweep"] == [x for x in stages[k:] if x != "sweep"]
        commands.assert_same(copies[k], whole)
