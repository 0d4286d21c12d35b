"""The channels a, p and t: how each one's (ω, ν, ν′) make up the legs (1′, 2′, 1, 2)."""

from functools import cache
from typing import Any

import numpy as np

Order = tuple[int, int, int, int]
SAME: Order = (0, 1, 2, 3)
SWAP_IN: Order = (0, 1, 3, 2)
SWAP_OUT: Order = (1, 0, 2, 3)
SWAP_BOTH: Order = (1, 0, 3, 2)

LEGS = {
    "a": np.array([[-0.5, 1, 0], [0.5, 0, 1], [-0.5, 0, 1], [0.5, 1, 0]]),
    "p": np.array([[0.5, 1, 0], [0.5, -1, 0], [0.5, 0, 1], [0.5, 0, -1]]),
    "t": np.array([[-0.5, 1, 0], [0.5, 0, 1], [0.5, 1, 0], [-0.5, 0, 1]]),
}
"""Leg frequencies = LEGS[channel] @ (ω, ν, ν′)."""

MATRIX_LEGS = {"a": (0, 3, 2, 1), "p": (0, 1, 2, 3)}
"""The two legs of a matrix's rows, then the two of its columns."""


@cache
def conversion(source: str, target: str, order: Order = SAME) -> np.ndarray:
    """The matrix from (ω, ν, ν′) of `source` to those of `target`, after reordering the legs."""
    return np.round(2 * np.linalg.pinv(LEGS[target]) @ LEGS[source][list(order)]) / 2


def combine(matrix: np.ndarray, frequencies: Any) -> list[Any]:
    """matrix @ frequencies, for frequencies that are arrays which broadcast together."""
    zero = sum(0 * x for x in frequencies)
    return [
        sum((c * x for c, x in zip(row, frequencies, strict=True) if c), zero) for row in matrix
    ]
