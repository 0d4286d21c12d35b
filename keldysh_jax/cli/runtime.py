"""The process around a run: XLA's settings, the compilation cache, and the other processes."""

import os
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from keldysh_jax.errors import InputError

_OPTIMISATION = "xla_backend_optimization_level"
"""Level 1 shortens compilation with jaxlib 0.10. A jaxlib that does not know a flag aborts."""

_LAUNCHERS = {
    "slurm": ("slurm", "srun", "SLURM_", ("NTASKS", "PROCID", "LOCALID")),
    "openmpi": ("ompi", "mpirun", "OMPI_COMM_WORLD_", ("SIZE", "RANK", "LOCAL_RANK")),
}
"""JAX's name, the program, and the variables with the count, the rank and the rank on the node."""

_rank, _processes = 0, 1


def _cache_folder() -> Path:
    home = Path(os.path.expanduser("~"))
    usual = {"darwin": home / "Library/Caches", "win32": home / "AppData/Local"}
    base = os.environ.get("XDG_CACHE_HOME") or usual.get(sys.platform, home / ".cache")
    return Path(base) / "keldysh-jax"


def configure() -> None:
    """Compile quickly and only once. Call it before JAX computes; it overrides no user setting."""
    from importlib.metadata import version

    flags = os.environ.get("XLA_FLAGS", "")
    if version("jaxlib").startswith("0.10.") and _OPTIMISATION not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} --{_OPTIMISATION}=1".strip()
    settings: dict[str, Any] = {"jax_persistent_cache_min_compile_time_secs": 0.2}
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with suppress(OSError):  # a read-only home means no cache
            _cache_folder().mkdir(parents=True, exist_ok=True)
            if os.access(_cache_folder(), os.W_OK):
                settings["jax_compilation_cache_dir"] = str(_cache_folder())
    for name, value in settings.items():
        if name.upper() not in os.environ:
            os.environ[name.upper()] = str(value)
            if "jax" in sys.modules:
                sys.modules["jax"].config.update(name, value)


def _cluster(settings: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `jax.distributed.initialize`. JAX detects only a missing coordinator."""
    launcher, coordinator = settings["launcher"], settings["coordinator"]
    count, rank, method, own = settings["processes"], settings["process_id"], "deactivate", None
    if launcher in _LAUNCHERS:
        detector, program, prefix, names = _LAUNCHERS[launcher]
        if missing := [prefix + name for name in names if prefix + name not in os.environ]:
            raise InputError(
                f"distributed.launcher is {launcher}, but {missing[0]} is not set: "
                f"start the command with {program}"
            )
        count, rank, *own = (int(os.environ[prefix + name]) for name in names)
        method = method if coordinator else detector
    loopback = coordinator and coordinator.startswith(("127.", "localhost:", "[::1]"))
    return {
        "coordinator_address": coordinator,
        "coordinator_bind_address": coordinator if loopback else None,
        "num_processes": count,
        "process_id": rank,
        "local_device_ids": own,
        "cluster_detection_method": method,
    }


def connect(settings: dict[str, Any]) -> None:
    """Join the processes that a config's `distributed` section describes."""
    global _rank, _processes
    cluster = _cluster(settings)
    import jax

    jax.config.update("jax_enable_preemption_service", False)  # it would take SIGTERM for itself
    try:
        if not jax.distributed.is_initialized():
            jax.distributed.initialize(**cluster)
    except (ValueError, RuntimeError) as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"cannot join the other processes ({cause}): set distributed.coordinator to the "
            "host:port of process 0"
        ) from None
    _rank, _processes = jax.process_index(), jax.process_count()


def largest(*numbers: int) -> list[int]:
    """The maximum of each number over the processes, all of which must call this."""
    if _processes == 1:
        return list(numbers)
    import numpy as np
    from jax.experimental.multihost_utils import process_allgather

    return process_allgather(np.array(numbers, int)).max(0).tolist()


def on_first(action: Callable[[], bool | None]) -> bool:
    """Run the action on process 0. All processes wait, and share its answer or its refusal."""
    answer, failure = False, None
    if _rank == 0:
        try:
            answer = bool(action())
        except InputError as error:
            failure = error
    shared, failed = largest(answer, failure is not None)
    if failed:
        raise failure or InputError("process 0 has failed")
    return bool(shared)


def say(text: str, error: bool = False) -> None:
    """Print on process 0. A run outlives the reader of its output, as in `| head`."""
    stream = sys.stderr if error else sys.stdout
    if _rank == 0:
        try:
            print(text, file=stream, flush=True)
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
