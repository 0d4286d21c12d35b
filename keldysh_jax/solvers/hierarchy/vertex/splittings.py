"""The part of the vertex in which two given legs act before the other two.

The amputated correlator ⟨T L L L L⟩ with its contact terms q is a sum over the six ways to split
the legs into an early pair (i, j) and a late pair (k, l). With the kets ψ and bras φ of `legs.py`,
each of them is

    t R′(z) s + φₖ (qᵢⱼ − ⟨0|s) ψₗ − φₗ (qᵢⱼ − ⟨0|s) ψₖ,        z = −wᵢ − wⱼ,
    s = qᵢⱼ ρ + Lᵢ ψⱼ − Lⱼ ψᵢ,        t = ⟨0|qₖₗ + φₖ Lₗ − φₗ Lₖ.

R′ is the resolvent without its zero mode ρ⟨0|/(−iz). The poles that this mode gives to two opposite
splittings cancel, and the terms in ⟨0|s are what remains of them. So z = 0 is no special case.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Float, Int

from keldysh_jax._util.tracing import is_tracer, library
from keldysh_jax.observables.relations import TINY
from keldysh_jax.solvers.hierarchy.liouville.sectors import NEUTRAL
from keldysh_jax.solvers.hierarchy.vertex.legs import Amputated, Legs
from keldysh_jax.solvers.hierarchy.vertex.operators import (
    BRA,
    KET,
    Fermion,
    Hierarchy,
    Vectors,
    charges_of,
)
from keldysh_jax.solvers.hierarchy.vertex.reduction import MANY, near, reduce

Pair = tuple[Fermion, Fermion]

_SETTLED = 0.1  # a value that a solve changes by more than this share says nothing about the size
_BLOCK = 24  # points whose vectors s and t stay in a processor's cache


class Terms(NamedTuple):
    """Which terms of a pair are kept. An asymptotic class keeps one kind."""

    contact: bool = True
    legs: bool = True


class PairAt(NamedTuple):
    """Two legs at their distinct frequencies, and which of these each point has."""

    legs: tuple[Amputated, Amputated]
    places: tuple[Int[Any, " n"], Int[Any, " n"]]
    terms: Terms = Terms()


def pair_vectors(
    sources: Complex[Any, "source m"], side: int, pair: PairAt
) -> Callable[[slice], Complex[Any, "_n 4 m"]]:
    """s or t at some of the points, from the coordinates of the `_sources`."""
    m, start, images = sources.shape[-1], 4, []
    for leg in pair.legs[::-1] if pair.terms.legs else ():
        states = leg.bra if side == BRA else leg.ket
        size = states.shape[-1]
        block = sources[start : start + 4 * size].reshape(4, size, m).swapaxes(0, 1)
        products = states.reshape(-1, size) @ block.reshape(size, -1)
        images.append(products.reshape(-1, 2, 4, m).swapaxes(1, 2).reshape(-1, 4, 2 * m))
        start += 4 * size

    def at(points: slice) -> Complex[Any, "_n 4 m"]:
        if not pair.terms.legs:
            return sources[None, :4]
        i, j = (x[points] for x in pair.places)
        total = (pair.legs[0].weights[i] @ images[0][j]).reshape(-1, 2, 2, m)
        total -= (pair.legs[1].weights[j] @ images[1][i]).reshape(-1, 2, 2, m).swapaxes(1, 2)
        if pair.terms.contact:
            total += sources[:4].reshape(2, 2, m)
        return total.reshape(-1, 4, m)

    return at


def distinct(w: Float[Any, " n"]) -> tuple[Float[Any, " _"], Int[Any, " n"]]:
    """The different frequencies, which on a slice of the vertex are few, and each point's own."""
    return (w, np.arange(len(w))) if is_tracer(w) else np.unique(w, return_inverse=True)


def _sources(hierarchy: Hierarchy, legs: Legs, side: int, pair: Pair) -> Vectors:
    """The vectors of which s or t is a combination: the contact term's, and then the two legs'."""
    contact = hierarchy.applied(hierarchy.contact(*pair), pair, side, hierarchy.ends(side))
    sign = 1 if side == KET else -1
    of_legs = (
        hierarchy.applied(sign * hierarchy.leg(x), (x,), side, legs.bases[y][side], (y,))
        for x, y in (pair, pair[::-1])
    )
    return np.concatenate([contact, *of_legs])


class Splitting(eqx.Module):
    """One splitting, in the bases of the legs and the eigenbasis of the reduced R′."""

    rates: Complex[Any, " pole"]
    early: Complex[Any, "_source pole+1"]  # the last column is the trace ⟨0|s
    late: Complex[Any, "_source pole"]
    direct: Complex[Any, "_bra 5 _ket"]  # φₖ qᵢⱼ ψₗ, and then φₖ ψₗ
    exchanged: Complex[Any, "_bra 5 _ket"]  # the same with k and l exchanged
    size: Float[Any, ""]  # the largest |t R′ s| that was seen, in this splitting or earlier ones
    error: Float[Any, ""]  # relative to that

    def __call__(self, late: PairAt, early: PairAt, z: Float[Any, " n"]) -> Complex[Any, "n 4 4"]:
        """The rows are the Keldysh components of (k, l), and the columns those of (i, j)."""
        s_at, t_at = pair_vectors(self.early, KET, early), pair_vectors(self.late, BRA, late)
        xp, (values, places) = library(z), distinct(z)
        resolvent = 1 / (-1j * values[:, None, None] - self.rates)
        products, traces, step = [], [], _BLOCK if xp is np else len(z)
        for points in (slice(k, k + step) for k in range(0, len(z), step)):
            s = s_at(points)
            products.append(t_at(points) * resolvent[places[points]] @ s[..., :-1].mT)
            traces.append(s[..., -1] + 0 * z[points, None])
        if not late.terms.legs:
            return xp.concatenate(products)
        between = _between(self.direct, late, 0) - _between(self.exchanged, late, 1).swapaxes(1, 2)
        contact, overlap = xp.split(between.reshape(-1, 4, 5), [4], -1)
        zero_mode = overlap * xp.concatenate(traces)[:, None]
        return xp.concatenate(products) + early.terms.contact * contact - zero_mode


def _between(
    matrices: Complex[Any, "bra 5 ket"], pair: PairAt, latest: int
) -> Complex[Any, "n 2 2 5"]:
    """Matrix elements between the bra of one leg and the ket of the other."""
    bras, kets = pair.legs[latest].bra, pair.legs[1 - latest].ket
    rows = bras.reshape(-1, len(matrices)) @ matrices.reshape(len(matrices), -1)
    rows = rows.reshape(len(bras), 10, -1)[pair.places[latest]]
    return (rows @ kets[pair.places[1 - latest]].mT).reshape(-1, 2, 5, 2).swapaxes(2, 3)


class _TwoFermions:
    """The resolvent between an early pair's kets and a late pair's bras. See `reduction.Task`."""

    def __init__(self, hierarchy: Hierarchy, legs: Legs, late: Pair, early: Pair, size: float):
        self._legs = [[legs.reduced[x] for x in pair] for pair in (early, late)]
        self.size, self.generators = size, hierarchy.generators(charges_of(*early))
        kets, bras = _sources(hierarchy, legs, KET, early), _sources(hierarchy, legs, BRA, late)
        self.traces = kets[:, 0] * (charges_of(*early) == NEUTRAL)
        for ket, trace in zip(kets, self.traces, strict=True):
            ket -= trace and trace * hierarchy.rho
        self.sources = kets, bras
        first, second = (leg.earliest.rates for leg in self._legs[KET])
        self.poles = 1j * (first[:, None] + second).ravel()

    def mixtures(self, side: int, z: np.ndarray, count: int, rng: Any) -> np.ndarray:
        """One leg or the other is near one of its poles, and the second takes the rest of z."""
        legs, total = self._legs[side], z[:, None] if side == BRA else -z[:, None]
        first, second = (near(leg.poles, (len(z), count // 2), rng) for leg in legs)
        w = np.c_[first, total - second].ravel(), np.c_[total - first, second].ravel()
        places, sources = np.arange(len(w[0])), len(self.sources[side])
        pair = PairAt((legs[0](w[0]), legs[1](w[1])), (places, places))
        weights = pair_vectors(np.eye(sources, dtype=complex), side, pair)(slice(None))
        return weights.reshape(len(z), -1, sources)

    def errors(
        self, side: int, z: np.ndarray, solutions: Vectors, corrections: Vectors, rng: Any
    ) -> np.ndarray:
        others = self.mixtures(1 - side, z, MANY, rng)
        values, changes = (
            np.abs(others @ (x @ self.sources[1 - side].T)[..., None]).max((1, 2))
            for x in (solutions, corrections)
        )
        # Beside a spurious pole the solution is huge, and so is what one solve leaves of it.
        self.size = max(self.size, values[changes < _SETTLED * values].max(initial=0))
        return changes / np.maximum(self.size, changes + TINY)


def _matrix_elements(
    hierarchy: Hierarchy, legs: Legs, late: Pair, early: Pair
) -> Complex[np.ndarray, "bra 5 ket"]:
    bras, kets = legs.bases[late[0]][BRA], legs.bases[late[1]][KET]
    images = hierarchy.applied(hierarchy.contact(*early), early, KET, kets, late[1:])
    is_neutral = charges_of(*early) == NEUTRAL
    overlaps = bras @ kets.T if is_neutral else np.zeros((len(bras), len(kets)))
    return np.c_[bras @ images.T, overlaps].reshape(len(bras), 5, -1)


def reduced_splitting(
    hierarchy: Hierarchy, legs: Legs, late: Pair, early: Pair, size: float, tolerance: float
) -> Splitting:
    """The tolerance is relative to the larger of its own size and the given one."""
    task = _TwoFermions(hierarchy, legs, late, early, size)
    start = np.r_[task.sources[KET][:4], task.sources[BRA][:4].conj()]
    model, _, error = reduce(task, start, tolerance)
    return Splitting(
        model.rates,
        np.c_[model.amplitudes[KET], task.traces],
        model.amplitudes[BRA],
        _matrix_elements(hierarchy, legs, late, early),
        _matrix_elements(hierarchy, legs, late[::-1], early),
        np.asarray(task.size),
        np.asarray(error),
    )
