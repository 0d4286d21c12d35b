"""Regulators: a path Λ → G₀(Λ) that ends at the model. JAX supplies the derivatives."""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex

from keldysh_jax import validation
from keldysh_jax.models.anderson import Anderson, level
from keldysh_jax.models.baths import Broadened, WideBand
from keldysh_jax.models.parameters import Scalar, known, parameter, replaced


class Regulator(eqx.Module):
    """The base class of all flows. Override `span`, and `model_at` or `bare_propagator`."""

    segments: ClassVar[int] = 3
    """The flow is cut into this many parts, each on the grid that suits its end."""

    @abc.abstractmethod
    def span(self, model: Anderson) -> tuple[Scalar, Scalar]:
        """The first and the last Λ. At the last, G₀(Λ) must be the model's G₀."""

    def model_at(self, model: Anderson, lam: Scalar) -> Anderson:
        """The model with its parameters at Λ. U and ε_d + U/2 enter G₀ only as the latter."""
        return model

    def bare_propagator(
        self, g0: Complex[Array, "spins *n"], z: Complex[Array, "*n"], lam: Scalar
    ) -> Complex[Array, "spins *n"]:
        """G₀(z; Λ), from the G₀(z) of `model_at`. z is ν for G₀ᴿ, or iν with ν > 0."""
        return g0

    def _grid_model(self, model: Anderson, lam: Scalar) -> Anderson:
        """A model whose grid suits the flow at Λ."""
        return self.model_at(model, lam)

    def _layer(self, model: Anderson, lam: Scalar) -> tuple[Anderson, Scalar]:
        """The model that the flow solves at Λ, and the factor f in its fΣ and f²Γ."""
        return self.model_at(model, lam), 1.0


def _start(value: float, regulator: str) -> Scalar:
    validation.check_regulator(
        regulator=regulator, formalism="matsubara", start=known(value), shape="linear", T=None
    )
    return parameter(value)


def _with_temperatures(model: Anderson, scale: Scalar, shift: Scalar) -> Anderson:
    leads = model.leads and tuple(
        lead if lead.T is None else replaced(lead, T=scale * lead.T + shift) for lead in model.leads
    )
    return replaced(model, T=scale * model.T + shift, leads=leads)


class DeltaFlow(Regulator):
    """Λ = Δ falls from `start`·|U| to the model's Δ. The layers are a sweep in U/Δ.

    `fixed` is the ratio that stays the same, "T/U" or "T/delta". What exceeds the model's Δ is a
    wide band, whatever the model's own bath.
    """

    start: Scalar
    fixed: str = eqx.field(static=True)

    def __init__(self, start: float = 10.0, fixed: str = "T/U") -> None:
        self.start = _start(start, "delta")
        self.fixed = validation.choice("fixed", fixed, ("T/U", "T/delta"))

    def span(self, model: Anderson) -> tuple[Scalar, Scalar]:
        return self.start * jnp.abs(model.U), model.delta

    def model_at(self, model: Anderson, lam: Scalar) -> Anderson:
        if self.fixed == "T/delta":
            model = _with_temperatures(model, lam / model.delta, 0.0)
        if not isinstance(model.bath, WideBand):
            model = replaced(model, bath=Broadened(model.bath, model.delta / lam))
        return replaced(model, delta=lam)


class InteractionFlow(Regulator):
    """G₀ → ΛG₀, with Λ from `start` to 1. The layers are a sweep in Λ²U at fixed ε_d + U/2."""

    start: Scalar
    segments: ClassVar[int] = 1

    def __init__(self, start: float = 0.1) -> None:
        self.start = _start(start, "interaction")

    def span(self, model: Anderson) -> tuple[Scalar, Scalar]:
        return self.start, 1.0

    def bare_propagator(self, g0: Array, z: Array, lam: Scalar) -> Array:
        return lam * g0

    def _layer(self, model: Anderson, lam: Scalar) -> tuple[Anderson, Scalar]:
        U = lam**2 * model.U
        return replaced(model, U=U, eps_d=level(model) - U / 2), lam


class TemperatureFlow(Regulator):
    """Λ = T falls from `start`·|U| to the model's T. The layers are a sweep in T."""

    start: Scalar
    segments: ClassVar[int] = 5

    def __init__(self, start: float = 2.0) -> None:
        self.start = _start(start, "temperature")

    def span(self, model: Anderson) -> tuple[Scalar, Scalar]:
        return self.start * jnp.abs(model.U), model.T

    def model_at(self, model: Anderson, lam: Scalar) -> Anderson:
        return _with_temperatures(model, 1.0, lam - model.T)


class FrequencyFlow(Regulator):
    """G₀ → ΘG₀, with Λ from `start`·|U| to 0. Only the last layer is a physical model.

    `shape` "linear" is Θ = |ν|/(|ν| + Λ), whose retarded form is ν/(ν + iΛ). "quadratic" is
    ν²/(ν² + Λ²), which has no retarded form.
    """

    start: Scalar
    shape: str = eqx.field(static=True)
    segments: ClassVar[int] = 5

    def __init__(self, start: float = 10.0, shape: str = "linear") -> None:
        self.start = _start(start, "frequency")
        self.shape = validation.choice("shape", shape, ("linear", "quadratic"))

    def span(self, model: Anderson) -> tuple[Scalar, Scalar]:
        return self.start * jnp.abs(model.U), 0.0

    def bare_propagator(self, g0: Array, z: Array, lam: Scalar) -> Array:
        ratio = 1j * lam / jnp.where(z == 0, 1, z)  # z = 0 occurs only with weight 0
        return g0 / (1 + (ratio if self.shape == "linear" else ratio**2))

    def _grid_model(self, model: Anderson, lam: Scalar) -> Anderson:
        return replaced(model, delta=model.delta + lam / 2)


REGULATORS: dict[str, type[Regulator]] = {
    "delta": DeltaFlow,
    "interaction": InteractionFlow,
    "temperature": TemperatureFlow,
    "frequency": FrequencyFlow,
}
