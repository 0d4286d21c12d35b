"""The DMFT loop with one solver: hybridisation → impurity → Σ → lattice → hybridisation.

The unknowns are −ImΔ at the model's nodes, and μ. Convergence is measured in these and never in Σ,
which has a pole in the Mott insulator.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact
from scipy.ndimage import uniform_filter1d

from keldysh_jax._util.monitor import Monitor
from keldysh_jax.errors import ConvergenceError
from keldysh_jax.lattice.guesses import Guess
from keldysh_jax.lattice.hubbard import Hubbard, Retarded
from keldysh_jax.models.anderson import Anderson
from keldysh_jax.options.lattice import DmftOptions
from keldysh_jax.options.solvers import GROSS

Vector = Float[np.ndarray, " unknown"]
"""−ImΔ at the nodes, and then μ."""

_TOLERANCE = 0.15  # of the aim, for the distance to the fixed point
_NOISE = 0.5  # of the aim: a loop that stalls below it has met the noise of the solver's own error
_PATIENCE = 5  # iterations without a new least residual, after which a loop has stalled
_HISTORY = 4  # earlier iterations that Anderson's mixing uses
_LONGEST = 8.0  # of an extrapolated step, in units of the plain one
_JUMP = 3.0  # a residual that grows so much in one step has left the range of the history
_TURNING = 0.5  # the cosine between two residuals below which the loop oscillates
_DAMPED = 0.5  # the mixing from then on
_FAR = (
    0.2  # further from the fixed point, a bath says little about the grid that the last one needs
)
_RETREATS = 3  # failed solves in a row, each of which halves the step
_FLOOR = 0.1  # of the aim: the least hybridisation at the Fermi level, relative to its peak


class Step(NamedTuple):
    """What the loop needs of one impurity."""

    sigma: Retarded
    Z: float
    double_occupancy: float
    keywords: dict[str, Any]  # those that were chosen for the solver, and would repeat this solve
    noise: float = 0.0  # the solver's estimate of its error, if that changes from bath to bath


Solve = Callable[[Anderson], Step]


class Iterate(NamedTuple):
    """One iteration, as plain numbers that a checkpoint can hold."""

    given: Vector
    found: Vector
    sigma: Complex[np.ndarray, " node"]
    filling: float
    Z: float
    double_occupancy: float
    keywords: dict[str, Any]
    noise: float
    error: float  # the estimated relative distance to the fixed point

    def as_record(self) -> dict[str, Any]:
        return self._asdict() | {"sigma": self.sigma.view(float)}

    @classmethod
    def of_record(cls, record: dict[str, Any]) -> "Iterate":
        arrays = {name: np.array(record[name]) for name in ("given", "found", "sigma")}
        values: dict[str, Any] = record | arrays | {"sigma": arrays["sigma"].view(complex)}
        return cls(**values)


class Ending(NamedTuple):
    """The best iteration of a loop."""

    best: Iterate
    iterations: int
    is_settled: bool


@dataclass(frozen=True)
class _Progress:
    """All that the next iteration needs."""

    next: Vector
    mixing: float
    history: list[list[Vector]] = field(default_factory=list)  # the last inputs and their changes
    residuals: list[float] = field(default_factory=list)
    best: Iterate | None = None
    stalled: int = 0  # the iterations since the best one

    @property
    def count(self) -> int:
        return len(self.residuals)

    def as_record(self) -> dict[str, Any]:
        return vars(self) | {"best": self.best and self.best.as_record()}

    @classmethod
    def of_record(cls, record: dict[str, Any]) -> "_Progress":
        x, history = np.array(record["next"]), list(map(list, np.array(record["history"])))
        best = Iterate.of_record(record["best"])
        return cls(x, record["mixing"], history, record["residuals"], best, record["stalled"])


def largest(values: Inexact[np.ndarray, " node"]) -> float:
    """The largest mean of five neighbours. At a sharp band edge a single node says nothing."""
    return float(np.abs(uniform_filter1d(values, 5)).max())


def anderson_step(given: list[Vector], residuals: list[Vector], mixing: float) -> Vector:
    """The step to the mix of the last inputs whose residual is least, and on along that residual.

    Anderson, J. ACM 12, 547 (1965). The ridge keeps the solver's noise from being extrapolated.
    """
    dx, dr, last = np.diff(given, axis=0), np.diff(residuals, axis=0), residuals[-1]
    normal = dr @ dr.T
    ridge = np.diag(1e-4 * normal.diagonal() + 1e-3 * last @ last + 1e-300)
    return mixing * last - np.linalg.solve(normal + ridge, dr @ last) @ (dx + mixing * dr)


@dataclass(frozen=True)
class Loop:
    model: Hubbard
    aim: float
    options: DmftOptions
    monitor: Monitor

    def floor(self, weight: Float[np.ndarray, " node"]) -> Float[np.ndarray, " node"]:
        """In a gap the impurity would have a bound state, whose occupation nothing fixes."""
        model = self.model
        return _FLOOR * self.aim * weight.max() * np.exp(-((2 * model.nodes / model.reach) ** 2))

    def lattice_step(self, sigma: Retarded, mu: float) -> Vector:
        model = self.model
        mu = model.chemical_potential(sigma, mu)
        return np.r_[model.hybridisation(mu, sigma(model.nodes)), mu]

    def start(self, guess: Guess) -> Vector:
        x = self.lattice_step(*guess)
        if not np.isfinite(x).all():
            raise ConvergenceError("no chemical potential gives this filling: move it towards 1")
        return x

    def impurity(self, x: Vector) -> Anderson:
        return self.model.impurity(np.maximum(x[:-1], self.floor(x[:-1])), float(x[-1]))

    def size(self, change: Vector, x: Vector) -> float:
        """That of a change of −ImΔ relative to its peak, or of μ relative to the half-width."""
        return max(
            largest(change[:-1]) / x[:-1].max(), abs(change[-1]) / self.model.lattice.half_width
        )

    def _iterate(self, solve: Solve, x: Vector) -> Iterate:
        model, step = self.model, solve(self.impurity(x))
        found, sigma = self.lattice_step(step.sigma, x[-1]), step.sigma(model.nodes)
        if not (np.isfinite(found).all() and found[:-1].max() > 0):
            raise ConvergenceError("its self-energy gives the lattice no finite hybridisation")
        filling = model.filling_at(found[-1], step.sigma(model.rule.points))
        return Iterate(x, found, sigma, filling, *step[1:], np.inf)

    def _with_retreats(self, solve: Solve, at: _Progress, retreats: int = _RETREATS) -> Iterate:
        """An extrapolated bath may be beyond the solver where the true one is not."""
        try:
            return self._iterate(solve, at.next)
        except ConvergenceError as error:
            if not (at.history and retreats):
                message = f"in iteration {at.count + 1} of DMFT the impurity solver failed: {error}"
                raise ConvergenceError(message) from None
        halfway = replace(at, next=(at.next + at.history[-1][0]) / 2)
        return self._with_retreats(solve, halfway, retreats - 1)

    def _step(self, history: list[list[Vector]], mixing: float) -> tuple[Vector, float]:
        """The next step, and the distance to the fixed point that the history suggests.

        A step against the residual would lead to the unstable solution between a metal and an
        insulator, so the plain step takes its place.
        """
        given, residuals = ([x[k] for x in history] for k in range(2))
        plain, residual = mixing * residuals[-1], self.size(residuals[-1], given[-1])
        step = anderson_step(given, residuals, mixing)
        length = self.size(step, given[-1])
        if step @ plain <= 0:
            return plain, max(residual, length)
        return step * min(1, _LONGEST * residual / length), max(residual, length)

    def _advanced(self, at: _Progress, now: Iterate) -> _Progress:
        x, change, mixing = now.given, now.found - now.given, at.mixing
        residuals = [*at.residuals, self.size(change, x)]
        has_jumped = at.history and residuals[-1] > _JUMP * residuals[-2]
        history = [*([] if has_jumped else at.history[-_HISTORY:]), [x, change]]
        if len(history) > _HISTORY and residuals[-1] > residuals[-_HISTORY - 1] / 2:
            # A slow loop whose residual turns needs damping, and one that drifts does not.
            last = history[-2][1]
            if change @ last < _TURNING * np.linalg.norm(change) * np.linalg.norm(last):
                mixing = min(mixing, _DAMPED)
        step, error = self._step(history, mixing)
        if len(history) == 1:  # no rate of convergence is known yet
            error *= _JUMP
        is_best = at.best is None or error < at.best.error
        best, stalled = (now._replace(error=error), 0) if is_best else (at.best, at.stalled + 1)
        x = np.r_[np.maximum((x + step)[:-1], 0), x[-1] + step[-1]]
        return _Progress(x, mixing, history, residuals, best, stalled)

    def _is_settled(self, at: _Progress) -> bool:
        if at.best is None:
            return False
        allowed = self.options.residual or _TOLERANCE * self.aim
        if at.stalled >= _PATIENCE:
            allowed = max(allowed, _NOISE * self.aim, min(_JUMP * at.best.noise, GROSS))
        return at.best.error <= allowed

    def _is_held_back(self, at: _Progress) -> bool:
        """Whether a solver that misses the aim has given what it can."""
        if at.best is None or at.best.noise <= self.aim:
            return False
        return at.best.error < min(_JUMP * at.best.noise, _FAR) or at.stalled >= _PATIENCE

    def settle(self, stage: str, solve: Solve, x: Vector, can_refine: bool = False) -> Ending:
        """Iterate from x. Each iteration is saved, and a second call goes on from the last.

        If the caller `can_refine` the solver, the loop ends as soon as that is due.
        """
        record = self.monitor.load_record(stage)
        at = _Progress.of_record(record.content) if record else _Progress(x, self.options.mixing)
        while not self._is_settled(at) and at.count < self.options.iterations:
            if can_refine and self._is_held_back(at):
                break
            now = self._with_retreats(solve, at)
            at = self._advanced(at, now)
            figures = {"mu": now.found[-1], "filling": now.filling, "Z": now.Z}
            self.monitor.report(stage, iteration=at.count, residual=at.residuals[-1], **figures)
            self.monitor.save_record(stage, at.count, at.as_record())
        assert at.best is not None
        return Ending(at.best, at.count, self._is_settled(at))

    def require_settled(self, ending: Ending) -> None:
        if not ending.is_settled:
            raise ConvergenceError(
                f"DMFT has not settled in {ending.iterations} iterations: the hybridisation is "
                f"still uncertain by {ending.best.error:.1e} of its peak, where the aim is "
                f"{self.aim:g}. Near a transition the loop is slow, so allow more iterations; if "
                "it oscillates, lower the mixing; or start from a solution at a higher T."
            )
