"""How large a level of the hierarchy is, counted without building it."""

import itertools
from collections import Counter
from math import comb

from keldysh_jax.solvers.hierarchy.liouville.projection import most_steps
from keldysh_jax.solvers.hierarchy.liouville.resolvent import KRYLOV_STEPS
from keldysh_jax.solvers.hierarchy.liouville.sectors import MOST_PROBES

_COMPLEX, _TABLE_ENTRY = 16, 6  # bytes
_SECTORS = 3  # whose tables ρ and both spins' Σ need
_WORK_VECTORS = 16  # of the solver, beside its Krylov basis
_BUILDING = 60  # bytes for each entry of the table that NumPy is building


def _by_tier(orbitals: int, modes: int, depth: int, noise: bool) -> list[int]:
    """The number of neutral states in each tier."""
    modes, most_probes = orbitals * modes, MOST_PROBES if noise else 0
    one_spin: Counter[tuple[int, int]] = Counter()
    ranges = [range(depth + 1)] * 2 + [range(most_probes + 1)] * 2
    for a, b, probe_a, probe_b in itertools.product(*ranges):
        if abs(charge := a + probe_a - b - probe_b) <= orbitals:
            of_modes = comb(modes, a) * comb(modes, b) * comb(modes, probe_a) * comb(modes, probe_b)
            of_dot = comb(2 * orbitals, orbitals + charge)
            one_spin[a + b + probe_a + probe_b, probe_a + probe_b] += of_modes * of_dot
    counts = [0] * (depth + 1)
    for (up, ups), (down, downs) in itertools.product(one_spin.items(), repeat=2):
        if up[0] + down[0] <= depth and up[1] + down[1] <= most_probes:
            counts[up[0] + down[0]] += ups * downs
    return counts


def unknowns(orbitals: int, modes: int, depth: int, noise: bool = False) -> int:
    """The length of ρ, or of the ρ from which the noise follows."""
    return sum(_by_tier(orbitals, modes, depth, noise))


def memory(orbitals: int, modes: int, depth: int, noise: bool = False) -> int:
    """The bytes that ρ and Σ or χ need at most, or the noise. A derivative takes twice as many."""
    tiers = _by_tier(orbitals, modes, depth, noise)
    size, kept = sum(tiers), sum(tiers[depth - 1 :: -2])
    short_row, long_row = depth + 2, 4 * orbitals * modes * (1 + noise) + depth
    hops = short_row * tiers[-1] + long_row * (size - tiers[-1])
    entries = hops + comb(2 * orbitals, orbitals) ** 2 * size
    tables = _TABLE_ENTRY * entries * (1 if noise else _SECTORS)
    projection = 0 if noise else 2 * most_steps(orbitals * modes) * orbitals * size
    vectors = _COMPLEX * (KRYLOV_STEPS * kept + _WORK_VECTORS * size + projection)
    return tables + max(vectors, _BUILDING * hops)
