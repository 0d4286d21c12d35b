"""JAX's 64-bit floats, for this process alone and without importing JAX.

The variable JAX_ENABLE_X64 would be simpler, but every child process would inherit it.
"""

import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from keldysh_jax.errors import InputError


def _enable(jax: ModuleType) -> None:
    jax.config.update("jax_enable_x64", True)


class _AfterImport:
    """A finder that lets the others find JAX, and acts once JAX has been loaded."""

    def find_spec(self, name: str, *where: Any) -> ModuleSpec | None:
        if name != "jax":
            return None
        others = (finder for finder in sys.meta_path if not isinstance(finder, _AfterImport))
        spec: Any = next(filter(None, (finder.find_spec(name, *where) for finder in others)), None)
        if spec is not None:
            load = spec.loader.exec_module

            def load_and_enable(module: ModuleType) -> None:
                load(module)
                if module.__name__ == "jax":  # a loader may serve other modules too
                    _enable(module)

            spec.loader.exec_module = load_and_enable
        return spec


def enable_x64() -> None:
    """Now, or as soon as anybody imports JAX."""
    if "jax" in sys.modules:
        _enable(sys.modules["jax"])
    else:
        sys.meta_path.insert(0, _AfterImport())


def require_x64() -> None:
    """Refuse to compute if they have been turned off since."""
    import jax

    if not jax.config.values["jax_enable_x64"]:
        raise InputError(
            "JAX's 64-bit floats have been turned off, and keldysh_jax needs them: "
            "call jax.config.update('jax_enable_x64', True)"
        )
