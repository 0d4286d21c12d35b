"""What the rest of the package asks of a folder of solvers, beside solving.

Each folder has a module `family.py` with these functions, to which its rows of the table lead.
"""

from typing import Any, Protocol

from keldysh_jax.models.model import Model


class Family(Protocol):
    def fixed_level(self, solver: str, model: Model, accuracy: str | float) -> dict[str, Any]:
        """The keywords with which a fit begins to differentiate the solver, on one resolution."""
