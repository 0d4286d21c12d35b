"""The dual Bethe–Salpeter equation, with the impurity's full vertex Γ and the non-local bubble.

    Γ_q = Γ + Γ Π̃_q Γ_q

(van Loon and Strand, arXiv:2306.05157). It inverts no local equation, so the divergences of the
irreducible vertex do not matter. Its matrices have one row for each pair of the bubble and each ν.
"""

import numpy as np
from jaxtyping import Complex, Float

from keldysh_jax.errors import ConvergenceError, ResolutionWarning, warn
from keldysh_jax.green.channels import MATRIX_LEGS
from keldysh_jax.green.linear import frequencies
from keldysh_jax.green.spin import SU2
from keldysh_jax.lattice.bubble import Lines, bubble
from keldysh_jax.lattice.lattices import Crystal
from keldysh_jax.lattice.symmetry import irreducible_zone
from keldysh_jax.options.solvers import GROSS
from keldysh_jax.result.two_particle import TwoParticle

BLOCKS = dict(zip(SU2.channels, SU2.blocks, strict=True))
"""The spin components of the "magnetic", the "density" and the "pairing" ladder."""

POINTS = (33, 45, 63, 85, 109, 135, 169, 213, 271)
"""Those of the axis on which the equation is solved, in turn."""

_WINDOW, _NARROWEST = 1.2, 1e-6  # around a ridge, and of its width; both in steps of the axis
_SPLIT = 0.2  # two eigenvalues that are relatively so close count as one
_SEARCH = {1: 24, 2: 8, 3: 4}  # by dimension, the wave vectors on each axis that must be stable


def keldysh_matrices(
    gamma: TwoParticle,
    kinds: list[str],
    omega: float,
    nu: Float[np.ndarray, "..."],
    nu_prime: Float[np.ndarray, "..."],
    part: str = "full",
) -> Complex[np.ndarray, "kind ... 4 4"]:
    """A part of Γ for some kinds of one channel, as in docs/conventions.md."""
    channel, where = BLOCKS[kinds[0]].channel, [frequencies(x) for x in (omega, nu, nu_prime)]
    mixtures = [BLOCKS[kind].entries[0] for kind in kinds]
    values = np.asarray(gamma.evaluate(channel, mixtures, where, part), complex)
    shape = values.shape[:-1]
    values = values.reshape(-1, len(kinds), 2, 2, 2, 2)
    values = values.transpose(1, 0, *(2 + leg for leg in MATRIX_LEGS[channel]))
    return values.reshape(len(kinds), *shape, 4, 4)


def between_pairs(
    gamma: TwoParticle, kinds: list[str], lines: Lines, size: int
) -> Complex[np.ndarray, "kind i i"]:
    """Γ in the basis in which Π̃ is diagonal, at the points of `lines.axis.rule(size)`."""
    nu, _ = lines.axis.rule(size)
    columns, rows = lines.vectors(nu)
    full = keldysh_matrices(gamma, kinds, lines.omega, nu[:, None], nu)
    matrices = np.einsum("aix,kijxy,bjy->kaibj", rows, full, columns, optimize=True)
    return matrices.reshape(len(kinds), len(rows) * len(nu), -1)


def _window(t: Float[np.ndarray, "*n"]) -> Float[np.ndarray, "*n"]:
    return np.exp(-((t / _WINDOW) ** 2) / 2)


def _ridge_rule() -> tuple[Float[np.ndarray, " t"], Float[np.ndarray, " t"]]:
    """∫dt φ(t) f(t) − Σ_t φ(t) f(t) over the integers, as one rule. φ is the `_window`.

    The integral's points are geometric from the narrowest ridge up to t ≈ 1, and even beyond.
    """
    stride, spacing, reach = 0.7, 0.55, 5 * _WINDOW
    count = int((np.log(1 / _NARROWEST) + reach * stride / spacing) / stride)
    u = stride * np.arange(-count, count + 1)
    inner = _NARROWEST * np.sinh(u)
    points = spacing / stride * np.arcsinh(inner)
    weights = spacing * _NARROWEST * np.cosh(u) / np.hypot(1, inner)
    integers = np.arange(-int(reach), int(reach) + 1)
    t, weights = np.r_[points, integers], np.r_[weights, -np.ones(len(integers))]
    return t, weights * _window(t)


def kernel(gamma: TwoParticle, kind: str, lines: Lines, size: int) -> Complex[np.ndarray, "i i"]:
    """`between_pairs`, with the weight of the ridges that its points do not resolve.

    A local moment that relaxes slowly gives Γ a narrow ridge along ν′ = ν, and in the channel p one
    along ν′ = −ν too. Whatever the trapezoidal rule misses of ∫dν′ Γ(ν, ν′) around a ridge is added
    to the element on it.
    """
    (matrix,), (nu, _) = between_pairs(gamma, [kind], lines, size), lines.axis.rule(size)
    matrix = matrix.reshape(-1, len(nu), len(lines.pairs), len(nu))
    i, (offsets, weights), (_, rows) = np.arange(len(nu)), _ridge_rule(), lines.vectors(nu)
    ridges = [i] if lines.channel == "a" else [i, i[::-1]]
    for j in ridges:
        near = lines.axis.at(1 + j[:, None] + offsets, size)
        columns = lines.vectors(near.ravel())[0].reshape(-1, *near.shape, 4)
        (values,) = keldysh_matrices(gamma, [kind], lines.omega, nu[:, None], near)
        values = values * weights[:, None, None]
        if len(ridges) == 2:  # the window must vanish on the other ridge
            apart = ((j[::-1] - j + size // 2) % size - size // 2)[:, None]
            values *= ((1 - _window(offsets - apart)) / (1 - _window(1.0 * apart)))[..., None, None]
        matrix[:, i, :, j] += np.einsum("aix,itxy,bity->iab", rows, values, columns, optimize=True)
    return matrix.reshape(len(rows) * len(nu), -1)


def summed(
    gamma: Complex[np.ndarray, "i i"],
    pi: Complex[np.ndarray, " i"],
    end: Complex[np.ndarray, "i *j"],
) -> Complex[np.ndarray, "i *j"]:
    """(1 − ΓΠ̃)⁻¹ times the ladder's end, which for Γ_q is Γ."""
    return np.linalg.solve(np.eye(len(pi)) - gamma * pi, end)


def _leading_eigenvalue(gamma: Complex[np.ndarray, "i i"], pi: Complex[np.ndarray, " i"]) -> float:
    """The largest real eigenvalue of ΓΠ̃. As it reaches 1, the static ladder diverges.

    Each occurs twice, in the retarded and the advanced response, with a single eigenvector. So the
    quadrature's error ε splits it by √ε, along the real axis or across it.
    """
    values = np.linalg.eigvals(gamma * pi)
    real = np.sort(values.real[np.abs(values.imag) < _SPLIT * np.abs(values)])
    second, first = np.r_[0, 0, real][-2:]
    return float((first + second) / 2 if first - second < _SPLIT * first else first)


def require_stable(
    static: Lines,
    crystal: Crystal,
    kind: str,
    gamma: Complex[np.ndarray, "i i"],
    asked: Float[np.ndarray, "q d"],
) -> None:
    """At the wave vectors that were asked for, and on a mesh over the whole zone."""
    q = np.r_[asked, irreducible_zone(crystal, _SEARCH[crystal.dimension])[0]]
    weights = bubble(static, crystal, q).on_fewer_points(len(gamma) // len(static.pairs) + 1)
    values = [_leading_eigenvalue(gamma, pi) for pi in weights]
    if not max(values) < 1:
        where = ", ".join(f"{x / np.pi:.3g}" for x in q[np.argmax(values)])
        raise ConvergenceError(
            f"the paramagnetic solution is unstable in the {kind} channel: at q = ({where})π the "
            f"leading eigenvalue of the Bethe–Salpeter kernel is {max(values):.3f}, and χ has "
            "diverged at 1. DMFT orders below that temperature, so raise T."
        )


def require_aim(error: float, aim: float, message: str) -> None:
    """Warn of an error above the aim, and refuse a gross one."""
    if not error <= aim:
        if not error < GROSS:
            raise ConvergenceError(message)
        warn(message, ResolutionWarning)
