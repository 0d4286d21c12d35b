"""χ(q, ω) from the dual Bethe–Salpeter equation, with the impurity's full vertex Γ.

    χ_q = χ_impurity − λ Π̃_q (1 − Γ Π̃_q)⁻¹ λ′

(van Loon and Strand, arXiv:2306.05157). It inverts no local equation, so the
divergences of the irreducible vertex do not matter. The three-point vertices are λ′ = 1 + ΓΠ and
λ = 1 + ΠΓ, which the vertex holds as Γ(ω, ν, ∞) = λ′Γ₀ and Γ(ω, ∞, ν′) = Γ₀λ.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from keldysh_jax.errors import ConvergenceError, InputError, ResolutionWarning, warn
from keldysh_jax.lattice.bubble import Bubble, bubble, pair_vectors
from keldysh_jax.lattice.lattices import Crystal, even_mesh
from keldysh_jax.lattice.loop import GROSS
from keldysh_jax.lattice.solved import LatticeSolved
from keldysh_jax.observables import correlators
from keldysh_jax.result.solved import Solved

CHANNELS = {"magnetic": {"udud": 1}, "density": {"udud": 1, "uddu": 2}}
"""The spin components of Γ in the a channel; docs/conventions.md calls these M and D."""

_EVEN, _ODD = np.array([[1, 0, 0, 1], [0, 1, 1, 0]]) / np.sqrt(2)  # u and v of that page
_POINTS = (
    45,
    63,
    85,
    109,
    135,
    169,
    213,
    271,
)  # of the axis on which the equation is solved, in turn
_LEAST_AIM = 3e-3  # the time grows with the third power of the points
_SEARCH = {1: 24, 2: 8, 3: 4}  # by dimension, the wave vectors on each axis that must be stable
_SMALL_Q = np.pi / 4  # below it, χ(q, ω ≠ 0) rests on the cancellation that makes it 0 at q = 0


class Equation(NamedTuple):
    """Γ, λ and λ′ of one ω between the pairs of the bubble, in which Π̃ is diagonal."""

    gamma: Complex[np.ndarray, "i i"]
    left: Complex[np.ndarray, " i"]
    right: Complex[np.ndarray, " i"]

    def correction(self, pi: Complex[np.ndarray, " i"]) -> complex:
        """−λ Π̃ (1 − ΓΠ̃)⁻¹ λ′."""
        return -(self.left * pi) @ np.linalg.solve(np.eye(len(pi)) - self.gamma * pi, self.right)

    def leading_eigenvalue(self, pi: Complex[np.ndarray, " i"]) -> float:
        """The largest real eigenvalue of ΓΠ̃. As it reaches 1, the static χ diverges."""
        values = np.linalg.eigvals(self.gamma * pi)
        return float(values.real[np.abs(values.imag) < 0.05 * np.abs(values)].max(initial=0))


def _equation(state: LatticeSolved, local: Solved, kind: str, pi: Bubble, size: int) -> Equation:
    omega, (nu, _) = pi.axis.omega, pi.axis.rule(size)

    def matrices(part: str, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """With the rows (1′, 2) and the columns (1, 2′)."""
        values = sum(
            weight * np.asarray(correlators.vertex(local, omega, first, second, "a", spin, part))
            for spin, weight in CHANNELS[kind].items()
        )
        return np.swapaxes(values, -3, -1).reshape(*np.shape(values)[:-4], 4, 4)

    bare = state.model.U * (1 if kind == "density" else -1)  # Γ₀ = bare · (uvᵀ + vuᵀ)
    k1 = matrices("K1", nu, nu)
    right = _EVEN + (k1 + matrices("K2", nu, nu)) @ _ODD / bare
    left = _ODD + _EVEN @ (k1 + matrices("K2'", nu, nu)) / bare
    columns, rows = pair_vectors(state, omega, nu)
    full = matrices("full", nu[:, None], nu)
    gamma = np.einsum("aix,ijxy,bjy->aibj", rows, full, columns, optimize=True)
    left, right = (left * columns).sum(-1).ravel(), (rows * right).sum(-1).ravel()
    return Equation(gamma.reshape(len(left), -1), left, right)


class _Solved(NamedTuple):
    chi: Complex[np.ndarray, " q"]
    error: float  # relative to the larger of each |χ_q| and the impurity's static χ
    equation: Equation
    size: int


def _converged(state: LatticeSolved, local: Solved, kind: str, pi: Bubble, first: int) -> _Solved:
    """Solve on more and more points, from `first` on, until two results agree."""
    at_omega, static = np.asarray(correlators.susceptibility(local, kind, np.r_[pi.axis.omega, 0]))
    aim, chi = max(state.figures["aim"], _LEAST_AIM), np.full(len(pi.values), np.inf)
    for size in (x for x in _POINTS if x >= first):
        equation, weights = _equation(state, local, kind, pi, size), pi.on_fewer_points(size)
        last, chi = chi, at_omega + np.array([equation.correction(x.ravel()) for x in weights])
        if (error := (np.abs(chi - last) / np.maximum(np.abs(chi), abs(static))).max()) <= aim:
            break
    return _Solved(chi, float(error), equation, size)


def _require_stable(
    state: LatticeSolved, crystal: Crystal, kind: str, solved: _Solved, q: Float[np.ndarray, "q d"]
) -> None:
    """The wave vectors that were asked for, and a mesh over the whole zone."""
    d = crystal.dimension
    q = np.r_[q, list(itertools.product(even_mesh(_SEARCH[d]), repeat=d))]
    weights = bubble(state, crystal, 0.0, q, False).on_fewer_points(solved.size)
    # Wave vectors that a symmetry relates have the same bubble.
    keys = np.round(weights.reshape(len(q), -1) / np.abs(weights).max(), 7) + 0.0
    distinct = np.unique(keys, axis=0, return_index=True)[1]
    value, at = max((solved.equation.leading_eigenvalue(weights[k].ravel()), k) for k in distinct)
    if value >= 1:
        where = ", ".join(f"{x / np.pi:.3g}" for x in q[at])
        raise ConvergenceError(
            f"the paramagnetic solution is unstable in the {kind} channel: at q = ({where})π the "
            f"leading eigenvalue of the Bethe–Salpeter kernel is {value:.3f}, and χ has diverged "
            "at 1. DMFT orders below that temperature, so raise T."
        )


def _require_consistent(state: LatticeSolved, local: Solved, kind: str) -> None:
    """The retarded K₁(0) is −U²χ(0). A vertex that breaks this has not converged."""
    k1 = sum(
        weight * np.asarray(correlators.vertex(local, 0.0, 0.0, 0.0, "a", spin, "K1"))[0, 1, 0, 0]
        for spin, weight in CHANNELS[kind].items()
    )
    chi = abs(correlators.susceptibility(local, kind))
    if not (off := abs(2 * k1 / state.model.U**2 + chi) / chi) < GROSS:
        raise ConvergenceError(
            f"the impurity's vertex has not converged: its K₁ misses U²χ by {off:.0%}. Give a "
            "vertex of a finer accuracy."
        )


def _free(state: LatticeSolved, crystal: Crystal, omega: float, q: np.ndarray) -> np.ndarray:
    """At U = 0 the equation is its bubble."""
    pi = bubble(state, crystal, omega, q, True)
    columns, rows = pair_vectors(state, omega, pi.nu)
    return -(pi.values * (columns @ _ODD) * (rows @ _EVEN)).sum((1, 2))


def susceptibility(
    state: LatticeSolved,
    crystal: Crystal,
    with_vertex: Callable[[], Solved],
    kind: str,
    omega: Float[np.ndarray, " m"],
    q: Float[np.ndarray, "q d"],
) -> Complex[np.ndarray, "q m"]:
    """The retarded χ(q, ω), where `with_vertex` gives a solution of the state's impurity."""
    if state.model.T == 0:
        raise InputError("χ(q, ω) needs T > 0")
    if state.model.U == 0:
        return np.transpose([_free(state, crystal, x, q) for x in omega])
    pi = bubble(state, crystal, 0.0, q, False)  # it may refuse, before the vertex is computed
    local = with_vertex()
    _require_consistent(state, local, kind)
    static = _converged(state, local, kind, pi, _POINTS[0])
    _require_stable(state, crystal, kind, static, q)

    # At q = 0, χ vanishes unless ω does, since spin and charge are conserved. That is a check.
    with_zero, scale = np.r_[0 * q[:1], q], abs(correlators.susceptibility(local, kind))
    columns, errors, violation = {0.0: static.chi.real + 0j}, [static.error] * (0 in omega), 0.0
    first = _POINTS[max(_POINTS.index(static.size) - 1, 0)]
    for x in set(omega.tolist()) - {0.0}:
        found = _converged(state, local, kind, bubble(state, crystal, x, with_zero, False), first)
        columns[x], violation = found.chi[1:], max(violation, abs(found.chi[0]) / scale)
        errors.append(found.error)
    has_small_q = (np.linalg.norm(np.angle(np.exp(1j * q)), axis=1) < _SMALL_Q).any()
    _report(float(np.max(errors)), max(state.figures["aim"], _LEAST_AIM), violation * has_small_q)
    return np.transpose([columns[x] for x in omega.tolist()])


def _report(error: float, aim: float, violation: float) -> None:
    if not error <= aim:
        message = (
            f"χ(q, ω) still changes by {error:.1e} on {_POINTS[-1]} frequencies, where the aim is "
            f"{aim:g}: the vertex has a sharp ridge, or an instability is near. Raise T."
        )
        if not error < GROSS:
            raise ConvergenceError(message)
        warn(message, ResolutionWarning)
    if violation > max(GROSS, aim):
        warn(
            f"χ(q = 0, ω ≠ 0) should vanish, and reaches {violation:.0%} of the impurity's static "
            "χ. So χ is uncertain where q and ω are both small: give a more accurate vertex.",
            ResolutionWarning,
        )
