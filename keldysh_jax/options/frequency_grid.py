"""The options of `kj.Grid`."""

from collections.abc import Sequence
from dataclasses import dataclass

from keldysh_jax.errors import InputError
from keldysh_jax.options.declaration import Options, option
from keldysh_jax.options.kinds import Choice, Integer, ListOf, Number

STENCIL_NODES = {"linear": 2, "cubic": 4, "quintic": 6}

_SCALES = ListOf(Number(above=0))


@dataclass(frozen=True, kw_only=True)
class GridOptions(Options):
    n_omega: int | None = option(Integer(), "Bosonic frequencies: odd, ≥ 2p + 3", unset="preset")
    n_nu: int | None = option(
        Integer(), "Fermionic frequencies of the vertex: odd, ≥ p + 1", unset="preset"
    )
    n_sigma: int | None = option(
        Integer(), "Frequencies of the self-energy: odd, ≥ 2p + 3", unset="preset"
    )
    order: str | None = option(
        Choice(*STENCIL_NODES), "Interpolation through p = 2, 4 or 6 points", unset="preset"
    )
    omega_scales: Sequence[float] | None = option(
        _SCALES, "The scales of the bosonic axis", unset="preset"
    )
    nu_scales: Sequence[float] | None = option(
        _SCALES, "The scales of the fermionic axis", unset="preset"
    )
    map: str = option(
        Choice("atan", "keldyshqft"), "How the points are spread over the axis", default="atan"
    )

    def check_together(self) -> None:
        """Point counts are odd, so that 0 is a grid point, and hold the interpolation's stencil."""
        order = self.order or "cubic"
        p = STENCIL_NODES[order]
        for name, least in {"n_omega": 2 * p + 3, "n_nu": p + 1, "n_sigma": 2 * p + 3}.items():
            count = getattr(self, name)
            if count is not None and count < least:
                raise InputError(
                    f"{name} must be at least {least} for {order} interpolation, not {count}"
                )
            if count is not None and count % 2 == 0:
                raise InputError(
                    f"{name} must be odd, so that 0 is a grid point: use {count + 1}, not {count}"
                )
        for name in ("omega_scales", "nu_scales"):
            scales = getattr(self, name)
            if scales == ():
                raise InputError(f"{name} is empty: give a positive number, or leave it out")
            if scales is not None:
                self.settle(name, tuple(sorted(map(float, scales))))
