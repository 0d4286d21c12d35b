"""The bands that have a formula. A function here is a bath in Python, configs and result files.

Each gives Δ(z)/Δ = ∫dε/π w(ε)/(z − ε) for a weight w = −ImΔᴿ/Δ, as a function of x = z/D in the
upper half plane, where D is the half-width. Its docstring is its row in the manual. `xp` is
`jax.numpy`, which is handed in so that a config's bath can be checked without importing JAX.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

from keldysh_jax.options.declaration import REQUIRED, Options, option
from keldysh_jax.options.kinds import Number

ABOVE_THE_CUT = 1e-14
"""The imaginary part that x has on the real axis."""

DIVERGENT = 1e30
"""ReΔ/Δ exactly where a band ends with a jump. It diverges there, so G vanishes."""


@dataclass(frozen=True, kw_only=True)
class BandOptions(Options):
    """A band with further parameters extends this class, and its formula takes them by name."""

    half_width: float = option(Number(above=0), "The half-width D", default=REQUIRED)


class BandShape(NamedTuple):
    formula: Callable[..., Any]
    options: type[BandOptions]
    has_edges: bool  # whether the weight ends at ±D
    symmetric: bool  # whether the weight is even


BANDS: dict[str, BandShape] = {}


def band(
    *, has_edges: bool, symmetric: bool = True, options: type[BandOptions] = BandOptions
) -> Callable[[Callable], Callable]:
    """Enter a formula in `BANDS` under its own name. Its weight's maximum must be 1."""

    def register(formula: Callable) -> Callable:
        BANDS[formula.__name__] = BandShape(formula, options, has_edges, symmetric)
        return formula

    return register


@band(has_edges=True)
def flat(x: Any, xp: ModuleType) -> Any:
    """−ImΔᴿ(ν) = Δ for |ν| < D"""
    inside = (xp.log(x + 1) - xp.log(x - 1)) / math.pi
    on_an_edge = (xp.abs(x.real) == 1) & (x.imag <= ABOVE_THE_CUT)
    return xp.where(on_an_edge, xp.sign(x.real) * DIVERGENT, inside)


@band(has_edges=True)
def semicircle(x: Any, xp: ModuleType) -> Any:
    """−ImΔᴿ(ν) = Δ√(1 − ν²/D²)"""
    return 1 / (x + xp.sqrt(x - 1) * xp.sqrt(x + 1))


@band(has_edges=False)
def lorentzian(x: Any, xp: ModuleType) -> Any:
    """−ImΔᴿ(ν) = Δ/(1 + ν²/D²)"""
    return 1 / (x + 1j)
