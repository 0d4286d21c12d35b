"""The diagrammatic solvers' side of `solvers/family.py`."""

from typing import Any

from keldysh_jax.models.model import Model
from keldysh_jax.solvers.diagrammatic.grid.rungs import promise

_FIT_TOLERANCE = 1e-5
"""Of the parquet iteration. Stopping sooner would show as noise in χ²."""


def fixed_level(solver: str, model: Model, accuracy: str | float) -> dict[str, Any]:
    """The rung that is expected to reach the accuracy."""
    asked = promise(accuracy)
    if solver == "parquet":
        return {"rung": asked.rung, "tolerance": min(_FIT_TOLERANCE, asked.tolerance)}
    return {"rung": asked.rung}
