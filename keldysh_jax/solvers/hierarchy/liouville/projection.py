"""f(z) = readouts · R(z) sources at all z, from the solutions at a few shifts zⱼ.

The sources and the R(zⱼ) sources span a small space. Within it, A is a small matrix H, and

    f(z) ≈ (readouts · W) (−iz − H)⁻¹ W† sources,    H = W†AW,

is exact at each zⱼ and in its leading term at large z. The next shift goes where the residual is
largest, and its solve starts from the projected solution.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from keldysh_jax.numerics.gmres import combined, divided, norm, orthogonalised, overlaps
from keldysh_jax.solvers.hierarchy.liouville.poles import PoleSum, pole_sum
from keldysh_jax.solvers.hierarchy.liouville.resolvent import (
    Operator,
    resolve_linearly,
    solve,
    variation,
)

Vectors = Complex[Array, "column state"]

MOST_STEPS = 32
"""The sources themselves are the first step, and each further one is a shift."""

_COMPARED = 2  # the error is the largest change of f since any of this many earlier steps
_SOLVE_SHARE = 0.03  # of the accuracy, for what an inexact solve leaves of the error
_LOOSEST = 0.03  # each solve reduces its residual at least by this factor
_TIGHTEST = 1e-9  # for z = 0, and for derivatives, whose errors the projection does not correct
_STALLED = 0.5  # a solve that leaves more of its residual has failed
_DEPENDENT = 1e-9  # a vector with a smaller share outside the space adds nothing to it
_FAR = 1e6  # in Δ: the rate of a slot that is empty


class _Space(eqx.Module):
    """The vectors y = R(z) source, as y_j = Σᵢ basisᵢ triangle_ij. A slot may be empty."""

    basis: Complex[Array, "slot state"]  # W
    images: Complex[Array, "slot state"]  # AW
    H: Complex[Array, "slot slot"]
    triangle: Complex[Array, "slot slot"]
    left: Complex[Array, "row slot"]  # readouts · W
    shifts: Complex[Array, " slot"]
    is_filled: Bool[Array, " slot"]
    count: Int[Array, ""]

    def right(self, columns: int) -> Complex[Array, "slot column"]:
        """W† sources."""
        return self.triangle[:, :columns] * self.is_filled[:, None]


def _empty(A: Operator, rows: int, slots: int) -> _Space:
    vectors, one = jnp.zeros((slots, A.sector.size), complex), jnp.eye(slots, dtype=complex)
    left, shifts = jnp.zeros((rows, slots), complex), jnp.zeros(slots, complex)
    H, is_filled = -_FAR * A.unit * one, jnp.zeros(slots, bool)
    return _Space(vectors, vectors, H, one, left, shifts, is_filled, jnp.array(0))


def _extended(
    space: _Space, A: Operator, sources: Vectors, readouts: Vectors, z: Array, tolerance: Array
) -> tuple[_Space, Float[Array, ""]]:
    """The space with R(z) of the next source, or at first that source, and the solve's error."""
    k, columns = space.count, len(sources)
    is_solved, one = k >= columns, jnp.eye(len(space.H))
    known = jnp.linalg.solve(-1j * z * one - space.H, space.right(columns)[:, k % columns])
    residual = sources[k % columns] + combined(space.images, k, known)
    residual += 1j * z * combined(space.basis, k, known)
    correction, error = solve(A, z, residual * is_solved, tolerance)
    correction = jnp.where(is_solved, correction, residual)

    w, taken = orthogonalised(space.basis, k, correction)
    w, taken_again = orthogonalised(space.basis, k, w)  # once is not enough if little remains
    taken, length = known + taken + taken_again, norm(w)
    is_new = length > _DEPENDENT * norm(taken)
    w = divided(w, length * is_new)
    image = A(w)
    basis, images = space.basis.at[k].set(w), space.images.at[k].set(image)
    H = space.H.at[k].set(overlaps(images, k + 1, w).conj())
    H = H.at[:, k].set(overlaps(basis, k + 1, image))
    triangle = space.triangle.at[:, k].set(taken.at[k].set(jnp.where(is_new, length, 1)))
    left, shifts = space.left.at[:, k].set(readouts @ w), space.shifts.at[k].set(z)
    H, is_filled = jnp.where(is_new, H, space.H), space.is_filled.at[k].set(is_new)
    return _Space(basis, images, H, triangle, left, shifts, is_filled, k + 1), error


def _next_shift(space: _Space, f: PoleSum, shifts: Complex[Array, " shift"]) -> Complex[Array, ""]:
    """The shift or mirrored pole with the largest residual, which is ∝ Π(z − zⱼ)/Π(z − pole)."""
    mirrored = f.poles.real + 1j * jnp.abs(f.poles.imag)
    z = jnp.concatenate([shifts, mirrored])[:, None]
    is_solved = space.is_filled & (jnp.arange(len(mirrored)) >= f.right.shape[1])
    zeros = jnp.where(is_solved, jnp.abs(z - space.shifts), 1)
    residual = jnp.log(zeros / jnp.abs(z - mirrored.conj())).sum(1)
    return z[jnp.argmax(residual), 0]


def _error(f: PoleSum, earlier: PoleSum, floor: Array) -> Float[Array, ""]:
    """The largest change on the real axis, which is sought on and beside every pole."""
    poles = jnp.append(f.poles, earlier.poles)
    nu = (poles.real + np.array([[-1], [0], [1]]) * poles.imag).ravel()
    values = f.values(nu)
    change = jnp.abs(jax.vmap(lambda g: g.values(nu))(earlier) - values).max()
    return (change + f.acausal_weight()) / jnp.maximum(jnp.abs(values).max(), floor)


def _grown(
    A: Operator, sources: Vectors, readouts: Vectors, shifts: Array, accuracy: Array, floor: Array
) -> tuple[_Space, Float[Array, ""]]:
    """Add shifts until f is accurate, the space is full, or a solve fails."""
    columns = len(sources)
    space = _empty(A, len(readouts), MOST_STEPS * columns)
    first_estimate = (_COMPARED + 2) * columns  # all that it compares has at least one shift

    def is_unfinished(carry: tuple) -> Array:
        space, _, _, error = carry
        is_early = (space.count < first_estimate) & jnp.isfinite(error)
        return (space.count < len(space.H)) & (is_early | (error > accuracy) & jnp.isfinite(error))

    def step(carry: tuple) -> tuple:
        space, earlier, z, error = carry
        tolerance = jnp.clip(_SOLVE_SHARE * accuracy / jnp.minimum(error, 1), _TIGHTEST, _LOOSEST)
        tolerance = jnp.where(z == 0, _TIGHTEST, tolerance)
        space, residuals = jax.lax.scan(
            lambda space, _: _extended(space, A, sources, readouts, z, tolerance),
            space,
            length=columns,
        )
        f = pole_sum(space.left, space.H, space.right(columns))
        error = jnp.where(space.count < first_estimate, 1, _error(f, earlier, floor))
        error = jnp.where(residuals.max() < _STALLED, error, jnp.inf)
        earlier = jax.tree.map(lambda new, old: jnp.concatenate([new[None], old[:-1]]), f, earlier)
        z = jnp.where(space.count == columns, shifts[0], _next_shift(space, f, shifts))
        return space, earlier, z, error

    zero = PoleSum(space.left, 1j * space.H.diagonal(), 0 * space.H, space.right(columns))
    earlier = jax.tree.map(lambda x: jnp.stack([x] * _COMPARED), zero)
    start = space, earlier, shifts[0], jnp.ones(())
    space, _, _, error = jax.lax.while_loop(is_unfinished, step, start)
    return space, error


@jax.custom_jvp
def _following(A: Operator, sources: Vectors, space: _Space) -> tuple[Array, Array, Array]:
    """W, W₀†W and W₀†AW, where W follows A and the sources, and W₀ is the basis as it stands."""
    return space.basis, jnp.eye(len(space.H), dtype=complex), space.H


@_following.defjvp
def _following_jvp(primals: tuple, tangents: tuple) -> tuple:
    """dy = R(z) (d source + dA y), at fixed shifts and a fixed triangle: only the span counts."""
    (A, sources, space), (dA, d_sources, _) = primals, tangents
    W, overlap, H = _following(*primals)
    slots, columns = len(H), len(sources)

    def of_solution(slot: Array) -> Array:
        y, is_filled = space.triangle[:, slot] @ W, space.is_filled[slot]
        d_source, is_solved = d_sources[slot % columns] * is_filled, is_filled & (slot >= columns)
        b = (d_source + variation(A, dA, y)) * is_solved
        return resolve_linearly(A, space.shifts[slot], b, _TIGHTEST) + d_source * ~is_solved

    from_solutions = jnp.linalg.inv(space.triangle).T * space.is_filled[:, None]
    dW = from_solutions @ jax.lax.map(of_solution, jnp.arange(slots))
    d_images = jax.lax.map(lambda x: variation(A, dA, x[0]) + A(x[1]), (W, dW))
    return (W, overlap, H), (dW, space.basis.conj() @ dW.T, space.basis.conj() @ d_images.T)


def project(
    A: Operator, sources: Vectors, readouts: Vectors, shifts: Array, accuracy: Array, floor: Array
) -> tuple[PoleSum, Float[Array, ""]]:
    """f, and its largest error on the real axis, relative to the larger of max|f| and `floor`.

    The first of the `shifts` is always taken. A pole on or above the axis is left out, and counts
    towards the error. The error is infinite if a solve has failed.
    """
    space, error = _grown(*jax.lax.stop_gradient((A, sources, readouts, shifts, accuracy, floor)))
    W, overlap, H = _following(A, sources, space)
    f = pole_sum(readouts @ W.T, jnp.linalg.solve(overlap, H), space.right(len(sources)))
    return f.causal(), error
