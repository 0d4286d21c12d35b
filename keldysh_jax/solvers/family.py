"""What the rest of the package asks of a folder of solvers, beside solving.

Each folder has a module `family.py` with these functions, to which its rows of the table lead.
"""

from typing import Any, Protocol

import h5py

from keldysh_jax.green.axis import SigmaAxis
from keldysh_jax.green.formalisms import Formalism
from keldysh_jax.models.model import Model
from keldysh_jax.observables.checks import Standards
from keldysh_jax.options.solver_table import solver_named
from keldysh_jax.result.recipe import Recipe
from keldysh_jax.result.solved import Solved
from keldysh_jax.result.two_particle import TwoParticle
from keldysh_jax.result.verdicts import Checks


class Family(Protocol):
    def fixed_level(self, solver: str, model: Model, accuracy: str | float) -> dict[str, Any]:
        """The keywords with which a fit begins to differentiate the solver, on one resolution."""

    def solve_again(self, solved: Solved, model: Model) -> Solved:
        """Another model, solved as `solved` was and at its resolution. Only Σ need be there."""

    def describe(self, recipe: Recipe) -> list[str]:
        """The words that follow the solver's name in a title."""

    def standards(self, solution: Solved) -> Standards:
        """What its checks are held to."""

    def checks(self, solution: Solved) -> Checks:
        """The relations of Σ, G and χ that apply to a solution."""

    def vertex_checks(self, solution: Solved) -> Checks:
        """The same for the vertex."""

    def write_state(self, layer: h5py.Group, solution: Solved, with_k3: bool) -> None:
        """Write Σ's axis and the two-particle part into a layer of a result file."""

    def read_state(self, layer: h5py.Group, formalism: Formalism) -> tuple[SigmaAxis, TwoParticle]:
        """The inverse of `write_state`."""


def family_of(solved: Solved) -> Family:
    return solver_named(solved.recipe.solver).family
