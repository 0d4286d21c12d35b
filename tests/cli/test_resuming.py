"""Signals, kills, devices and processes. The grid has 5 slabs, which 4 does not divide."""

import errno
import json
import signal

import orbax.checkpoint
import pytest

import keldysh_jax as kj
from tests.commands import free_port, interrupting


def test_ctrl_c_saves_and_the_same_command_resumes(commands, parquet_folder, tmp_path, capsys):
    with interrupting("parquet", 3, signal.SIGINT):
        assert commands.run("parquet", tmp_path) == 130
    assert commands.summary(tmp_path)["status"] == "interrupted"
    with pytest.raises(kj.InputError, match="its status is interrupted"):
        kj.load(tmp_path)

    manifest = tmp_path / "checkpoints/format.json"
    good = manifest.read_text()
    manifest.write_text(json.dumps(json.loads(good) | {"format": 4}))
    assert commands.run("parquet", tmp_path) == 2
    assert "have format 4" in capsys.readouterr().err
    manifest.write_text(good)

    assert commands.run("parquet", tmp_path) == 0
    output = capsys.readouterr().out
    assert "iteration 4" in output and "iteration 3" not in output
    commands.assert_same(tmp_path, parquet_folder)


def test_a_full_disk_keeps_the_last_checkpoint(commands, parquet_folder, tmp_path, capsys):
    plain_save = orbax.checkpoint.Checkpointer.save

    def save(self, path, *arguments, **options):
        if path.name == "3":
            raise OSError(errno.ENOSPC, "No space left on device")
        plain_save(self, path, *arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(orbax.checkpoint.Checkpointer, "save", save)
        assert commands.run("parquet", tmp_path, "checkpoint_interval=0") == 2
    assert "No space left on device" in capsys.readouterr().err
    kept = sorted(p.name for p in tmp_path.glob("checkpoints/parquet/*"))
    assert kept == ["2", "2.mesh.h5", "2.scratch"]
    assert commands.run("parquet", tmp_path) == 0
    commands.assert_same(tmp_path, parquet_folder)


@pytest.mark.slow
def test_a_flow_on_four_devices_is_killed_in_a_save_and_ends_on_one(
    commands, flow_folder, tmp_path, capsys
):
    process = commands.start("flow", tmp_path, devices=4, fault="SIGKILL:save:flow-3:1")
    assert "on 4 cpu devices" in commands.wait(process, status=-signal.SIGKILL)[0]
    (unfinished,) = tmp_path.glob("checkpoints/flow-3/*/")
    assert "tmp" in unfinished.name
    assert commands.summary(tmp_path)["status"] == "running"
    assert not (tmp_path / "result.h5").exists()
    capsys.readouterr()
    assert commands.run("flow", tmp_path) == 0
    steps = [line.split()[2] for line in capsys.readouterr().out.splitlines() if " step " in line]
    assert set(steps) == {"flow-3"}
    commands.assert_same(tmp_path, flow_folder)


@pytest.mark.slow
def test_a_sweep_moves_to_two_processes_of_two_devices_which_stop_together(
    commands, sweep_folder, tmp_path
):
    sweep = "parquet", tmp_path, "model.U=[1.0,1.1]"
    with interrupting("0-parquet", 2, signal.SIGUSR1):
        assert commands.run(*sweep) == 128 + signal.SIGUSR1

    port = free_port()
    shared = *sweep, f"distributed.coordinator=127.0.0.1:{port}", "distributed.processes=2"
    first, second = commands.wait(
        *(
            commands.start(*shared, f"distributed.process_id={k}", devices=2, fault=fault)
            for k, fault in enumerate(["none", "SIGTERM:step:1-parquet:2"])
        )
    )
    stopped, resumed = first.split("status 143")
    assert "on 4 cpu devices" in stopped and "stopped by SIGTERM" in stopped
    assert "0-parquet   iteration 3" in stopped and "0-parquet   iteration 2" not in stopped
    assert "1-parquet   iteration 3" in resumed and "iteration 2" not in resumed
    assert "status 143" in second and "iteration" not in second and "Results" not in second
    commands.assert_same(tmp_path, sweep_folder)
