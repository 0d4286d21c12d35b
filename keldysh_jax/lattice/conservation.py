"""The Ward identities, by which a lattice's χ(q = 0, ω ≠ 0) vanishes.

With ν± = ν ± ω/2, the impurity's continuity equation for spin or charge reads

    λ′ + Γx = R,    λx = χ_impurity,
    R = 1 − [Σ(ν₊) − Σ(ν₋)]/ω,    x = −G(ν₋) G(ν₊) [Δ(ν₊) − Δ(ν₋)]/ω,

and the same from the left. Without damping x = Π̃₀R, so R solves the ladder at q = 0. That ladder
has a diffusion pole, which magnifies any error of the vertex by 1/ω.
"""

import numpy as np
from jaxtyping import Complex, Float

from keldysh_jax.lattice.bubble import EVEN, ODD, Lines, local_bubble

Bordered = Complex[np.ndarray, "i i"]
"""Γ with ν = ∞ as its first row and column: [[−U²χ_impurity, Uλ], [Uλ′, Γ]]."""


def _slopes(lines: Lines, retarded: Complex[np.ndarray, "2 n"]) -> Complex[np.ndarray, " i"]:
    """[f(ν₊) − f(ν₋)]/ω in each pair of the bubble, from fᴿ on both lines."""
    f = {"R": retarded, "A": retarded.conj()}
    return np.concatenate([f[b][1] - f[a][0] for a, b in lines.pairs]) / lines.omega


def _dual(
    x: Complex[np.ndarray, " i"], weights: Float[np.ndarray, " i"]
) -> Complex[np.ndarray, " i"]:
    """The u with u·x = 1 that has the least Σ weights |u|²."""
    return x.conj() / weights / (np.abs(x) ** 2 / weights).sum()


def conserving(vertex: Bordered, lines: Lines, uniform: Complex[np.ndarray, " j"]) -> Bordered:
    """The nearest vertex that obeys the identities, by least squares weighted with the bubbles.

    They fix its product with one vector from each side, so the change has rank two.

    Args:
        uniform: the weights of Π̃₀, from `Bubble.on_fewer_points`.
    """
    model, size = lines.state.model, len(uniform) // len(lines.pairs) + 1
    nu, _ = lines.axis.rule(size)
    whole = _slopes(lines, lines.state.zeta(lines.frequencies(nu)))
    damping = _slopes(lines, np.full((2, len(nu)), 1j * model.damping))
    (local,) = local_bubble(lines).on_fewer_points(size)
    current, dressed = uniform * whole + local * damping, whole - damping  # x and R

    columns, rows = lines.vectors(nu)
    right, left = (rows @ EVEN).ravel(), (columns @ ODD).ravel()
    x, y = (np.r_[1 / model.U, current * end] for end in (right, left))
    off_right = vertex @ x - np.r_[0, dressed * right]
    off_left = y @ vertex - np.r_[0, dressed * left]

    weights = np.abs(np.r_[1 / model.U, uniform]) + np.abs(np.r_[0, local])
    u, v = _dual(x, weights), _dual(y, weights)
    return vertex - np.outer(off_right, u) - np.outer(v, off_left - (y @ off_right) * u)
