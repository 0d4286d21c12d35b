"""The errors and warnings that users meet. Each message names the cause and what to change."""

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


class ResolutionWarning(UserWarning):
    """The frequency grid does not resolve the solution."""
