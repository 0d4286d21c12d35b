"""The settings of XLA and of the compilation cache with which a command runs."""

import os
import sys
from importlib.util import find_spec
from typing import Any

from keldysh_jax._util.compilation_cache import LEAST_SECONDS, own_folder

_OPTIMISATION = "xla_backend_optimization_level"
"""Level 1 shortens compilation with jaxlib 0.10, but would also apply to the kernels of a GPU.
A jaxlib that does not know a flag aborts."""


def _runs_on_cpu() -> bool:
    """Whether that is certain before JAX starts, which prefers an accelerator with a plugin."""
    from importlib.metadata import entry_points

    jax = sys.modules.get("jax")
    wanted = jax.config.values["jax_platforms"] if jax else os.environ.get("JAX_PLATFORMS")
    if wanted:
        return wanted.split(",")[0].strip() == "cpu"
    return not (
        entry_points(group="jax_plugins") or find_spec("jax_plugins") or find_spec("libtpu")
    )


def configure() -> None:
    """Compile quickly and only once. Call it before JAX computes; it overrides no user setting."""
    from importlib.metadata import version

    flags = os.environ.get("XLA_FLAGS", "")
    if version("jaxlib").startswith("0.10.") and _OPTIMISATION not in flags and _runs_on_cpu():
        os.environ["XLA_FLAGS"] = f"{flags} --{_OPTIMISATION}=1".strip()
    settings: dict[str, Any] = {"jax_persistent_cache_min_compile_time_secs": LEAST_SECONDS}
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := own_folder()):
        settings["jax_compilation_cache_dir"] = str(folder)
    for name, value in settings.items():
        if name.upper() not in os.environ:
            os.environ[name.upper()] = str(value)
            if "jax" in sys.modules:
                sys.modules["jax"].config.update(name, value)
