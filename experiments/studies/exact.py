"""Exact results, written out."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy.integrate import quad


def bethe_ansatz(u: float) -> tuple[float, float, float]:
    """(Z, πχ_m, πχ_d) at T = 0 and half filling, with u = U/πΔ.

    Zlatić and Horvatić, Phys. Rev. B 28, 6904 (1983): πχ = Σ Cₙ(±u)ⁿ, with C₀ = C₁ = 1 and
    Cₙ = (2n − 1)Cₙ₋₁ − (π/2)²Cₙ₋₂. That recursion is stable only backwards.
    """
    c = [0.0, 1e-100]
    for n in range(60, 1, -1):
        c.append(((2 * n - 1) * c[-1] - c[-2]) / (np.pi / 2) ** 2)
    chi_m, chi_d = (float(np.polyval(c, x) / c[-1]) for x in (u, -u))
    return 2 / (chi_m + chi_d), chi_m, chi_d


def uniform_filling(U: float, eps_d: float, n: float, nu: np.ndarray) -> np.ndarray:
    """Σᴿ(ν) if every state of a wide bath has the filling n, as at infinite T or V."""
    return U * n + U**2 * n * (1 - n) / (nu - eps_d - U * (1 - n) + 3j)


def one_loop_vertex() -> tuple[float, float]:
    """c in Γ↑↓(0) = −U(1 + cu² + …) at T = 0, for the one-loop interaction flow and Δ-flow.

    The exact c is C₃ = 15 − 3π²/2 of `bethe_ansatz`. Ladders give 3 of it. The rest is
    ∫Π(ν)χ₀(ν), of which one loop keeps the part in which Π is differentiated. For G₀ → ΛG₀ that is
    a half. In the Δ-flow, Π = (|ν| + Δ)⁻² changes its shape too.
    """

    def moment(n: int) -> float:
        return quad(lambda x: np.log1p(x) / (x * (x + 2) * (1 + x) ** n), 0, np.inf)[0]

    nested = 12 - 1.5 * np.pi**2
    return 3 + nested / 2, 3 + nested * moment(3) / moment(2)


def atom_vertex(U: float, T: float) -> Callable[..., np.ndarray]:
    """Γ↑↓|↑↓(ν₁′, ν₂′, ν₁, ν₂) of the half-filled Hubbard atom.

    Rohringer, Valli and Toschi, Phys. Rev. B 86, 125114 (2012), with our sign Γ₀ = −U.
    """
    h, paired = U / 2, 1 / (1 + np.exp(U / (2 * T)))

    def vertex(*legs: np.ndarray) -> np.ndarray:
        a, b, c, d = map(np.asarray, legs)
        product = a * b * c * d
        smooth = U * (1 - h**2 * (a**2 + b**2 + c**2 + d**2) / (2 * product) - 3 * h**4 / product)

        def resonance(gap: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
            return (np.abs(gap) < T) * h**2 / T * (1 + h**2 / x**2) * (1 + h**2 / y**2)

        return -(
            smooth
            - 2 * paired * resonance(a + b, a, c)
            + 2 * (1 - paired) * resonance(a - d, a, b)
            + (1 - 2 * paired) * resonance(a - c, a, b)
        )

    return vertex


def atom_irreducible(
    U: float, T: float, count: int = 8, box: int = 150
) -> tuple[np.ndarray, np.ndarray]:
    """The atom's fully irreducible R[ν₁′, ν₂′, ν₁] on 2·count frequencies, and those frequencies.

    Each channel's I comes from inverting its Bethe–Salpeter equation in a large box, and
    R = Γ − γ_a − γ_p − γ_t.
    """
    gamma, step = atom_vertex(U, T), 2 * np.pi * T
    wide = step * (np.arange(-box, box) + 0.5)
    x, y = np.meshgrid(wide, wide, indexing="ij")

    def g(nu: np.ndarray) -> np.ndarray:
        return 1 / (1j * nu - U**2 / (4j * nu))

    def reducible(full: np.ndarray, bubble: np.ndarray) -> np.ndarray:
        # Outside the box only the bare vertex and the bubble's tail are left. Their effect on γ
        # is of higher order in U and falls as 1/box, except at second order, which is added here.
        return full - full @ np.linalg.inv(np.eye(len(wide)) + T * bubble[:, None] * full)

    tail = U**2 * 2 * T / (step**2 * box)
    magnetic, density, pairing = {}, {}, {}
    for m in range(-2 * count, 2 * count + 1):
        w = m * step
        direct, swapped = gamma(x, y + w, y, x + w), -gamma(x, y + w, x + w, y)
        magnetic[m] = reducible(direct, g(wide) * g(wide + w)) - tail
        density[m] = reducible(direct + 2 * swapped, g(wide) * g(wide + w)) - tail
        pairing[m] = reducible(gamma(x, w - x, y, w - y), g(wide) * g(w - wide)) + tail

    indices = range(-count, count)
    values = np.zeros((2 * count,) * 3, complex)
    for a, b, c in itertools.product(indices, repeat=3):
        d, (i, j, k) = a + b - c, (a + box, b + box, c + box)
        if -count <= d < count:
            transverse = (magnetic[c - a][i, d + box] - density[c - a][i, d + box]) / 2
            whole = gamma(*wide[[i, j, k, d + box]])
            parts = magnetic[d - a][i, k] + pairing[a + b + 1][i, k] + transverse
            values[a + count, b + count, c + count] = whole - parts
    return wide[box - count : box + count], values


def atomic_retarded_vertex(U: float, legs: np.ndarray) -> np.ndarray:
    """Γ↑↓|↑↓ of the half-filled Hubbard atom at real frequencies [4, n], away from its poles.

    It is the Matsubara vertex of Rohringer, Valli and Toschi, Phys. Rev. B 86, 125114 (2012), at
    iν → ν. Each Keldysh component with an odd sum of indices is half of it, and the others vanish.
    """
    return -U + (3 * U**5 / 16 - U**3 / 8 * (legs**2).sum(0)) / legs.prod(0)
