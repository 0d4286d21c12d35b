"""What SLURM and Open MPI tell a process about its place in a job."""

import os
from typing import Any, NamedTuple

from keldysh_jax.errors import InputError


class Launcher(NamedTuple):
    """A launcher, with the names of its environment variables."""

    detector: str  # JAX's name for it
    program: str
    size: str  # the number of processes
    rank: str
    rank_on_host: str


LAUNCHERS = {
    "slurm": Launcher("slurm", "srun", "SLURM_NTASKS", "SLURM_PROCID", "SLURM_LOCALID"),
    "openmpi": Launcher(
        "ompi",
        "mpirun",
        "OMPI_COMM_WORLD_SIZE",
        "OMPI_COMM_WORLD_RANK",
        "OMPI_COMM_WORLD_LOCAL_RANK",
    ),
}


def _numbers(variable: str) -> list[int]:
    """The integers of a variable such as "0,1". A type before them, as in "a100:2", is dropped."""
    text = os.environ[variable]
    try:
        return [int(part.rpartition(":")[2]) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{variable} must hold integers, not {text!r}") from None


def _own_gpus(rank_on_host: int) -> list[int]:
    """This process's share of the GPUs that it can see: one, unless the job says otherwise."""
    if os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return _numbers("JAX_LOCAL_DEVICE_IDS")
    share = sum(_numbers("SLURM_GPUS_PER_TASK")) if "SLURM_GPUS_PER_TASK" in os.environ else 1
    visible = os.environ.get("CUDA_VISIBLE_DEVICES") or os.environ.get("ROCR_VISIBLE_DEVICES")
    sees_only_its_own = visible is not None and len(visible.split(",")) <= share
    first = 0 if sees_only_its_own else rank_on_host * share
    return list(range(first, first + share))


def cluster(settings: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `jax.distributed.initialize`, from a config's `distributed` section.

    JAX is left to detect only a missing coordinator.
    """
    coordinator = settings["coordinator"] or os.environ.get("JAX_COORDINATOR_ADDRESS")
    count, rank, gpus, method = settings["processes"], settings["process_id"], None, "deactivate"
    if launcher := LAUNCHERS.get(settings["launcher"]):
        variables = launcher.size, launcher.rank, launcher.rank_on_host
        if missing := [name for name in variables if name not in os.environ]:
            raise InputError(
                f"distributed.launcher is {settings['launcher']}, but {missing[0]} is not set: "
                f"start the command with {launcher.program}"
            )
        count, rank, rank_on_host = (int(os.environ[name]) for name in variables)
        # A batch script's own shell has these too. Only srun adds the one that JAX looks for.
        is_in_job = launcher.program == "srun" and "SLURM_JOB_ID" in os.environ
        if is_in_job and "SLURM_STEP_NODELIST" not in os.environ and (count > 1 or not coordinator):
            raise InputError(
                "distributed.launcher is slurm, but SLURM_STEP_NODELIST is not set, as in a batch "
                "script's own shell: start the command with srun"
            )
        gpus, method = _own_gpus(rank_on_host), method if coordinator else launcher.detector
    loopback = coordinator and coordinator.startswith(("127.", "localhost:", "[::1]"))
    return {
        "coordinator_address": coordinator,
        "coordinator_bind_address": coordinator if loopback else None,
        "num_processes": count,
        "process_id": rank,
        "local_device_ids": gpus,
        "cluster_detection_method": method,
    }
