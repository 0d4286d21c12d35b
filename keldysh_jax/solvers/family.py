"""What the rest of the package asks of a folder of solvers, beside solving.

Each folder has a module `family.py` with these functions, to which its rows of the table lead.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import h5py
from jaxtyping import PyTree

from keldysh_jax._util.devices import Devices
from keldysh_jax._util.monitor import Resumed
from keldysh_jax.green.axis import SigmaAxis
from keldysh_jax.green.formalisms import Formalism
from keldysh_jax.models.model import Model
from keldysh_jax.observables.checks import Standards
from keldysh_jax.options.solver_table import solver_named
from keldysh_jax.result.recipe import Recipe
from keldysh_jax.result.solved import Solved
from keldysh_jax.result.two_particle import TwoParticle
from keldysh_jax.result.verdicts import Checks


class Demand(NamedTuple):
    """The memory that a solve needs on the resolution with which it begins."""

    resolution: str  # for the user to read, such as "n_omega 53, n_nu 39, n_sigma 101"
    peak: float  # in bytes, for each device
    devices: int
    require: Callable[[], None]  # refuses a solve that does not fit, and says what would


class ArrayStore(Protocol):
    """The files behind `Monitor.keep`. Only the first process calls `upgrade` and `begin`."""

    def upgrade(self) -> None:
        """Bring what an older release has written up to date, before all else."""

    def restore(
        self, stage: str, problem: Any, progress: PyTree, scratch: PyTree
    ) -> Resumed | None:
        """As `Monitor.restore`."""

    def begin(self, stage: str, problem: Any) -> None:
        """Write what gives the arrays of the stage's next checkpoint their meaning."""

    def save(self, stage: str, progress: PyTree, scratch: PyTree) -> None:
        """Write those arrays."""


class Family(Protocol):
    def fixed_level(self, solver: str, model: Model, accuracy: str | float) -> dict[str, Any]:
        """The keywords with which a fit begins to differentiate the solver, on one resolution."""

    def solve_again(self, solved: Solved, model: Model) -> Solved:
        """Another model, solved as `solved` was and at its resolution. Only Σ need be there."""

    def describe(self, recipe: Recipe) -> list[str]:
        """The words that follow the solver's name in a title."""

    def method_error(self, solved: Solved) -> float:
        """The relative error of the approximation itself; 0 for an exact solver."""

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

    def demand(
        self,
        solver: str,
        model: Model,
        keywords: dict[str, Any],
        *,
        kept: int,
        fitted: bool,
        devices: Devices | None,
    ) -> Demand:
        """What a call of the solver would need. It refuses a model that the solver cannot take.

        Args:
            kept: how many solutions are held at once, as in a sweep.
            fitted: whether a fit will change the model, and so may break its symmetries.
            devices: those to assume, in place of the ones that the keywords choose.
        """

    def array_store(
        self, folder: Path, config: dict[str, Any], models: Sequence[Model]
    ) -> ArrayStore:
        """The checkpoints of a command. Only a family whose rows keep arrays has this."""


def family_of(solved: Solved) -> Family:
    return solver_named(solved.recipe.solver).family
