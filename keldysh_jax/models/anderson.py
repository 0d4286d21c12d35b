"""The Anderson impurity: H = Σ_σ (ε_d ± h) n_σ + U n↑n↓ + bath."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact

from keldysh_jax._util.text import table
from keldysh_jax._util.tracing import Scalar, known, parameter, replaced
from keldysh_jax.errors import InputError
from keldysh_jax.models.baths.analytic import bath_name
from keldysh_jax.models.baths.bath import Bath, Broadened, WideBand, checked_bath
from keldysh_jax.models.leads import Lead, checked_leads, lead_rows
from keldysh_jax.models.model import Model
from keldysh_jax.models.orbitals import Orbitals
from keldysh_jax.options.hints import explains_names
from keldysh_jax.options.model import PARAMETERS, AndersonOptions


class Anderson(Model):
    """One orbital. It is a pytree, so JAX can differentiate with respect to any parameter.

    Args:
        U: the interaction.
        delta: the hybridisation half-width Δ, as in G₀ᴿ = 1/(ν − ε_d + iΔ).
        T: the temperature.
        eps_d: the level; −U/2, which is half filling, unless given.
        field: h, which raises ↑ and lowers ↓.
        bias: V, which raises the left lead by V/2, and lowers the right one.
        bath: the shape of the hybridisation; a wide band unless given.
        leads: the left and the right `Lead`; two equal ones unless given.

    Example:
        >>> model = kj.Anderson(U=1.5, T=0.05, eps_d=-0.3, bath=kj.Semicircle(5.0))
    """

    U: Scalar
    delta: Scalar
    T: Scalar
    eps_d: Scalar
    field: Scalar
    bias: Scalar
    bath: Bath
    leads: tuple[Lead, Lead] | None
    has_orbital_axes: ClassVar[bool] = False

    @explains_names
    def __init__(
        self,
        U: Scalar,
        delta: Scalar = AndersonOptions.delta,
        T: Scalar = AndersonOptions.T,
        eps_d: Scalar | None = None,
        field: Scalar = AndersonOptions.field,
        bias: Scalar = AndersonOptions.bias,
        bath: Bath | None = None,
        leads: Sequence[Lead] | None = None,
    ) -> None:
        arguments = locals()
        given = {name: arguments[name] for name in PARAMETERS}
        AndersonOptions(**{name: known(value) for name, value in given.items()})
        if eps_d is None:
            given["eps_d"] = -U / 2
        for name, value in given.items():
            if value is None or jnp.ndim(value) > 0:
                raise InputError(f"{name} must be one number; map over several with jax.vmap")
            setattr(self, name, parameter(value))
        self.bath, self.leads = checked_bath(bath), checked_leads(leads)
        if any(np.ndim(lead.coupling) for lead in self.leads or ()):
            raise InputError(
                "a lead's coupling must be one number; several orbitals are a kj.Impurity"
            )

    def __repr__(self) -> str:
        rows: list[tuple[str, Any]] = [*self.numbers().items(), ("bath", bath_name(self.bath))]
        return table("Anderson model", rows + lead_rows(self.leads))

    @property
    def orbitals(self) -> int:
        return 1

    def pattern(self) -> Orbitals:
        return Orbitals()

    def is_real(self) -> bool:
        return True

    def is_centred(self) -> bool:
        return known(self.eps_d + self.U / 2) == 0

    def level(self) -> Float[Any, "1 1"]:
        """ε = ε_d + U/2. With U/2 in G₀, the Hartree term is U(n − ½)."""
        return (self.eps_d + self.U / 2) * np.ones((1, 1))

    def baths(self) -> tuple[Bath, ...]:
        return (self.bath,)

    def _with_shapes(self, shapes: Inexact[Any, "1 *m"], wide: complex) -> Inexact[Any, "1 1 *m"]:
        return self.delta * shapes[None]

    def typical_delta(self) -> Scalar:
        return self.delta

    def has_one_delta(self) -> bool:
        return True

    def with_delta(self, delta: Scalar) -> Self:
        def broadened(bath: Bath | None) -> Bath | None:
            return (
                bath if isinstance(bath, WideBand | None) else Broadened(bath, self.delta / delta)
            )

        leads = self.leads and tuple(replaced(x, bath=broadened(x.bath)) for x in self.leads)
        return replaced(self, delta=delta, bath=broadened(self.bath), leads=leads)

    def weakened(self, factor: Scalar) -> Self:
        U = factor * self.U
        return replaced(self, U=U, eps_d=self.eps_d + self.U / 2 - U / 2)

    def numbers(self) -> dict[str, Scalar]:
        return {name: getattr(self, name) for name in PARAMETERS}

    def with_numbers(self, **numbers: Scalar) -> Self:
        return replaced(self, **numbers)


class HalfFilled(Anderson):
    """A model whose maker vouches that ε_d = −U/2, which cannot be seen while U is traced."""

    def is_centred(self) -> bool:
        return True
