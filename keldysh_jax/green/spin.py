"""Spin symmetries: which blocks are stored, and how every spin component follows from them."""

import abc
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Inexact

from keldysh_jax._util.tracing import library
from keldysh_jax.green.channels import SAME, SWAP_BOTH, SWAP_IN, SWAP_OUT, Order

UP, DOWN = 0, 1
Spins = tuple[int, int, int, int]
"""The spins of the legs (1′, 2′, 1, 2)."""

Mixture = tuple[tuple[float, Spins], ...]
"""A linear combination of spin components, or with several orbitals of flavour components."""


def direct(s: int, r: int) -> Mixture:
    """Γ_sr|sr."""
    return ((1.0, (s, r, s, r)),)


def exchange(s: int, r: int) -> Mixture:
    """Γ_sr|rs."""
    return ((1.0, (s, r, r, s)),)


def scaled(factor: float, mixture: Mixture) -> Mixture:
    return tuple((factor * c, spins) for c, spins in mixture)


class Block(NamedTuple):
    """A set of spin components that obeys its own Bethe–Salpeter equation γ = IΠΓ."""

    name: str
    channel: str
    entries: tuple[Mixture, ...]  # a square matrix in spin, row by row
    lines: tuple[tuple[int, int], ...]  # for each row, the two propagators of the bubble
    weight: float = 1.0  # ½ for two identical lines


class Term(NamedTuple):
    """coefficient · block[entry](legs[order])."""

    coefficient: float
    block: int
    entry: int = 0
    order: Order = SAME


@dataclass(frozen=True)
class SpinSymmetry(abc.ABC):
    name: ClassVar[str]
    spins: ClassVar[int]  # distinct propagators
    blocks: ClassVar[tuple[Block, ...]]
    channels: ClassVar[tuple[str, ...]]  # the physical name of each block

    @abc.abstractmethod
    def _stored(self, channel: str, spins: Spins) -> list[Term]:
        """γ_a or γ_p, for spins that conserve S_z."""

    @abc.abstractmethod
    def image(self, block: Block, order: Order) -> list[int] | None:
        """What each entry becomes with its legs reordered; None if it leaves the block."""

    def terms(self, channel: str, spins: Spins) -> list[Term]:
        """A channel's γ in terms of the blocks, with γ_t(1′2′|12) = −γ_a(1′2′|21)."""
        a, b, c, d = spins
        if a + b != c + d:
            return []
        if channel != "t":
            return self._stored(channel, spins)
        return [
            t._replace(coefficient=-t.coefficient, order=tuple(SWAP_IN[k] for k in t.order))  # type: ignore[arg-type]
            for t in self._stored("a", (a, b, d, c))
        ]


class SU2(SpinSymmetry):
    """Without a field: the magnetic, density and particle–particle blocks."""

    name = "SU(2)"
    spins = 1
    channels = ("magnetic", "density", "pairing")
    blocks = (
        Block("M", "a", (direct(UP, DOWN),), ((0, 0),)),
        Block("D", "a", (direct(UP, DOWN) + scaled(2, exchange(UP, DOWN)),), ((0, 0),)),
        Block("P", "p", (direct(UP, DOWN),), ((0, 0),)),
    )

    def _stored(self, channel: str, spins: Spins) -> list[Term]:
        if channel == "a":
            kept, swapped = [Term(1, 0)], [Term(-0.5, 0), Term(0.5, 1)]
        else:
            kept, swapped = [Term(1, 2)], [Term(-1, 2, order=SWAP_IN)]
        return kept * (spins[0] == spins[2]) + swapped * (spins[0] == spins[3])

    def image(self, block: Block, order: Order) -> list[int] | None:
        return [0]


class U1(SpinSymmetry):
    """In a field: the transverse block M, the longitudinal L, and three pp blocks."""

    name = "U(1)"
    spins = 2
    channels = ("transverse", "longitudinal", "pairing", "pairing_up", "pairing_down")
    blocks = (
        Block("M", "a", (direct(UP, DOWN),), ((UP, DOWN),)),
        Block(
            "L",
            "a",
            tuple(exchange(s, r) for s in (UP, DOWN) for r in (UP, DOWN)),
            ((UP, UP), (DOWN, DOWN)),
        ),
        Block("P", "p", (direct(UP, DOWN),), ((UP, DOWN),)),
        Block("P_up", "p", (direct(UP, UP),), ((UP, UP),), 0.5),
        Block("P_down", "p", (direct(DOWN, DOWN),), ((DOWN, DOWN),), 0.5),
    )

    def _stored(self, channel: str, spins: Spins) -> list[Term]:
        a, b, c, d = spins
        if channel == "a":
            if a == d:
                return [Term(1, 1, 2 * a + b)]
            return [Term(1, 0, order=SAME if a == UP else SWAP_BOTH)]
        if a == b:
            return [Term(1, 3 + a)]
        order = ((SAME, SWAP_IN), (SWAP_OUT, SWAP_BOTH))[a][c]
        return [Term(1 if a == c else -1, 2, order=order)]

    def image(self, block: Block, order: Order) -> list[int] | None:
        stored = [entry[0][1] for entry in block.entries]
        images = [tuple(spins[k] for k in order) for spins in stored]
        return [stored.index(x) for x in images] if set(images) <= set(stored) else None  # type: ignore[arg-type]


SPIN_SYMMETRIES: dict[str, SpinSymmetry] = {s.name: s for s in (SU2(), U1())}


Legs = tuple[int, ...]
"""One number for each of the legs (1′, 2′, 1, 2)."""


def in_orbitals(mixture: Mixture, orbitals: Legs) -> Mixture:
    """A spin component with its legs in these orbitals, each numbered 2·orbital + spin."""
    a, b, c, d = orbitals
    return tuple((x, (2 * a + s, 2 * b + t, 2 * c + u, 2 * d + v)) for x, (s, t, u, v) in mixture)


def bare_amplitudes(mixtures: Sequence[Mixture], U: Any) -> Inexact[Any, " mixture"]:
    """Γ₀(aσ bσ′|cτ dτ′) = U_abcd δ_στ δ_σ′τ′ − U_abdc δ_στ′ δ_σ′τ, without its Keldysh indices."""
    U = library(U).ravel(U)
    weights = np.zeros((len(mixtures), *[round(len(U) ** 0.25)] * 4))
    for k, mixture in enumerate(mixtures):
        for factor, flavours in mixture:
            (a, b, c, d), s = np.divmod(flavours, 2)
            weights[k, a, b, c, d] += factor * (s[0] == s[2]) * (s[1] == s[3])
            weights[k, a, b, d, c] -= factor * (s[0] == s[3]) * (s[1] == s[2])
    return weights.reshape(len(mixtures), -1) @ U
