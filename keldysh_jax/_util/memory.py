"""The memory that this process may use."""

import os
from contextlib import suppress
from pathlib import Path

import psutil

from keldysh_jax.errors import InputError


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


def process_memory() -> float:
    """This process's share of the host. The commands set the variable when they connect."""
    text = os.environ.get("KELDYSH_JAX_PROCESSES_PER_HOST", "1")
    if not text.isdecimal() or int(text) < 1:
        raise InputError(f"KELDYSH_JAX_PROCESSES_PER_HOST must be a count, not {text!r}")
    return _host_memory() / int(text)


def gigabytes(size: float) -> str:
    """A number of bytes, for messages."""
    return f"{size / 1e9:,.1f} GB"
