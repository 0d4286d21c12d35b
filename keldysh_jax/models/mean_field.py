"""The Hartree equations, and their solution as a pilot that tells the grid where the peaks are."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from keldysh_jax.models.anderson import (
    Anderson,
    bare_propagator,
    distribution,
    has_edges,
    level,
    width,
)
from keldysh_jax.models.baths import WideBand
from keldysh_jax.models.panels import STATIC_RESONANCES, Axis, line_rule_following, resonances_of
from keldysh_jax.models.parameters import Scalar
from keldysh_jax.models.resonances import Resonances, Retarded

System = TypeVar("System")

Excess = Float[Array, " spins"]
"""n − ½ of each spin."""


def _bisect(function: Callable[[Array], Array], low: Array, high: Array, steps: int) -> Array:
    """A root of a function that is positive at `low` and negative at `high`."""

    def halve(step: Array, x: Array) -> Array:
        """From the middle of the bracket to the middle of the half that holds the root."""
        return x + jnp.sign(function(x)) * (high - low) * 0.5 ** (step + 2)

    return jax.lax.fori_loop(0, steps, halve, (low + high) / 2)


def _bracketed(
    filling: Callable[[Excess], Excess], spins: int, field: Scalar, steps: int
) -> Excess:
    """x = filling(x) by bisection, which works however far the level is from the Fermi energy."""
    half = jnp.asarray(0.5)
    mean = _bisect(lambda x: filling(jnp.full(spins, x)).mean() - x, -half, half, steps)
    if spins == 1:
        return mean[None]

    def response(x: Array, spin: int) -> Array:
        """n − ½ of one spin, if that of the other is x."""
        return filling(jnp.full(2, x))[spin]

    def growth(up: Array) -> Array:
        """By how much n↑ grows on the way n↑ → n↓ → n↑."""
        return response(response(up, 1), 0) - up

    rising = growth(mean) > 0
    up = _bisect(growth, jnp.where(rising, mean, -half), jnp.where(rising, half, mean), steps)
    up = jnp.where(field == 0, mean, up)
    return jnp.stack([up, response(up, 1)])


def self_consistent(
    filling: Callable[[System, Excess], Excess],
    system: System,
    spins: int,
    field: Scalar,
    *,
    exact: bool,
) -> Excess:
    """The solution of the Hartree equations n − ½ = filling(system, n − ½) (Sec. III A 1).

    Args:
        filling: n − ½ of each spin, in the Hartree potential of the given n − ½.
        field: if it is not 0, the solution is the one on its side of the unpolarised one.
        exact: all digits and the derivatives with respect to `system`, or else three digits.
    """
    frozen, field = jax.lax.stop_gradient((system, field))
    excess = _bracketed(partial(filling, frozen), spins, field, 24 if exact else 10)
    if not exact:
        return excess

    def newton(_: Array, x: Excess) -> Excess:
        slope = jax.jacfwd(partial(filling, system))(x)
        return x + jnp.linalg.solve(jnp.eye(spins) - slope, filling(system, x) - x)

    # Three steps give the last digits, and the first and second derivatives.
    return jax.lax.fori_loop(0, 3, newton, excess)


def _hartree_propagator(model: Anderson, excess: Excess) -> Retarded:
    """Gᴿ_σ = 1/(1/G₀ᴿ − U(n_σ̄ − ½))."""
    potential = model.U * excess[::-1, None]
    return lambda nu: 1 / (1 / bare_propagator(model, nu + 0j, len(excess)) - potential)


def _real_axis(model: Anderson) -> Axis:
    return Axis(width(model), spacing=0.0, extent=8.0, imaginary=False)


def _filling(model: Anderson, excess: Excess) -> Excess:
    """n_σ − ½ = ∫dν/2π F(ν) ImGᴿ_σ(ν)."""
    retarded = _hartree_propagator(model, excess)
    nu, weights = line_rule_following(model, _real_axis(model), retarded)
    return retarded(nu).imag @ (weights * distribution(model, nu)) / (2 * jnp.pi)


def pilot(model: Anderson, spins: int, half_filled: bool) -> Resonances:
    """The resonances of the Hartree propagator on the real axis.

    `half_filled` says that a symmetry fixes n, so that nothing needs solving. If the band has
    edges the positions are exact and carry derivatives, since they may be those of bound states.
    """
    excess, exact = jnp.zeros(spins), has_edges(model)
    if not exact:
        model = jax.lax.stop_gradient(model)
    if not half_filled:
        excess = self_consistent(_filling, model, spins, model.field, exact=exact)
    if not isinstance(model.bath, WideBand):
        retarded = _hartree_propagator(model, excess)
        return resonances_of(model, _real_axis(model), retarded, STATIC_RESONANCES)
    zeeman = model.field * jnp.array([1.0, -1.0])[:spins]
    position, ones = level(model) + zeeman + model.U * excess[::-1], jnp.ones((spins, 1))
    return Resonances(position[:, None], width(model) * ones, ones)
