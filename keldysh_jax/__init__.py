"""Real-frequency parquet and multiloop fRG for the Anderson impurity model.

Importing the package turns on JAX's 64-bit floats. The public names are listed in `__init__.pyi`.
They load on first use, so that the commands can answer `--help` and refuse bad input without
waiting for JAX.
"""

import ast
import importlib
from importlib.resources import files
from typing import Any

from keldysh_jax._util.precision import enable_x64

__version__ = "0.3.0"

enable_x64()


def _homes() -> dict[str, str]:
    """The module from which the stub imports each public name."""
    stub = ast.parse((files(__name__) / "__init__.pyi").read_text(encoding="utf-8"))
    imports = [line for line in stub.body if isinstance(line, ast.ImportFrom)]
    return {alias.name: str(line.module) for line in imports for alias in line.names}


_HOMES = _homes()

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'keldysh_jax' has no attribute {name!r}")
    if _HOMES[name] == __name__:  # a subpackage
        return importlib.import_module(f"{__name__}.{name}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
