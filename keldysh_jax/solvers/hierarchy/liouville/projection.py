"""f(z) = readouts · R(z) sources at all z, from the solutions at a few shifts zⱼ.

The sources and the R(zⱼ) sources span a small space. Within it, A is a small matrix H, and

    f(z) ≈ (readouts · W) (−iz − H)⁻¹ W† sources,    H = W†AW,

is exact at each zⱼ and in its leading term at large z. The next shift goes where the residual is
largest, and its solve starts from the projected solution.
"""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax._util.tracing import is_traced, library
from keldysh_jax.numerics.linalg import single_threaded_blas
from keldysh_jax.solvers.hierarchy.liouville.basis import (
    Basis,
    Entries,
    Task,
    empty_basis,
    extended,
    residual,
)
from keldysh_jax.solvers.hierarchy.liouville.poles import PoleSum, pole_sum
from keldysh_jax.solvers.hierarchy.liouville.resolvent import (
    Operator,
    State,
    Storage,
    new_storage,
    resolve_linearly,
    solve_within,
    variation,
)

Vectors = Complex[Array, "_ state"]
Problem = tuple[Operator, Vectors, Vectors]
"""A, the sources and the readouts."""

_COMPARED = 2  # the error is the largest change of f since any of this many earlier steps
_SOLVE_SHARE = 0.03  # of the accuracy, for what an inexact solve leaves of the error
_LOOSEST = 0.03  # each solve reduces its residual at least by this factor
_TIGHTEST = 1e-9  # for z = 0, and for derivatives, whose errors the projection does not correct
_STALLED = 0.5  # a solve that leaves more of its residual has failed
_FAR = 1e6  # in Δ: the rate of a slot that is empty


def most_steps(modes: int) -> int:
    """The sources themselves are the first step, and each further one is a shift.

    Many modes mean a bath with much structure, which Σ and χ then have too.
    """
    return 32 if modes <= 6 else 48


class _Space(eqx.Module):
    """The small matrices. Slot j holds the solution Σᵢ Wᵢ triangle_ij, or is empty."""

    H: Complex[Array, "slot slot"]
    triangle: Complex[Array, "slot slot"]
    left: Complex[Array, "row slot"]  # readouts · W
    shifts: Complex[Array, " slot"]
    is_filled: Bool[Array, " slot"]
    columns: int = eqx.field(static=True)  # the number of sources, which fill the first slots

    @property
    def right(self) -> Complex[Array, "slot column"]:
        """W† sources."""
        return self.triangle[:, : self.columns] * self.is_filled[:, None]


class _Progress(eqx.Module):
    space: _Space
    task: Task
    earlier: PoleSum  # f at the last few steps, along a leading axis
    best: _Space  # at the step with the least error, since a later one may have a stray pole
    error: Float[Array, ""]  # of that step
    is_unfinished: Bool[Array, ""]


def _next_shift(space: _Space, f: PoleSum, shifts: Complex[Array, " shift"]) -> Complex[Array, ""]:
    """The shift or mirrored pole with the largest residual, which is ∝ Π(z − zⱼ)/Π(z − pole)."""
    mirrored = f.poles.real + 1j * jnp.abs(f.poles.imag)
    z = jnp.concatenate([shifts, mirrored])[:, None]
    is_solved = space.is_filled & (jnp.arange(len(mirrored)) >= space.columns)
    zeros = jnp.where(is_solved, jnp.abs(z - space.shifts), 1)
    sizes = jnp.log(zeros / jnp.abs(z - mirrored.conj())).sum(1)
    return z[jnp.argmax(sizes), 0]


def _error(f: PoleSum, earlier: PoleSum, floor: Array) -> Float[Array, ""]:
    """The largest change on the real axis, which is sought on and beside every pole."""
    poles = jnp.append(f.poles, earlier.poles)
    nu = (poles.real + np.array([[-1], [0], [1]]) * poles.imag).ravel()
    values = f.values(nu)
    change = jnp.abs(jax.vmap(lambda g: g.values(nu))(earlier) - values).max()
    return (change + f.acausal_weight()) / jnp.maximum(jnp.abs(values).max(), floor)


@compiled("the projection's start")
def _start(rows: int, columns: int, steps: int, unit: Array) -> _Progress:
    slots = steps * columns
    one, zeros = jnp.eye(slots, dtype=complex), jnp.zeros(slots, complex)
    left = jnp.zeros((rows, slots), complex)
    space = _Space(-_FAR * unit * one, one, left, zeros, zeros != 0, columns)
    zero = PoleSum(left, 1j * space.H.diagonal(), 0 * one, space.right)
    earlier = jax.tree.map(lambda x: jnp.stack([x] * _COMPARED * columns), zero)
    task = Task(jnp.zeros((), int), zeros[0], jnp.ones(()), zeros)
    return _Progress(space, task, earlier, space, jnp.full((), jnp.inf, float), jnp.array(True))


@compiled("the projection's error")
def _advanced(
    progress: _Progress,
    new: Entries,
    left_over: ArrayLike,
    shifts: Array,
    accuracy: ArrayLike,
    floor: Array,
) -> _Progress:
    """Take in a new vector, estimate the error, and choose the next solve."""
    space, task, columns = progress.space, progress.task, progress.space.columns
    k, slots = task.slot, len(space.H)
    larger = _Space(
        space.H.at[k].set(new.row).at[:, k].set(new.column),
        space.triangle.at[:, k].set(new.solution),
        space.left.at[:, k].set(new.left),
        space.shifts.at[k].set(task.z),
        space.is_filled.at[k].set(True),
        columns,
    )
    space = jax.tree.map(lambda x, y: jnp.where(new.is_new, x, y), larger, space)
    f = pole_sum(space.left, space.H, space.right)
    earlier = jax.tree.map(lambda x, y: jnp.concatenate([x[None], y[:-1]]), f, progress.earlier)

    k += 1
    is_early = k < (_COMPARED + 2) * columns  # all that is compared must have a shift
    error = jnp.where(is_early, 1, _error(f, progress.earlier, floor))
    error = jnp.where(left_over <= jnp.maximum(_STALLED, task.tolerance), error, jnp.inf)
    is_unfinished = (k < slots) & jnp.isfinite(error) & (is_early | (error > accuracy))

    z = jnp.where(k == columns, shifts[0], _next_shift(space, f, shifts))
    z = jnp.where(k % columns == 0, z, task.z)
    tolerance = jnp.clip(_SOLVE_SHARE * accuracy / jnp.minimum(error, 1), _TIGHTEST, _LOOSEST)
    tolerance = jnp.select([k < columns, z == 0], [1, _TIGHTEST], tolerance)
    known = jnp.linalg.solve(-1j * z * jnp.eye(slots) - space.H, space.right[:, k % columns])
    is_best = (progress.error >= 1) | (error < progress.error)
    best, error = jax.tree.map(
        partial(jnp.where, is_best), (space, error), (progress.best, progress.error)
    )
    return _Progress(space, Task(k, z, tolerance, known), earlier, best, error, is_unfinished)


def _grown(
    A: Operator,
    sources: Vectors,
    readouts: Vectors,
    shifts: Array,
    accuracy: ArrayLike,
    floor: Array,
) -> tuple[_Progress, Basis]:
    """Add shifts until f is accurate, the space is full, or a solve fails.

    A plain call loops in Python. Its steps are then compiled one by one, so that the solver is
    shared with all else in its sector, and the small matrices' code with all other levels.
    """

    def step(carry: tuple[_Progress, Basis, Storage]) -> tuple[_Progress, Basis, Storage]:
        progress, basis, storage = carry
        task = progress.task
        b = residual(task, sources, basis)
        correction, error, storage = solve_within(A, task.z, b, task.tolerance, False, storage)
        basis, new = extended(task, A, readouts, b, correction, basis)
        return _advanced(progress, new, error, shifts, accuracy, floor), basis, storage

    steps = most_steps(A.sector.occupied.shape[1] // 2)
    progress = _start(len(readouts), len(sources), steps, A.coefficients.unit)
    traced = is_traced((A, sources, readouts, shifts, accuracy, floor))
    basis = empty_basis(len(progress.space.H), A.sector.size, traced)
    carry = progress, basis, new_storage(A.sector.kept)
    if traced:
        return jax.lax.while_loop(lambda carry: carry[0].is_unfinished, step, carry)[:2]
    with single_threaded_blas():
        while carry[0].is_unfinished:
            carry = step(carry)
    return carry[:2]


class _Reduced(NamedTuple):
    """The basis W as it follows the parameters, and its matrices with the present basis W₀."""

    basis: Complex[Any, "slot state"]
    overlap: Complex[Any, "slot slot"]  # W₀†W
    H: Complex[Array, "slot slot"]  # W₀†AW
    left: Complex[Array, "row slot"]


@jax.custom_jvp
def _following(problem: Problem, space: _Space, basis: Any) -> _Reduced:
    return _Reduced(basis, np.eye(len(space.H), dtype=complex), space.H, space.left)


@_following.defjvp
def _following_jvp(primals: tuple, tangents: tuple) -> tuple[_Reduced, _Reduced]:
    (problem, space, basis), reduced = primals, _following(*primals)
    d_problem = eqx.filter(tangents[0], eqx.is_inexact_array)
    return reduced, _tangent(problem, d_problem, space, basis, reduced.basis)


@compiled("the derivative of the projection", runs_once=False)
def _tangent(problem: Problem, d_problem: Problem, space: _Space, W0: Any, W: Any) -> _Reduced:
    """dy = R(z) (d source + dA y), at fixed shifts and a fixed triangle: only the span counts."""
    (A, _, readouts), (dA, d_sources, d_readouts) = problem, d_problem
    W0, W = (x * space.is_filled[:, None] for x in (W0, W))

    def of_solution(x: tuple[Array, State]) -> State:
        slot, y = x
        is_filled = space.is_filled[slot]
        is_solved = is_filled & (slot >= space.columns)
        d_source = d_sources[slot % space.columns] * is_filled
        b = (d_source + variation(A, dA, y)) * is_solved
        return resolve_linearly(A, space.shifts[slot], b, _TIGHTEST) + d_source * ~is_solved

    d_solutions = jax.lax.map(of_solution, (jnp.arange(len(W)), space.triangle.T @ W))
    dW = jnp.linalg.inv(space.triangle).T @ d_solutions
    d_images = jax.lax.map(lambda x: variation(A, dA, x[0]) + A(x[1]), (W, dW))
    d_left = d_readouts @ W.T + readouts @ dW.T
    return _Reduced(dW, W0.conj() @ dW.T, W0.conj() @ d_images.T, d_left)


@compiled("the projection's poles")
def _causal_poles(space: _Space, left: Array, overlap: Any, H: Array) -> PoleSum:
    return pole_sum(left, jnp.linalg.solve(overlap, H), space.right).causal()


def project(
    A: Operator,
    sources: Vectors,
    readouts: Vectors,
    shifts: Array,
    accuracy: ArrayLike,
    floor: Array,
) -> tuple[PoleSum, Float[Array, ""]]:
    """f, and its largest error on the real axis, relative to the larger of max|f| and `floor`.

    The first of the `shifts` is always taken. A pole on or above the axis is left out, and counts
    towards the error. The error is infinite if one of the first solves has failed.
    """
    problem, accuracy = (A, sources, readouts), library(accuracy).asarray(accuracy, float)
    progress, basis = _grown(*jax.lax.stop_gradient((*problem, shifts, accuracy, floor)))
    _, overlap, H, left = _following(problem, progress.best, basis.vectors)
    return _causal_poles(progress.best, left, overlap, H), progress.error
