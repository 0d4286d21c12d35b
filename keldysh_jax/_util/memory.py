"""The memory that this process may use."""

import math
import os
from contextlib import suppress
from pathlib import Path

import psutil

from keldysh_jax.errors import InputError

_LATER_THREADS = 0.4e9
"""The bytes that the threads of a solve reserve, and never touch, beyond those that JAX has at its
start. Measured with parquet on two cores."""


def _host_memory() -> int:
    """The machine's memory, or the limit that a container or a batch system has set."""
    limits = [psutil.virtual_memory().total]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            name = {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controllers)
            for folder in (Path(group), *Path(group).parents) if name else ():
                with suppress(OSError, ValueError):  # no such file, or "max"
                    text = Path(f"/sys/fs/cgroup/{controllers}/{folder}/{name}").read_text()
                    limits.append(int(text))
    return min(limits)


def _under_ulimit() -> float:
    """What `ulimit -v` and `ulimit -d` leave to use. They also count what is merely reserved."""
    if not hasattr(psutil, "RLIMIT_AS"):  # other systems than Linux and BSD do not enforce them
        return math.inf
    process, room = psutil.Process(), math.inf
    used = process.memory_info()
    for kind, counted in (psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data):
        if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
            room = min(room, limit - max(counted - used.rss, 0) - _LATER_THREADS)
    return max(room, 0)


def process_memory() -> float:
    """This process's share of the host. The commands set the variable when they connect."""
    text = os.environ.get("KELDYSH_JAX_PROCESSES_PER_HOST", "1")
    if not text.isdecimal() or int(text) < 1:
        raise InputError(f"KELDYSH_JAX_PROCESSES_PER_HOST must be a count, not {text!r}")
    return min(_host_memory() / int(text), _under_ulimit())


def limit_in_words() -> str:
    """For a refusal, since a limit of 3 GB leaves far less than that."""
    return " within ulimit -v and -d" if _under_ulimit() < _host_memory() else ""


def gigabytes(size: float) -> str:
    """A number of bytes, for messages."""
    return f"{size / 1e9:,.1f} GB"
