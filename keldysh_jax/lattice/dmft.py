"""One Hubbard model: settle the loop, solve the last impurity in full, and judge the result."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Complex, Float
from scipy.ndimage import maximum_filter1d

from keldysh_jax._util.monitor import Monitor
from keldysh_jax.errors import ConvergenceError, ResolutionWarning, warn
from keldysh_jax.lattice import guesses, levels
from keldysh_jax.lattice.calls import Calls, Method, climb
from keldysh_jax.lattice.hubbard import Hubbard, retarded
from keldysh_jax.lattice.levels import Difference
from keldysh_jax.lattice.loop import Iterate, Loop, largest
from keldysh_jax.lattice.solved import LatticeErrors, LatticeSolved
from keldysh_jax.observables import correlators
from keldysh_jax.options.solvers import GROSS, HeomOptions
from keldysh_jax.result.verdicts import Check, Checks

MEANINGS = {
    "fit_error": "G still changes with the number of modes",
    "depth_error": "G still changes with the depth",
    "solver_error": "that is the impurity solver's own estimate",
    "loop_error": "the solver's noise keeps the loop from settling further",
    "self_consistency": "the impurity's G is not the lattice's",
    "causality": "ImΣ has the wrong sign somewhere",
    "sum_rule": "A(ν) does not integrate to 1",
}
"""The first four errors add up. The others are checks, each of which is a least error."""

_BLUR = 0.02  # of the half-width: the two G are compared so far above a sharp band's edges


def _blurred(state: LatticeSolved, g: Complex[np.ndarray, " node"]) -> Complex[np.ndarray, " node"]:
    return g / (1 + 1j * _BLUR * state.model.lattice.half_width * g)


def _effect_on_g(state: LatticeSolved, change: Float[np.ndarray, " node"]) -> float:
    """δG = G δΣ G, relative to max|G|."""
    g = _blurred(state, state.model.local(state.zeta(state.model.nodes)))
    return largest(change * np.abs(g) ** 2) / largest(g)


def _solver_error(state: LatticeSolved) -> float:
    """The solver's own estimate, or what its error bars mean for G if that is less."""
    error, bars = float(state.impurity.figures["error"]), state.impurity.errors
    if bars is None:
        return error
    return min(error, _effect_on_g(state, np.interp(state.model.nodes, bars.nu, bars.sigma)))


def _checks(state: LatticeSolved) -> dict[str, float]:
    """Each is an error of the local G, relative to max|G|, or of its weight."""
    model, nu = state.model, state.model.nodes
    g = _blurred(state, model.local(state.zeta(nu)))
    own = _blurred(state, np.asarray(correlators.propagator(state.impurity, nu)))
    weight = -model.rule.weights @ model.local(state.zeta(model.rule.points)).imag / np.pi
    return {
        "self_consistency": largest(g - own) / largest(g),
        "causality": _effect_on_g(state, np.maximum(state.sigma(nu).imag, 0)),
        "sum_rule": abs(weight - 1),
    }


def checks_of(state: LatticeSolved) -> Checks:
    """The checks that were taken when it was solved, and its whole error, against its aim."""
    figures, advice = state.figures, "ask for more modes and depth, or for a finer grid"
    names = "self_consistency", "causality", "sum_rule", "error"
    return Checks({name: Check(figures[name], figures["aim"], advice) for name in names})


def _error_bars(model: Hubbard, best: Iterate, differences: list[Difference]) -> LatticeErrors:
    """A difference may vanish by accident, so the loop's own error is added to each."""

    def bar(quantity: Callable[[Iterate], Any]) -> Any:
        return sum(share * abs(quantity(a) - quantity(b)) for share, a, b in differences)

    def relative(name: str) -> float:
        return float(bar(lambda x: getattr(x, name)) + best.error * abs(getattr(best, name)))

    is_fixed = model.is_symmetric
    mu = bar(lambda x: x.found[-1]) + best.error * model.lattice.half_width
    return LatticeErrors(
        mu=0.0 if is_fixed or model.mu is not None else float(mu),
        filling=0.0 if is_fixed or model.mu is None else relative("filling"),
        Z=relative("Z"),
        double_occupancy=relative("double_occupancy"),
        nu=model.nodes,
        sigma=maximum_filter1d(bar(lambda x: x.sigma), 21) + best.error * abs(best.sigma.imag),
    )


def _reported(state: LatticeSolved, advice: str, is_refined: bool) -> LatticeSolved:
    """The state, with a warning if it is short of its aim; or a refusal."""
    error, aim = state.figures["error"], state.figures["aim"]
    if error <= aim:
        return state
    parts = {name: state.figures[name] for name in MEANINGS if name in state.figures}
    worst = max(parts, key=parts.__getitem__)
    message = (
        f"the relative error of DMFT is about {error:.1e}, where the aim is {aim:g}: "
        f"{MEANINGS[worst]} ({worst}). {advice}"
    )
    if not np.isfinite(error) or (is_refined and error >= GROSS):
        raise ConvergenceError(message, (state,))
    warn(message, ResolutionWarning)
    return state


def solve(
    model: Hubbard, method: Method, initial: LatticeSolved | None, monitor: Monitor
) -> LatticeSolved:
    """The fixed point that the loop reaches from `initial`, or from the guess of the options."""
    loop = Loop(model, method.aim, method.options, monitor)
    if initial is None:
        start = loop.start(guesses.named(method.options.initial, model))
    else:
        start = loop.start(
            guesses.nearby(model, initial.model, initial.sigma, initial.mu, initial.filling)
        )
    calls = Calls(method, None if initial is None else initial.impurity)
    differences: dict[str, Difference] = {}
    if method.row and method.row.name == "heom":
        options, is_warm = HeomOptions.among(method.keywords), initial is not None
        ending, iterations, differences, advice = levels.climb(loop, start, is_warm, options)
    else:
        ending, advice = climb(loop, start, method, calls), "Ask the solver for a higher rung."
        iterations = ending.iterations
    loop.require_settled(ending)

    best = ending.best
    impurity = calls.solve(loop.impurity(best.given), **best.keywords)
    for caught in calls.caught:
        if not issubclass(caught.category, ResolutionWarning):  # that error is judged below
            warn(f"in the impurity, {caught.message}", caught.category)
    sigma = retarded(impurity.sigma, model.U)
    mu = model.chemical_potential(sigma, float(best.found[-1]))
    filling = model.filling_at(mu, sigma(model.rule.points))
    errors = _error_bars(model, best, list(differences.values())) if differences else None
    figures: dict[str, float] = {"loop_error": best.error}
    state = LatticeSolved(
        model, impurity, mu, 1.0 if model.is_symmetric else filling, figures, errors
    )
    if differences:
        figures["fit_error"] = differences["modes"].of_g(model)
        figures["depth_error"] = differences["depth"].of_g(model)
    else:
        figures["solver_error"] = _solver_error(state)
    total, checks = sum(figures.values()), _checks(state)
    error = float(np.max([total, *checks.values()]))
    figures |= checks | {"error": error, "aim": loop.aim, "iterations": iterations}
    return _reported(state, advice, is_refined=bool(differences))
