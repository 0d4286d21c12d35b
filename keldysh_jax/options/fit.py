"""The options of `fit`."""

from collections.abc import Sequence
from dataclasses import dataclass

from keldysh_jax.errors import InputError
from keldysh_jax.options.declaration import Options, option
from keldysh_jax.options.kinds import Choice, Integer, ListOf
from keldysh_jax.options.model import PARAMETERS
from keldysh_jax.options.solver_table import SOLVERS

LINE_SHAPE = ("amplitude", "background", "slope", "shift", "fano")


@dataclass(frozen=True, kw_only=True)
class FitOptions(Options):
    parameters: Sequence[str] = option(
        ListOf(Choice(*PARAMETERS, *LINE_SHAPE), or_one=True),
        "What to adjust",
        default=("U", "delta", "eps_d"),
    )
    method: str = option(Choice(*SOLVERS), "The solver", default="parquet")
    max_steps: int = option(Integer(), "The most steps of the optimiser", default=40)

    def check_together(self) -> None:
        if not self.parameters or len(set(self.parameters)) < len(self.parameters):
            raise InputError(
                "parameters must name at least one parameter, and none twice, as in [U, delta]"
            )
