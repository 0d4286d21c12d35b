"""The processes of a run: joining them, acting together, and printing from the first alone."""

import math
import os
import socket
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from keldysh_jax.cli.cluster import launchers
from keldysh_jax.cli.cluster.coordinator import Coordinator
from keldysh_jax.errors import InputError

_rank, _count = 0, 1
_coordinator: Coordinator | None = None  # if the processes divide points, and so share no devices

T = TypeVar("T")


class RelayedError(InputError):
    """Another process has failed, and has said why."""


def connect(settings: dict[str, Any]) -> None:
    """Join the processes that a config's `distributed` section describes."""
    global _rank, _count, _coordinator
    cluster = launchers.cluster(settings)
    _rank = cluster["process_id"]
    import jax

    jax.config.update("jax_enable_preemption_service", False)  # it would take SIGTERM for itself
    try:
        if settings["divide"] == "points":
            _coordinator = _coordinator or Coordinator(cluster)
            if _rank > 0:  # JAX's cache is not written atomically, so only the first may write
                jax.config.update("jax_persistent_cache_min_compile_time_secs", math.inf)
        elif not jax.distributed.is_initialized():
            jax.distributed.initialize(**cluster)
    except (KeyError, ValueError, RuntimeError) as error:
        cause = " ".join(str(error).split())[:200]
        if isinstance(error, KeyError):  # as with Open MPI 5
            cause = f"JAX looks for the coordinator in {cause}, which this launcher does not set"
        raise InputError(
            f"cannot join the other processes ({cause}): set distributed.coordinator to the "
            "host:port of process 0"
        ) from None
    require_platform()
    _rank, _count = cluster["process_id"], cluster["num_processes"]
    host = zlib.crc32(socket.gethostname().encode())
    siblings = sum(other == host for (other,) in _gathered(host))
    os.environ.setdefault("KELDYSH_JAX_PROCESSES_PER_HOST", str(siblings))


def require_platform() -> None:
    """Insist on the first platform of JAX_PLATFORMS. JAX skips CUDA if it sees no GPU."""
    import jax

    wanted = (jax.config.values["jax_platforms"] or "").split(",")[0].strip()
    try:
        jax.devices(wanted or None)
    except (RuntimeError, AssertionError) as error:
        cause = " ".join(str(error).split())[:200] or "no device is visible"
        raise InputError(
            f"JAX cannot start on the platform {wanted or 'that it has found'} ({cause}): "
            "check JAX_PLATFORMS and the job's GPUs; for CUDA, install keldysh-jax[cuda]"
        ) from None


def _gathered(*numbers: int) -> list[list[int]]:
    """The numbers of each process. All must call this."""
    if _count == 1:
        return [list(numbers)]
    if _coordinator:
        return _coordinator.gathered(list(map(int, numbers)))
    import numpy as np
    from jax.experimental.multihost_utils import process_allgather

    return process_allgather(np.array(numbers, int)).tolist()


def exchanged(value: Any) -> list[Any]:
    """A JSON value of each process, where they divide points. All must call this."""
    assert _coordinator is not None
    return _coordinator.gathered(value)


@contextmanager
def alone() -> Iterator[tuple[int, int]]:
    """Act as the only process for a while. It gives the true rank and count."""
    global _rank, _count
    truth, (_rank, _count) = (_rank, _count), (0, 1)
    try:
        yield truth
    finally:
        _rank, _count = truth


def is_first() -> bool:
    return _rank == 0


def spread_signal(number: int) -> None:
    """Pass a signal on to processes that are working alone."""
    if _coordinator:
        _coordinator.post("signal", int(number))


def signal_of_others() -> int:
    """One that has been spread, or 0."""
    return max(_coordinator.posted("signal"), default=0) if _coordinator else 0


def largest(*numbers: int) -> list[int]:
    """The maximum of each number over the processes, all of which must call this."""
    return [max(column) for column in zip(*_gathered(*numbers), strict=True)]


def on_all(action: Callable[[], T]) -> T:
    """Run the action on every process. If any refuses, all stop, and the first says why."""
    answer: Any = None
    failure = None
    try:
        answer = action()
    except InputError as error:
        failure = error
    failed = [rank for rank, (flag,) in enumerate(_gathered(failure is not None)) if flag]
    if failed and failure is not None and failed[0] == _rank:
        raise failure
    if failed:
        raise RelayedError(f"process {failed[0]} has failed")
    return answer


def on_first(action: Callable[[], bool | None]) -> bool:
    """Run the action on process 0. All processes wait, and share its answer or its refusal."""
    (answer,) = largest(on_all(lambda: _rank == 0 and bool(action())))
    return bool(answer)


def report_failure(error: Exception) -> None:
    """Print an error once. Bad input may be known to one process alone, so that one says it."""
    if _rank > 0 and isinstance(error, InputError) and not isinstance(error, RelayedError):
        print(f"error in process {_rank}: {error}", file=sys.stderr, flush=True)
    say(f"error: {error}", error=True)


def say(text: str, error: bool = False) -> None:
    """Print on process 0. A run outlives the reader of its output, as in `| head`."""
    stream = sys.stderr if error else sys.stdout
    if _rank == 0:
        try:
            print(text, file=stream, flush=True)
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
