"""Observables that are taken as soon as a solution is there, and stay among its figures."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from keldysh_jax._util.tracing import replaced
from keldysh_jax.api.derivatives import derivative
from keldysh_jax.errors import ConvergenceError, InputError, warn
from keldysh_jax.observables import scalars
from keldysh_jax.options.kinds import Choice, ListOf
from keldysh_jax.result.solved import Solved


def checked_observables(names: Sequence[str]) -> tuple[str, ...]:
    return ListOf(Choice(*scalars.SCALARS), or_one=True).checked("observables", names)


def _taken(solved: Solved, name: str) -> Float[np.ndarray, "..."]:
    """NaN, with a warning, where the observable does not exist."""
    try:
        value = np.asarray(scalars.value(solved, name, derivative), float)
    except InputError as error:
        warn(f"{name} is NaN: {error}", UserWarning)
        return np.asarray(np.nan)
    if np.isnan(value).any():
        raise ConvergenceError(f"{name} has not converged: raise the accuracy")
    return value


def with_observables(solved: Solved, names: Sequence[str]) -> Solved:
    """The solution with those that it lacks; the same object if it lacks none."""
    new = {name: _taken(solved, name) for name in names if name not in solved.figures}
    if not new:
        return solved
    figures = jax.device_put(new)
    return replaced(solved, figures=solved.figures | figures)
