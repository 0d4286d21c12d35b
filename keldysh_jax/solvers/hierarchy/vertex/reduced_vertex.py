"""The vertex at any real frequencies, as the sum of its six splittings.

    Γ(1′2′|12) = Γ₀ + i⟨T L₁′ L₂′ L̄₁ L̄₂⟩

The contact terms belong to the correlator. Those with two contacts are K₁, those with one are K₂
and K₂′, and those with none are the core (Lihm et al., Phys. Rev. B 109, 125138 (2024)).
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from keldysh_jax._util.tracing import is_traced, is_tracer, library
from keldysh_jax.green.channels import LEGS
from keldysh_jax.green.formalisms import Keldysh
from keldysh_jax.green.spin import Spins, bare_amplitudes
from keldysh_jax.numerics.linalg import single_threaded_blas
from keldysh_jax.result.two_particle import Mixtures
from keldysh_jax.solvers.hierarchy.vertex.legs import Amputated, Leg
from keldysh_jax.solvers.hierarchy.vertex.operators import Fermion
from keldysh_jax.solvers.hierarchy.vertex.splittings import Pair, PairAt, Splitting, Terms, distinct

Kept = tuple[tuple[int, ...], Terms, Terms]
"""A splitting's late pair of legs, and the terms that are kept of it and of the early pair."""

_LATE_PAIRS = tuple(itertools.combinations(range(4), 2))
_CONTACT, _LEGS = Terms(legs=False), Terms(contact=False)
_OF_ONE_CHANNEL = {
    "K1": (_CONTACT, _CONTACT),
    "K2": (_LEGS, _CONTACT),
    "K2'": (_CONTACT, _LEGS),
    "share": (Terms(), Terms()),
}
"""The terms that a part of one channel keeps of the pair with ν, and of the pair with ν′."""

_OUTGOING = np.array([1, 1, -1, -1])  # w/ν of each leg
_PARITY = (-1) ** np.indices((2, 2, 2, 2)).sum(0)
_CHUNK = 2500  # points that are evaluated at once


class Image(NamedTuple):
    """A splitting as a symmetry maps it. The legs are in the order (k, l, i, j)."""

    order: tuple[int, ...]
    fermions: tuple[Fermion, ...]
    is_conjugate: bool

    @property
    def name(self) -> str:
        return "".join(x.name for x in self.fermions)

    @property
    def pairs(self) -> tuple[Pair, Pair]:
        """The late one and the early one."""
        a, b, c, d = self.fermions
        return (a, b), (c, d)


def _images(
    spins: Sequence[int], late: tuple[int, ...], is_spin_symmetric: bool
) -> Iterator[Image]:
    """Hermitian conjugation exchanges Ψ and Ψ̄, and without a field the spins may be flipped."""
    early = [x for x in range(4) if x not in late]
    for is_conjugate, flip in itertools.product((False, True), range(1 + is_spin_symmetric)):
        fermions = [Fermion(x ^ flip, (k > 1) != is_conjugate) for k, x in enumerate(spins)]
        order = tuple(k for pair in (late, early) for k in sorted(pair, key=fermions.__getitem__))
        yield Image(order, tuple(fermions[k] for k in order), is_conjugate)


def independent_spins(is_spin_symmetric: bool) -> list[Spins]:
    return [(0, 1, 0, 1)] if is_spin_symmetric else [(0, 1, 0, 1), (0, 0, 0, 0), (1, 1, 1, 1)]


def needed_splittings(is_spin_symmetric: bool) -> list[Image]:
    """Those from which all others follow: three without a field, and eight with one."""
    needed: dict[str, Image] = {}
    for spins, late in itertools.product(independent_spins(is_spin_symmetric), _LATE_PAIRS[::-1]):
        images = list(_images(spins, late, is_spin_symmetric))
        if not any(image.name in needed for image in images):
            needed[images[0].name] = images[0]
    return list(needed.values())


def _kept_terms(channel: str, part: str) -> Iterator[Kept]:
    if part in ("full", "core"):
        terms = _LEGS if part == "core" else Terms()
        yield from ((late, terms, terms) for late in _LATE_PAIRS)
        return
    with_nu, with_nu_prime = (tuple(np.flatnonzero(x).tolist()) for x in LEGS[channel].T[1:])
    yield with_nu, *_OF_ONE_CHANNEL[part]
    yield with_nu_prime, *_OF_ONE_CHANNEL[part][::-1]


class ReducedVertex(eqx.Module):
    """The legs and the splittings, by their names. Without an interaction there are none."""

    U: Float[Any, ""]
    legs: dict[str, Leg]
    splittings: dict[str, Splitting]
    is_spin_symmetric: bool = eqx.field(static=True)
    of_holes: bool = eqx.field(static=True, default=False)  # whether it stands for its mirror image

    def _correlator(
        self,
        spins: Sequence[int],
        slopes: Float[np.ndarray, "4 3"],
        where: Float[Any, "3 n"],
        kept: list[Kept],
        leg_at: Callable[[int, Fermion, int], tuple[Amputated, Any]],
    ) -> Complex[Any, "n 2 2 2 2"]:
        """⟨T L L L̄ L̄⟩, where the legs have w = slopes · (ω, ν, ν′).

        Conjugation turns the component c of a leg at w into (−1)ᶜ times the component 1 − c of its
        partner at −w.
        """
        total: Any = 0
        for late, *terms in kept:
            images = _images(spins, late, self.is_spin_symmetric)
            order, fermions, is_conjugate = image = next(
                x for x in images if x.name in self.splittings
            )
            sign = -1 if is_conjugate else 1
            legs, places = zip(*map(leg_at, order, fermions, [sign] * 4), strict=True)
            pairs = PairAt(legs[:2], places[:2], terms[0]), PairAt(legs[2:], places[2:], terms[1])
            z = sign * slopes[list(late)].sum(0) @ where  # exact even beside an infinite ν
            term = self.splittings[image.name](*pairs, z).reshape(-1, 2, 2, 2, 2)
            term = term.transpose(0, *1 + np.argsort(order)) * np.linalg.det(np.eye(4)[list(order)])
            total += _PARITY * term[:, ::-1, ::-1, ::-1, ::-1].conj() if is_conjugate else term
        return total

    def _dynamic(
        self, channel: str, components: list[Spins], where: Float[Any, "3 n"], part: str
    ) -> Complex[Any, "component n 16"]:
        """Γ − Γ₀, or one class. For holes it is Γ(12|1′2′) at the opposite frequencies."""
        swap = np.array([2, 3, 0, 1] if self.of_holes else [0, 1, 2, 3])
        slopes = (_OUTGOING[:, None] * LEGS[channel])[swap]
        kept = [(tuple(swap[list(late)]), x, y) for late, x, y in _kept_terms(channel, part)]

        @cache
        def leg_at(leg: int, fermion: Fermion, sign: int) -> tuple[Amputated, Any]:
            w, places = distinct(sign * slopes[leg] @ where)
            return self.legs[fermion.name](w), places

        values = [
            self._correlator([x[k] for k in swap], slopes, where, kept, leg_at) for x in components
        ]
        gamma = 1j * library(values[0]).stack(values)[..., ::-1, ::-1]
        return gamma.transpose(0, 1, *2 + swap).reshape(len(components), -1, 16)

    def _weights(self, mixtures: list) -> dict[Spins, Float[np.ndarray, " mixture"]]:
        """The share of each spin component. SU(2) gives Γ↑↑|↑↑ = Γ↑↓|↑↓ + Γ↑↓|↓↑."""
        weights: dict[Spins, np.ndarray] = {}
        for row, mixture in zip(np.eye(len(mixtures)), mixtures, strict=True):
            for factor, (a, b, c, d) in mixture:
                shares = {(a, b, c, d): a + b == c + d}
                if self.is_spin_symmetric:
                    shares = {(0, 1, 0, 1): (a, b) == (c, d), (0, 1, 1, 0): (a, b) == (d, c)}
                for spins in filter(shares.get, shares):
                    weights[spins] = weights.get(spins, 0) + factor * row
        return weights

    def _at_points(
        self, channel: str, components: list[Spins], where: Float[Any, "3 n"], part: str
    ) -> Complex[Any, "component n 16"]:
        """`_dynamic` in chunks, and once for all points at which the part is the same."""
        if is_tracer(where):
            return self._dynamic(channel, components, where, part)
        if part in _OF_ONE_CHANNEL:
            where = where * np.array([[1], *([x.legs] for x in _OF_ONE_CHANNEL[part])])
        points, places = np.unique(where, axis=1, return_inverse=True)
        chunks = np.array_split(points, math.ceil(points.shape[1] / _CHUNK), 1)
        with single_threaded_blas():
            values = [self._dynamic(channel, components, x, part) for x in chunks]
        return np.concatenate(values, 1)[:, places]

    def __call__(
        self, channel: str, mixture: Mixtures, where: Sequence[Any], part: str = "full"
    ) -> Complex[Any, "*n k"]:
        """The "full" vertex or its "core"; or a channel's "K1", "K2" or "K2'", or its "share".

        That share is the sum of the channel's two splittings. It has the channel's classes and a
        part of the core, and no ridge along ν = ±ν′.
        """
        mixtures = mixture if isinstance(mixture, list) else [mixture]
        xp = jnp if is_traced((self, where)) else np
        vertex = jax.tree.map(xp.asarray, self)
        points = xp.stack(xp.broadcast_arrays(*map(xp.asarray, where)))
        shape, points = points.shape[1:], points.reshape(3, -1)
        bare = (part == "full") * bare_amplitudes(mixtures, vertex.U)[:, None]
        total = xp.zeros((points.shape[1], 1, 1), complex) + bare * Keldysh.bare_vertex.ravel()
        if (weights := self._weights(mixtures)) and self.splittings and points.size:
            values = vertex._at_points(channel, [*weights], points + 0 * vertex.U, part)
            total += xp.einsum("cm,cnk->nmk", np.array([*weights.values()]), values)
        return total.reshape(*shape, 16 * len(mixtures))
