"""Exact self-energies of a few orbitals, from their 4ᴺ states. None of this uses the solvers."""

from functools import reduce

import numpy as np
from jaxtyping import Complex, Float, Inexact


def _annihilators(n: int) -> Float[np.ndarray, "2 n state state"]:
    """c[σ, a], by Jordan and Wigner."""
    sign, lower, one = np.diag([1.0, -1.0]), np.array([[0.0, 1.0], [0.0, 0.0]]), np.eye(2)
    modes = [reduce(np.kron, [sign] * k + [lower] + [one] * (2 * n - k - 1)) for k in range(2 * n)]
    return np.reshape(modes, (2, n, 4**n, 4**n))


def _hamiltonian(
    h: Inexact[np.ndarray, "n n"], U: Inexact[np.ndarray, "n n n n"], field: float
) -> Complex[np.ndarray, "state state"]:
    """Σ h_ab c†_aσ c_bσ + ½ Σ U_abcd c†_aσ c†_bσ′ c_dσ′ c_cσ + field (n↑ − n↓)."""
    c = _annihilators(len(h))
    levels = h + field * np.multiply.outer([1, -1], np.eye(len(h)))
    pairs = np.einsum("tdij,scjk->stcdik", c, c)
    one_body = np.einsum("sab,saji,sbjk->ik", levels, c, c, optimize=True)
    return one_body + np.einsum("abcd,stabji,stcdjk->ik", U, pairs, pairs, optimize=True) / 2


def isolated_propagator(
    h: np.ndarray, U: np.ndarray, T: float, nu: Float[np.ndarray, " m"], field: float = 0.0
) -> Complex[np.ndarray, "m n n"]:
    """G↑(iν) of a cluster without a bath, from Lehmann's sum."""
    energies, states = np.linalg.eigh(_hamiltonian(h, U, field))
    weights = np.exp((energies[0] - energies) / T)
    c = states.conj().T @ _annihilators(len(h))[0] @ states
    poles = (weights + weights[:, None]) / (1j * nu[:, None, None] + energies[:, None] - energies)
    return np.einsum("aij,bij,mij->mab", c, c.conj(), poles) / weights.sum()


def isolated_self_energy(
    h: np.ndarray, U: np.ndarray, T: float, nu: Float[np.ndarray, " m"], field: float = 0.0
) -> Complex[np.ndarray, "m n n"]:
    """Σ↑(iν) of the same."""
    free, dressed = (isolated_propagator(h, x, T, nu, field) for x in (0 * U, U))
    return np.linalg.inv(free) - np.linalg.inv(dressed)


def lindblad_self_energy(
    h: np.ndarray, U: np.ndarray, delta: float, filling: float, nu: Float[np.ndarray, " m"]
) -> Complex[np.ndarray, "m n n"]:
    """Σᴿ(ν) in a wide bath whose states all have one filling f, as at infinite T or bias.

    Each mode then has the loss 2Δ(1 − f) and the gain 2Δf of a Lindblad equation. By quantum
    regression Gᴿ_ab(t) = −i tr[c_a e^{Lt}(c†_b ρ + ρ c†_b)], where the jumps in L change sign,
    since they act on an operator that is odd in fermions.
    """
    n, H = len(h), _hamiltonian(h, U, 0.0)
    c, one = _annihilators(n).reshape(2 * n, 4**n, -1), np.eye(4**n)
    liouvillian = -1j * (np.kron(H, one) - np.kron(one, H.T))
    for jumps, share in (c, 1 - filling), (c.swapaxes(1, 2), filling):
        for jump in jumps:
            loss = np.kron(jump.T @ jump, one) + np.kron(one, jump.T @ jump)
            liouvillian -= delta * share * (2 * np.kron(jump, jump) + loss)
    rho = reduce(np.kron, [np.diag([1 - filling, filling])] * (2 * n))
    sources = np.stack([(x.T @ rho + rho @ x.T).ravel() for x in c[:n]], 1)
    traces = np.stack([x.T.ravel() for x in c[:n]])
    unit = np.eye(len(liouvillian))
    g = [traces @ np.linalg.solve(x * unit - 1j * liouvillian, sources) for x in nu]
    return (nu + 1j * delta)[:, None, None] * np.eye(n) - h - np.linalg.inv(g)
