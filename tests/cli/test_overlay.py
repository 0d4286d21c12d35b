import shutil

import numpy as np
import pytest

import keldysh_jax as kj

TIGHT = "parquet.tolerance=1e-9"


def test_an_overlay_is_added_to_a_finished_run(
    commands, flow_folder, parquet_folder, tmp_path, capsys
):
    folder = shutil.copytree(flow_folder, tmp_path / "run")
    capsys.readouterr()
    assert commands.run("flow", folder, "overlay=parquet") == 0
    output, found = capsys.readouterr().out, commands.summary(folder)["overlay"]
    assert " step " not in output and f"parquet is {found['difference']:.1e}" in output
    flow, parquet = kj.load(flow_folder).final, kj.load(parquet_folder)
    assert kj.load(folder / "overlay.h5").Z == parquet.Z
    nu = flow.sigma.nodes[flow.sigma.nodes > 0]
    ours, theirs = (x.self_energy(nu).imag for x in (flow, parquet))
    expected = abs(ours - theirs).max() / np.abs([ours, theirs]).max()
    assert found["difference"] == pytest.approx(float(expected), rel=1e-6) and expected > 1e-4
    assert (folder / "overview.png").read_bytes() != (flow_folder / "overview.png").read_bytes()

    assert commands.run("flow", folder, "overlay=parquet") == 0
    assert "already holds this run" in capsys.readouterr().out
    assert commands.run("flow", folder, "overlay=parquet", TIGHT, "parquet.max_iterations=2") == 0
    assert "there is no overlay, as parquet failed" in capsys.readouterr().err
    assert "overlay" not in commands.summary(folder) and not (folder / "overlay.h5").exists()
    commands.assert_same(folder, flow_folder)


def test_an_overlay_is_refused_before_any_work(commands, tmp_path, capsys):
    (tmp_path / "overlay.h5").write_text("mine")
    for words, message in [
        (["overlay=flow"], "must be another solver"),
        (["overlay=parquet", "parquet.tolerance=0"], "greater than 0"),
        (["overlay=parquet", "--overwrite"], "overlay.h5 of unknown origin"),
    ]:
        assert commands.run("flow", tmp_path, *words) == 2
        assert message in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
