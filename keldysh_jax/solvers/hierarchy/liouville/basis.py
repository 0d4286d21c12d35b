"""The orthonormal basis W of a projection, which grows by one vector at a time, and its images AW.

A plain call on a CPU keeps both in NumPy. Its products with them are four times as fast as XLA's,
which does not vectorise complex numbers, and an empty slot takes no memory.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax._util.devices import platform
from keldysh_jax._util.tracing import library
from keldysh_jax.numerics import gmres
from keldysh_jax.solvers.hierarchy.liouville.resolvent import Operator, product

Rows = Complex[Any, "slot state"]
Vector = Complex[Any, " state"]
Coordinates = Complex[Any, " slot"]

_DEPENDENT = 1e-9  # a vector with a smaller share outside the basis adds nothing to it


class Basis(NamedTuple):
    vectors: Rows  # W
    images: Rows  # AW


class Task(NamedTuple):
    """The next solve."""

    slot: Int[Any, ""]
    z: Complex[Any, ""]
    tolerance: Float[Any, ""]  # 1 for the first slots, which take the sources themselves
    known: Coordinates  # the projected solution at z


class Entries(NamedTuple):
    """What a new vector w adds to the small matrices."""

    solution: Coordinates
    row: Coordinates  # w†AW
    column: Coordinates  # W†Aw
    left: Complex[Any, " row"]  # readouts · w
    is_new: Bool[Any, ""]


def empty_basis(slots: int, size: int, is_traced: bool) -> Basis:
    xp = np if platform() == "cpu" and not is_traced else jnp
    return Basis(xp.zeros((slots, size), complex), xp.zeros((slots, size), complex))


def _where_the_basis_is(donates: bool) -> Callable[[Callable], Callable]:
    """For a function whose last argument is the basis: it runs in NumPy, or else is compiled."""

    def decorate(function: Callable) -> Callable:
        on_device = compiled("the projection's basis", runs_once=False, donates=donates)(function)
        return lambda *x: (function if isinstance(x[-1].vectors, np.ndarray) else on_device)(*x)

    return decorate


def _with_entry(x: Any, k: Any, value: Any) -> Any:
    if not isinstance(x, np.ndarray):
        return x.at[k].set(value)
    x[k] = value
    return x


def _overlaps(rows: Rows, count: Any, x: Vector) -> Coordinates:
    if not isinstance(rows, np.ndarray):
        return gmres.overlaps(rows, count, x)
    return np.append(rows[:count] @ x.conj(), np.zeros(len(rows) - count)).conj()


def _combined(rows: Rows, count: Any, weights: Coordinates) -> Vector:
    if not isinstance(rows, np.ndarray):
        return gmres.combined(rows, count, weights)
    return weights[:count] @ rows[:count]


@_where_the_basis_is(donates=False)
def residual(task: Task, sources: Complex[Any, "_ state"], basis: Basis) -> Vector:
    """source − (−iz − A) y of the projected solution y."""
    k, z, _, y, sources = map(library(basis.vectors).asarray, (*task, sources))
    projected = _combined(basis.images, k, y) + _combined(basis.vectors, k, 1j * z * y)
    return sources[k % len(sources)] + projected


@_where_the_basis_is(donates=True)
def extended(
    task: Task,
    A: Operator,
    readouts: Complex[Any, "row state"],
    residual: Vector,
    correction: Vector,
    basis: Basis,
) -> tuple[Basis, Entries]:
    """Add the correction to the projected solution, or at first the source itself."""
    xp = library(basis.vectors)
    k, _, tolerance, y, readouts = map(xp.asarray, (*task, readouts))
    w = xp.where(tolerance < 1, correction, residual)
    for _ in range(2):  # if Gram–Schmidt leaves little, that is orthogonal only after two passes
        taken = _overlaps(basis.vectors, k, w)
        y, w = y + taken, w - _combined(basis.vectors, k, taken)
    length = xp.sqrt(xp.vdot(w, w).real)
    is_new = length > _DEPENDENT * xp.linalg.norm(y)
    w = w * (is_new / xp.where(is_new, length, 1))
    image = xp.asarray(product(A, w))
    vectors, images = _with_entry(basis.vectors, k, w), _with_entry(basis.images, k, image)
    row, column = _overlaps(images, k + 1, w).conj(), _overlaps(vectors, k + 1, image)
    entries = Entries(_with_entry(y, k, length), row, column, readouts @ w, xp.asarray(is_new))
    return Basis(vectors, images), entries
