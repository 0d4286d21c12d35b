"""All that is used of JAX's private modules, which any release of JAX may change.

Each member is looked up when it is needed, so that its loss stops only the feature that needs it.
"""

from contextlib import AbstractContextManager
from importlib import import_module
from typing import Any

_TESTED_VERSION = "0.10"


def _member(module: str, name: str, feature: str) -> Any:
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError) as error:
        raise ImportError(
            f"{feature} needs {module}.{name}, which JAX {import_module('jax').__version__} does "
            f"not have: install jax=={_TESTED_VERSION}.*"
        ) from error


def outside_transformations() -> AbstractContextManager:
    """A context in which plain values are computed at once, as if nothing were being traced."""
    return _member("jax.core", "eval_context", "the derivative of a flow")()


def distributed_state() -> Any:
    """A connection to JAX's coordinator. That of `jax.distributed` would pool the devices."""
    return _member("jax._src.distributed", "State", "dividing points among processes")()


def decompressed(entry: bytes) -> bytes:
    """The content of a file of JAX's compilation cache."""
    feature = "checking the cache"
    return _member("jax._src.compilation_cache", "decompress_executable", feature)(entry)
