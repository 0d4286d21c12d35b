"""Regulators: a path Λ → G₀(Λ) that ends at the model (Sec. III C). JAX supplies dG₀/dΛ."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex

from keldysh_jax._util.tracing import Scalar, known, parameter, replaced
from keldysh_jax.models.model import Model, strength
from keldysh_jax.options.regulators import RegulatorOptions, check_regulator, check_span


class Regulator(eqx.Module):
    """The base class of all flows. Override `span`, and `model_at` or `bare_propagator`.

    The other members have defaults that are safe for any regulator. The built-in flows use
    nothing but this interface.

    Example:
        >>> class Damping(kj.Regulator):
        ...     def span(self, model):
        ...         return 10 * model.U, 0.0
        ...     def bare_propagator(self, g0, z, lam):
        ...         return 1 / (1 / g0 + 1j * lam)
    """

    segments: ClassVar[int] = 3
    """The flow is cut into this many parts, each on the grid that suits its end."""

    lambda_is_energy: ClassVar[bool] = False
    """Whether plots show Λ in units of Δ."""

    keeps_particle_hole: ClassVar[bool] = False
    """Whether G₀(Λ) has that symmetry if the model has. It halves the work. Not inherited."""

    sharp_at_zero: ClassVar[bool] = True
    """Whether G₀(Λ) may have structure at ν = 0 that is finer than T and Δ. Not inherited."""

    def __init_subclass__(cls, **options: Any) -> None:
        """A subclass may change G₀(Λ), and a claim that is wrong for it would go unnoticed."""
        super().__init_subclass__(**options)
        for claim in ("keeps_particle_hole", "sharp_at_zero"):
            if claim not in vars(cls):
                setattr(cls, claim, getattr(Regulator, claim))

    @abc.abstractmethod
    def span(self, model: Model) -> tuple[Scalar, Scalar]:
        """The first and the last Λ. At the last, G₀(Λ) must be the model's G₀."""

    def model_at(self, model: Model, lam: Scalar) -> Model:
        """The model with its parameters at Λ. U and ε_d + U/2 enter G₀ only as the latter."""
        return model

    def bare_propagator(
        self, g0: Complex[Array, "line *n"], z: Complex[Array, "*n"], lam: Scalar
    ) -> Complex[Array, "line *n"]:
        """G₀(z; Λ), from the G₀(z) of `model_at`. z is ν for G₀ᴿ, or iν with ν > 0.

        The first axis is the spin; for an `Impurity`, the flattened (spin, orbital, orbital).
        """
        return g0

    @property
    def physical_layers(self) -> bool:
        """Whether a layer before the last solves `layer_model`, and so must be causal.

        Unless a subclass says otherwise, it does if `bare_propagator` is left as it is.
        """
        return type(self).bare_propagator is Regulator.bare_propagator

    def layer_model(self, model: Model, lam: Scalar) -> Model:
        """The model that the layer at Λ is a solution of."""
        return self.model_at(model, lam)

    def layer_scale(self, model: Model, lam: Scalar) -> Scalar:
        """The factor f that turns the flow's Σ and Γ into fΣ and f²Γ of `layer_model`."""
        return 1.0

    def grid_model(self, model: Model, lam: Scalar) -> Model:
        """A model whose frequency grid suits the flow at Λ."""
        return self.model_at(model, lam)

    def check_model(self, model: Model, formalism: str) -> None:
        """Raise `InputError` if this flow cannot lead to the model in "keldysh" or "matsubara".

        It is called before the flow begins. Under jit, vmap and grad, parameters may be tracers.
        """


def _start(value: float, regulator: str) -> Scalar:
    RegulatorOptions(regulator=regulator, start=known(value))
    return parameter(value)


def _check_suits(model: Model, formalism: str, **options: Any) -> None:
    given = RegulatorOptions(**options)
    check_regulator(
        given, formalism=formalism, delta=known(model.typical_delta()), T=known(model.T)
    )


def _check_descent(span: tuple[Scalar, Scalar], start: Scalar) -> None:
    """Refuse a flow from `start`·|U| that does not begin above its end."""
    first, last = map(known, span)
    check_span(first=first, last=last, save_at=(), descending=True, start=known(start))


def _with_temperatures(model: Model, scale: Scalar, shift: Scalar) -> Model:
    """The model with T → scale·T + shift, also in the leads that have a T of their own."""
    leads = model.leads and tuple(
        lead if lead.T is None else replaced(lead, T=scale * lead.T + shift) for lead in model.leads
    )
    return replaced(model, T=scale * model.T + shift, leads=leads)


class DeltaFlow(Regulator):
    """Λ = Δ falls from `start`·|U| to the model's Δ. The layers are a sweep in U/Δ.

    What exceeds the model's Δ is a wide band, whatever the model's own bath. Several
    orbitals each get that excess over their typical Δ, which is tr Δ²/tr Δ.

    Args:
        start: the first Δ, in units of |U|.
        fixed: the ratio that stays the same, "T/U" or "T/delta".

    Example:
        >>> run = kj.flow(model, kj.DeltaFlow(), save_at=[4.0, 2.0])
    """

    start: Scalar
    fixed: str = eqx.field(static=True)
    lambda_is_energy: ClassVar[bool] = True
    keeps_particle_hole: ClassVar[bool] = True
    sharp_at_zero: ClassVar[bool] = False

    def __init__(self, start: float = 10.0, fixed: str = "T/U") -> None:
        self.start = _start(start, "delta")
        self.fixed = RegulatorOptions(regulator="delta", fixed=fixed).fixed

    def span(self, model: Model) -> tuple[Scalar, Scalar]:
        return self.start * strength(model.U), model.typical_delta()

    def model_at(self, model: Model, lam: Scalar) -> Model:
        if self.fixed == "T/delta":
            model = _with_temperatures(model, lam / model.typical_delta(), 0.0)
        return model.with_delta(lam)

    def check_model(self, model: Model, formalism: str) -> None:
        _check_suits(model, formalism, regulator="delta", fixed=self.fixed)
        _check_descent(self.span(model), self.start)


class InteractionFlow(Regulator):
    """G₀ → ΛG₀, with Λ from `start` to 1. The layers are a sweep in Λ²U at fixed ε_d + U/2.

    Args:
        start: the first Λ, between 0 and 1.

    Example:
        >>> run = kj.flow(model, kj.InteractionFlow(), save_at=[0.5])  # a layer at U/4
    """

    start: Scalar
    segments: ClassVar[int] = 1
    keeps_particle_hole: ClassVar[bool] = True
    sharp_at_zero: ClassVar[bool] = False

    def __init__(self, start: float = 0.1) -> None:
        self.start = _start(start, "interaction")

    def span(self, model: Model) -> tuple[Scalar, Scalar]:
        return self.start, 1.0

    def bare_propagator(self, g0: Array, z: Array, lam: Scalar) -> Array:
        return lam * g0

    @property
    def physical_layers(self) -> bool:
        return True

    def layer_model(self, model: Model, lam: Scalar) -> Model:
        return model.weakened(lam**2)

    def layer_scale(self, model: Model, lam: Scalar) -> Scalar:
        return lam


class TemperatureFlow(Regulator):
    """Λ = T falls from `start`·|U| to the model's T. The layers are a sweep in T.

    Args:
        start: the first T, in units of |U|.

    Example:
        >>> run = kj.flow(model, kj.TemperatureFlow(), loops=8, save_at=[1.0, 0.3])
    """

    start: Scalar
    segments: ClassVar[int] = 5
    lambda_is_energy: ClassVar[bool] = True
    keeps_particle_hole: ClassVar[bool] = True
    sharp_at_zero: ClassVar[bool] = False

    def __init__(self, start: float = 2.0) -> None:
        self.start = _start(start, "temperature")

    def span(self, model: Model) -> tuple[Scalar, Scalar]:
        return self.start * strength(model.U), model.T

    def model_at(self, model: Model, lam: Scalar) -> Model:
        return _with_temperatures(model, 1.0, lam - model.T)

    def check_model(self, model: Model, formalism: str) -> None:
        _check_suits(model, formalism, regulator="temperature")
        _check_descent(self.span(model), self.start)


class FrequencyFlow(Regulator):
    """G₀ → ΘG₀, with Λ from `start`·|U| to 0. Only the last layer is a physical model.

    Args:
        start: the first Λ, in units of |U|.
        shape: "linear" is Θ = |ν|/(|ν| + Λ), whose retarded form is ν/(ν + iΛ). "quadratic" is
            ν²/(ν² + Λ²), which has no retarded form.

    Example:
        >>> run = kj.flow(model, kj.FrequencyFlow(shape="quadratic"), formalism="matsubara")
    """

    start: Scalar
    shape: str = eqx.field(static=True)
    segments: ClassVar[int] = 5
    lambda_is_energy: ClassVar[bool] = True
    keeps_particle_hole: ClassVar[bool] = True
    sharp_at_zero: ClassVar[bool] = True

    def __init__(self, start: float = 10.0, shape: str = "linear") -> None:
        self.start = _start(start, "frequency")
        self.shape = RegulatorOptions(regulator="frequency", shape=shape).shape

    def span(self, model: Model) -> tuple[Scalar, Scalar]:
        return self.start * strength(model.U), 0.0

    def bare_propagator(self, g0: Array, z: Array, lam: Scalar) -> Array:
        ratio = 1j * lam / jnp.where(z == 0, 1, z)  # z = 0 occurs only with weight 0
        return g0 / (1 + (ratio if self.shape == "linear" else ratio**2))

    def grid_model(self, model: Model, lam: Scalar) -> Model:
        one = jnp.eye(model.orbitals) if jnp.ndim(model.delta) == 2 else 1.0
        return replaced(model, delta=model.delta + one * lam / 2)

    def check_model(self, model: Model, formalism: str) -> None:
        _check_suits(model, formalism, regulator="frequency", shape=self.shape)
        _check_descent(self.span(model), self.start)


REGULATORS: dict[str, type[Regulator]] = {
    "delta": DeltaFlow,
    "interaction": InteractionFlow,
    "temperature": TemperatureFlow,
    "frequency": FrequencyFlow,
}
