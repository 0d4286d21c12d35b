"""Files that are either whole or absent, whenever the process dies."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from keldysh_jax.errors import InputError

PARTIAL = ".partial"
_REMEDIES = {
    errno.ENOSPC: "free some space",
    errno.EDQUOT: "free some space",
    errno.EFBIG: "raise the limit on a file's size (ulimit -f)",
}


def write_failure(path: Path, error: BaseException) -> InputError:
    """One line for an error of the system, which orbax passes on only as text."""
    code = getattr(error, "errno", None)
    for full, remedy in _REMEDIES.items():
        if code == full or os.strerror(full) in str(error):
            return InputError(
                f"cannot write {path} ({os.strerror(full)}): {remedy} and run again; "
                "what was saved before is intact"
            )
    cause = os.strerror(code) if code else " ".join(str(error).split())[:200]
    return InputError(f"cannot write {path} ({cause}): choose a folder in which you can write")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` once the block has succeeded."""
    partial = path.with_name(f".{path.name}.{os.getpid()}{PARTIAL}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with open(partial, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise write_failure(path, error) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")
