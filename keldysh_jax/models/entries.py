"""Hermitian matrices that may be given as one number or as their diagonal, entry by entry."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Inexact

from keldysh_jax._util.tracing import Scalar, is_tracer, known, library, parameter
from keldysh_jax.errors import InputError
from keldysh_jax.options.model import entry_name

ROUNDING = 1e-12
"""Entries that differ by this share of the largest are equal."""


def as_matrix(x: Any, n: int) -> Inexact[Any, "n n"]:
    """Of a matrix it is the Hermitian part, so that a gradient is Hermitian too."""
    return (x + x.T.conj()) / 2 if np.ndim(x) == 2 else x * np.eye(n)


def first_difference(a: np.ndarray, b: np.ndarray) -> list[int] | None:
    """The first index at which two arrays differ by more than rounding."""
    places = np.argwhere(np.abs(a - b) > ROUNDING * np.abs(a).max())
    return places[0].tolist() if len(places) else None


def require_hermitian(name: str, x: Any) -> None:
    if is_tracer(x):
        return
    x = np.asarray(x)
    if (where := first_difference(x, x.T.conj())) is None:
        return
    if x.ndim < 2:
        raise InputError(f"{name} must be real, unless it is a Hermitian matrix")
    a, b = where
    raise InputError(
        f"{name} is not Hermitian: [{a}, {b}] is {x[a, b]:g}, and [{b}, {a}] is {x[b, a]:g}"
    )


def _places(name: str, x: Any) -> Iterator[tuple[str, tuple[int, ...]]]:
    """The entries on and above the diagonal, with their names."""
    for index in np.ndindex(np.shape(x)):
        if list(index) == sorted(index):
            yield entry_name(name, index), index


def named(name: str, x: Any) -> dict[str, Scalar]:
    """The real entries by name."""
    values = {key: x[index] if index else x for key, index in _places(name, x)}
    return {key: parameter(y.real) for key, y in values.items() if not known(y.imag)}


def changed(name: str, x: Any, numbers: Mapping[str, Scalar]) -> Any:
    """The array with those of the numbers that name its entries."""
    for key, index in _places(name, x):
        if key in numbers and not index:
            return numbers[key]
        if key in numbers:
            chosen = np.zeros(np.shape(x), bool)
            chosen[index] = True
            xp = library(x if is_tracer(x) else numbers[key])
            x = xp.where(chosen | chosen.T, numbers[key], x)
    return x
