"""χ(q, ω) from the ladder of `ladder.py`, with the impurity's three-point vertices at its ends.

    χ_q = χ_impurity − λ Π̃_q (1 − Γ Π̃_q)⁻¹ λ′

They are λ′ = 1 + ΓΠ and λ = 1 + ΠΓ, which the vertex holds as Γ(ω, ν, ∞) = λ′Γ₀ and
Γ(ω, ∞, ν′) = Γ₀λ. At ω ≠ 0 they and Γ are first made to obey the identities of `conservation.py`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from keldysh_jax.errors import ConvergenceError, InputError, ResolutionWarning, warn
from keldysh_jax.lattice import ladder
from keldysh_jax.lattice.bubble import EVEN, ODD, Bubble, Lines, bubble
from keldysh_jax.lattice.conservation import Bordered, conserving
from keldysh_jax.lattice.ladder import POINTS
from keldysh_jax.lattice.lattices import Crystal
from keldysh_jax.lattice.solved import LatticeSolved
from keldysh_jax.observables import correlators
from keldysh_jax.options.solvers import GROSS
from keldysh_jax.result.solved import Solved

KINDS = "magnetic", "density"

_LEAST_AIM = 3e-3  # the time grows with the third power of the points
_LEAST_OMEGA = 1e-6  # in units of T; the Ward identities hold differences across ω
_SMALL_Q = np.pi / 4  # below it, χ(q, ω ≠ 0) rests on the cancellation that makes it 0 at q = 0


def _bordered(local: Solved, kind: str, lines: Lines, size: int, chi: complex) -> Bordered:
    """Γ, λ, λ′ and the impurity's `chi` at this ω, between the pairs of the bubble."""
    (nu, _), U = lines.axis.rule(size), lines.state.model.U
    part = partial(ladder.keldysh_matrices, local.gamma, [kind], lines.omega, nu, nu)
    bare = U * (1 if kind == "density" else -1)  # Γ₀ = bare · (uvᵀ + vuᵀ)
    k1 = part("K1")
    columns, rows = lines.vectors(nu)
    right = (rows * (EVEN + (k1 + part("K2")) @ ODD / bare)).sum(-1).reshape(-1, 1)
    left = ((ODD + EVEN @ (k1 + part("K2'")) / bare) * columns).sum(-1).reshape(1, -1)
    gamma = ladder.kernel(local.gamma, kind, lines, size)
    return np.block([[np.full((1, 1), -(U**2) * chi), U * left], [U * right, gamma]])


def _closed(vertex: Bordered, pi: Complex[np.ndarray, " j"], U: float) -> complex:
    """χ_q, from the weights of Π̃_q."""
    corner, left, right, gamma = vertex[0, 0], vertex[0, 1:], vertex[1:, 0], vertex[1:, 1:]
    return complex(corner + (left * pi) @ ladder.summed(gamma, pi, right)) / -(U**2)


class Converged(NamedTuple):
    chi: Complex[np.ndarray, " q"]
    error: float  # relative to the larger of each |χ_q| and the impurity's static χ
    violation: float  # what the Ward identities changed χ(q = 0) by, relative to that static χ
    gamma: Complex[np.ndarray, "i i"]
    enough: int  # the fewest points whose result was within that error


def _converged(local: Solved, kind: str, lines: Lines, pi: Bubble, first: int) -> Converged:
    """Solve on more and more points, from `first` on, until two results agree.

    At ω ≠ 0, the bubble's first wave vector must be 0.
    """
    at_omega, at_zero = np.asarray(correlators.susceptibility(local, kind, np.r_[lines.omega, 0]))
    U, static = lines.state.model.U, abs(at_zero)
    aim, chi = max(lines.state.figures["aim"], _LEAST_AIM), np.full(len(pi.values), np.inf)
    for size in (x for x in POINTS if x >= first):
        given, weights = _bordered(local, kind, lines, size, at_omega), pi.on_fewer_points(size)
        vertex = conserving(given, lines, weights[0]) if lines.omega else given
        last, chi = chi, np.array([_closed(vertex, x, U) for x in weights])
        if (error := (np.abs(chi - last) / np.maximum(np.abs(chi), static)).max()) <= aim:
            break
    violation = abs(_closed(given, weights[0], U) - chi[0]) / static if lines.omega else 0.0
    enough = POINTS[POINTS.index(size) - 1]
    return Converged(chi, float(error), float(violation), given[1:, 1:], enough)


def _require_consistent(state: LatticeSolved, local: Solved, kind: str) -> None:
    """The retarded K₁(0) is −U²χ(0). A vertex that breaks this has not converged."""
    (k1,) = ladder.keldysh_matrices(local.gamma, [kind], 0.0, np.zeros(()), np.zeros(()), "K1")
    chi = abs(correlators.susceptibility(local, kind))
    if not (off := abs(EVEN @ k1 @ ODD / state.model.U**2 + chi) / chi) < GROSS:
        raise ConvergenceError(
            f"the impurity's vertex has not converged: its K₁ misses U²χ by {off:.0%}. Give a "
            "vertex of a finer accuracy."
        )


def _free(state: LatticeSolved, crystal: Crystal, omega: float, q: np.ndarray) -> np.ndarray:
    """At U = 0 the equation is its bubble."""
    pi = bubble(lines := Lines.of(state, "a", omega), crystal, q, local=True)
    columns, rows = lines.vectors(pi.nu)
    return -(pi.values * (columns @ ODD) * (rows @ EVEN)).sum(1) @ pi.weights


def static_susceptibility(
    state: LatticeSolved,
    crystal: Crystal,
    with_vertex: Callable[[], Solved],
    kind: str,
    q: Float[np.ndarray, "q d"],
) -> Converged:
    """χ(q, 0), or a refusal if this channel is unstable anywhere in the zone."""
    lines = Lines.of(state, "a", 0.0)
    pi = bubble(lines, crystal, q)  # it may refuse, before the vertex is computed
    local = with_vertex()
    _require_consistent(state, local, kind)
    static = _converged(local, kind, lines, pi, POINTS[0])
    ladder.require_stable(lines, crystal, kind, static.gamma, q)
    return static


def dynamic_susceptibility(
    state: LatticeSolved,
    crystal: Crystal,
    local: Solved,
    kind: str,
    omega: float,
    q: Float[np.ndarray, "q d"],
    first: int = POINTS[0],
) -> Converged:
    """χ(q, ω) at one ω ≠ 0."""
    lines = Lines.of(state, "a", np.copysign(max(abs(omega), _LEAST_OMEGA * state.model.T), omega))
    found = _converged(local, kind, lines, bubble(lines, crystal, np.r_[0 * q[:1], q]), first)
    return found._replace(chi=found.chi[1:])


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
    static, local = static_susceptibility(state, crystal, with_vertex, kind, q), with_vertex()

    columns, errors, violation = {0.0: static.chi.real + 0j}, [static.error] * (0 in omega), 0.0
    for x in set(omega.tolist()) - {0.0}:
        found = dynamic_susceptibility(state, crystal, local, kind, x, q, static.enough)
        columns[x], violation = found.chi, max(violation, found.violation)
        errors.append(found.error)
    lengths = np.linalg.norm(np.angle(np.exp(1j * q)), axis=1)
    has_small_q = (~np.isclose(lengths, 0) & (lengths < _SMALL_Q)).any()
    chi = np.transpose([columns[x] for x in omega.tolist()])
    scale = np.maximum(np.abs(chi), abs(correlators.susceptibility(local, kind)))
    acausality = float((-np.sign(omega) * chi.imag / scale).max())
    aim = max(state.figures["aim"], _LEAST_AIM)
    _report(float(np.max(errors)), aim, violation * has_small_q, acausality)
    return chi


def _report(error: float, aim: float, violation: float, acausality: float) -> None:
    ladder.require_aim(
        error,
        aim,
        f"χ(q, ω) still changes by {error:.1e} on {POINTS[-1]} frequencies, where the aim is "
        f"{aim:g}: the vertex has a sharp ridge, or an instability is near. Raise T.",
    )
    if acausality > aim:
        warn(
            f"χ(q, ω) is not causal: its imaginary part has the wrong sign, by {acausality:.1%} of "
            "its size. Give a more accurate vertex.",
            ResolutionWarning,
        )
    if violation > max(GROSS, aim):
        warn(
            f"the Ward identities change χ(q = 0, ω) by {violation:.0%} of the impurity's static "
            "χ. So χ is uncertain where q and ω are both small: give a more accurate vertex.",
            ResolutionWarning,
        )
