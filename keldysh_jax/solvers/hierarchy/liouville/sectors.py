"""The states of the hierarchy with given charges, and the tables that say which are coupled.

A state is a bit mask for each spin: the dot's bits, and above them aₖ and bₖ of each mode. Its tier
is the number of the modes' bits that are set, in both spins together. The fermions are ordered as
(dot ↑, dot ↓, modes ↑, modes ↓), so that an operator on the dot is the same matrix everywhere.

The tables depend on no parameter. They are built in NumPy, and are arguments of compiled code.
"""

import functools
import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Inexact, Int, Integer
from scipy import sparse

from keldysh_jax.errors import InputError
from keldysh_jax.numerics.sparse import Pattern
from keldysh_jax.solvers.hierarchy.liouville.dot import Charges, charge, count, partners

NEUTRAL: Charges = (0, 0)

MOST_PROBES = 2
"""The noise is of second order in the counting field, and each probe costs one order."""

_MOST_BITS = 62
_REMEMBERED = 16  # sets of tables: a few sectors of the few levels that one refinement visits


class Truncation(NamedTuple):
    """The size of a hierarchy. With `probes`, each mode has a twin that measures the current."""

    orbitals: int
    modes: int
    depth: int
    probes: bool = False

    @property
    def all_modes(self) -> int:
        """Those of one spin, in the order [ordinary or probe, orbital, mode]."""
        return (1 + self.probes) * self.orbitals * self.modes


class Sector(eqx.Module):
    """The states with given charges, as A or its transpose needs them.

    Tier 0 comes first. The deepest tier and every second one before it come last. None of these
    couples to another, so a solver can eliminate them, and keeps about a quarter of the states.

    The patterns within the tiers take the `entries` of two operators on the dot, of which the
    second acts in the deepest tier. Those between the tiers take the values 0, t₁, −t₁, t₂, −t₂, …
    of the generator's terms.
    """

    within_kept: Pattern
    within_eliminated: Pattern
    into_kept: Pattern
    into_eliminated: tuple[Pattern, ...]  # the deepest tier has the shortest rows, and is by itself
    dot: Integer[Array, " state"]  # the dot's part of each state
    local: Integer[Array, " state"]  # the same as a row of those two operators
    spin_states: Integer[Array, "2 state"]  # its other parts, as rows of `occupied`
    occupied: Bool[Array, "spin_state bit"]  # the modes' bits
    tier_zero: int = eqx.field(static=True)  # the number of its states

    @property
    def size(self) -> int:
        return len(self.dot)

    @property
    def kept(self) -> int:
        return len(self.into_kept.columns)

    def embedded(self, x: Inexact[Array, "*m dot"]) -> Complex[Array, "*m state"]:
        """A vector of the dot, with all modes empty."""
        head = x[..., self.dot[: self.tier_zero]]
        return jnp.zeros((*head.shape[:-1], self.size), complex).at[..., : self.tier_zero].set(head)

    def traced(self, row: Inexact[Array, "*m dot"], x: Complex[Array, " state"]) -> Array:
        """⟨row|x⟩ for a vector of the dot, such as ⟨0|O. It sees x where all modes are empty."""
        return row[..., self.dot[: self.tier_zero]] @ x[: self.tier_zero]


def _hop_terms(level: Truncation) -> list[tuple[tuple[int, bool], ...]]:
    """Each term as its two factors (bit, whether it creates), in the order of `Generator.hops`:

    for aₖ:  a†aₖ, aₖ†a, aₖ†b†        for bₖ:  b†bₖ, bₖ†b, bₖ†a†

    A probe is absorbed by b in the place of a†, and by a in the place of b†.
    """
    terms: list[tuple[tuple[int, bool], ...]] = []
    for mode, kind in itertools.product(range(level.all_modes), (0, 1)):
        is_probe, orbital = divmod(mode // level.modes, level.orbitals)
        bit, same = 2 * (level.orbitals + mode) + kind, 2 * orbital + kind
        absorber = (same ^ 1, False) if is_probe else (same, True)
        terms += [(absorber, (bit, False))]
        terms += [((bit, True), (same, False)), ((bit, True), (same ^ 1, True))]
    return terms


class _Spin:
    """The states of one spin, in groups of equal tier, number of probes and charge on the dot."""

    def __init__(self, level: Truncation, total_charge: int) -> None:
        self.level, self.dot_bits = level, 2 * level.orbitals
        masks = np.arange(1 << self.dot_bits)
        for bit in range(self.dot_bits, self.dot_bits + 2 * level.all_modes):
            grown = masks[count(masks >> self.dot_bits) < level.depth] | 1 << bit
            masks = np.r_[masks, grown[self._probes(grown) <= MOST_PROBES]]
        self.masks = masks = masks[charge(masks) == total_charge]  # in ascending order
        self.dot, self.modes = masks % (1 << self.dot_bits), masks >> self.dot_bits

        labels = np.c_[count(self.modes), self._probes(masks), charge(self.dot)]
        self.labels, self.group = np.unique(labels, axis=0, return_inverse=True)
        self.members = [np.flatnonzero(self.group == g) for g in range(len(self.labels))]
        self.tier, self.group_size = labels[:, 0], np.bincount(self.group)[self.group]

        # The states with the same modes form a block, in which each has a slot.
        start = np.searchsorted(self.modes, self.modes)
        self.slot = np.arange(len(masks)) - start
        self.block_size = np.searchsorted(self.modes, self.modes, "right") - start
        self.block_start = np.empty_like(start)  # within the group
        for members in self.members:
            self.block_start[members] = np.arange(len(members)) - self.slot[members]

    def _probes(self, masks: np.ndarray) -> np.ndarray:
        return count(masks >> self.dot_bits * (1 + self.level.modes))

    def find(self, masks: np.ndarray) -> np.ndarray:
        """The first state whose mask is at least this one, or else the last."""
        return np.searchsorted(self.masks[:-1], masks)

    def hops(self) -> sparse.coo_array:
        """The matrix of ±(t + 1), where the term t leads from one state to another."""
        rows, columns, values = [], [], []
        for number, factors in enumerate(_hop_terms(self.level), 1):
            masks, value = self.masks, number
            for bit, creates in reversed(factors):
                sign = 1 - 2 * (count(masks % (1 << bit)) % 2)
                masks, value = masks ^ 1 << bit, value * sign * ((masks >> bit & 1) != creates)
            target = self.find(masks)
            source = np.flatnonzero((self.masks[target] == masks) & (value != 0))
            rows += [target[source]]
            columns += [source]
            values += [np.asarray(value)[source]]
        places = np.concatenate(rows), np.concatenate(columns)
        return sparse.coo_array((np.concatenate(values), places), (len(self.masks),) * 2)


class _States:
    """The pairs of an ↑ state and a ↓ state within the depth, in the order of a `Sector`."""

    def __init__(self, level: Truncation, charges: Charges) -> None:
        if 2 * (level.orbitals + level.all_modes) > _MOST_BITS:
            raise InputError(f"{level.modes} modes are more than the hierarchy can hold: use fewer")
        self.spins = up, down = _Spin(level, charges[0]), _Spin(level, charges[1])
        tier, probes, _ = np.moveaxis(up.labels[:, None] + down.labels, -1, 0)
        is_eliminated = (tier > 0) & ((level.depth - tier) % 2 == 0)
        within = np.argwhere((tier <= level.depth) & (probes <= MOST_PROBES))
        pairs = sorted(map(tuple, within), key=lambda pair: (is_eliminated[pair], tier[pair]))
        sizes = np.array([len(up.members[g]) * len(down.members[h]) for g, h in pairs])

        self.offsets = np.full(tier.shape, -1)
        self.offsets[tuple(np.transpose(pairs))] = np.cumsum(sizes) - sizes
        self.tier_zero, self.kept, self.shallow, self.size = (
            int(sizes @ [wanted[pair] for pair in pairs])
            for wanted in (tier == 0, ~is_eliminated, tier < level.depth, tier >= 0)
        )
        self.pairs = np.empty((2, self.size), np.int32)
        for g, h in pairs:
            i, j = np.ix_(up.members[g], down.members[h])
            self.pairs[:, self.index(i, j)] = np.broadcast_arrays(i, j)
        self.dot = (up.dot[self.pairs[0]] << down.dot_bits | down.dot[self.pairs[1]]).astype(
            np.int32
        )
        self.local = self.dot.copy()
        if level.depth < 4 * level.all_modes:  # otherwise no tier is left out
            self.local[self.shallow :] += 16**level.orbitals

    def index(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Where the pair of the states i and j is, or −1 if it is too deep."""
        up, down = self.spins
        offset = self.offsets[up.group[i], down.group[j]]
        block = up.block_start[i] * down.group_size[j] + down.block_start[j] * up.block_size[i]
        slot = up.slot[i] * down.block_size[j] + down.slot[j]
        return np.where(offset < 0, -1, offset + block + slot)

    def hops(self, by_spin: list[sparse.csr_array], rows: slice, terms: int) -> Pattern:
        """The rows of A↑ ⊗ 1 + 1 ⊗ A↓. The `terms` of ↓ are numbered after those of ↑."""
        (up, down), (i, j) = self.spins, self.pairs[:, rows]
        # The mode of ↑ passes the dot's ↓, and the mode of ↓ passes the modes of ↑.
        passed = count(down.dot)[j], up.tier[i]
        total = sparse.csr_array((len(i), self.size), dtype=np.uint16)
        for spin, own in enumerate((i, j)):
            hops = by_spin[spin][own].tocoo()
            pair = (i[hops.row], hops.col) if spin else (hops.col, j[hops.row])
            column = self.index(*pair)
            is_negative = (hops.data < 0) ^ (passed[spin][hops.row] & 1)
            term = (2 * (spin * terms + np.abs(hops.data)) - 1 + is_negative).astype(np.uint16)
            inside = column >= 0
            total += sparse.csr_array(
                (term[inside], (hops.row[inside], column[inside])), total.shape
            )
        lengths = np.diff(total.indptr)
        filled = np.arange(lengths.max()) < lengths[:, None]
        columns, numbers = np.zeros(filled.shape, np.int32), np.zeros(filled.shape, np.uint16)
        columns[filled], numbers[filled] = total.indices, total.data
        return Pattern(_on_device(columns), _on_device(numbers))


def _on_device(table: np.ndarray) -> Array:
    """An array, and no tracer, even within a `jit`, so that it can be remembered."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(table)


_states = functools.lru_cache(_REMEMBERED)(_States)


def _on_dot(
    level: Truncation, source: Charges, target: Charges, rows: slice, is_local: bool = False
) -> Pattern:
    """Some rows of an operator on the dot. Its columns are counted from the first of these."""
    old, new = _states(level, source), _states(level, target)
    first = [
        before.find(after.modes << after.dot_bits)[states[rows]]
        for before, after, states in zip(old.spins, new.spins, new.pairs, strict=True)
    ]
    slots = partners(level.orbitals, (target[0] - source[0], target[1] - source[1]))
    dot, is_used = new.dot[rows, None], (slots >= 0)[new.dot[rows]]
    slot = np.flatnonzero(is_used.any(0)).astype(np.int32)  # every second tier needs only some
    start = (old.index(*first) - rows.start).astype(np.int32)[:, None]
    columns = np.where(is_used[:, slot], start + slot, 0)
    terms = slots.shape[1] * (new.local[rows, None] if is_local else dot) + slot
    return Pattern(_on_device(columns), _on_device(terms.astype(np.uint16)))


@functools.lru_cache(_REMEMBERED)
def between(level: Truncation, source: Charges, target: Charges) -> Pattern:
    """For the `entries` of an operator on the dot that leads from one sector to another."""
    return _on_dot(level, source, target, slice(0, None))


@functools.lru_cache(_REMEMBERED)
def sector(level: Truncation, charges: Charges, is_transposed: bool = False) -> Sector:
    """The tables of A, or of its transpose, which acts on the vectors ⟨x|."""
    states, terms = _states(level, charges), len(_hop_terms(level))
    hops = [(spin.hops().T if is_transposed else spin.hops()).tocsr() for spin in states.spins]
    edges = sorted({0, states.kept, states.shallow, states.size})
    kept, *eliminated = (states.hops(hops, slice(*x), terms) for x in itertools.pairwise(edges))
    up, down = (spin.modes for spin in states.spins)
    occupied = np.r_[up, down][:, None] >> np.arange(2 * level.all_modes) & 1 == 1
    spin_states = states.pairs + np.array([[0], [len(up)]], np.int32)
    parts = slice(0, states.kept), slice(states.kept, None)
    within_kept, within_eliminated = (_on_dot(level, charges, charges, x, True) for x in parts)
    return Sector(
        within_kept,
        within_eliminated,
        kept,
        tuple(eliminated),
        _on_device(states.dot),
        _on_device(states.local),
        _on_device(spin_states),
        _on_device(occupied),
        states.tier_zero,
    )


def single_fermions(level: Truncation, spin: int) -> Int[np.ndarray, " fermion"]:
    """Where a†|0⟩ of each orbital and then aₖ†|0⟩ of each mode are, in their spin's sector."""
    states = _states(level, (1 - spin, spin))
    masks = 1 << 2 * np.arange(level.orbitals + level.all_modes)
    found, empty = states.spins[spin].find(masks), np.zeros_like(masks)
    return states.index(*((empty, found) if spin else (found, empty)))
