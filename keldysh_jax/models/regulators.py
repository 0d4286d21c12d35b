"""Regulators: a path Λ → G₀(Λ) that ends at the model (Sec. III C). JAX supplies dG₀/dΛ."""

import abc
from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from keldysh_jax._util.tracing import Scalar, is_tracer, known, parameter, replaced
from keldysh_jax.errors import InputError, ValidityWarning, warn
from keldysh_jax.models.facts import Facts, facts_of
from keldysh_jax.models.model import Model, bare_propagator, strength, width
from keldysh_jax.numerics import lines
from keldysh_jax.options.regulators import RegulatorOptions, check_regulator, check_span


class Regulator(eqx.Module):
    """The base class of all flows. Override `span`, and `model_at` or `bare_propagator`.

    The other members have defaults that are safe for any regulator. The built-in flows use
    nothing but this interface. A flow first probes a subclass: it uses only the symmetries that
    G₀(Λ) keeps, and warns if G₀(Λ) is not that of the model for which a layer stands.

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
        >>> model = kj.Anderson(U=1.5, T=0.05)
        >>> model = kj.Anderson(U=1.0, T=0.1)
        >>> run = kj.flow(model, kj.DeltaFlow(), loops=1, save_at=[4.0, 2.0], accuracy="draft")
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
        >>> options = {"loops": 6, "formalism": "matsubara", "accuracy": "draft"}
        >>> run = kj.flow(model, kj.InteractionFlow(), save_at=[0.5], **options)  # a layer at U/4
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
        >>> model = kj.Anderson(U=1.0, T=0.3)
        >>> model = kj.Anderson(U=0.5, T=0.2)
        >>> run = kj.flow(model, kj.TemperatureFlow(), loops=1, save_at=[0.5], accuracy="draft")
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
        >>> regulator = kj.FrequencyFlow(shape="quadratic")
        >>> run = kj.flow(model, regulator, loops=1, formalism="matsubara", accuracy="draft")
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

_PROBES = np.geomspace(1.0123e-2, 1.0123e2, 17)  # frequencies, in units of the level's width
_PLACES = (0.0, 0.37, 0.83, 1.0)  # along the flow, off the round values at which Λ may be special
_ROUNDING = 1e-10  # of the largest |G₀|: a smaller asymmetry is none
_SAME_MODEL = 1e-4  # of the same: the error that a flow may add by ending beside its model


def _differ(a: Any, b: Any, tolerance: float) -> bool:
    """Entries that the model leaves at 0 may have become NaN, and do not count."""
    return bool(np.nanmax(np.abs(a - b)) > tolerance * np.nanmax(np.abs(a)))


def _shared_with(own: Facts, facts: Facts, imaginary: bool) -> Facts:
    """Those of the facts that the model at one Λ has too."""
    if imaginary and own.driven:
        raise InputError("the regulator leads out of equilibrium: use formalism keldysh")
    return replace(
        facts,
        equilibrium=facts.equilibrium and own.equilibrium,
        particle_hole=facts.particle_hole and own.particle_hole,
        spin_symmetric=facts.spin_symmetric and own.spin_symmetric,
        narrow=facts.narrow or own.narrow,
    )


def _kept_by(matrices: Complex[np.ndarray, "2 n n m"], facts: Facts, imaginary: bool) -> Facts:
    """Those of the facts that a regulated G₀ keeps at the probes."""
    filled = np.argwhere((np.abs(matrices) > 0).any((0, 3))).tolist()
    if not set(map(tuple, filled)) <= set(facts.pattern.lines):
        raise InputError(
            "the regulator joins orbitals that the model keeps apart: give the model a small "
            "hopping between them"
        )
    mirrored = -(matrices if imaginary else matrices[..., ::-1]).conj()
    return replace(
        facts,
        particle_hole=facts.particle_hole and not _differ(matrices, mirrored, _ROUNDING),
        spin_symmetric=facts.spin_symmetric and not _differ(matrices[0], matrices[1], _ROUNDING),
        real=facts.real and not _differ(matrices, matrices.swapaxes(1, 2), _ROUNDING),
    )


def _warn_of_another_model(regulator: Regulator, lam: Scalar, meant: str) -> None:
    warn(
        f"G₀ of {type(regulator).__name__} at Λ = {float(lam):g} is not that of {meant}, so that "
        "layer is the solution of another problem",
        ValidityWarning,
    )


def facts_along(regulator: Regulator, model: Model, facts: Facts, formalism: str) -> Facts:
    """Those of a model's facts that hold all along its flow. A user's regulator is probed."""
    facts = replace(facts, particle_hole=facts.particle_hole and regulator.keeps_particle_hole)
    if type(regulator) in REGULATORS.values():
        return facts
    imaginary = formalism == "matsubara"
    with jax.ensure_compile_time_eval():
        first, last = regulator.span(model)
        probes = 1j * _PROBES if imaginary else np.r_[-_PROBES[::-1], _PROBES] + 0j
        z = jnp.asarray(probes * width(model))
        for place in _PLACES:
            lam = (1 - place) * first + place * last
            current = regulator.model_at(model, lam)
            g0 = regulator.bare_propagator(bare_propagator(current, z, 2), z, lam)
            facts = _shared_with(facts_of(current), facts, imaginary)
            if is_tracer(g0):  # then only a regulator's own axis for the spin can be seen
                of_one = bare_propagator(current, z, 2)[: len(g0) // 2]
                alike = len(regulator.bare_propagator(of_one, z, lam)) == len(of_one)
                return replace(
                    facts, particle_hole=False, spin_symmetric=facts.spin_symmetric and alike
                )
            facts = _kept_by(lines.as_matrices(np.asarray(g0), model.orbitals), facts, imaginary)
            if place == 1:
                if _differ(bare_propagator(model, z, 2), g0, _SAME_MODEL):
                    _warn_of_another_model(regulator, lam, "the model (check span)")
            elif place > 0 and regulator.physical_layers:
                of_layer = bare_propagator(regulator.layer_model(model, lam), z, 2)
                if _differ(regulator.layer_scale(model, lam) * of_layer, g0, _SAME_MODEL):
                    _warn_of_another_model(
                        regulator, lam, "its layer_model (check physical_layers)"
                    )
    return facts
