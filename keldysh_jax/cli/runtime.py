"""The settings of XLA and of the compilation cache with which a command runs."""

import os
import sys
from typing import Any

from keldysh_jax._util.compilation_cache import LEAST_SECONDS, own_folder

_OPTIMISATION = "xla_backend_optimization_level"
"""Level 1 shortens compilation with jaxlib 0.10. A jaxlib that does not know a flag aborts."""


def configure() -> None:
    """Compile quickly and only once. Call it before JAX computes; it overrides no user setting."""
    from importlib.metadata import version

    flags = os.environ.get("XLA_FLAGS", "")
    if version("jaxlib").startswith("0.10.") and _OPTIMISATION not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} --{_OPTIMISATION}=1".strip()
    settings: dict[str, Any] = {"jax_persistent_cache_min_compile_time_secs": LEAST_SECONDS}
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := own_folder()):
        settings["jax_compilation_cache_dir"] = str(folder)
    for name, value in settings.items():
        if name.upper() not in os.environ:
            os.environ[name.upper()] = str(value)
            if "jax" in sys.modules:
                sys.modules["jax"].config.update(name, value)
