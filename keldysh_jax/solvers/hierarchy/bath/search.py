"""The search for the poles, in NumPy: it has many tiny steps, and needs no derivative.

The amplitudes are eliminated by linear least squares (variable projection). The fit with N poles
starts from those with fewer, in several ways, and the best outcome is kept.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float

from keldysh_jax.solvers.hierarchy.bath.misfit import Misfit, Solution, moved
from keldysh_jax.solvers.hierarchy.bath.probes import Probes

Poles = Complex[np.ndarray, " pole"]

_ROUGH, _FINE = 1e-2, 1e-5  # the relative gain of a step at which a descent stops
_MOST_STEPS = 50
_NEWTON_RADIUS = 0.1  # a longer step would leave the range of the quadratic model
_NEARLY_EVEN = 1e-2  # by how much mirrored poles may change the cost, in a bath that counts as even
_KEPT = 8  # searches, since a refinement asks for several N in turn

_searches: dict[bytes, "_Search"] = {}


class Minimum(NamedTuple):
    """The best poles, and the inverse Hessian of half the cost in the steps of `moved`."""

    poles: Poles
    inverse_hessian: Float[np.ndarray, "step step"]


def _uniform(poles: Poles, shift: float, widening: float) -> Poles:
    return moved(poles, np.outer([shift, widening], np.ones(len(poles))))


def _by_pole(solution: Solution, basis: np.ndarray, count: int) -> np.ndarray:
    """Each pole's share of amplitudes @ basis, as [spin, pole, row]."""
    amplitudes = solution.amplitudes.reshape(len(solution.amplitudes), count, 1, -1)
    return (amplitudes @ basis.reshape(count, -1, basis.shape[-1]))[:, :, 0]


def _reduced(jacobian: np.ndarray, coupling: np.ndarray, at: Solution) -> tuple[np.ndarray, ...]:
    """The gradient and the Gauss–Newton Hessian, with the amplitudes following the poles."""
    gradient = (jacobian @ at.residual[..., None]).sum((0, 2))
    hessian = jacobian @ jacobian.mT - coupling @ np.linalg.solve(at.normal, coupling.mT)
    return gradient, hessian.sum(0)


def _gauss_newton(misfit: Misfit, poles: Poles, at: Solution) -> tuple[np.ndarray, ...]:
    """A pole changes its own columns alone, so all poles are varied at once."""
    h = 1e-6
    slopes = [(misfit.basis(_uniform(poles, *step)) - at.basis) / h for step in h * np.eye(2)]
    jacobian = np.concatenate([_by_pole(at, slope, len(poles)) for slope in slopes], 1)
    return _reduced(jacobian, jacobian @ at.basis.T, at)


def _newton(misfit: Misfit, poles: Poles) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the inverse of the whole Hessian, by central differences."""
    h, count, at = 1e-4, len(poles), misfit.solve(poles)
    slopes, bends = [], []
    for step in h * np.array([[1, 0], [0, 1], [1, 1]]):
        ahead, behind = (misfit.basis(_uniform(poles, *sign * step)) for sign in (1, -1))
        slopes.append((ahead - behind) / (2 * h))
        second = _by_pole(at, ahead - 2 * at.basis + behind, count) / h**2
        bends.append(np.diag((second * at.residual[:, None]).sum((0, 2))))
    jacobian = np.concatenate([_by_pole(at, slope, count) for slope in slopes[:2]], 1)
    is_own = np.repeat(np.eye(count), len(at.basis) // count, 1)
    direct = np.concatenate([is_own * (at.residual @ slope.T)[:, None] for slope in slopes[:2]], 1)
    gradient, hessian = _reduced(jacobian, jacobian @ at.basis.T + direct, at)
    mixed = (bends[2] - bends[0] - bends[1]) / 2
    hessian += np.block([[bends[0], mixed], [mixed, bends[1]]])
    # A pole that the bath does not need has no curvature, and stays where it is.
    return gradient, np.linalg.pinv(hessian, rcond=1e-12, hermitian=True)


def _with_one_lead(probes: Probes) -> Probes:
    """The same problem at a quarter of the cost, if the two leads have one distribution."""
    if np.ptp(probes.mu) > 0 or np.ptp(probes.T) > 0:
        return probes
    rest = None if probes.rest is None else probes.rest.sum(1, keepdims=True)
    flat = probes.flat.sum(1, keepdims=True)
    return probes._replace(mu=probes.mu[:1], T=probes.T[:1], flat=flat, rest=rest)


class _Search:
    """The fits of one bath. If it is even, poles lie on the imaginary axis or in mirrored pairs."""

    def __init__(self, probes: Probes) -> None:
        self._whole, self._misfit = Misfit(probes), Misfit(_with_one_lead(probes))
        self._widths = np.geomspace(probes.finest / 4, 10 * probes.reach, 8)
        at_steps = np.unique(probes.mu[probes.mu != 0])[:, None] - 1j * self._widths[:5]
        aside = np.outer([1 - 0.4j, -1 - 0.4j], self._widths[1:])
        at_edges = np.unique(probes.edges)[:, None] - 1j * np.array([0.13, 0.47])
        self._off_axis = np.r_[at_steps.ravel(), aside.ravel(), at_edges.ravel()]
        trial = np.geomspace(probes.finest, 3 * probes.reach, 4) * (0.3 - 1j)
        costs = self._cost(trial), self._cost(-trial.conj())
        self._is_even = abs(costs[0] - costs[1]) <= _NEARLY_EVEN * costs[0]
        self._rough: list[Poles] = [np.zeros(0, complex)]
        self._minima: dict[int, Minimum] = {}

    def _cost(self, poles: Poles) -> float:
        return self._misfit.solve(poles).cost

    def _descend(self, poles: Poles, least_gain: float) -> Poles:
        """Levenberg–Marquardt."""
        partner = np.abs(poles[:, None] + poles.conj()).argmin(1)
        here, damping = self._misfit.solve(poles), 1e-2
        for _ in range(_MOST_STEPS if here.cost > 0 else 0):
            gradient, hessian = _gauss_newton(self._misfit, poles, here)
            while damping < 1e4:
                step = np.linalg.solve(
                    hessian + damping * here.cost * np.eye(len(gradient)), -gradient
                )
                trial = moved(poles, step.reshape(2, -1) / max(1, np.abs(step).max()))
                trial = (trial - trial[partner].conj()) / 2 if self._is_even else trial
                if (there := self._misfit.solve(trial)).cost < here.cost:
                    break
                damping *= 5
            else:
                break
            gain = 1 - there.cost / here.cost
            poles, here, damping = trial, there, max(damping / 3, 1e-6)
            if gain < least_gain:
                break
        return poles

    def _starts(self) -> Iterator[list[Poles]]:
        """Kinds of starts with one pole more than the last fit. The best of each kind descends."""
        last = self._rough[-1]
        yield [np.r_[last, -1j * width] for width in self._widths]
        is_central = np.abs(last.real) <= (0 if self._is_even else 0.2 * -last.imag)
        if (central := np.sort(-last.imag[is_central])).size:
            widths = np.geomspace(central[0] / 1.5, 2 * central[-1], central.size + 1)
            yield [np.r_[last[~is_central], -1j * widths]]
        splittable = np.flatnonzero(last.real == 0) if self._is_even else range(len(last))
        yield [
            np.r_[np.delete(last, k), last[k] + last[k].imag * np.array([-0.6, 0.6])]
            for k in splittable
        ]
        right = self._off_axis.real > 0
        if not self._is_even:
            yield [np.r_[last, pole] for pole in self._off_axis[right]]
            yield [np.r_[last, pole] for pole in self._off_axis[~right]]
        elif len(last):
            yield [np.r_[self._rough[-2], pole, -pole.conj()] for pole in self._off_axis[right]]

    def minimum(self, count: int) -> Minimum:
        """The descent ends with Newton's method, so that the poles are smooth in the model."""
        if count in self._minima:
            return self._minima[count]
        while len(self._rough) <= count:
            starts = [min(kind, key=self._cost) for kind in self._starts() if kind]
            self._rough.append(min((self._descend(x, _ROUGH) for x in starts), key=self._cost))
        poles, longest = self._descend(self._rough[count], _FINE), _NEWTON_RADIUS
        while True:
            gradient, inverse = _newton(self._whole, poles)
            step = -inverse @ gradient
            if not 1e-7 < (length := np.abs(step).max()) < longest:
                return self._minima.setdefault(count, Minimum(poles, inverse))
            poles, longest = moved(poles, step.reshape(2, -1)), length / 2


def best_poles(probes: Probes, count: int) -> Minimum:
    """The same probes always give the same poles. Probes that are not finite give NaN."""
    probes = jax.tree.map(np.asarray, probes)
    leaves = jax.tree.leaves(probes)
    if not all(np.isfinite(leaf).all() for leaf in leaves):
        return Minimum(np.full(count, np.nan, complex), np.full((2 * count, 2 * count), np.nan))
    key = b"".join(leaf.tobytes() for leaf in leaves)
    _searches[key] = search = _searches.pop(key, None) or _Search(probes)
    for old in list(_searches)[:-_KEPT]:
        _searches.pop(old, None)
    return search.minimum(count)
