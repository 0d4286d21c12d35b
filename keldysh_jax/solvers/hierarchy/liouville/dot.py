"""The dot's own Liouville space, in causal superfermions.

Each spin and orbital has two fermions a and b (Saptsov and Wegewijs, Phys. Rev. B 86, 235432
(2012)). Their vacuum |0⟩ is the state at infinite temperature, and ⟨0| is the trace. In a spin's
state, bit 2o is the a of orbital o and bit 2o + 1 is its b. The dot's state is 4ⁿ up + down.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Inexact, Int

Charges = tuple[int, int]
"""The number of a's less that of b's, for ↑ and for ↓. The generator conserves both."""

Fermions = Float[np.ndarray, "2 orbital dot dot"]
"""One operator for each spin and orbital."""

_EVEN_BITS = 0x5555555555555555


def count(masks: Int[np.ndarray, "*n"]) -> Int[np.ndarray, "*n"]:
    """The number of fermions in each state."""
    return np.bitwise_count(masks).astype(np.int64)


def charge(masks: Int[np.ndarray, "*n"]) -> Int[np.ndarray, "*n"]:
    """The number of a's less that of b's."""
    return count(masks & _EVEN_BITS) - count(masks >> 1 & _EVEN_BITS)


@dataclass(frozen=True)
class Dot:
    """The annihilators a and b as matrices. They are real, so `.mT` makes them creators."""

    a: Fermions
    b: Fermions

    @property
    def left(self) -> Fermions:
        """c = (a + b†)/√2. An even product of c and c† multiplies ρ from the left."""
        return (self.a + self.b.mT) / np.sqrt(2)

    @property
    def right(self) -> Fermions:
        """c̃ = (a − b†)/√2. From the right, c†ₚ c_q acts as c̃_q c̃†ₚ, and cₚ c_q as c̃ₚ c̃_q."""
        return (self.a - self.b.mT) / np.sqrt(2)


@functools.cache
def dot(orbitals: int) -> Dot:
    """The Jordan–Wigner matrices, with ↑ before ↓."""
    states = np.arange(4**orbitals)
    one, parity = np.eye(len(states)), np.diag((-1.0) ** count(states))

    def annihilator(bit: int) -> np.ndarray:
        signs = (states >> bit & 1) * (-1.0) ** count(states % (1 << bit))
        matrix = one[:, states ^ 1 << bit] * signs
        return np.stack([np.kron(matrix, one), np.kron(parity, matrix)])

    both = np.stack([annihilator(bit) for bit in range(2 * orbitals)], 1)
    return Dot(both[:, 0::2], both[:, 1::2])


@functools.cache
def partners(orbitals: int, change: Charges = (0, 0)) -> Int[np.ndarray, "dot slot"]:
    """For each state of the dot, those from which a change of the charges leads to it.

    They are in ascending order, and −1 fills the rest of the row.
    """
    charges = charge(np.arange(4**orbitals))
    up, down = (charges[:, None] == charges + step for step in change)
    joined = np.kron(up, down)
    order = np.argsort(~joined, kind="stable")[:, : joined.sum(1).max()]
    return np.where(np.take_along_axis(joined, order, 1), order, -1)


def entries(
    operator: Inexact[Any, "*m dot dot"], change: Charges = (0, 0)
) -> Inexact[Any, "*m dot slot"]:
    """Those of an operator that its change of the charges allows, at the columns `partners`."""
    slots = partners(round(math.log(operator.shape[-1], 16)), change)
    return operator[..., np.arange(len(slots))[:, None], slots] * (slots >= 0)
