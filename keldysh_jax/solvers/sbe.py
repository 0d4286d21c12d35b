"""Single-boson exchange: γ = λ̄wλ − Γ₀ + M, and the flows of w, λ and M.

Gievers, Walter, Ge, von Delft and Kugler, arXiv:2201.04878. The flow's state stays γ: it is
taken apart, the parts' derivatives are computed, and the product rule puts them together.
"""

from typing import Any, NamedTuple

import numpy as np

from keldysh_jax.diagrams.matrices import Bubble, Matrices, bare_matrices
from keldysh_jax.diagrams.packing import Blocks, Packing
from keldysh_jax.diagrams.workspace import Workspace
from keldysh_jax.grids.devices import Devices
from keldysh_jax.grids.linalg import inverse
from keldysh_jax.solvers.approximations import Approximation


def boson_projectors(packing: Packing) -> list[np.ndarray]:
    """The projector on the range of Γ₀, which has rank 2 of 4 in Keldysh space. w lives in it."""
    return [bare @ np.linalg.pinv(bare) for bare in bare_matrices(packing)]


class Exchange(NamedTuple):
    """The screened interaction w, the Hedin vertices λ̄(ν) and λ(ν′), and T = Γ − λ̄wλ."""

    left: Matrices
    w: Matrices
    right: Matrices
    T: Matrices


def decompose(packing: Packing, Gamma: Matrices, devices: Devices) -> Exchange:
    """Γ(∞, ∞) = w, Γ(ν, ∞) = λ̄w and Γ(∞, ν′) = wλ."""
    n = packing.nodes
    row, column = Gamma.first_rows(n), Gamma.first_columns(n)
    w = row.first_columns(n)
    outside = [np.eye(len(p)) - p for p in boson_projectors(packing)]
    w_inverse = Matrices(
        tuple(inverse(devices, x + q) - q for x, q in zip(w.blocks, outside, strict=True))
    )
    left = column @ w_inverse
    return Exchange(left, w, w_inverse @ row, Gamma - left @ row)


def _recombined(
    parts: Exchange, d_left: Matrices, dP: Matrices, d_right: Matrices, dM: Matrices | None
) -> Matrices:
    """γ̇ by the product rule, with ẇ = wṖw."""
    left, w, right, _ = parts
    total = (d_left @ w + left @ (w @ dP @ w)) @ right + left @ (w @ d_right)
    return total if dM is None else total + dM


class SBE(Approximation):
    """The flow of w, λ and M. It equals the ordinary flow."""

    keeps_multiboson = True

    def _ends(self, space: Workspace, parts: Exchange) -> Exchange:
        """What stands at the ends of the terms with two or more loops."""
        return parts

    def _terms(
        self, parts: Exchange, ends: Exchange, Pi: Bubble, dI: Matrices, last: Matrices
    ) -> Matrices:
        """One loop order, from this order's insertion İ and the one before it."""
        left, _, right, T = ends
        inner = right @ Pi @ last @ Pi
        outer = T @ Pi @ last @ Pi
        dM = dI @ Pi @ T + outer @ T + T @ Pi @ dI if self.keeps_multiboson else None
        return _recombined(
            parts, (dI @ Pi + outer) @ left, inner @ left, right @ Pi @ dI + inner @ T, dM
        )

    def _one_loop(self, space: Workspace, parts: Exchange, dPi: Bubble) -> Matrices:
        left, _, right, T = parts
        dM = T @ dPi @ T if self.keeps_multiboson else None
        return _recombined(parts, T @ dPi @ left, right @ dPi @ left, right @ dPi @ T, dM)

    def first_loop(
        self, space: Workspace, Gamma: Matrices, Pi: Bubble, dPi: Bubble
    ) -> tuple[Matrices, Any]:
        parts = decompose(space.packing, Gamma, space.setup.devices)
        return self._one_loop(space, parts, dPi), (parts, 0 * Gamma)

    def next_loop(
        self, space: Workspace, Gamma: Matrices, Pi: Bubble, dI: Matrices, memory: Any
    ) -> tuple[Matrices, Any]:
        parts, last = memory
        return self._terms(parts, self._ends(space, parts), Pi, dI, last), (parts, dI)


class SBEa(SBE):
    """M is dropped after differentiating."""

    keeps_multiboson = False

    def projected(self, space: Workspace, bare: Blocks, gamma: Blocks) -> Blocks:
        M = decompose(space.packing, space.unpack(bare, gamma), space.setup.devices).T
        return space.pack(space.unpack(gamma) - M)


class SBEb(SBEa):
    """M is dropped before differentiating λ = 1 + ΠT and P = λΠ, so ends are 1 and T is 0."""

    def _ends(self, space: Workspace, parts: Exchange) -> Exchange:
        n = space.packing.nodes
        one = Matrices(
            tuple(
                p + 0 * w
                for p, w in zip(boson_projectors(space.packing), parts.w.blocks, strict=True)
            )
        )
        return Exchange(one.tiled(n, 1), parts.w, one.tiled(1, n), 0 * parts.T)

    def _one_loop(self, space: Workspace, parts: Exchange, dPi: Bubble) -> Matrices:
        left, _, right, T = parts
        column, _, row, _ = self._ends(space, parts)
        dP = (right - row) @ dPi @ column + row @ dPi @ left
        return _recombined(parts, T @ dPi @ column, dP, row @ dPi @ T, None)
