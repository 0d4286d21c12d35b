"""Ranks, GPUs and failures under a launcher. SLURM's own commands are stand-ins here."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from jaxlib import xla_client

import keldysh_jax as kj
from keldysh_jax.cli.cluster import launchers
from tests.commands import ROOT, free_port, interrupting

SLURM = {"SLURM_NTASKS": "8", "SLURM_PROCID": "5", "SLURM_LOCALID": "1"}
SETTINGS = dict(launcher="slurm", coordinator="127.0.0.1:1234", processes=None, process_id=None)


def test_a_launcher_gives_the_ranks(monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    with pytest.raises(kj.InputError, match="start the command with srun"):
        launchers.cluster(SETTINGS)
    os.environ.update(SLURM)
    cluster = launchers.cluster(SETTINGS)
    assert [cluster[k] for k in ("num_processes", "process_id", "local_device_ids")] == [8, 5, [1]]
    assert cluster["cluster_detection_method"] == "deactivate"


@pytest.mark.parametrize("coordinator", [None, "127.0.0.1:1234"])
def test_a_batch_script_that_forgets_srun_is_told_so(coordinator, monkeypatch):
    batch_shell = SLURM | {"SLURM_JOB_ID": "7", "SLURM_PROCID": "0", "SLURM_LOCALID": "0"}
    monkeypatch.setattr(os, "environ", batch_shell)
    with pytest.raises(kj.InputError, match="start the command with srun"):
        launchers.cluster(SETTINGS | {"coordinator": coordinator})
    batch_shell["SLURM_STEP_NODELIST"] = "localhost"
    assert launchers.cluster(SETTINGS | {"coordinator": coordinator})["num_processes"] == 8


@pytest.mark.parametrize(
    ("given", "fraction"),
    [
        ({}, 0.9),
        ({"XLA_CLIENT_MEM_FRACTION": ".5"}, 0.5),
        ({"XLA_PYTHON_CLIENT_MEM_FRACTION": ".6"}, 0.6),
    ],
)
def test_jax_takes_the_gpu_scripts_share_of_memory(given, fraction, tmp_path, monkeypatch):
    (tmp_path / "srun").write_text("#!/bin/sh\nenv | grep ^XLA\n")
    (tmp_path / "srun").chmod(0o755)
    environment = given | {"PATH": f"{tmp_path}:{os.defpath}"}
    words = ["bash", ROOT / "configs/slurm/gpu.sbatch"]
    done = subprocess.run(words, env=environment, capture_output=True, text=True, timeout=60)
    monkeypatch.setattr(os, "environ", dict(line.split("=") for line in done.stdout.split()))
    assert list(os.environ) == ["XLA_CLIENT_MEM_FRACTION"]
    assert xla_client.generate_pjrt_gpu_plugin_options()["memory_fraction"] == fraction


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"CUDA_VISIBLE_DEVICES": "0,1,2,3"}, [1]),
        ({"CUDA_VISIBLE_DEVICES": "3"}, [0]),
        ({"JAX_LOCAL_DEVICE_IDS": "2,3", "SLURM_GPUS_PER_TASK": "1"}, [2, 3]),
        ({"SLURM_GPUS_PER_TASK": "2", "CUDA_VISIBLE_DEVICES": "2,3"}, [0, 1]),
        ({"SLURM_GPUS_PER_TASK": "a100:2", "CUDA_VISIBLE_DEVICES": "0,1,2,3"}, [2, 3]),
    ],
)
def test_a_process_takes_its_own_gpus(variables, expected, monkeypatch):
    monkeypatch.setattr(os, "environ", SLURM | variables)
    assert launchers.cluster(SETTINGS)["local_device_ids"] == expected


@pytest.mark.parametrize("script", ["cpu", "gpu"])
@pytest.mark.parametrize(
    ("printed", "status", "requeued"),
    [
        ("stopped by SIGUSR1 after a checkpoint: the same command resumes", 138, True),
        ("pt2: n_omega 87", 138, False),
        ("stopped by SIGTERM after a checkpoint: the same command resumes", 143, False),
    ],
)
def test_a_job_is_requeued_only_after_progress(script, printed, status, requeued, tmp_path):
    programs = {"srun": f"echo '{printed}' >&2; exit {status}", "scontrol": 'echo "scontrol $*"'}
    for name, text in programs.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    environment = {"PATH": f"{tmp_path}:{os.defpath}", "SLURM_JOB_ID": "7"}
    words = ["bash", ROOT / f"configs/slurm/{script}.sbatch", "flow", "config.yaml"]
    done = subprocess.run(words, env=environment, capture_output=True, text=True, timeout=60)
    assert done.returncode == status and printed in done.stdout
    assert ("scontrol requeue 7" in done.stdout) == requeued


def test_a_fit_stops_after_a_step_and_goes_on_from_it(commands, detuned, tmp_path, monkeypatch):
    starts = []

    def fit(model, *data, progress, **options):
        done, start = progress.load_record("fit") or (0, {"U": model.U})
        starts.append(start["U"])
        for step in range(done + 1, 4):
            progress.report("fit", step=step, χ2=1.0)
            progress.save_record("fit", step, {"U": np.float64(1 + step / 8)})
        return kj.Fit(detuned, {"U": 1.2}, {"U": 0.1}, np.array([[0.01]]), 40.0, 3)

    monkeypatch.setattr("keldysh_jax.api.fit.fit.fit", fit)
    for picture in "write_overview", "write_fit":
        monkeypatch.setattr(f"keldysh_jax.cli.session.pictures.{picture}", lambda *arguments: None)
    words = "fit", ROOT / "configs/fit.yaml", f"output={tmp_path}", "fit.parameters=U"
    with interrupting("fit", 1, signal.SIGUSR1):
        assert commands.main(*words) == 138
    assert "after a checkpoint" in commands.summary(tmp_path)["message"]
    assert commands.main(*words) == 0
    assert starts == [1.0, 1.125] and commands.summary(tmp_path)["fit"]["steps"] == 3


def command(commands, folder, *more, **variables):
    words = [sys.executable, "-m", "keldysh_jax", *commands.words("pt2", folder, *more)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.Popen(words, env=os.environ | variables, cwd=ROOT, text=True, **pipes)


@pytest.mark.slow
def test_a_missing_platform_is_not_replaced_by_the_cpu(commands, tmp_path):
    hidden = {"JAX_PLATFORMS": "cuda,cpu", "CUDA_VISIBLE_DEVICES": ""}
    (output,) = commands.wait(command(commands, tmp_path, **hidden), status=2)
    assert "platform cuda" in output and "keldysh-jax[cuda]" in output


@pytest.mark.slow
def test_open_mpi_5_asks_for_a_coordinator(commands, tmp_path):
    ranks = {f"OMPI_COMM_WORLD_{name}": "1" for name in ("RANK", "LOCAL_RANK")}
    process = command(
        commands, tmp_path, "distributed.launcher=openmpi", OMPI_COMM_WORLD_SIZE="2", **ranks
    )
    (output,) = commands.wait(process, status=2)
    assert "set distributed.coordinator" in output and "Traceback" not in output


@pytest.mark.slow
def test_an_error_of_the_second_process_is_printed_and_stops_both(commands, tmp_path):
    port = free_port()
    shared = f"distributed.coordinator=127.0.0.1:{port}", "distributed.processes=2"
    crowded = {"KELDYSH_JAX_PROCESSES_PER_HOST": "1000000"}  # which leaves it no memory
    first, second = commands.wait(
        command(commands, tmp_path, *shared, "distributed.process_id=0"),
        command(commands, tmp_path, *shared, "distributed.process_id=1", **crowded),
        status=2,
    )
    assert "error: process 1 has failed" in first
    assert "error in process 1: this run needs about" in second


@pytest.mark.slow
def test_of_processes_that_divide_points_only_the_first_writes_the_cache(commands, tmp_path):
    shared = f"distributed={{coordinator: '127.0.0.1:{free_port()}', processes: 2, divide: points}}"
    words = tmp_path / "run", "model.U=[1.0, 1.1]", shared
    caches = [tmp_path / "first", tmp_path / "second"]
    outputs = commands.wait(
        *(
            command(
                commands, *words, f"distributed.process_id={k}", JAX_COMPILATION_CACHE_DIR=cache
            )
            for k, cache in enumerate(map(str, caches))
        )
    )
    assert all("compiling" in output for output in outputs)
    assert [any(cache.glob("*-cache")) for cache in caches] == [True, False]
