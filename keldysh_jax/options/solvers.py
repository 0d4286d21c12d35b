"""The options of `hartree`, `pt2`, `parquet`, `flow` and `heom`.

A new one is a field here and an argument of its function in `api/`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from keldysh_jax.errors import InputError
from keldysh_jax.options.declaration import Options, option
from keldysh_jax.options.kinds import (
    Accuracy,
    Choice,
    DeviceCount,
    Integer,
    ListOf,
    LoopOrder,
    Number,
    Part,
    Switch,
)

PRESET_ERRORS = {"draft": 5e-3, "standard": 5e-4, "fine": 3e-5}
"""The relative error of Σᴿ that each name of an accuracy stands for."""

LOOSEST = 1e-2
"""The diagrammatic solvers aim at no larger error: they refuse a Σ that is so far from causal."""

GROSS = 0.05
"""A result with a larger error is refused, unless its grid, level or accuracy asked for that."""

VALIDATED = 0.03
"""A method counts as validated where it is at most this far from the exact solution."""


PARQUET_APPROXIMATIONS = ("full", "K2", "K1")
ONE_LOOP_APPROXIMATIONS = ("static", "static_bare", "second_order")
APPROXIMATIONS = (*PARQUET_APPROXIMATIONS, *ONE_LOOP_APPROXIMATIONS, "sbe", "sbe_a", "sbe_b")


@dataclass(frozen=True, kw_only=True)
class CommonOptions(Options):
    """What all solvers share."""

    formalism: str = option(
        Choice("keldysh", "matsubara"),
        "`keldysh` needs Δ > 0. `matsubara` needs equilibrium, and Δ > 0 or T > 0.",
        default="keldysh",
    )
    accuracy: str | float = option(
        Accuracy(*PRESET_ERRORS),
        "The [relative error](accuracy.md) of Σ to reach. The presets are 5e-3, 5e-4 and 3e-5.",
        default="standard",
    )
    rung: int | None = option(
        Integer(minimum=0), "Stay on this rung of the sequence of grids.", unset="climb as needed"
    )
    grid: Any = option(
        Part("[keys](#grid)"), "Overrides parts of the grid. Its node counts stay.", unset="preset"
    )
    symmetries: bool = option(Switch(), "Use the model's symmetries to save work.", default=True)
    error_estimate: bool = option(
        Switch(), "Also estimate the numerical error.", default=False, recorded=False
    )
    devices: int | None = option(
        DeviceCount(), "How many of JAX's devices to use", unset="`all`", recorded=False
    )


@dataclass(frozen=True, kw_only=True)
class VertexOptions(Options):
    """What parquet and the flows share. A config has it at the top level."""

    approximation: str = option(
        Choice(*APPROXIMATIONS),
        "What is kept of the vertex. All but the first three exist only for flows.",
        default="full",
    )


@dataclass(frozen=True, kw_only=True)
class ParquetOptions(VertexOptions):
    tolerance: float | None = option(
        Number(above=0),
        "The relative change of γ and Σ in one iteration at which the solver stops",
        unset="preset",
    )
    max_iterations: int = option(Integer(), "The most iterations", default=400)
    sde: str = option(
        Choice("average", "a", "p", "t"),
        "The channel of the Schwinger–Dyson equation, or the average of the three",
        default="average",
    )

    def check_together(self) -> None:
        if self.approximation not in PARQUET_APPROXIMATIONS:
            raise InputError(
                f"approximation {self.approximation} exists only for flows: "
                "parquet takes full, K2 or K1"
            )


@dataclass(frozen=True, kw_only=True)
class FlowOptions(VertexOptions):
    loops: int | str = option(
        LoopOrder(),
        "The loop order. It is 1, and must be, for `static`, `static_bare`, `second_order` and "
        "`katanin: false`. `inf` needs `full`, `K2` or `K1`, and the self-energy corrections.",
        unset="3",
    )
    save_at: Sequence[float] = option(
        ListOf(Number(), or_one=True),
        "Values of Λ, within the flow, at which to keep a layer",
        default=(),
        recorded=False,
    )
    katanin: bool = option(
        Switch(), "The Katanin substitution; `second_order` needs it.", default=True
    )
    self_energy_corrections: bool = option(
        Switch(), "The multiloop corrections to the self-energy", default=True
    )
    self_energy_iterations: int = option(
        Integer(), "The most iterations of those corrections", default=10
    )
    self_energy_rtol: float | None = option(
        Number(minimum=0),
        "That iteration stops if its next relative change would be smaller.",
        unset="`tolerance`",
    )
    self_energy_atol: float = option(
        Number(minimum=0), "The same for its absolute change", default=1e-9
    )
    loop_tolerance: float | None = option(
        Number(minimum=0),
        "A loop order smaller than this, relative to the sum, is the last.",
        unset="`tolerance`/3",
    )
    tolerance: float | None = option(
        Number(above=0), "The relative error of one step of the integrator", unset="preset"
    )
    max_steps: int = option(Integer(), "The most steps, with the rejected ones", default=200)

    def check_together(self) -> None:
        approximation = self.approximation
        if self.loops is None:
            is_multiloop = self.katanin and approximation not in ONE_LOOP_APPROXIMATIONS
            self.settle("loops", 3 if is_multiloop else 1)
        if self.loops != 1 and approximation in ONE_LOOP_APPROXIMATIONS:
            raise InputError(
                f"approximation {approximation} has one loop: set loops to 1, not {self.loops}"
            )
        if self.loops == "inf" and approximation not in PARQUET_APPROXIMATIONS:
            raise InputError(
                f"loops 'inf' needs approximation full, K2 or K1: give {approximation} a number "
                "of loops"
            )
        if self.loops != 1 and not self.katanin:
            raise InputError(
                "a multiloop flow needs the full derivative of G: set katanin to true, or loops "
                "to 1"
            )
        if self.loops == "inf" and not self.self_energy_corrections:
            raise InputError(
                "loops 'inf' includes the self-energy corrections: set self_energy_corrections to "
                "true, or give a number of loops"
            )
        if approximation == "second_order" and not self.katanin:
            raise InputError(
                "approximation second_order needs the full derivative of G: set katanin to true"
            )


@dataclass(frozen=True, kw_only=True)
class HeomOptions(Options):
    accuracy: str | float = option(
        Accuracy(*PRESET_ERRORS),
        "The [relative error](accuracy.md) of G and Σ to reach",
        default=1e-2,
    )
    modes: int | None = option(
        Integer(minimum=2), "The number of modes that stand for each bath", unset="as needed"
    )
    depth: int | None = option(
        Integer(minimum=3), "The most modes that are occupied at once", unset="as needed"
    )
    vertex: bool = option(
        Switch(), "Also compute the [four-point vertex](exact_vertex.md).", default=False
    )


def method_error_in_words(error: float) -> str:
    """For a table, with a mark if it is beyond the validated range."""
    mark = " (NOT VALIDATED)" if error > VALIDATED else ""
    return f"about {error:.0e}{mark}" if error else "none"
