"""JAX's cache of compiled code on disk, in a folder of ours unless the user has set up their own.

JAX's own size limit takes a file lock for every read, which shared file systems do badly, and JAX
never replaces a damaged entry. So each process tidies the folder once, before it uses it.
"""

import functools
import os
import stat
import sys
import time
import warnings
from contextlib import suppress
from pathlib import Path

from keldysh_jax._util import private_jax

MOST_BYTES = 2_000_000_000
LEAST_SECONDS = 0.2
"""What compiles faster is not worth a file."""

_OTHERS_WRITE = stat.S_IWGRP | stat.S_IWOTH
_STAMP = "verified"  # entries that are older than this file are whole


def _is_private(folder: Path) -> bool:
    """Whether nobody else can have put an entry there, or can exchange the folder."""
    if sys.platform == "win32":  # it has no such modes, and a profile is private
        return True
    inner, outer = folder.stat(), folder.parent.stat()
    if {inner.st_uid, outer.st_uid} != {os.geteuid()} or inner.st_mode & _OTHERS_WRITE:
        return False
    if outer.st_mode & _OTHERS_WRITE:  # as the umask has left it
        folder.parent.chmod(stat.S_IMODE(outer.st_mode) & ~_OTHERS_WRITE)
    return True


def own_folder() -> Path | None:
    """Our folder; None if it is turned off, cannot be written, or is not this user's alone."""
    if os.environ.get("KELDYSH_JAX_CACHE", "").lower() in ("0", "off", "false", "no"):
        return None
    home = Path(os.path.expanduser("~"))
    usual = {"darwin": home / "Library/Caches", "win32": home / "AppData/Local"}
    base = os.environ.get("XDG_CACHE_HOME") or usual.get(sys.platform, home / ".cache")
    folder = Path(base) / "keldysh-jax" / "compiled"
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(folder):
            return folder if os.access(folder, os.W_OK) else None
        warnings.warn(
            f"compiled code is not kept in {folder}, because its files are run as code and other "
            "users own it or may write to it: remove it, or set XDG_CACHE_HOME to your own folder",
            stacklevel=1,
        )
    return None


def _is_damaged(entry: Path) -> bool:
    content = entry.read_bytes()
    try:
        return not private_jax.decompressed(content)
    except ImportError:  # JAX still compiles what it cannot read
        return False
    except Exception:  # each of JAX's compressors has an error of its own
        return True


def tidy(folder: Path, most_bytes: int = MOST_BYTES) -> None:
    """Remove the damaged entries, and beyond the limit those that were used longest ago."""
    stamp, began = folder / _STAMP, time.time()
    verified = stamp.stat().st_mtime if stamp.exists() else 0.0
    entries = {path: path.stat() for path in folder.glob("*-cache")}
    for path in sorted(entries, key=lambda x: -max(entries[x].st_atime, entries[x].st_mtime)):
        most_bytes -= entries[path].st_size
        if most_bytes < 0 or (entries[path].st_mtime >= verified and _is_damaged(path)):
            path.unlink(missing_ok=True)
    stamp.touch()
    os.utime(stamp, (began, began - 2))  # some file systems keep times to 2 s


@functools.cache
def turn_on() -> None:
    """Have JAX use our folder. The first solver of a process calls this."""
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    settings = jax.config.values
    given = settings["jax_compilation_cache_dir"]
    is_theirs = given is not None and Path(given).parts[-2:] != ("keldysh-jax", "compiled")
    if is_theirs or not settings["jax_enable_compilation_cache"] or not (folder := own_folder()):
        return
    with suppress(OSError):  # another process may be tidying too
        tidy(folder)
    if given is None:
        if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
            jax.config.update("jax_persistent_cache_min_compile_time_secs", LEAST_SECONDS)
        compilation_cache.set_cache_dir(str(folder))
        compilation_cache.reset_cache()  # JAX may have found already that there is none
