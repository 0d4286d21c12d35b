"""The vertex corrections of the current's correlator, by brute force on the imaginary axis.

The sums run over all k, k′, ν and ν′ of a small lattice, and use no symmetry.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

Interaction = Callable[[np.ndarray], np.ndarray]
"""W(iω), between the densities of both spins."""


def ladder_corrections(
    state: Any, interaction: Interaction, m: int, size: int, count: int, is_summed: bool = True
) -> np.ndarray:
    """δχ_jj(iΩ) of both spins at Ω = 2πTm, from the magnetic, the density and the pairing ladder.

    The local vertex is the `interaction` and its exchange. Unless a ladder `is_summed`, it has two
    rungs. The lattice has `size` sites along each axis, and ν has 2 `count` values. Σ is constant.
    """
    model, d = state.model, state.model.lattice.dimension
    T, zeta = model.T, state.zeta(np.zeros(1)).real.item()
    sites = np.indices([size] * d).reshape(d, -1).T
    k, step = 2 * np.pi * sites / size, 1e-5 * np.eye(d)[0]
    band = model.lattice.dispersion(k)
    velocity = (model.lattice.dispersion(k + step) - model.lattice.dispersion(k - step)) / 2e-5
    difference, total = (
        np.ravel_multi_index((sites + sign * sites[:, None]).T, [size] * d, mode="wrap").T
        for sign in (-1, 1)
    )

    def g(n: np.ndarray) -> np.ndarray:
        nu = np.pi * T * (2 * n[:, None] + 1)
        return 1 / (1j * (nu + np.sign(nu) * model.damping) + zeta - band)

    def non_local(gamma: np.ndarray, partner: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Γ_q − Γ with the last rung `end`. `partner` is the other line's G at each ν, k and q."""
        bubble = np.einsum("nk,nkq->qn", g(n) - g(n).mean(1, keepdims=True), partner) / len(k)
        rung = gamma * T * bubble[:, None]
        return np.linalg.solve(np.eye(len(n)) - is_summed * rung, rung @ end)[:, row, column]

    def w(n: Any) -> np.ndarray:
        return interaction(2 * np.pi * T * np.abs(n))

    # The legs 1′ and 1 have the frequencies n and n + m, and the legs 2 and 2′ have n′ and n′ + m.
    n, sums = np.arange(-count, count), np.zeros(3, complex)
    row, column, first = np.arange(2 * count - m), np.arange(m, 2 * count), n[: 2 * count - m]

    def closed(ladder: np.ndarray, other: np.ndarray, q: np.ndarray) -> complex:
        left, right = (velocity * g(x) * g(x + m) for x in (first, other))
        return 2 * T**2 * np.einsum("nk,kln,nl->", left, ladder[q], right) / len(k) ** 2

    direct = -w(n[:, None] - n)
    for transfer in range(-2 * count, 2 * count):
        partner = g(n + transfer)[:, total]
        for kind, weight, gamma in (0, 1.5, direct), (1, 0.5, direct + 2 * w(transfer)):
            ladder = non_local(gamma, partner, gamma)
            sums[kind] += weight * closed(ladder, first + transfer, difference)
        paired = transfer - 1 - n
        exchanged = -w(n[:, None] - paired)
        ladder = non_local(direct, g(paired)[:, difference], 2 * direct - exchanged)
        sums[2] += closed(ladder, transfer - 1 - m - first, total)
    return sums.real


def on_imaginary_axis(sigma: np.ndarray, omega: np.ndarray, weights: np.ndarray, at: float) -> Any:
    """χ(iΩ) = (2/π) ∫₀^∞ dω ω² σ(ω)/(ω² + Ω²)."""
    return 2 / np.pi * sigma @ (weights * omega**2 / (omega**2 + at**2))
