"""Real-frequency parquet and multiloop fRG for the Anderson impurity model.

Importing the package turns on JAX's 64-bit floats. The names below load on first use, so that
the commands can answer `--help` and refuse bad input without waiting for JAX.
"""

import importlib
import os
import sys
from typing import Any

__version__ = "0.1.0"

if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

_MODULES = {
    "models.anderson": ("Anderson", "Lead"),
    "models.baths": ("FlatBand", "Lorentzian", "Semicircle", "TabulatedBath"),
    "models.regulators": (
        "DeltaFlow",
        "FrequencyFlow",
        "InteractionFlow",
        "Regulator",
        "TemperatureFlow",
    ),
    "grids.grid": ("Grid",),
    "api.public": ("flow", "hartree", "parquet", "pt2"),
    "api.fit": ("fit",),
    "api.files": ("load", "save"),
    "api.solution": ("Run", "Solution"),
    "diagrams.algebra": ("bubble", "loop"),
    "diagrams.given": ("GivenState", "GivenVertex"),
    "diagrams.self_energy": ("SelfEnergy",),
    "diagrams.vertex": ("Vertex",),
    "errors": ("ConvergenceError", "InputError", "ResolutionWarning"),
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}

__all__ = [*sorted(_HOMES), "plot"]


def __getattr__(name: str) -> Any:
    if name == "plot":
        return importlib.import_module("keldysh_jax.plot")
    if name not in _HOMES:
        raise AttributeError(f"module 'keldysh_jax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"keldysh_jax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
