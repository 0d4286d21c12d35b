"""The errors and warnings that users meet. Each message names the cause and what to change."""

import sys
import warnings
from typing import Any


class InputError(ValueError):
    """A model, option, config or file that cannot be used. Commands exit with status 2."""


class ConvergenceError(RuntimeError):
    """A solve that did not converge, diverged or is not causal. Commands exit with status 3.

    `layers` holds the good solutions that were reached before the failure.
    """

    def __init__(self, message: str, layers: tuple[Any, ...] = ()) -> None:
        super().__init__(message)
        self.layers = layers


class DivergenceError(ConvergenceError):
    """A solve that broke down or is not causal, so that a finer grid may help."""


class ResolutionWarning(UserWarning):
    """The grid fell short of the accuracy that was asked for. The message says by how much."""


class ValidityWarning(UserWarning):
    """The approximation has failed, or does not define a quantity. No grid would help."""


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning at the line that called into this package."""
    frame, level = sys._getframe(), 1
    # equinox calls each `__init__`, and jaxtyping wraps each function while shapes are checked.
    within = "keldysh_jax.", "equinox.", "jaxtyping."
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(within):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
