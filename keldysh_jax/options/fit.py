"""The options of `fit`."""

from collections.abc import Sequence
from dataclasses import dataclass

from keldysh_jax.errors import InputError
from keldysh_jax.options.declaration import Options, option
from keldysh_jax.options.kinds import Choice, Integer, ListOf, Number, Switch
from keldysh_jax.options.model import PARAMETERS
from keldysh_jax.options.solver_table import SOLVERS

LINE_SHAPE = ("amplitude", "background", "slope", "shift", "fano", "broadening")


@dataclass(frozen=True, kw_only=True)
class FitOptions(Options):
    parameters: Sequence[str] = option(
        ListOf(Choice(*PARAMETERS, *LINE_SHAPE), or_one=True),
        "What to adjust",
        default=("U", "delta", "eps_d"),
    )
    method: str = option(Choice(*SOLVERS), "The solver", default="parquet")
    broadening: float = option(
        Number(minimum=0),
        "The root-mean-square width of a Gaussian with which the spectrum is folded. If it is "
        "among the `parameters`, this is a first guess, which may be left out.",
        default=0.0,
    )
    thermal: bool = option(
        Switch(), "Fold the spectrum with −∂f/∂ν at the model's temperature.", default=False
    )
    max_steps: int = option(Integer(), "The most steps of the optimiser", default=40)

    def check_together(self) -> None:
        if not self.parameters or len(set(self.parameters)) < len(self.parameters):
            raise InputError(
                "parameters must name at least one parameter, and none twice, as in [U, delta]"
            )
