"""Where a solution has structure on the real axis, as it follows from the Hartree propagator.

A propagator has peaks at its resonances, Fermi steps and band edges. A bubble is a convolution of
two propagators, so it has peaks at the sums and differences of their positions, with the sum of
their widths. K₂ and Σ convolve these with a third propagator.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from keldysh_jax._util.tracing import Scalar
from keldysh_jax.green.resonances import Resonances, bare_levels
from keldysh_jax.models.model import Model, all_band_edges, strength, width
from keldysh_jax.models.reservoirs import distribution, reservoirs

NARROW = 0.01
"""A narrower resonance, in units of the level's width, counts as a bound state."""

BOUND_STATE = (
    "G has a narrow bound state outside the band, whose double pole a ladder on the real axis "
    "cannot take: use pt2, formalism matsubara in equilibrium, or a bath with some weight there."
)


class Peaks(NamedTuple):
    """Singularities at position ± i·width, in units of the level's width."""

    position: Float[Array, " k"]
    width: Float[Array, " k"]
    strength: Float[Array, " k"]  # at most 1, which is that of the main resonance
    kink: Float[Array, " k"]  # 1 for a step or a kink, which no spacing resolves entirely; else 0
    empty: Float[Array, " k"]  # the weight for adding a particle: 1, or 1 − f on a bound state
    filled: Float[Array, " k"]  # the weight for removing one: 1, or f on a bound state


def _broad(position: ArrayLike, size: ArrayLike, strength: ArrayLike, kink: float = 0.0) -> Peaks:
    """Peaks of a continuum, which has both empty and filled states."""
    parts = jnp.broadcast_arrays(position, size, strength, kink, 1.0, 1.0)
    return Peaks(*map(jnp.atleast_1d, parts))


def joined(*lists: Peaks) -> Peaks:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *lists)


def _convolved(a: Peaks, b: Peaks, sign: int) -> Peaks:
    """The peaks at a ± b, for all pairs. In a − b the second propagator is that of a hole."""
    a = jax.tree.map(lambda x: x[:, None], a)
    empty, filled = (b.empty, b.filled)[::sign]
    pairs = Peaks(
        a.position + sign * b.position,
        a.width + b.width,
        a.strength * b.strength,
        jnp.maximum(a.kink, b.kink),
        a.empty * empty,
        a.filled * filled,
    )
    return jax.tree.map(jnp.ravel, pairs)


def _height_at(
    resonances: Resonances, w: Array, places: Float[Array, " n"], thermal: Float[Array, " n"]
) -> Float[Array, " n"]:
    """Roughly πΔ·A at some places, smeared over `thermal`; both are in units of Δ = w.

    Of several orbitals, it is the largest value among the eigenmodes of one spin.
    """
    distance = places[:, None, None] - resonances.position / w
    tails = resonances.weight / (distance**2 + (1 + thermal[:, None, None]) ** 2)
    return jnp.minimum(tails.sum(2).max(1), 1)


def _of_spin(model: Model, resonances: Resonances, spin: int) -> Resonances:
    return jax.tree.map(lambda x: x.reshape(-1, model.orbitals, x.shape[1])[spin], resonances)


def _lines(model: Model, resonances: Resonances) -> Peaks:
    """The peaks of one spin's G. The strength of a step is πΔ·A at its position."""
    w, leads, band = width(model), reservoirs(model), all_band_edges(model)
    steps = jnp.array([*(mu for _, mu, _ in leads), *band]) / w
    thermal = jnp.array([*(np.pi * T for _, _, T in leads), *[0.0] * len(band)]) / w
    position, size, weight = map(jnp.ravel, resonances)
    F, is_bound = distribution(model, position), size < NARROW * w
    empty, filled = (jnp.where(is_bound, (1 + sign * F) / 2, 1) for sign in (1, -1))
    return joined(
        _broad(position / w, size / w, weight)._replace(empty=empty, filled=filled),
        _broad(steps, thermal, _height_at(resonances, w, steps, thermal), kink=1.0),
    )


def fermi_height(model: Model, resonances: Resonances, T: Scalar) -> Float[Array, ""]:
    """Roughly πΔ·A(0), smeared by the temperature T."""
    w, first_spin = width(model), _of_spin(model, resonances, 0)
    return _height_at(first_spin, w, jnp.zeros(1), jnp.atleast_1d(np.pi * T / w))[0]


def quasiparticle_weight(model: Model, height: Scalar) -> Float[Array, ""]:
    """Roughly Z, from its second order 1/Z = 1 + (3 − π²/4)(U·A(0))² in a wide band."""
    return 1 / (1 + (3 - np.pi**2 / 4) * (strength(model.U) * height / (np.pi * width(model))) ** 2)


def fluctuation(model: Model, resonances: Resonances) -> Float[Array, ""]:
    """Roughly 4n(1 − n), with which the dynamic part of Σ vanishes on an empty or a full level."""
    w = width(model)
    filling = sum(
        share * (0.5 - jnp.arctan((resonances.position - mu) / (w + np.pi * T)) / np.pi)
        for share, mu, T in reservoirs(model)
    )
    n = (resonances.weight * filling).sum(1) / (resonances.weight.sum(1) + 1e-300)
    return jnp.maximum(4 * (n * (1 - n)).max(), 1e-6)


def has_bound_state(model: Model, resonances: Resonances) -> Bool[Array, ""]:
    """Whether G has a bound state whose double pole in a bubble, weight²/width, exceeds 1/Δ."""
    size = resonances.width / width(model)
    return ((size < NARROW) & (resonances.weight**2 > size)).any()


class Structure(NamedTuple):
    """The peaks of each kind of function."""

    omega: Peaks  # of K₁(ω)
    nu: Peaks  # of K₂, in the frequency of a leg
    sigma: Peaks  # of Σ(ν)


def structure(model: Model, resonances: Resonances) -> Structure:
    """Combine the peaks of the two spins' propagators as the lowest diagrams do."""
    w, size_of_sigma = width(model), fluctuation(model, resonances)
    up, down = (_lines(model, _of_spin(model, resonances, s)) for s in (0, -1))

    # A ladder moves the bare bubble's poles to the atom's energies 2ε_d + U and 2h.
    weight = (
        _of_spin(model, resonances, 0).weight.max() * _of_spin(model, resonances, -1).weight.max()
    )
    levels = bare_levels(model) / w
    pair = joined(_convolved(up, down, 1), _broad((levels + levels[:, None]).ravel(), 2.0, weight))
    flip = joined(_convolved(up, down, -1), _broad(2 * model.field / w, 2.0, weight))
    # Near half filling, the magnetic ladder also narrows the peak at ω = 0 from 2Δ to about Δ.
    soft = _broad(0.0, 1.0, size_of_sigma**3)
    same = joined(_convolved(up, up, -1), _convolved(down, down, -1), soft)
    three_lines = joined(
        _convolved(pair, up, -1),
        _convolved(pair, down, -1),
        _convolved(down, flip, 1),
        _convolved(up, flip, -1),
    )

    def relative(peaks: Peaks) -> Peaks:
        allowed = peaks.strength * jnp.maximum(peaks.empty, peaks.filled)  # by Pauli's principle
        return peaks._replace(strength=jnp.minimum(allowed / size_of_sigma, 1))

    fermionic = relative(joined(up, down, three_lines))
    return Structure(relative(joined(pair, flip, same)), fermionic, relative(three_lines))
