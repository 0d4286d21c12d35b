"""Single-boson exchange (Sec. III C): γ = λ̄wλ − Γ₀ + M, and the flows of w, λ and M.

Gievers, Walter, Ge, von Delft and Kugler, arXiv:2201.04878. The flow's state stays γ: it is
taken apart, the parts' derivatives are computed, and the product rule puts them together.
P is the polarisation, with w = Γ₀ + Γ₀Pw.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp

from keldysh_jax.numerics.linalg import inverse
from keldysh_jax.solvers.diagrammatic.diagrams.workspace import Workspace
from keldysh_jax.solvers.diagrammatic.methods.approximations import Approximation, Factors
from keldysh_jax.solvers.diagrammatic.packing.matrices import Bubble, Matrices
from keldysh_jax.solvers.diagrammatic.packing.packing import Blocks
from keldysh_jax.solvers.diagrammatic.packing.unpacking import boson_projector


class Exchange(NamedTuple):
    """Γ = λ̄wλ + T. Shapes count ν nodes, each of which stands for a block of indices."""

    left: Matrices  # the Hedin vertex λ̄(ν): n × 1
    w: Matrices  # the screened interaction: 1 × 1
    right: Matrices  # λ(ν′): 1 × n
    T: Matrices  # n × n


def decompose(space: Workspace, Gamma: Matrices) -> Exchange:
    """Γ(∞, ∞) = w, Γ(ν, ∞) = λ̄w and Γ(∞, ν′) = wλ. w is inverted within the range of Γ₀."""
    row, column = Gamma.first_rows(), Gamma.first_columns()
    w = row.first_columns()
    outside = boson_projector(space.unpacking).map(lambda x: jnp.eye(x.shape[-1]) - x)
    w_inverse = (w + outside).map(partial(inverse, space.setup.devices)) - outside
    left = column @ w_inverse
    return Exchange(left, w, w_inverse @ row, Gamma - left @ row)


def _recombined(
    parts: Exchange, d_left: Matrices, dP: Matrices, d_right: Matrices, dM: Matrices | None
) -> Matrices:
    """γ̇ = (dλ̄)wλ + λ̄ẇλ + λ̄w(dλ) + Ṁ, with ẇ = wṖw."""
    left, w, right, _ = parts
    total = (d_left @ w + left @ (w @ dP @ w)) @ right + left @ (w @ d_right)
    return total if dM is None else total + dM


class SBE(Approximation):
    """The flow of w, λ and M. It equals the ordinary flow."""

    keeps_multiboson = True
    one_orbital_because = "it inverts Γ₀ in each channel, which for several can be singular"

    def _ends(self, space: Workspace, parts: Exchange) -> Exchange:
        """The λ̄, λ and T that multiply İ in the terms with two or more loops."""
        return parts

    def _one_loop(self, space: Workspace, parts: Exchange, dPi: Bubble) -> Matrices:
        """γ̇⁽¹⁾, from dλ̄ = TΠ̇λ̄, Ṗ = λΠ̇λ̄, dλ = λΠ̇T and Ṁ = TΠ̇T."""
        left, _, right, T = parts
        dM = T @ dPi @ T if self.keeps_multiboson else None
        return _recombined(parts, T @ dPi @ left, right @ dPi @ left, right @ dPi @ T, dM)

    def _more_loops(
        self, parts: Exchange, ends: Exchange, Pi: Bubble, dI: Matrices, last_dI: Matrices
    ) -> Matrices:
        """γ̇⁽ˡ⁺¹⁾, from İ = İ⁽ˡ⁾ and X = Πİ⁽ˡ⁻¹⁾Π.

        dλ̄ = İΠλ̄ + TXλ̄,  Ṗ = λXλ̄,  dλ = λΠİ + λXT,  Ṁ = İΠT + TXT + TΠİ
        """
        left, _, right, T = ends
        right_X, T_X = right @ Pi @ last_dI @ Pi, T @ Pi @ last_dI @ Pi
        d_left, d_right = (dI @ Pi + T_X) @ left, right @ Pi @ dI + right_X @ T
        dM = dI @ Pi @ T + T_X @ T + T @ Pi @ dI if self.keeps_multiboson else None
        return _recombined(parts, d_left, right_X @ left, d_right, dM)

    def factors(self, space: Workspace, Gamma: Matrices, Pi: Bubble) -> Factors:
        """Take Γ apart, once for all orders."""
        return Factors(Gamma, Pi, decompose(space, Gamma))

    def first_loop(self, space: Workspace, factors: Factors, dPi: Bubble) -> Matrices:
        """γ̇⁽¹⁾, from the parts of Γ."""
        return self._one_loop(space, factors.own, dPi)

    def next_loop(
        self, space: Workspace, factors: Factors, dI: Matrices, inner: Matrices
    ) -> tuple[Matrices, Matrices]:
        """γ̇⁽ˡ⁺¹⁾, from the parts of Γ. `inner` is İ⁽ˡ⁻¹⁾."""
        _, Pi, parts = factors
        return self._more_loops(parts, self._ends(space, parts), Pi, dI, inner), dI

    def centre(self, space: Workspace, factors: Factors, inner: Matrices) -> Matrices:
        """C = ΓΠİΠΓ."""
        Gamma, Pi, _ = factors
        return Gamma @ Pi @ (inner @ Pi @ Gamma)


class SBEa(SBE):
    """M is dropped after differentiating."""

    keeps_multiboson = False

    def projected(self, space: Workspace, bare: Blocks, gamma: Blocks) -> Blocks:
        """γ − M. For the vertex Γ₀ + γ of one channel, T is M."""
        M = decompose(space, space.unpack(bare, gamma)).T
        return space.pack(space.unpack(gamma) - M)


class SBEb(SBEa):
    """M is dropped before differentiating λ = 1 + ΠT and P = λΠ."""

    def _ends(self, space: Workspace, parts: Exchange) -> Exchange:
        """λ̄ = λ = 1 and T = 0."""
        one = boson_projector(space.unpacking) + 0 * parts.w
        return Exchange(one.at_every_nu(), parts.w, one.at_every_nu_prime(), 0 * parts.T)

    def _one_loop(self, space: Workspace, parts: Exchange, dPi: Bubble) -> Matrices:
        """γ̇⁽¹⁾, from dλ̄ = TΠ̇1, Ṗ = (λ − 1)Π̇1 + 1Π̇λ̄ and dλ = 1Π̇T."""
        left, _, right, T = parts
        column, _, row, _ = self._ends(space, parts)
        dP = (right - row) @ dPi @ column + row @ dPi @ left
        return _recombined(parts, T @ dPi @ column, dP, row @ dPi @ T, None)
