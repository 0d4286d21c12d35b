"""An amputated leg, as the earliest or as the latest operator of a correlator.

The symmetric estimator of Lihm et al., Phys. Rev. B 109, 125138 (2024), amputates a leg without a
division by G. It replaces Ψ by

    L(w) = Ψ̇ − S(w) Ψ,    S = ⟨T Ψ̇ Ψ̄⟩ ⟨T Ψ Ψ̄⟩⁻¹,

where S is the self-energy up to a phase, and the leg goes with exp(iwt). As the earliest operator
it gives the ket R(−w) L ρ, and as the latest the bra ⟨0|L R(w).
"""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Float

from keldysh_jax._util.tracing import library
from keldysh_jax.solvers.hierarchy.vertex.operators import (
    BRA,
    KET,
    SIDES,
    Fermion,
    Hierarchy,
    Vectors,
    charges_of,
)
from keldysh_jax.solvers.hierarchy.vertex.reduction import near, reduce

_SNAPSHOTS = 400


class End(eqx.Module):
    """The reduced resolvent beside a leg that is the earliest operator, or the latest."""

    rates: Complex[Any, " pole"]
    own: Complex[Any, "4 pole"]  # the amplitudes of Ψ and Ψ̇
    partner: Complex[Any, "2 pole"]  # those of Ψ̄, from the other side
    coordinates: Complex[Any, "pole vector"]  # of each pole's vector, in the leg's own basis

    def propagated(self, z: Float[Any, " n"]) -> Complex[Any, "n 4 pole"]:
        return self.own * (1 / (-1j * z[:, None, None] - self.rates))


class Amputated(NamedTuple):
    """A leg at a list of frequencies."""

    weights: Complex[Any, "n 2 4"]  # L, as a sum of Ψ and Ψ̇
    ket: Complex[Any, "n 2 _"]
    bra: Complex[Any, "n 2 _"]


def _times(x: Complex[Any, "n k pole"], matrix: Complex[Any, "pole m"]) -> Complex[Any, "n k m"]:
    """As one large product, which is far faster than many small ones."""
    return (x.reshape(-1, len(matrix)) @ matrix).reshape(*x.shape[:2], -1)


class Leg(eqx.Module):
    earliest: End
    latest: End

    def __call__(self, w: Float[Any, " n"]) -> Amputated:
        ket, bra = self.earliest.propagated(-w), self.latest.propagated(w)
        two_point = _times(bra, self.latest.partner.T) - _times(ket, self.earliest.partner.T)
        xp = library(two_point)
        S = two_point[:, 2:] @ xp.linalg.inv(two_point[:, :2])
        weights = xp.concatenate([-S, xp.broadcast_to(np.eye(2), S.shape)], -1)
        return Amputated(
            weights,
            _times(weights @ ket, self.earliest.coordinates),
            _times(weights @ bra, self.latest.coordinates),
        )

    @property
    def poles(self) -> Complex[np.ndarray, " _"]:
        """The w near which it has structure."""
        return 1j * np.r_[-self.earliest.rates, self.latest.rates]


class _OneFermion:
    """The resolvent between a fermion's kets and its partner's bras. See `reduction.Task`."""

    def __init__(self, hierarchy: Hierarchy, fermion: Fermion) -> None:
        self.generators = hierarchy.generators(charges_of(fermion))
        ket, bra = (
            hierarchy.applied(hierarchy.leg(x), (x,), side, hierarchy.ends(side))
            for side, x in zip(SIDES, (fermion, fermion.partner), strict=True)
        )
        self.sources = ket, bra
        rates = np.asarray(hierarchy.state.system.modes.rates)[0]
        self.poles = 1j * (rates if fermion.creates else rates.conj())

    def mixtures(self, side: int, z: np.ndarray, count: int, rng: Any) -> np.ndarray:
        """Each source by itself. Two of the bras vanish, since A keeps the trace."""
        lengths = np.linalg.norm(self.sources[side], axis=1)
        return np.tile(np.eye(4)[lengths > 0] / lengths[lengths > 0, None], (len(z), 1, 1)) + 0j

    def errors(
        self, side: int, z: np.ndarray, solutions: Vectors, corrections: Vectors, rng: Any
    ) -> np.ndarray:
        return np.linalg.norm(corrections, axis=1) / np.linalg.norm(solutions, axis=1)


def _principal_directions(
    states: Complex[np.ndarray, "n 2 vector"], tolerance: float
) -> Complex[np.ndarray, "_ vector"]:
    """The fewest orthonormal rows that hold each pair of states to a relative tolerance."""
    states = np.concatenate(states / np.linalg.norm(states, axis=(1, 2), keepdims=True))
    directions = np.linalg.svd(states, full_matrices=False)[2]
    weights = np.abs(states @ directions.conj().T) ** 2
    from_here_on = np.cumsum(weights[:, ::-1], 1)[:, ::-1].max(0)
    return directions[from_here_on > tolerance**2]


class Legs(NamedTuple):
    """Each fermion's leg, the bases of its kets and of its bras, and their relative error."""

    reduced: dict[Fermion, Leg]
    bases: dict[Fermion, tuple[Vectors, ...]]
    error: float


def reduced_legs(hierarchy: Hierarchy, tolerance: float) -> Legs:
    legs, bases, errors, rng = {}, {}, [], np.random.default_rng(0)
    for spin in 0, 1:
        found = {}
        for fermion in Fermion(spin, False), Fermion(spin, True):
            task = _OneFermion(hierarchy, fermion)
            start = np.r_[task.sources[KET], task.sources[BRA].conj()]
            found[fermion] = reduce(task, start, tolerance)
            errors.append(found[fermion][2])
        for fermion in found:
            of_sides = found[fermion], found[fermion.partner]
            models, spaces = [x[0] for x in of_sides], [x[1] for x in of_sides]
            ends = [
                End(x.rates, x.amplitudes[side], x.amplitudes[1 - side][:2], x.vectors[side])
                for side, x in zip(SIDES, models, strict=True)
            ]
            # The amputated states span a much smaller space than their parts do.
            whole = Leg(*ends)
            states = whole(near(whole.poles, (_SNAPSHOTS,), rng))[1:]
            directions = [_principal_directions(x, tolerance) for x in states]
            pairs = zip(ends, directions, strict=True)
            legs[fermion] = Leg(
                *(End(x.rates, x.own, x.partner, x.coordinates @ y.conj().T) for x, y in pairs)
            )
            bases[fermion] = tuple(spaces[side].combined(side, directions[side]) for side in SIDES)
    return Legs(legs, bases, max(errors))
