"""A path is a name, whatever its characters mean to a shell, to YAML or in a pattern."""

import os
import shutil

import pytest

import keldysh_jax as kj
from tests.commands import ROOT, TINY, interrupting
from tests.release2.make_fixtures import STOPPED
from tests.release2.test_folders import assert_as_released

ODD = 'runs[U=1] *?{a,b} it\'s "Δ" é #1: 50%20$x'


def test_a_sweep_stops_resumes_and_is_read(commands, sweep_folder, tmp_path, capsys):
    home = tmp_path / ODD
    home.mkdir()
    (home / f"{ODD}.yaml").write_text(TINY)
    words = "parquet", home / f"{ODD}.yaml", f"output={home / ODD}", "model.U=[1.0,1.1]"
    with interrupting("1-parquet", 1):
        assert commands.main(*words) == 143
    assert commands.main(*words) == 0
    assert "1-parquet   resumed" in capsys.readouterr().out
    commands.assert_same(home / ODD, sweep_folder)

    assert commands.main("parquet", home / ODD / "config.yaml") == 0
    assert "already holds this run" in capsys.readouterr().out
    assert commands.main("export", home / ODD) == 0
    assert (home / ODD / "columns/self_energy.dat").is_file()
    kj.save(kj.load(home / ODD), home / f"{ODD}.h5")
    assert kj.load(home / f"{ODD}.h5", layer=1).Z == kj.load(sweep_folder, layer=1).Z


def test_a_table_is_found(commands, tmp_path, capsys):
    table = shutil.copy(ROOT / "configs/spectrum.csv", tmp_path / f"{ODD}.csv")
    assert commands.main("fit", ROOT / "configs/fit.yaml", f"fit.data={table}", "--dry-run") == 0
    (tmp_path / "again.yaml").write_text(capsys.readouterr().out, encoding="utf-8")
    assert commands.main("fit", tmp_path / "again.yaml", "--dry-run") == 0


def test_two_dots_after_a_link_lead_where_the_system_says(commands, parquet_folder, tmp_path):
    (tmp_path / "disk/inner").mkdir(parents=True)
    (tmp_path / "link").symlink_to(tmp_path / "disk/inner")
    with interrupting("parquet", 2):
        assert commands.run("parquet", tmp_path / "link/../run") == 143
    assert commands.run("parquet", tmp_path / "disk/run") == 0
    commands.assert_same(tmp_path / "disk/run", parquet_folder)


def test_what_release_2_wrote_under_brackets_goes_on(commands, tmp_path, capsys):
    folder = shutil.copytree(ROOT / "tests/release2/stopped_parquet", tmp_path / "runs[U=1]")
    merged = list(folder.glob("checkpoints/parquet/*/manifest.ocdbt"))
    assert merged
    for manifest in merged:  # there orbax found no parts to merge
        manifest.unlink()
        shutil.rmtree(manifest.with_name("d"))
    (tmp_path / "input.yaml").write_text(STOPPED["stopped_parquet"][1])
    assert commands.main("parquet", tmp_path / "input.yaml", f"output={folder}") == 0
    assert "resumed" in capsys.readouterr().out
    assert_as_released(kj.load(folder), "stopped_parquet")


@pytest.mark.parametrize("name", ["a\\b", "a.__lock", "gs:", os.fsdecode(b"r\xe9s")], ids=ascii)
def test_a_path_that_cannot_hold_checkpoints_is_refused_at_once(commands, name, tmp_path, capsys):
    assert commands.run("parquet", tmp_path / name) == 2
    printed = capsys.readouterr()
    assert "set another output" in printed.err and "iteration" not in printed.out
