"""The Cash–Karp Runge–Kutta pair, as a diffrax solver (Sec. III C 1)."""

from typing import Any, ClassVar

import diffrax
import numpy as np

# Cash and Karp, ACM Trans. Math. Softw. 16, 201 (1990).
_FIFTH = np.array([37 / 378, 0, 250 / 621, 125 / 594, 0, 512 / 1771])
_FOURTH = np.array([2825 / 27648, 0, 18575 / 48384, 13525 / 55296, 277 / 14336, 1 / 4])
_TABLEAU = diffrax.ButcherTableau(
    a_lower=(
        np.array([1 / 5]),
        np.array([3 / 40, 9 / 40]),
        np.array([3 / 10, -9 / 10, 6 / 5]),
        np.array([-11 / 54, 5 / 2, -70 / 27, 35 / 27]),
        np.array([1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096]),
    ),
    b_sol=_FIFTH,
    b_error=_FIFTH - _FOURTH,
    c=np.array([1 / 5, 3 / 10, 3 / 5, 1, 7 / 8]),
)


def _linear(*, k: Any, **ends: Any) -> diffrax.LocalLinearInterpolation:
    """The interpolation between steps that diffrax requires. A flow never uses it."""
    return diffrax.LocalLinearInterpolation(**ends)


class CashKarp(diffrax.AbstractERK):
    """Six stages, fifth order, with an embedded fourth-order error estimate."""

    tableau: ClassVar[diffrax.ButcherTableau] = _TABLEAU
    interpolation_cls: ClassVar[Any] = staticmethod(_linear)

    def order(self, terms: Any) -> int:
        """The order of the solution that is kept."""
        return 5
