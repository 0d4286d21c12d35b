"""The peaks of a retarded propagator: resonances inside the band, and bound states outside it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from keldysh_jax.models.leads import spin_factors
from keldysh_jax.models.model import (
    NARROWEST,
    Model,
    damping_by_spin,
    levels_by_spin,
    signed_strength,
    width,
)
from keldysh_jax.models.reservoirs import reservoirs
from keldysh_jax.numerics import lines
from keldysh_jax.numerics.bisection import bisect

Retarded = Callable[[Float[Array, " n"]], Complex[Array, "mode n"]]
"""ν → Gᴿ(ν) of each *mode*: a spin and an eigenstate of the static problem. With one orbital the
modes are the spins."""

_BISECTIONS = 44  # of a cell of the scan, which leaves 10⁻¹³ of it
_NEGLIGIBLE = 1e-7  # a peak of less weight is left out, and so is a worse root


class Resonances(NamedTuple):
    """Near each of them, Gᴿ(ν) ≈ weight/(ν − position + i·width)."""

    position: Float[Array, "mode k"]
    width: Float[Array, "mode k"]
    weight: Float[Array, "mode k"]


def static_modes(
    model: Model, potential: Inexact[Array, " line"]
) -> tuple[Complex[Array, "spins n"], Complex[Array, "spins n n"]]:
    """The eigenvalues of ε ± h + potential − iΔ, and its eigenvectors as columns, for each spin.

    They only tell the grid where to look, and so carry no derivative.
    """
    n = model.orbitals
    static = lines.as_matrices(levels_by_spin(model, len(potential) // n**2) + potential, n)
    matrices = jax.lax.stop_gradient(static - 1j * damping_by_spin(model))
    if n == 1:
        return matrices[:, 0], jnp.ones_like(matrices)
    values, vectors = jax.lax.map(jnp.linalg.eig, jnp.nan_to_num(matrices))
    return values, vectors


def along_modes(model: Model, potential: Inexact[Array, " line"], retarded: Callable) -> Retarded:
    """v†Gᴿv for each of the `static_modes` v, from the lines of Gᴿ: in a wide band, one pole."""
    if (n := model.orbitals) == 1:
        return retarded
    _, v = static_modes(model, potential)

    def projected(nu: Float[Array, " m"]) -> Complex[Array, "mode m"]:
        g = lines.as_matrices(retarded(nu), n)
        return jnp.einsum("sak,sabm,sbk->skm", v.conj(), g, v).reshape(-1, len(nu))

    return projected


def bare_levels(model: Model) -> Float[Array, " n"]:
    """The eigenvalues of ε."""
    return jnp.linalg.eigvalsh(jax.lax.stop_gradient(model.level()))


def nearest_levels(model: Model) -> Resonances:
    """The level of each mode of both spins, if the mean field draws it as near to 0 as it can."""
    bare = (bare_levels(model) + model.field * jnp.array([[1.0], [-1.0]])).reshape(-1, 1)
    position = jnp.sign(bare) * jnp.maximum(jnp.abs(bare) - signed_strength(model.U) / 2, 0)
    left, right = (
        x[0] * y for x, y in zip(reservoirs(model), spin_factors(model.leads), strict=True)
    )
    by_spin = width(model) * jnp.maximum(left + right, NARROWEST)[:, None]
    widths = jnp.broadcast_to(by_spin, (2, model.orbitals)).reshape(-1, 1)
    return Resonances(position, widths, jnp.ones_like(bare))


def find_resonances(
    retarded: Retarded, scan: Float[Array, " n"], count: int, unit: Float[Array, ""]
) -> Resonances:
    """The `count` tallest peaks of each mode, however narrow they are.

    A peak is where Re 1/Gᴿ rises through zero. That function is smooth on the scale of the band,
    so a sign change between two points of the sorted `scan` finds it. Its slope there is
    1/weight. Places that are left over hold a peak of no weight, `unit` wide, at 0.

    The positions carry a derivative, so that panels around a narrow peak move with it.
    """

    def inverse(nu: Float[Array, "mode k"]) -> Complex[Array, "mode k"]:
        """1/Gᴿ of each mode at that mode's own frequencies."""
        modes = jnp.arange(len(nu))
        return 1 / retarded(nu.ravel()).reshape(len(nu), *nu.shape)[modes, modes]

    scan = jax.lax.stop_gradient(scan)
    values = jax.lax.stop_gradient(1 / retarded(scan))
    rises = (values.real[:, :-1] < 0) & (values.real[:, 1:] >= 0)
    damping = jnp.minimum(values.imag[:, :-1], values.imag[:, 1:])
    heights, cells = jax.lax.top_k(jnp.where(rises, 1 / (jnp.abs(damping) + 1e-300), 0), count)
    below, above = scan[cells], scan[cells + 1]
    root = bisect(lambda nu: jax.lax.stop_gradient(inverse(nu)).real, below, above, _BISECTIONS)
    value, derivative = jax.jvp(inverse, (root,), (jnp.ones_like(root),))
    # Where a band ends with a jump, 1/Gᴿ changes sign without a zero, or has one of no weight.
    is_root = jnp.abs(value.real) < _NEGLIGIBLE * unit * derivative.real
    found = (heights > 0) & is_root & (_NEGLIGIBLE * derivative.real < 1)
    weight = jax.lax.stop_gradient(1 / jnp.where(found, derivative.real, 1))
    size = jax.lax.stop_gradient(jnp.clip(weight * jnp.abs(value.imag), 1e-10 * unit, unit))
    # Newton's step, of which the value is nothing and the derivative that of the root.
    position = root - weight * (value - jax.lax.stop_gradient(value)).real
    return Resonances(
        jnp.where(found, position, 0),
        jnp.where(found, size, jax.lax.stop_gradient(unit)),
        jnp.where(found, jnp.minimum(weight, 1), 0),
    )
