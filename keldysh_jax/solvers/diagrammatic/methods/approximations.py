"""Approximations of the vertex. The base class is the complete one.

`Matrices` and `Bubble` hold one matrix in (ν, ν′) and the Keldysh indices for each spin block and
each ω, so the bubble contraction of Sec. II D is the product `@`. `Blocks` are packed vertices.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from keldysh_jax.green.propagator import Sigma, static_part
from keldysh_jax.solvers.diagrammatic.diagrams.workspace import Workspace
from keldysh_jax.solvers.diagrammatic.packing.matrices import Bubble, Matrices
from keldysh_jax.solvers.diagrammatic.packing.packing import Blocks


class Factors(NamedTuple):
    """What all loop orders multiply with."""

    Gamma: Matrices
    Pi: Bubble
    own: Any  # what the approximation makes of these two


@dataclass(frozen=True)
class Approximation:
    """K₁ + K₂ + K₂′ + K₃."""

    fermionic: ClassVar[bool] = True  # whether the vertex needs finite ν nodes
    one_orbital_because: ClassVar[str] = ""  # why it is for one orbital only; empty if it is not

    @property
    def truncation(self) -> "Approximation":
        """The scheme of the parquet solution from which a flow starts."""
        return Approximation()

    def product(self, space: Workspace, left: Matrices, right: Matrices) -> Matrices:
        """The product of two vertices, one of which holds the bubble between them."""
        return left @ right

    def other_channels(self, space: Workspace, gamma: Blocks) -> Blocks:
        """I_r − R = Σ_{r′ ≠ r} γ_r′ (Sec. I B), in the frequencies of each channel r."""
        return space.crossing(gamma)

    def bethe_salpeter(self, space: Workspace, I: Matrices, Pi: Bubble, gamma: Blocks) -> Matrices:  # noqa: E741
        """γ = IΠΓ with Γ = I + γ, so Γ = (1 − IΠ)⁻¹I (Sec. III B)."""
        return (I @ Pi).resolvent(I, space.setup.devices) - I

    def feedback(self, sigma: Sigma) -> Sigma:
        """The part of Σ that a flow's propagators hold."""
        return sigma

    def projected(self, space: Workspace, bare: Blocks, gamma: Blocks) -> Blocks:
        """The part of γ that a flow keeps."""
        return gamma

    def factors(self, space: Workspace, Gamma: Matrices, Pi: Bubble) -> Factors:
        """Γ and Π, with their product."""
        return Factors(Gamma, Pi, Gamma @ Pi)

    def first_loop(self, space: Workspace, factors: Factors, dPi: Bubble) -> Matrices:
        """γ̇⁽¹⁾ = ΓΠ̇Γ (Sec. III C)."""
        return self.product(space, factors.Gamma @ dPi, factors.Gamma)

    def next_loop(
        self, space: Workspace, factors: Factors, dI: Matrices, inner: Matrices
    ) -> tuple[Matrices, Matrices]:
        """γ̇⁽ˡ⁺¹⁾ = L + C + R (Sec. III C), with L = İ⁽ˡ⁾ΠΓ, C = ΓΠL⁽ˡ⁾ and R = ΓΠİ⁽ˡ⁾.

        The second result is the next order's `inner`, of which `centre` makes C. Here it is L.
        """
        Gamma, Pi, GammaPi = factors
        left = self.product(space, dI @ Pi, Gamma)
        return left + self.product(space, GammaPi, inner + dI), left

    def centre(self, space: Workspace, factors: Factors, inner: Matrices) -> Matrices:
        """C = ΓΠİΠΓ. It is linear in `inner`."""
        return self.product(space, factors.own, inner)


def _from_edges(row: Matrices, column: Matrices) -> Matrices:
    """X(∞, ν′) + X(ν, ∞) − X(∞, ∞), which is X without its K₃."""
    corner = row.first_columns()
    return row.at_every_nu() + column.at_every_nu_prime() - corner.at_every_nu().at_every_nu_prime()


class UpToK2(Approximation):
    """K₃ = 0. A product needs only its first row and column, so no step is cubic in n_ν."""

    @property
    def truncation(self) -> Approximation:
        """The flow starts without K₃ too."""
        return self

    def product(self, space: Workspace, left: Matrices, right: Matrices) -> Matrices:
        """The product without its K₃."""
        return _from_edges(left.first_rows() @ right, left @ right.first_columns())

    def bethe_salpeter(self, space: Workspace, I: Matrices, Pi: Bubble, gamma: Blocks) -> Matrices:  # noqa: E741
        """γ = IΠ(I + γ) (Sec. III B), once, with the last iteration's γ on the right.

        Without K₃ this product does not have the symmetries exactly. So its values at finite ν and
        ν′ are rebuilt from the stored edges. Otherwise the mismatch would appear as a spurious K₃.
        """
        stored = space.unpack(space.pack(self.product(space, I @ Pi, I + space.unpack(gamma))))
        return _from_edges(stored.first_rows(), stored.first_columns())


class OnlyK1(Approximation):
    """K₁ alone, which is the complete scheme on a grid whose only ν node is ∞."""

    fermionic = False


class StaticFeedback(OnlyK1):
    """K₁, with the other channels as constants: their real value at ω = 0.

    Jakobs, Pletyukhov and Schoeller, Phys. Rev. B 81, 195109 (2010).
    """

    one_orbital_because = "it feeds the channels back as one renormalised U"

    def other_channels(self, space: Workspace, gamma: Blocks) -> Blocks:
        """I_r − R = Σ_{r′ ≠ r} Re K₁_r′(ω = 0), projected on the Keldysh structure of Γ₀."""
        packing = space.packing
        pattern = packing.formalism.bare_vertex.ravel()
        corner = np.zeros(3, int)  # the point ν = ν′ = ∞ of a slab, where γ is K₁
        at_zero = space.setup.devices.share(tuple(block[:1] for block in gamma))
        blocks = []
        for block, zero in zip(packing.flavours.blocks, space.zeros(), strict=True):
            others = [channel for channel in "apt" if channel != block.channel]
            values = jnp.stack(
                [
                    sum(packing.read(at_zero, r, entry, corner)[0] for r in others)
                    for entry in block.entries
                ]
            )
            constant = values.real @ pattern / (pattern @ pattern)
            blocks.append(zero + (constant[:, None] * pattern).ravel())
        return tuple(blocks)


class BareStaticFeedback(StaticFeedback):
    """Static feedback, in which the propagators hold only the static part Σ(∞)."""

    def feedback(self, sigma: Sigma) -> Sigma:
        """Σ(∞)."""
        return static_part(sigma)


class SecondOrder(OnlyK1):
    """Only the terms of order U², with Hartree propagators. `multiloop` gives its flow."""
