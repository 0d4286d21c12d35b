"""JAX's 64-bit floats, for this process alone and without importing JAX."""

import os
import sys

from keldysh_jax.errors import InputError


def enable_x64() -> None:
    """Now, or as soon as anybody imports JAX."""
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    elif os.environ.get("JAX_ENABLE_X64", "").lower() not in ("1", "true"):
        # JAX reads `os.environ`, which `unsetenv` leaves alone. Child processes inherit the
        # system's copy of the environment, and so keep their own precision.
        os.environ["JAX_ENABLE_X64"] = "1"
        os.unsetenv("JAX_ENABLE_X64")


def require_x64() -> None:
    """Refuse to compute if they have been turned off since."""
    import jax

    if not jax.config.values["jax_enable_x64"]:
        raise InputError(
            "JAX's 64-bit floats have been turned off, and keldysh_jax needs them: "
            "call jax.config.update('jax_enable_x64', True)"
        )
