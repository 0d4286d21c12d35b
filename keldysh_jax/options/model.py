"""The parameters of the Anderson model and of its leads. A traced one is checked as None."""

from dataclasses import dataclass
from typing import Any, ClassVar

from keldysh_jax.errors import InputError
from keldysh_jax.options.declaration import REQUIRED, Options, option
from keldysh_jax.options.kinds import Number, Part, Weights


@dataclass(frozen=True, kw_only=True)
class LeadOptions(Options):
    owner: ClassVar[str] = "a lead's "

    coupling: Any = option(
        Weights(), "The leads share Δ in the ratio of their couplings.", default=1.0
    )
    mu: float = option(Number(), "The chemical potential, to which `bias` adds ±V/2", default=0.0)
    T: float | None = option(Number(minimum=0), "The temperature", unset="the model's")
    bath: Any = option(
        Part("[keys](#modelbath)"),
        "The lead's own band, centred on its chemical potential",
        unset="the model's",
    )
    polarisation: float = option(
        Number(),
        "p from −1 to 1: the coupling is 1 + p times as large for ↑, and 1 − p for ↓",
        default=0.0,
    )

    def check_together(self) -> None:
        if abs(self.polarisation) > 1:
            raise InputError(
                f"a lead's polarisation must be from -1 to 1, not {self.polarisation:g}"
            )


@dataclass(frozen=True, kw_only=True)
class AndersonOptions(Options):
    U: float = option(Number(), "The interaction, of either sign", default=REQUIRED)
    delta: float = option(
        Number(minimum=0), "The half-width Δ of the non-interacting level", default=1.0
    )
    T: float = option(Number(minimum=0), "The temperature", default=0.0)
    eps_d: float | None = option(Number(), "The level ε_d", unset="−U/2")
    field: float = option(Number(), "h: the levels are ε_d ± h, with + for ↑", default=0.0)
    bias: float = option(
        Number(), "V: it raises the left lead by V/2, and lowers the right one", default=0.0
    )
    bath: Any = option(
        Part("[keys](#modelbath)"), "The shape of the hybridisation", unset="a wide band"
    )
    leads: Any = option(
        Part("list of two, with [keys](#modelleads)"),
        "The left and the right lead",
        unset="two equal ones",
    )


PARAMETERS = tuple(
    name
    for name, declared in AndersonOptions.declared().items()
    if isinstance(declared.kind, Number)
)
"""The model's numbers: what is stored, printed, swept over and fitted."""


SURROUNDINGS = ("T", "field", "bias")
"""Those of them that several orbitals have in the same form."""


@dataclass(frozen=True, kw_only=True)
class KanamoriOptions(Options):
    U: float = option(Number(), "The interaction within an orbital", default=REQUIRED)
    J: float = option(Number(), "Hund's coupling", default=0.0)
    U_prime: float | None = option(Number(), "The interaction between two orbitals", unset="U − 2J")


@dataclass(frozen=True, kw_only=True)
class DensityOptions(Options):
    matrix: Any = option(
        Part("matrix"), "V_aa n_a↑ n_a↓, and V_ab n_a n_b once for each pair", default=REQUIRED
    )


@dataclass(frozen=True, kw_only=True)
class TensorOptions(Options):
    values: Any = option(Part("lists, four deep"), "`U[a][b][c][d]`", default=REQUIRED)


INTERACTIONS: dict[str, type[Options]] = {
    "kanamori": KanamoriOptions,
    "density": DensityOptions,
    "tensor": TensorOptions,
}


@dataclass(frozen=True, kw_only=True)
class ImpurityOptions(Options):
    """What several orbitals have in place of U, ε_d and one Δ."""

    levels: Any = option(
        Part("list, or matrix"), "The Hermitian one-particle matrix", default=REQUIRED
    )
    interaction: Any = option(
        Part("[keys](#interaction)"), "What acts between the electrons", default=REQUIRED
    )
    delta: Any = option(Part("number, list or matrix"), "The half-widths Δ", default=1.0)
    eps_d: float | None = option(
        Number(), "A gate: it shifts all levels, so that this is their mean.", unset="no shift"
    )


def entry_name(name: str, index: tuple[int, ...]) -> str:
    """Such as levels_0 on the diagonal of a Hermitian matrix, and levels_0_1 on either side."""
    return "_".join([name, *map(str, sorted(set(index)))])


def check_formalism(
    *, formalism: str, delta: float | None, T: float | None, equilibrium: bool
) -> None:
    """Whether the formalism can describe the model. None is a number that is not known."""
    if formalism == "keldysh":
        if delta is not None and delta <= 0:
            raise InputError(
                f"the keldysh formalism needs delta > 0, not {delta:g}: "
                "raise delta, or use formalism matsubara with T > 0 for the isolated atom"
            )
    elif not equilibrium:
        raise InputError(
            "the matsubara formalism needs equilibrium (no bias, and leads at mu = 0 and at the "
            "model's T): use formalism keldysh"
        )
    elif delta is not None and T is not None and delta <= 0 and T <= 0:
        raise InputError("the propagator is singular at delta = 0 and T = 0: raise delta or T")
