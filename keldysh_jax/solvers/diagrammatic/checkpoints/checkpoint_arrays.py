"""A solver's progress as named arrays in orbax's format, which any number of devices can read."""

import logging
import re
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from keldysh_jax._util.checkpoint_folder import damaged, entries, unreadable
from keldysh_jax.errors import InputError
from keldysh_jax.solvers.diagrammatic.flow.integrator import Progress
from keldysh_jax.solvers.diagrammatic.methods.fixed_point import Search
from keldysh_jax.solvers.diagrammatic.methods.mixing import History
from keldysh_jax.solvers.diagrammatic.methods.problem import State

T = TypeVar("T")

_FIELDS_OF_FORMAT_2 = {
    State: "gamma sigma",
    History: "images residuals gram filled",
    Search: "state anchor reached coupling stride damping residual best idle iteration status",
    Progress: "state leftovers s trial controller error times accepted steps status",
}
STORED_NAMES = {kind: {x: x for x in names.split()} for kind, names in _FIELDS_OF_FORMAT_2.items()}
"""Each field, and its name on disk. A field that is renamed must keep that name.

A field that is not listed is newer than the format. It is stored under its own name, and where a
checkpoint lacks it, it keeps the value with which its stage begins.
"""

_NEWER = "newer_"


def _named(tree: PyTree, prefix: str = "") -> dict[str, Any]:
    """The arrays of nested tuples, in JAX's order, under names such as "state-gamma-0"."""
    if tree is None:
        return {}
    if not isinstance(tree, tuple | list):
        return {prefix.rstrip("-"): tree}
    names = [str(k) for k in range(len(tree))]
    if hasattr(tree, "_fields"):
        stored = STORED_NAMES.get(type(tree), {})
        assert set(stored) <= set(tree._fields), "a renamed field must keep its name on disk"
        names = [stored.get(field, _NEWER + field) for field in tree._fields]
    found: dict[str, Any] = {}
    for name, branch in zip(names, tree, strict=True):
        found |= _named(branch, f"{prefix}{name}-")
    return found


def _unless_from_orbax(hook: Callable[[Any], object], unraisable: Any) -> None:
    """If one array fails, orbax abandons the others, each of which later prints a traceback."""
    frames = traceback.walk_tb(unraisable.exc_traceback)
    packages = {frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in frames}
    if not packages or not packages <= {"orbax", "asyncio"}:
        hook(unraisable)


@cache
def _orbax() -> Any:
    import orbax.checkpoint  # slow, and PT2 and fits never need it

    sys.unraisablehook = partial(_unless_from_orbax, sys.unraisablehook)
    return orbax.checkpoint


def _checkpointer() -> Any:
    """Without OCDBT and the metadata store, since orbax finds their files with a pattern, in which
    it takes the brackets and stars of a path for wildcards. It still reads OCDBT."""
    orbax, types = _orbax(), _orbax().type_handlers
    handlers = types.create_type_handler_registry(
        (jax.Array, types.ArrayHandler(array_metadata_store=None)),
        (np.ndarray, types.NumpyHandler()),
    )
    handler = orbax.PyTreeCheckpointHandler(use_ocdbt=False, type_handler_registry=handlers)
    return orbax.Checkpointer(handler)


def require_usable_path(folder: Path) -> None:
    """Refuse the few paths under which tensorstore fails, or writes somewhere else."""
    if found := re.search(r"\\|\.__lock(?=/)|(?<=/)gs:(?=/)|[\ud800-\udfff]", folder.as_posix()):
        raise InputError(
            f"checkpoints cannot be kept in {folder}, because its path has {ascii(found[0])}: "
            "set another output"
        )


def finish_ocdbt(path: Path) -> None:
    """Merge what the processes of an older release wrote, which orbax skipped under brackets."""
    parts = [x for x in entries(path) if x.name.startswith("ocdbt.process_")]
    if not parts or (path / "manifest.ocdbt").exists():
        return
    import tensorstore

    def opened(folder: Path) -> Any:
        base = {"driver": "file", "path": f"{folder}/"}
        return tensorstore.KvStore.open({"driver": "ocdbt", "base": base}).result()

    try:
        with tensorstore.Transaction(atomic=True) as transaction:
            whole = opened(path).with_transaction(transaction)
            for part in map(opened, parts):
                for key in part.list().result():
                    whole[key] = part[key]
    except ValueError as error:
        raise diagnosis(path, error) from None


@contextmanager
def _quietly() -> Iterator[None]:
    """orbax logs the traceback of an error that it also raises."""
    logger = logging.getLogger("absl")
    before, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = before


def write_arrays(path: Path, tree: PyTree) -> None:
    """All processes call this. It returns once all is on disk."""
    with _quietly():
        try:
            _checkpointer().save(path, _named(tree), force=True)
        except Exception:
            # asyncio logs each abandoned write when it is collected, which may be at the very exit.
            logging.getLogger("asyncio").disabled = True
            raise


def diagnosis(path: Path, error: Exception) -> InputError:
    """Why a checkpoint did not load. It is damaged only if the system can read all its bytes."""
    if isinstance(error, OSError) and error.errno and not isinstance(error, FileNotFoundError):
        return unreadable(path, error)
    try:
        _read_through(path)
    except FileNotFoundError:
        pass
    except OSError as cause:
        return unreadable(path, cause)
    return damaged(path, error)


def _read_through(path: Path) -> None:
    if path.is_dir():
        for entry in path.iterdir():
            _read_through(entry)
    else:
        with path.open("rb") as file:
            while file.read(2**24):
                pass


def _check_shape(name: str, stored: tuple[int, ...], wanted: tuple[int, ...], slabs: int) -> None:
    """Only a vertex's first axis may differ: it is filled up to suit the number of devices."""
    is_vertex = STORED_NAMES[State]["gamma"] in name.split("-")
    fits = stored[1:] == wanted[1:] and stored[0] >= slabs if is_vertex else stored == wanted
    if not fits:
        raise ValueError(f"{name} has the shape {stored}, not {wanted}")


def _read(path: Path, blanks: dict[str, Any], slabs: int) -> dict[str, Any]:
    """The arrays that the checkpoint has, each shaped and placed like its blank."""
    orbax = _orbax()
    stored = _checkpointer().metadata(path).item_metadata.tree
    wanted = {name: x for name, x in blanks.items() if name in stored or _NEWER not in name}
    places = {}
    for name, blank in wanted.items():
        if name not in stored:
            raise ValueError(f"{name} is missing")
        _check_shape(name, tuple(stored[name].shape), blank.shape, slabs)
        if isinstance(blank, jax.Array):
            layout = {"sharding": blank.sharding, "global_shape": blank.shape}
            places[name] = orbax.ArrayRestoreArgs(**layout, strict=False)
        else:
            places[name] = orbax.RestoreArgs(restore_type=np.ndarray)
    request = orbax.args.PyTreeRestore(wanted, restore_args=places, partial_restore=True)
    return _checkpointer().restore(path, args=request)


def _like(blank: Any, found: Any) -> Any:
    if not isinstance(blank, jax.Array):
        return found[: len(blank)]
    # An array that is committed to its device would have the step compiled again.
    return found if blank.committed else jax.device_put(np.asarray(found))


def read_arrays(path: Path, blank: T, slabs: int) -> T:
    """The stored tree, whose vertices have `slabs` slabs before their filling.

    Where `blank` has a JAX array, the result is placed like it. Where it has a NumPy array, every
    process gets the whole.
    """
    blanks = _named(blank)
    with _quietly():
        try:
            found = _read(path, blanks, slabs)
        except Exception:  # orbax raises plain Exceptions, whatever the cause
            try:  # so a fault that has passed by now would look like damage
                found = _read(path, blanks, slabs)
            except Exception as error:
                raise diagnosis(path, error) from None
    leaves = [_like(x, found[name]) if name in found else x for name, x in blanks.items()]
    return jax.tree.unflatten(jax.tree.structure(blank), leaves)
