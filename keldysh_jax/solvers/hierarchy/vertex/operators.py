"""The operators of a four-point function, and how they act on the hierarchy's states.

A leg is one of Ψ = (a, b†) and Ψ̄ = (a†, b), with its two Keldysh components. Amputating it brings
in its derivative under the interaction alone, Ψ̇ = [Ψ, A_U], and the contact term {Ψ, Ψ̇′} with each
other leg. Kets and bras are treated alike: a bra is a ket of the transposed operators.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Complex

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax.numerics.sparse import Pattern
from keldysh_jax.solvers.hierarchy.liouville.dot import Charges, dot, entries
from keldysh_jax.solvers.hierarchy.liouville.generator import interaction
from keldysh_jax.solvers.hierarchy.liouville.resolvent import Operator, coefficients_of, operator
from keldysh_jax.solvers.hierarchy.liouville.sectors import NEUTRAL, between, sector
from keldysh_jax.solvers.hierarchy.steady_state import SteadyState

KET, BRA = 0, 1
SIDES = KET, BRA

Vectors = Complex[np.ndarray, "_ _state"]


class Fermion(NamedTuple):
    """Ψ of one spin, or Ψ̄ if it `creates`."""

    spin: int
    creates: bool

    @property
    def partner(self) -> "Fermion":
        return Fermion(self.spin, not self.creates)

    @property
    def name(self) -> str:
        return "ud"[self.spin] + "-+"[self.creates]


def charges_of(*fermions: Fermion, side: int = KET) -> Charges:
    """The sector to which these operators lead from ρ, or from ⟨0|."""
    up, down = (
        sum(1 if x.creates == (side == KET) else -1 for x in fermions if x.spin == spin)
        for spin in (0, 1)
    )
    return up, down


_interaction = compiled("the vertex's operators")(interaction)


@compiled("the vertex's operators", runs_once=False)
def _product(pattern: Pattern, values: Any, x: Any) -> Array:
    return pattern(values, x)


class Hierarchy:
    """One level of the hierarchy, with its vectors in NumPy."""

    def __init__(self, state: SteadyState) -> None:
        self.state, self.rho = state, np.asarray(state.rho)
        self._interaction = np.asarray(_interaction(state.system.U))
        self._coefficients = [coefficients_of(state.system, np.bool_(side)) for side in SIDES]

    def ends(self, side: int) -> Vectors:
        """ρ or ⟨0|, as a list of one vector."""
        return self.rho[None] if side == KET else np.eye(1, len(self.rho), dtype=complex)

    def generators(self, charges: Charges) -> tuple[Operator, Operator]:
        """A and its transpose. In the neutral sector they lack the zero mode."""
        ket, bra = (
            operator(x, sector(self.state.level, charges, side == BRA), charges == NEUTRAL)
            for side, x in zip(SIDES, self._coefficients, strict=True)
        )
        return ket, bra

    def leg(self, fermion: Fermion) -> Complex[np.ndarray, "4 dot dot"]:
        """The two components of the fermion, and then those of its derivative."""
        a, b = dot(1).a[fermion.spin, 0], dot(1).b[fermion.spin, 0]
        psi = np.stack([a.T, b] if fermion.creates else [a, b.T])
        return np.concatenate([psi, psi @ self._interaction - self._interaction @ psi])

    def contact(self, first: Fermion, second: Fermion) -> Complex[np.ndarray, "4 dot dot"]:
        """{Ψ, Ψ̇′}, for each pair of components."""
        psi, derivative = self.leg(first)[:2, None], self.leg(second)[2:]
        return np.concatenate(psi @ derivative + derivative @ psi)

    def applied(
        self,
        matrices: Complex[np.ndarray, "k dot dot"],
        fermions: tuple[Fermion, ...],
        side: int,
        vectors: Vectors,
        earlier: tuple[Fermion, ...] = (),
    ) -> Vectors:
        """Each matrix times each vector.

        The matrices change the charges as the `fermions` do, and the vectors are in the sector to
        which the `earlier` ones have led.
        """
        source, target = (charges_of(*x, side=side) for x in (earlier, earlier + fermions))
        pattern = between(self.state.level, source, target)
        values = entries(matrices.mT if side == BRA else matrices, charges_of(*fermions, side=side))
        return np.stack([_product(pattern, np.array(v), x) for v in values for x in vectors])
