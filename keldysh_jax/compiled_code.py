"""Room for compiled code in a long-lived process.

On a CPU each compiled kernel takes memory maps of its own. Linux allows a process only so many, and
XLA crashes beyond that, which is after some thirty solvers or grids.
"""

import time
from contextlib import suppress
from pathlib import Path

import jax

_MOST = 0.6  # of the limit; the derivative of one solver takes up to a quarter
_SECONDS = 5.0  # between two looks; counting is slower than a small solve, and compiling is slower

_looked = 0.0


def make_room() -> None:
    """Drop all compiled code if the limit is near. What is needed again comes from the disk."""
    global _looked
    if time.monotonic() - _looked < _SECONDS:
        return
    _looked = time.monotonic()
    with suppress(OSError, ValueError):  # other systems have neither file
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        if Path("/proc/self/maps").read_bytes().count(b"\n") > _MOST * limit:
            jax.clear_caches()
