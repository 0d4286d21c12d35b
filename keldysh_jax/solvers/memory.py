"""The memory that a run will need, known before anything is allocated."""

from keldysh_jax.diagrams.workspace import Setup


def require_memory(setup: Setup, solver: str, loops: int | str = 1, layers: int = 1) -> None:
    """Refuse a run that cannot fit."""
