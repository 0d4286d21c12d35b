"""Several orbitals: H = Σ h_ab c†_aσ c_bσ + ½ Σ U_abcd c†_aσ c†_bσ′ c_dσ′ c_cσ + field + baths."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jaxtyping import Inexact

from keldysh_jax._util.text import table
from keldysh_jax._util.tracing import (
    Numbers,
    Scalar,
    array_parameter,
    is_tracer,
    known,
    library,
    may_be_nonzero,
    replaced,
)
from keldysh_jax.errors import InputError
from keldysh_jax.models import entries
from keldysh_jax.models.baths.analytic import bath_name
from keldysh_jax.models.baths.bath import Bath, checked_bath
from keldysh_jax.models.interactions import GivenTensor, Interaction, half_filled_field
from keldysh_jax.models.leads import Lead, checked_leads, lead_rows
from keldysh_jax.models.model import NARROWEST, Model, damping_by_spin, typical
from keldysh_jax.models.orbitals import Orbitals, conserved
from keldysh_jax.options.hints import explains_names
from keldysh_jax.options.model import SURROUNDINGS, AndersonOptions

MOST_ORBITALS = 24
"""Those without interaction included. The fine rules hold a whole matrix G at each point."""


class Impurity(Model):
    """A model with several orbitals or sites. It is a pytree, as `Anderson` is.

    Args:
        levels: the Hermitian one-particle matrix h, or its diagonal.
        interaction: a `Kanamori`, a `DensityDensity`, or an array U[a, b, c, d].
        delta: the half-width Δ: a number, one for each orbital, or a matrix. 0 is an isolated
            cluster, for Matsubara at T > 0.
        T, field, bias, leads: as for `Anderson`. A lead may couple to some orbitals alone.
        bath: the shape of the hybridisation, or a list with one for each orbital.

    Example:
        >>> leads = kj.Lead(coupling=[1, 0]), kj.Lead(coupling=[0, 1])
        >>> dots = kj.Impurity(
        ...     [[-0.5, 0.7], [0.7, -0.5]], kj.DensityDensity(np.eye(2)), bias=1.0, leads=leads
        ... )
    """

    levels: Inexact[Any, "..."]
    interaction: Interaction
    delta: Any
    T: Scalar
    field: Scalar
    bias: Scalar
    bath: Bath | tuple[Bath, ...]
    leads: tuple[Lead, Lead] | None
    wide_part: Scalar
    """The part of each orbital's Δ that a Δ-flow has added, which is a wide band."""
    has_orbital_axes: ClassVar[bool] = True

    @explains_names
    def __init__(
        self,
        levels: Numbers,
        interaction: Interaction | Numbers,
        delta: Numbers = AndersonOptions.delta,
        T: Scalar = AndersonOptions.T,
        field: Scalar = AndersonOptions.field,
        bias: Scalar = AndersonOptions.bias,
        bath: Bath | Sequence[Bath] | None = None,
        leads: Sequence[Lead] | None = None,
    ) -> None:
        for name, value in zip(SURROUNDINGS, (T, field, bias), strict=True):
            setattr(self, name, array_parameter(name, value))
        self.levels, self.delta = array_parameter("levels", levels), array_parameter("delta", delta)
        is_array = not isinstance(interaction, Interaction)
        self.interaction = GivenTensor(interaction) if is_array else interaction  # type: ignore[arg-type, assignment]
        is_list = isinstance(bath, list | tuple)
        self.bath = tuple(map(checked_bath, bath)) if is_list else checked_bath(bath)  # type: ignore[arg-type]
        self.leads, self.wide_part = checked_leads(leads), 0.0
        checked(self)

    def __repr__(self) -> str:
        rows: list[tuple[str, Any]] = [("interaction", type(self.interaction).__name__)]
        rows += [*self.numbers().items(), ("bath", ", ".join(map(bath_name, self.baths())))]
        return table(f"Impurity with {self.orbitals} orbitals", rows + lead_rows(self.leads))

    @property
    def orbitals(self) -> int:
        return np.shape(self.levels)[-1]

    @property  # type: ignore[misc]
    def U(self) -> Inexact[Any, "n n n n"]:  # type: ignore[override]
        """The interaction as U[a, b, c, d]."""
        return self.interaction.tensor(self.orbitals)

    def _delta(self) -> Inexact[Any, "n n"]:
        return entries.as_matrix(self.delta, self.orbitals)

    def pattern(self) -> Orbitals:
        n = self.orbitals
        matrices = [may_be_nonzero(x) for x in (self.levels, self.delta) if np.ndim(x) == 2]
        return conserved(np.any([np.eye(n), *matrices], 0), self.interaction.entries(n))

    def is_real(self) -> bool:
        numbers = jax.tree.leaves((self.levels, self.delta, self.interaction))
        return not any(np.iscomplexobj(x) and may_be_nonzero(x.imag).any() for x in numbers)

    def is_centred(self) -> bool:
        level = self.level()
        if is_tracer(level) or not self.is_real():
            return False
        return bool(np.abs(level).max() <= entries.ROUNDING * np.abs(self.levels).max())

    def level(self) -> Inexact[Any, "n n"]:
        n = self.orbitals
        return entries.as_matrix(self.levels, n) + half_filled_field(self.U, n)

    def baths(self) -> tuple[Bath, ...]:
        return self.bath if isinstance(self.bath, tuple) else (self.bath,)

    def _with_shapes(self, shapes: Inexact[Any, "#n *m"], wide: complex) -> Inexact[Any, "n n *m"]:
        one = np.eye(self.orbitals).reshape(self.orbitals, -1, *[1] * (shapes.ndim - 1))
        own = self._delta().reshape(one.shape) - self.wide_part * one
        return own * shapes[:, None] + wide * self.wide_part * one

    def typical_delta(self) -> Scalar:
        return typical(self._delta())

    def has_one_delta(self) -> bool:
        return self.orbitals == 1 or (np.ndim(self.delta) == 0 and len(self.baths()) == 1)

    def with_delta(self, delta: Scalar) -> Self:
        extra = delta - self.typical_delta()
        one = np.eye(self.orbitals) if np.ndim(self.delta) == 2 else 1.0
        return replaced(self, delta=self.delta + extra * one, wide_part=self.wide_part + extra)

    def weakened(self, factor: Scalar) -> Self:
        lost = (1 - factor) * half_filled_field(self.U, self.orbitals)
        interaction = jax.tree.map(lambda x: factor * x, self.interaction)
        levels = entries.as_matrix(self.levels, self.orbitals) + lost
        return replaced(self, levels=levels, interaction=interaction)

    def _mean_level(self) -> Scalar:
        return (
            library(self.levels).trace(entries.as_matrix(self.levels, self.orbitals)).real
            / self.orbitals
        )

    def numbers(self) -> dict[str, Scalar]:
        """`eps_d` is the mean of the levels. To change it is to shift them all, as a gate does."""
        return (
            self.interaction.numbers()
            | entries.named("delta", self.delta)
            | {"eps_d": self._mean_level()}
            | entries.named("levels", self.levels)
            | {name: getattr(self, name) for name in SURROUNDINGS}
        )

    def with_numbers(self, **numbers: Scalar) -> Self:
        own = {name: x for name, x in numbers.items() if name in self.interaction.numbers()}
        model = replaced(
            self,
            interaction=self.interaction.with_numbers(**own),
            levels=entries.changed("levels", self.levels, numbers),
            delta=entries.changed("delta", self.delta, numbers),
            **{name: numbers[name] for name in SURROUNDINGS if name in numbers},
        )
        if "eps_d" not in numbers:
            return model
        one = np.eye(self.orbitals) if np.ndim(self.levels) == 2 else 1.0
        return replaced(model, levels=model.levels + (numbers["eps_d"] - model._mean_level()) * one)


def _check_shapes(model: Impurity) -> None:
    shape = np.shape(model.levels)
    if len(shape) not in (1, 2) or len(set(shape)) > 1 or 0 in shape:
        raise InputError(f"levels must be N numbers or an N × N matrix, not the shape {shape}")
    n = model.orbitals
    if n > MOST_ORBITALS:
        raise InputError(f"{n} orbitals are too many: {MOST_ORBITALS} is the most")
    if np.shape(model.delta) not in ((), (n,), (n, n)):
        raise InputError(
            f"delta has the shape {np.shape(model.delta)}, but levels has {n} orbitals: give one "
            f"number, {n} numbers or a {n} × {n} matrix"
        )
    counts = {"the interaction": model.interaction.orbitals()}
    counts["the list of baths"] = len(model.bath) if isinstance(model.bath, tuple) else None
    for side, lead in zip(("left", "right"), model.leads or (), strict=False):
        counts[f"the {side} lead's coupling"] = (
            np.size(lead.coupling) if np.ndim(lead.coupling) else None
        )
    for name, count in counts.items():
        if count not in (None, n):
            raise InputError(f"{name} is for {count} orbitals, but levels has {n}")


def _check_hybridisation(model: Impurity) -> None:
    if is_tracer(model.delta):
        return
    delta = entries.as_matrix(np.asarray(model.delta), model.orbitals)
    lowest = np.linalg.eigvalsh(delta).min()
    if lowest < -entries.ROUNDING * np.abs(delta).max():
        raise InputError(
            f"delta is not positive: it has the eigenvalue {lowest:g}, and a half-width is never "
            "negative"
        )
    joined = np.argwhere(np.triu(delta, 1)).tolist()
    if joined and len(model.baths()) > 1:
        raise InputError("delta joins two orbitals, so they share a bath: give one, not a list")
    couplings = [lead.coupling for lead in model.leads or ()]
    if not couplings or any(map(is_tracer, couplings)):
        return
    left, right = (np.broadcast_to(x, model.orbitals) for x in couplings)
    for a in np.flatnonzero((left + right == 0) & (delta.diagonal() != 0)).tolist():
        raise InputError(f"no lead couples to orbital {a}, so its delta must be 0")
    for a, b in joined:
        if not np.isclose(left[a] * right[b], left[b] * right[a]):
            raise InputError(
                f"delta joins the orbitals {a} and {b}, so the leads' couplings must have the "
                "same ratio on both"
            )


def checked(model: Impurity) -> Impurity:
    """Refuse numbers that do not make up a model, as far as they are known."""
    AndersonOptions(U=0.0, **{name: known(getattr(model, name)) for name in SURROUNDINGS})
    _check_shapes(model)
    entries.require_hermitian("levels", model.levels)
    entries.require_hermitian("delta", model.delta)
    _check_hybridisation(model)
    return model


def require_damping(model: Model) -> None:
    """Refuse a state that no lead reaches: on the real axis nothing would say how it is filled."""
    level, damping = model.level(), damping_by_spin(model)
    if is_tracer(level) or is_tracer(damping) or (model.has_one_delta() and len(damping) == 1):
        return
    poles, states = np.linalg.eig(level - 1j * np.asarray(damping))
    spin, narrowest = np.unravel_index(poles.imag.argmax(), poles.shape)
    if -poles.imag.max() < NARROWEST * typical(np.asarray(damping).mean(0)):
        orbitals = np.flatnonzero(np.abs(states[spin, :, narrowest]) > 1e-3).tolist()
        if -poles[spin - 1].imag.max() > NARROWEST * typical(np.asarray(damping[spin - 1])):
            raise InputError(
                f"the leads' polarisation leaves spin {'↑↓'[spin]} coupled to no lead, which the "
                "keldysh formalism needs: lower it, or use formalism matsubara with T > 0"
            )
        raise InputError(
            f"a state on the orbitals {orbitals} is coupled to no lead, which the keldysh "
            "formalism needs: give it a delta or a hopping, or use formalism matsubara with T > 0"
        )
