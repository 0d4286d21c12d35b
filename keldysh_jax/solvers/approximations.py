"""Approximations of the vertex. The base class is the complete one."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from keldysh_jax.diagrams.matrices import Bubble, Matrices
from keldysh_jax.diagrams.packing import Blocks
from keldysh_jax.diagrams.propagator import Sigma
from keldysh_jax.diagrams.workspace import Workspace


@dataclass(frozen=True)
class Approximation:
    """K₁ + K₂ + K₂′ + K₃."""

    fermionic: ClassVar[bool] = True  # whether the vertex needs finite ν nodes

    @property
    def truncation(self) -> "Approximation":
        """The scheme of the parquet solution from which a flow starts."""
        return Approximation()

    def product(self, space: Workspace, left: Matrices, right: Matrices) -> Matrices:
        return left @ right

    def crossed(self, space: Workspace, gamma: Blocks) -> Blocks:
        """I − R."""
        return space.crossing(gamma)

    def bethe_salpeter(self, space: Workspace, I: Matrices, Pi: Bubble, gamma: Blocks) -> Matrices:  # noqa: E741
        """γ = IΠΓ with Γ = I + γ, so Γ = (1 − IΠ)⁻¹I."""
        return (I @ Pi).resolvent(I, space.setup.devices) - I

    def feedback(self, sigma: Sigma) -> Sigma:
        """The part of Σ that a flow's propagators hold."""
        return sigma

    def projected(self, space: Workspace, bare: Blocks, gamma: Blocks) -> Blocks:
        """The part of γ that a flow keeps."""
        return gamma

    def first_loop(
        self, space: Workspace, Gamma: Matrices, Pi: Bubble, dPi: Bubble
    ) -> tuple[Matrices, Any]:
        """γ̇⁽¹⁾ = ΓΠ̇Γ, and what `next_loop` needs."""
        return self.product(space, Gamma @ dPi, Gamma), (Gamma @ Pi, 0 * Gamma)

    def next_loop(
        self, space: Workspace, Gamma: Matrices, Pi: Bubble, dI: Matrices, memory: Any
    ) -> tuple[Matrices, Any]:
        """γ̇⁽ˡ⁺¹⁾ = L + C + R, from İ = İ(γ̇⁽ˡ⁾): L⁽ˡ⁺¹⁾ = İΠΓ, C = ΓΠL⁽ˡ⁾ and R = ΓΠİ."""
        GammaPi, previous_left = memory
        left = self.product(space, dI @ Pi, Gamma)
        return left + self.product(space, GammaPi, previous_left + dI), (GammaPi, left)


class UpToK2(Approximation):
    """K₃ = 0. A product needs only its first row and column, so no step is cubic in n_ν."""

    @property
    def truncation(self) -> Approximation:
        return self

    def product(self, space: Workspace, left: Matrices, right: Matrices) -> Matrices:
        n = space.packing.nodes
        row, column = left.first_rows(n) @ right, left @ right.first_columns(n)
        return row.tiled(n, 1) + column.tiled(1, n) - row.first_columns(n).tiled(n, n)

    def bethe_salpeter(self, space: Workspace, I: Matrices, Pi: Bubble, gamma: Blocks) -> Matrices:  # noqa: E741
        return self.product(space, I @ Pi, I + space.unpack(gamma))


class OnlyK1(Approximation):
    """K₁ alone, which is the complete scheme on a grid whose only ν node is ∞."""

    fermionic = False


class StaticFeedback(OnlyK1):
    """K₁, with the other channels as constants: their real value at ω = 0.

    Jakobs, Pletyukhov and Schoeller, Phys. Rev. B 81, 195109 (2010).
    """

    def crossed(self, space: Workspace, gamma: Blocks) -> Blocks:
        packing = space.packing
        pattern = packing.formalism.bare_vertex.ravel()
        corner, at_zero = np.zeros(3, int), space.setup.devices.share(tuple(x[:1] for x in gamma))
        blocks = []
        for block, zero in zip(packing.spin.blocks, space.zeros(), strict=True):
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
        return sigma[:, :1]


class SecondOrder(OnlyK1):
    """Only the terms of order U², with Hartree propagators. `multiloop` gives its flow."""
