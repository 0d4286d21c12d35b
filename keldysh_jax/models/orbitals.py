"""What a model's zeros conserve: the entries of G and Γ that no diagram can fill.

A conserved charge or parity of the orbitals splits the pairs of legs into *sectors*, and no
vertex and no bubble leads from one to another. They are found by drawing diagrams until no new
entry appears, so no symmetry needs a name.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from jaxtyping import Bool

Pair = tuple[int, int]
Sectors = tuple[tuple[Pair, ...], ...]


@dataclass(frozen=True)
class Orbitals:
    """The default is one orbital. An orbital without interaction is in no sector."""

    count: int = 1
    lines: tuple[Pair, ...] = ((0, 0),)  # the entries of G that are not zero
    particle_hole: Sectors = (((0, 0),),)  # of the legs (1′, 2)
    particle_particle: Sectors = (((0, 0),),)  # of the legs (1′, 2′)

    @property
    def interacting(self) -> list[int]:
        return sorted({a for sector in self.particle_hole for a, _ in sector})

    def sectors(self, channel: str) -> Sectors:
        return self.particle_particle if channel == "p" else self.particle_hole

    def local(self) -> "Orbitals":
        """The same lines, with the pairs (a, a) of all orbitals: where a χ has its two ends."""
        pairs = (tuple((a, a) for a in range(self.count)),)
        return Orbitals(self.count, self.lines, pairs, pairs)


def _connected(links: Bool[np.ndarray, "k k"]) -> Bool[np.ndarray, "k k"]:
    """Whether any chain of links leads from one index to another."""
    from scipy.sparse.csgraph import connected_components  # slow to import; one orbital needs none

    _, labels = connected_components(links, directed=False)
    return labels[:, None] == labels


def _ladders(vertex: Bool[np.ndarray, "n n n n"], g: Bool[np.ndarray, "n n"]) -> np.ndarray:
    """The entries [pair, pair] that a ladder of this vertex and of bubbles fills."""
    links = vertex | np.einsum("ac,bd->abcd", g, g)
    return _connected(links.reshape(g.size, -1)).reshape(vertex.shape)


def _sectors(ladders: Bool[np.ndarray, "n n n n"], orbitals: list[int]) -> Sectors:
    """The pairs that ladders join, each together with its reverse.

    That stores no more, since crossing relates the two, and it keeps every symmetry of the vertex
    within one sector.
    """
    joined = _ladders(ladders | ladders.swapaxes(2, 3), np.eye(len(ladders), dtype=bool))

    def pairs(row: Bool[np.ndarray, "n n"]) -> tuple[Pair, ...]:
        return tuple((orbitals[a], orbitals[b]) for a, b in np.argwhere(row))

    return tuple(dict.fromkeys(map(pairs, joined.reshape(-1, *joined.shape[2:]))))


@cache
def _closure(count: int, hopping: bytes, interaction: bytes) -> Orbitals:
    g = _connected(np.frombuffer(hopping, bool).reshape(count, count))
    bare = np.frombuffer(interaction, bool).reshape((count,) * 4)
    active = np.unique(np.argwhere(bare)).tolist() or [0]
    vertex, inside = bare[np.ix_(*[active] * 4)], np.ix_(active, active)
    while True:
        # The rows of channel a are the legs (1′, 2), and its columns (1, 2′). Channel t is its bar.
        a, p = _ladders(vertex.transpose(0, 3, 2, 1), g[inside]), _ladders(vertex, g[inside])
        filled = a.transpose(0, 3, 2, 1) | p
        filled |= filled.swapaxes(2, 3)
        dressed = g.copy()
        dressed[inside] |= np.einsum("abcd,db->ac", filled, g[inside])
        if (filled == vertex).all() and (dressed == g).all():
            lines = tuple((int(i), int(j)) for i, j in np.argwhere(g))
            return Orbitals(count, lines, _sectors(a, active), _sectors(p, active))
        vertex, g = filled, _connected(dressed)


def conserved(
    hopping: Bool[np.ndarray, "n n"], interaction: Bool[np.ndarray, "n n n n"]
) -> Orbitals:
    """The pattern that follows from the non-zero entries of G₀⁻¹ and of U."""
    return _closure(len(hopping), hopping.tobytes(), interaction.tobytes())
