"""The built-in regulators as a config names them, and the span of Λ that a flow covers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from keldysh_jax.errors import InputError
from keldysh_jax.options.declaration import Options, option
from keldysh_jax.options.kinds import Choice, Number


class BuiltIn(NamedTuple):
    """What a config must know of a regulator before JAX is there."""

    start: float  # the default
    end: str | float  # the last Λ: a parameter of the model, or a number
    descends: bool = True  # from start·|U|; otherwise Λ rises from start itself
    keys: tuple[str, ...] = ()  # the options that this regulator alone has
    needs: str = ""


REGULATORS = {
    "delta": BuiltIn(start=10.0, end="delta", keys=("fixed",)),
    "interaction": BuiltIn(start=0.1, end=1.0, descends=False, needs="`start` < 1"),
    "temperature": BuiltIn(start=2.0, end="T", needs="T > 0"),
    "frequency": BuiltIn(start=10.0, end=0.0, keys=("shape",)),
}


@dataclass(frozen=True, kw_only=True)
class RegulatorOptions(Options):
    """A built-in regulator's name and arguments."""

    regulator: str = option(Choice(*REGULATORS), "What flows", default="delta")
    start: float | None = option(
        Number(above=0),
        "Where the flow begins. A flow that descends must begin above its end.",
        unset="the regulator's",
    )
    fixed: str = option(
        Choice("T/U", "T/delta"), "For `delta`: the ratio that stays the same", default="T/U"
    )
    shape: str = option(
        Choice("linear", "quadratic"),
        "For `frequency`: the cutoff function. `quadratic` needs Matsubara.",
        default="linear",
    )

    def check_together(self) -> None:
        for name, built_in in REGULATORS.items():
            for key in built_in.keys:
                is_set = getattr(self, key) != self.declared()[key].default
                if is_set and name != self.regulator:
                    raise InputError(
                        f"{key} is for the {name} regulator: "
                        f"remove it from the {self.regulator} flow"
                    )
        if self.regulator == "interaction" and self.start is not None and self.start >= 1:
            raise InputError(
                "the interaction flow rises from start to 1, so start must be below 1, "
                f"not {self.start:g}: try 0.1"
            )

    def arguments(self) -> dict[str, object]:
        """The keywords of the regulator's class."""
        return {key: getattr(self, key) for key in ("start", *REGULATORS[self.regulator].keys)}


def check_regulator(
    given: RegulatorOptions, *, formalism: str, delta: float | None, T: float | None
) -> None:
    """Whether the regulator suits the formalism and the model. None is a number not known."""
    if given.shape == "quadratic" and formalism != "matsubara":
        raise InputError(
            "the quadratic frequency regulator is not causal on the real axis: "
            "use shape linear, or formalism matsubara"
        )
    if given.regulator == "temperature" and T is not None and T <= 0:
        raise InputError("the temperature flow needs T > 0: raise T, or use another regulator")
    if given.fixed == "T/delta" and delta == 0:
        raise InputError("T/delta cannot be held fixed down to delta = 0: set fixed to T/U")


def flow_span(
    given: RegulatorOptions, *, U: float | None, delta: float | None, T: float | None
) -> tuple[float | None, float | None]:
    """The first and the last value of the flow parameter Λ. Each is None if it is not known."""
    built_in, start = REGULATORS[given.regulator], given.start
    last = {"delta": delta, "T": T}[built_in.end] if isinstance(built_in.end, str) else built_in.end
    if not built_in.descends:
        return start, last
    return None if start is None or U is None else start * abs(U), last


def check_span(
    *,
    first: float | None,
    last: float | None,
    save_at: Sequence[float],
    descending: bool,
    start: float | None = None,
) -> None:
    """The flow runs the right way and passes each `save_at`, to within rounding (1e-12).

    With `start`, the message gives the smallest start that would do; without it, the factor.
    """
    if descending and first is not None and first == 0:
        raise InputError(
            "the flow begins at start * |U|, which is 0 for U = 0: "
            "use the interaction regulator, or parquet"
        )
    if first is None or last is None:
        return
    if descending and first <= last:
        factor = last / first
        fix = f"by more than a factor {factor:.6g}"
        if start is not None:
            fix = f"above {start * factor:.6g}"
        raise InputError(
            f"the flow must begin above its end {last:.6g}, but start * |U| is {first:.6g}: "
            f"raise start {fix}"
        )
    low, high = sorted((first, last))
    for value in save_at:
        if not low * (1 - 1e-12) <= value <= high * (1 + 1e-12):
            raise InputError(
                f"save_at {value:.12g} is outside the flow, which runs from {first:.12g} to "
                f"{last:.12g}: choose a value between them"
            )
