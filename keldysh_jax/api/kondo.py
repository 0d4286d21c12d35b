"""The Kondo temperature T_K, at which the linear conductance is half of that at T = 0.

This is the definition that experiments on quantum dots use. T_K is the root of

    F(T) = ln[2 G(T)/G(0)],

and its derivative in a parameter p follows from the implicit function theorem, −∂ₚF/∂_T F.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from keldysh_jax._util.monitor import Monitor
from keldysh_jax._util.tracing import Scalar, is_traced, is_tracer, known, replaced
from keldysh_jax.api.public import heom
from keldysh_jax.api.solution import Solution
from keldysh_jax.errors import ConvergenceError, InputError, ResolutionWarning
from keldysh_jax.models.anderson import Anderson
from keldysh_jax.models.facts import is_particle_hole_symmetric
from keldysh_jax.models.model import UNDAMPED, width
from keldysh_jax.models.reservoirs import lead_couplings
from keldysh_jax.observables.friedel import ground_state_conductance, phase_shifts
from keldysh_jax.options.solver_table import SOLVERS
from keldysh_jax.options.solvers import HeomOptions
from keldysh_jax.solvers.progress import watching

_COOLING = 3.0  # from one solve for G(0) to the next; an error of order T² is ⅛ of the change
_MOST_COOLINGS, _MOST_STEPS, _MOST_EXTRA_MODES = 6, 12, 2  # about twice what is usually needed
_KONDO_SLOPE = -0.42  # dF/d ln T at T_K in the Kondo limit; far above all scales it is −1
_STEEPEST, _FLATTEST = -1.5, -0.1  # bounds on the secant's slope, which keep its direction right
_LONGEST_STEP = math.log(4)
_LOWEST = 1e-2  # of Δ; for a lower T_K the refinement would take many minutes
_HALDANE_FACTOR = 1.3  # of this T_K to Haldane's scale, roughly; it only says where to begin

State = TypeVar("State")


def kondo_temperature(
    model: Anderson,
    *,
    accuracy: str | float = HeomOptions.accuracy,
    modes: int | None = None,
    depth: int | None = None,
    progress: bool | Monitor | None = None,
) -> Float[Array, ""]:
    """The temperature at which the linear conductance has fallen to half of its value at T = 0.

    The conductance comes from `heom`, and its value at T = 0 from Friedel's rule. That takes a few
    solves, and away from half filling a few more at lower temperatures. Outside the Kondo regime
    the result is simply the scale of the level's width, or of its distance from the Fermi energy.

    Args:
        model: one orbital in equilibrium. Its own T is ignored. JAX can differentiate T_K in it.
        accuracy: the relative error of the conductance. That of T_K is up to 2.5 times as large.
        modes, depth: as for `heom`, for all solves. Under jit and vmap both must be given.
        progress: as for `heom`.

    Raises:
        InputError: for several orbitals, a bias, or a dot that does not conduct at T = 0.
        ConvergenceError: if T_K is below about Δ/100, or the accuracy is not reached. Under jit
            and vmap, T_K is NaN where it would have been refused.

    Example:
        >>> T_K = kj.kondo_temperature(kj.Anderson(U=4))
    """
    options = HeomOptions.among(locals())
    model, is_defined = _checked(model)
    values = jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_tracer(x) else x, model)
    guess = _estimate(values)
    if not (options.modes and options.depth):
        if is_traced(values):
            raise InputError("under jit and vmap nothing is refined: give both modes and depth")
        if guess < _LOWEST * width(values):
            raise ConvergenceError(
                f"the Kondo temperature is below {_LOWEST:g} Δ, and out of the hierarchy's reach. "
                f"Haldane's formula puts it at about {float(guess):.1e}. For more digits, use the "
                "numerical renormalisation group, or try with both modes and depth given."
            )
    with watching(progress) as monitor, warnings.catch_warnings():
        warnings.simplefilter("ignore", ResolutionWarning)  # `_Solves` judges each result itself
        warm, cold = (_Solves(values, options, monitor) for _ in range(2))
        try:
            ground = _ground_state(cold, guess)
            root = _half_height(warm, guess, ground.conductance)
        except ConvergenceError as error:
            raise ConvergenceError(
                f"the Kondo temperature, of the order of {float(guess):.1g}, was not found: {error}"
            ) from None
    T_K = root
    if any(map(is_tracer, jax.tree.leaves(model))):
        T_K = _with_derivative(model, root, ground.T, warm.level, cold.level or warm.level)
    return T_K * jnp.where(is_defined & jnp.isfinite(root), 1.0, jnp.nan)


def _checked(model: Anderson) -> tuple[Anderson, Array]:
    """The model in plain equilibrium, and whether it has a T_K, which tracing may hide."""
    if not isinstance(model, Anderson):
        raise InputError(f"the Kondo temperature needs a kj.Anderson, not {type(model).__name__}")
    offsets = [model.bias]
    for lead in model.leads or ():
        offsets += [lead.mu, 0.0 if lead.T is None else lead.T - model.T]
    is_in_equilibrium = jnp.all(jnp.array(offsets) == 0)
    if known(is_in_equilibrium) is False:
        raise InputError(
            "the Kondo temperature is defined in equilibrium: leave out the bias, and the leads' "
            "own mu and T"
        )
    leads = model.leads and tuple(replaced(lead, mu=0.0, T=None) for lead in model.leads)
    model = replaced(model, T=0.0, bias=0.0, leads=leads)
    conducts = jnp.minimum(*lead_couplings(model, jnp.zeros(()))).max() > UNDAMPED * width(model)
    if known(conducts) is False:
        raise InputError(
            "this dot does not conduct at T = 0, so it has no Kondo temperature: both leads must "
            "couple to it at the Fermi energy"
        )
    return model, is_in_equilibrium & conducts


def _estimate(model: Anderson) -> Float[Array, ""]:
    """The lowest scale: Haldane's √(UΔ/2) exp[πε_d(ε_d + U)/2UΔ], or a field, but at most Δ.

    For U < 0, the field and the distance of the level from half filling exchange their parts.
    """
    left, right = lead_couplings(model, jnp.zeros(()))
    delta, U = (left + right).mean(), jnp.abs(model.U)
    energies = jnp.abs(jnp.array([model.eps_d + model.U / 2, model.field]))
    detuning, splitting = jnp.where(model.U >= 0, energies, energies[::-1])
    U = jnp.maximum(U, delta)  # below it there is no moment, and the formula would fall to 0
    exponent = jnp.pi * jnp.minimum(detuning**2 - U**2 / 4, 0) / (2 * U * delta)
    haldane = jnp.sqrt(U * delta / 2) * jnp.exp(exponent)
    return jnp.minimum(jnp.maximum(_HALDANE_FACTOR * haldane, splitting), delta)


class _Reading(NamedTuple):
    """A conductance from a solve at T, and its relative error."""

    T: Float[Array, ""]
    conductance: Float[Array, ""]
    error: Float[Array, ""]


def _at_own_temperature(solution: Solution) -> tuple[Array, Array]:
    return solution.conductance(), solution.figures["error"]


def _by_friedel(solution: Solution) -> tuple[Array, Array]:
    """G(0) from the occupations of a cold solution, and what their errors make of it."""
    assert solution.errors is not None
    phases, spread = phase_shifts(solution), jnp.pi * solution.errors.occupation
    towards_resonance = jnp.where(phases < jnp.pi / 2, spread, -spread)
    value = ground_state_conductance(solution.model, phases)
    lowest = ground_state_conductance(solution.model, phases - towards_resonance)
    return value, jnp.abs(1 - lowest / value)


@dataclass
class _Solves:
    """One model at several temperatures. A level is kept as long as it is good enough."""

    model: Anderson
    options: HeomOptions
    monitor: Monitor
    level: dict[str, Any] | None = None

    @property
    def aim(self) -> float:
        return SOLVERS["heom"].aim(self.options.accuracy)

    def read(self, T: Array, measure: Callable[[Solution], tuple[Array, Array]]) -> _Reading:
        model = _at(self.model, T)
        given: dict[str, Any] = {"modes": self.options.modes, "depth": self.options.depth}
        solution = heom(model, accuracy=self.aim, **(self.level or given))
        value, error = measure(solution)
        if not all(given.values()) and error > self.aim and not solution.resolved:
            solution = heom(model, accuracy=self.aim, initial=solution, **given)
            value, error = measure(solution)
        # The occupation may need a closer fit of the bath than Σ does, for which heom refines.
        for _ in range(0 if given["modes"] else _MOST_EXTRA_MODES):
            if error > self.aim:
                level = solution.recipe.level
                level = {"modes": level["modes"] + 1, "depth": level["depth"]}
                solution = heom(model, accuracy=self.aim, **level)
                value, error = measure(solution)
        self.level = dict(solution.recipe.level)
        if not is_traced(value):
            self.monitor.report("Kondo temperature", T=float(T), conductance=float(value))
        return _Reading(T, value, error)

    def judged(self, reading: _Reading, has_settled: Array) -> _Reading:
        """The last reading of a search. One that is not good is refused, or NaN under tracing."""
        is_accurate = reading.error <= self.aim
        if known(is_accurate) is False:
            raise ConvergenceError(
                f"at T = {float(reading.T):.2g} the conductance has a relative error of about "
                f"{float(reading.error):.1e}, where the aim is {self.aim:g}. Ask for less "
                "accuracy, or for more modes and depth."
            )
        if known(has_settled) is False:
            raise ConvergenceError(
                f"the search had not settled at T = {float(reading.T):.2g}. Ask for less accuracy."
            )
        return jax.tree.map(lambda x: jnp.where(is_accurate & has_settled, x, jnp.nan), reading)


def _at(model: Anderson, T: Scalar) -> Anderson:
    return replaced(model, T=T if is_tracer(T) else float(T))


def _repeat(
    goes_on: Callable[[State], Array], step: Callable[[State], State], state: State
) -> State:
    """`lax.while_loop`, but with values that the solver can look at, where there are any."""
    if is_traced(state):
        return jax.lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def _ground_state(solves: _Solves, guess: Array) -> _Reading:
    """G(0). The temperature is lowered until the occupations in Friedel's rule have settled."""
    if is_particle_hole_symmetric(solves.model):
        return _Reading(guess / _COOLING**2, _unitary_limit(solves.model), 0 * guess)

    def is_moving(change: Array) -> Array:
        return change > 2 * solves.aim  # what is left is then a quarter of the aim

    def cool(state: tuple[_Reading, Array, Any]) -> tuple[_Reading, Array, Any]:
        last, _, count = state
        reading = solves.read(last.T / _COOLING, _by_friedel)
        return reading, jnp.abs(last.conductance / reading.conductance - 1), count + 1

    start = _Reading(guess, 0 * guess, 0 * guess), jnp.ones_like(guess), 0
    reading, change, _ = _repeat(lambda s: is_moving(s[1]) & (s[2] < _MOST_COOLINGS), cool, start)
    return solves.judged(reading, ~is_moving(change))


def _unitary_limit(model: Anderson) -> Float[Array, ""]:
    return ground_state_conductance(model, jnp.full(2, jnp.pi / 2))


def _half_height(solves: _Solves, guess: Array, at_zero: Array) -> Float[Array, ""]:
    """The root of F, by the secant method in ln T."""

    def advance(state: tuple[_Reading, Array, Any]) -> tuple[_Reading, Array, Any]:
        last, step, count = state
        reading = solves.read(last.T * jnp.exp(step), _at_own_temperature)
        secant = jnp.log(reading.conductance / last.conductance) / step
        slope = jnp.where(count == 0, _KONDO_SLOPE, jnp.clip(secant, _STEEPEST, _FLATTEST))
        step = -jnp.log(2 * reading.conductance / at_zero) / slope
        return reading, jnp.clip(step, -_LONGEST_STEP, _LONGEST_STEP), count + 1

    def goes_on(state: tuple[_Reading, Array, Any]) -> Array:
        _, step, count = state
        return (count == 0) | ((jnp.abs(step) > solves.aim) & (count < _MOST_STEPS))

    reading, step, _ = _repeat(
        goes_on, advance, (_Reading(guess, at_zero, 0 * guess), 0 * guess, 0)
    )
    return solves.judged(reading, jnp.abs(step) <= solves.aim).T * jnp.exp(step)


def _with_derivative(
    model: Anderson, root: Array, cold: Array, warm_level: Any, cold_level: Any
) -> Float[Array, ""]:
    """The root as a function of the model's traced numbers."""
    traced, plain = eqx.partition(model, is_tracer)

    def conductance(numbers: Anderson, T: Array) -> Array:
        return heom(_at(eqx.combine(numbers, plain), T), **warm_level).conductance()

    @jax.custom_jvp
    def implicit(numbers: Anderson, root: Array, cold: Array) -> Array:
        return root

    @implicit.defjvp
    def implicit_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        (numbers, _, cold), T = primals, implicit(*primals)
        # At the symmetric point sin²δ has its maximum, so the phase shift needs no derivative.
        is_unitary = is_particle_hole_symmetric(eqx.combine(numbers, plain))

        def excess(numbers: Anderson) -> Array:
            moved = eqx.combine(numbers, plain)
            if is_unitary:
                return conductance(numbers, T) - _unitary_limit(moved) / 2
            return (
                conductance(numbers, T) - _by_friedel(heom(_at(moved, cold), **cold_level))[0] / 2
            )

        slope = jax.jvp(lambda T: conductance(numbers, T), (T,), (jnp.ones_like(T),))[1]
        return T, -jax.jvp(excess, (numbers,), tangents[:1])[1] / slope

    return implicit(traced, root, cold)
