"""Spin and orbitals together: each spin block splits into one block for each sector.

A *sector* holds the pairs of orbitals that have the same conserved charges and parities.
A leg's *flavour* is 2·orbital + spin, so with one orbital it is the spin.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from keldysh_jax.green.channels import MATRIX_LEGS, Order
from keldysh_jax.green.spin import Block, Legs, Mixture, SpinSymmetry, Term, in_orbitals
from keldysh_jax.models.orbitals import Orbitals, Pair


def matrix_entry(channel: str, row: Pair, column: Pair) -> Legs:
    """The orbitals of the legs, from a row and a column of a channel's matrix."""
    return tuple((*row, *column)[k] for k in np.argsort(MATRIX_LEGS[channel]))


@dataclass(frozen=True)
class Flavours:
    """The blocks that are stored, and how every component follows from them."""

    spin: SpinSymmetry
    orbitals: Orbitals

    @property
    def lines(self) -> int:
        """The length of the first axis of G and Σ."""
        return self.spin.spins * self.orbitals.count**2

    def line(self, end: int, start: int) -> int | None:
        """Where G(end|start) is on G's first axis; None if it is 0. Both are spin·N + orbital."""
        n = self.orbitals.count
        (spin, a), (other_spin, b) = divmod(end, n), divmod(start, n)
        return end * n + b if spin == other_spin and (a, b) in self.orbitals.lines else None

    @cached_property
    def _parts(self) -> list[tuple[int, int, list[tuple[int, Legs]]]]:
        """For each block: its spin block, its sector, and the spins and orbitals of its entries."""
        parts = []
        for k, block in enumerate(self.spin.blocks):
            count = len(block.lines)
            for m, sector in enumerate(self.orbitals.sectors(block.channel)):
                rows = [(s, pair) for s in range(count) for pair in sector]
                entries = [
                    (s * count + r, matrix_entry(block.channel, row, column))
                    for s, row in rows
                    for r, column in rows
                ]
                parts.append((k, m, entries))
        return parts

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        """The stored blocks. In their `lines`, a leg has the index spin·N + orbital."""
        n, blocks = self.orbitals.count, []
        for k, m, entries in self._parts:
            of_spin = self.spin.blocks[k]
            sector = self.orbitals.sectors(of_spin.channel)[m]
            block = of_spin._replace(
                name=f"{of_spin.name}{m}" if n > 1 else of_spin.name,
                entries=tuple(in_orbitals(of_spin.entries[e], legs) for e, legs in entries),
                lines=tuple((s * n + a, r * n + b) for s, r in of_spin.lines for a, b in sector),
            )
            blocks.append(block)
        return tuple(blocks)

    def spin_block(self, block: int) -> int:
        return self._parts[block][0]

    @cached_property
    def _places(self) -> dict[tuple[int, int, Legs], tuple[int, int]]:
        """(spin block, spin entry, orbitals) → (block, entry)."""
        return {
            (k, *entry): (block, place)
            for block, (k, _, entries) in enumerate(self._parts)
            for place, entry in enumerate(entries)
        }

    def terms(self, channel: str, mixture: Mixture) -> list[Term]:
        """A channel's γ in terms of the blocks. A component that a symmetry forbids has none."""
        total: dict[tuple, float] = {}
        for factor, flavours in mixture:
            spins: Any = tuple(x % 2 for x in flavours)
            for term in self.spin.terms(channel, spins):
                legs = tuple(flavours[k] // 2 for k in term.order)
                if place := self._places.get((term.block, term.entry, legs)):
                    key = *place, term.order
                    total[key] = total.get(key, 0) + factor * term.coefficient
        return [Term(c, *key) for key, c in total.items() if c]

    def image(self, block: int, order: Order) -> list[int] | None:
        """What each entry becomes with its legs reordered; None if it leaves the block."""
        k, _, entries = self._parts[block]
        images = self.spin.image(self.spin.blocks[k], order)
        if images is None:
            return None
        return [self._places[k, images[e], tuple(legs[j] for j in order)][1] for e, legs in entries]
