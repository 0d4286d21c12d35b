"""Wave vectors and sites that a crystal's mirrors and rotations take into each other."""

import itertools

import numpy as np
from jaxtyping import Float, Int

from keldysh_jax.lattice.lattices import Crystal


def point_group(crystal: Crystal) -> Int[np.ndarray, "element d d"]:
    """The permutations and reversals of the axes that leave every hopping as it is."""
    d, hoppings = crystal.dimension, {r: t for r, t in crystal.terms() if t}
    elements = (
        np.diag(signs)[list(order)]
        for order in itertools.permutations(range(d))
        for signs in itertools.product((1, -1), repeat=d)
    )
    return np.array(
        [g for g in elements if {tuple(g @ r): t for r, t in hoppings.items()} == hoppings]
    )


def orbits(
    values: Int[np.ndarray, " n"], group: Int[np.ndarray, "element d d"], period: int
) -> tuple[Int[np.ndarray, "orbit d"], Int[np.ndarray, " orbit"]]:
    """One vector of each orbit, among those whose components have these values; and its length."""
    d = group.shape[-1]
    points = np.array(list(itertools.product(values, repeat=d)))
    labels = (points @ group % period) @ period ** np.arange(d)
    _, first, counts = np.unique(labels.min(0), return_index=True, return_counts=True)
    return points[first], counts


def irreducible_zone(
    crystal: Crystal, size: int, is_shifted: bool = False
) -> tuple[Float[np.ndarray, "q d"], Float[np.ndarray, " q"]]:
    """The distinct wave vectors of an even mesh, and their weights. A shifted one avoids q = 0."""
    points, counts = orbits(2 * np.arange(size) + is_shifted, point_group(crystal), 2 * size)
    return np.pi * points / size, counts / counts.sum()
