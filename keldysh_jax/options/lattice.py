"""The options of `dmft`: the lattice, the Hubbard model on it, and the loop."""

from dataclasses import dataclass
from typing import Any

from keldysh_jax.errors import InputError
from keldysh_jax.options.declaration import REQUIRED, Options, option
from keldysh_jax.options.kinds import Choice, Integer, Number, Part


@dataclass(frozen=True, kw_only=True)
class BetheOptions(Options):
    D: float = option(Number(above=0), "Half the bandwidth of the Bethe lattice", default=1.0)


@dataclass(frozen=True, kw_only=True)
class CubicOptions(Options):
    t: float = option(Number(), "The hopping to the nearest neighbours is −t.", default=1.0)


@dataclass(frozen=True, kw_only=True)
class SquareOptions(CubicOptions):
    t_prime: float = option(Number(), "The hopping along a square's diagonals is −t′.", default=0.0)


@dataclass(frozen=True, kw_only=True)
class TightBindingOptions(Options):
    hoppings: Any = option(
        Part("list of rows"),
        "Each row is a lattice vector and then its hopping, such as `[1, 0, -1.0]`.",
        default=REQUIRED,
    )


LATTICES: dict[str, type[Options]] = {
    "bethe": BetheOptions,
    "square": SquareOptions,
    "cubic": CubicOptions,
    "tight_binding": TightBindingOptions,
}


@dataclass(frozen=True, kw_only=True)
class HubbardOptions(Options):
    U: float = option(Number(), "The interaction, of either sign", default=REQUIRED)
    T: float = option(Number(minimum=0), "The temperature", default=REQUIRED)
    mu: float | None = option(Number(), "The chemical potential", unset="that of the filling")
    filling: float | None = option(
        Number(above=0), "Electrons of both spins on each site, in place of `mu`", unset="1"
    )
    damping: float = option(
        Number(minimum=0), "The half-width η that a wide band gives to every site", default=0.0
    )

    def check_together(self) -> None:
        for name in "U", "T":
            if getattr(self, name) is None:
                raise InputError(f"{name} must be a real number, not None")
        if self.mu is not None and self.filling is not None:
            raise InputError("give either mu or filling, since each fixes the other")
        if self.filling is not None and self.filling >= 2:
            raise InputError(
                f"filling counts both spins, and must be below 2, not {self.filling:g}"
            )


HUBBARD_PARAMETERS = tuple(HubbardOptions.declared())


@dataclass(frozen=True, kw_only=True)
class DmftOptions(Options):
    initial: str | None = option(
        Choice("metal", "insulator"),
        "The first guess. A sweep goes on from its last point.",
        unset="`metal`, where one can exist",
    )
    mixing: float = option(
        Number(above=0), "The share of the new hybridisation in each step, up to 1", default=1.0
    )
    residual: float | None = option(
        Number(above=0),
        "The relative distance of the hybridisation from its fixed point at which a loop stops",
        unset="0.15 `accuracy`",
    )
    iterations: int = option(Integer(), "The most iterations of one loop", default=60)

    def check_together(self) -> None:
        if self.mixing > 1:
            raise InputError(f"mixing must be at most 1, not {self.mixing:g}")


LATTICE_OBSERVABLES = ("resistivity", "thermopower")
"""The numbers that a command takes on request."""
