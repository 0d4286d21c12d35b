"""The right-hand side of the multiloop flow, d(γ, Σ)/dΛ (Sec. III C).

    γ̇ = Σₗ γ̇⁽ˡ⁾,  γ̇⁽¹⁾ = ΓΠ̇Γ,  γ̇⁽ˡ⁺¹⁾ = İ⁽ˡ⁾ΠΓ + ΓΠİ⁽ˡ⁻¹⁾ΠΓ + ΓΠİ⁽ˡ⁾
    Σ̇ = −L(Γ, S) + Σ̇_t̄ + Σ̇_t

İ⁽ˡ⁾ is the γ̇⁽ˡ⁾ of the other two channels, and L closes a loop. Π̇ holds Ġ = S + GΣ̇G, so from
three loops on these two equations are iterated together. `problem.State` gives the shapes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from keldysh_jax._util.tracing import Scalar, replaced
from keldysh_jax.green.linear import largest
from keldysh_jax.green.propagator import Propagator, Sigma
from keldysh_jax.solvers.diagrammatic.diagrams.workspace import added
from keldysh_jax.solvers.diagrammatic.methods.approximations import Approximation, SecondOrder
from keldysh_jax.solvers.diagrammatic.methods.fixed_point import tangent
from keldysh_jax.solvers.diagrammatic.methods.parquet import ParquetEquations
from keldysh_jax.solvers.diagrammatic.methods.perturbation import hartree
from keldysh_jax.solvers.diagrammatic.methods.problem import Problem, State
from keldysh_jax.solvers.diagrammatic.packing.matrices import Bubble, Matrices
from keldysh_jax.solvers.diagrammatic.packing.packing import Blocks

T = TypeVar("T")


class Tolerances(NamedTuple):
    """The errors that a flow may make. All but `sigma_atol` are relative."""

    step: Scalar  # of the integrator
    loop: Scalar  # ends the loop series
    sigma_rtol: Scalar  # these two end the iteration of Σ̇
    sigma_atol: Scalar


Leftovers = Float[Array, "2"]
"""Two truncation errors: the size of the last loop order, and what is unconverged in Σ̇."""


class _Ingredients(NamedTuple):
    """What the diagrams at one Λ are made of."""

    problem: Problem
    gamma: Blocks  # the parts of γ and Σ that the approximation feeds back
    sigma: Sigma
    G: Propagator
    S: Propagator  # the single-scale propagator, ∂G/∂Λ at fixed Σ
    Pi: Bubble
    Gamma: Matrices

    def close(self, line: Propagator) -> Sigma:
        """−L(Γ, line)."""
        problem = self.problem
        return problem.space.full_loop(problem.model.U, self.gamma, problem.rest, line)


class _Series(NamedTuple):
    """The loop series up to order l."""

    total: Blocks  # γ̇⁽¹⁾ + … + γ̇⁽ˡ⁾
    term: Blocks  # γ̇⁽ˡ⁾
    memory: Any  # what the approximation hands from one order to the next


class _Pass(NamedTuple):
    """One pass of Σ̇ through the loop series."""

    d_sigma: Sigma
    change: Float[Array, ""]  # of Σ̇ in this pass
    unsettled: Float[Array, ""]  # what further passes would add; 0 once that is within tolerance


def _repeat(
    step: Callable[[T], T], done: Callable[[T], Bool[Array, ""]], start: T, limit: int
) -> T:
    """A while loop of at most `limit` passes that can be differentiated in both modes."""

    def body(value: T, _: None) -> tuple[T, None]:
        """One pass, or none once it is done."""
        return jax.lax.cond(done(value), lambda x: x, step, value), None

    end, _ = jax.lax.scan(jax.checkpoint(body), start, None, limit)
    return end


def _size(x: Any) -> Float[Array, ""]:
    """The maximum norm, without a derivative, since it only decides when a loop ends."""
    return largest(jax.lax.stop_gradient(x))


def _propagator_rate(problem: Problem, sigma: Sigma, d_lam: float, d_sigma: Sigma) -> Propagator:
    """The change of G with Λ and Σ. It is S for (1, 0), Ġ for (1, Σ̇), and GΣ̇G for (0, Σ̇)."""

    def rate(nu: Float[Array, "*n"]) -> Array:
        """Its value [spin, *n, d, d], from the Dyson equation by forward differentiation."""
        _, change = jax.jvp(
            lambda lam, sigma: replaced(problem, lam=lam).propagator(sigma)(nu),
            (problem.lam, sigma),
            (jnp.asarray(d_lam), d_sigma),
        )
        return change

    return rate


@dataclass(frozen=True)
class FlowEquations:
    """A truncation of the flow equations. Calling it evaluates them."""

    approximation: Approximation = Approximation()
    loops: int | str = 3
    katanin: bool = True  # whether Π̇ holds Ġ, or S alone
    corrections: bool = True  # whether Σ̇ has Σ̇_t̄ and Σ̇_t
    iterations: int = 10  # the most passes of Σ̇ through the loop series

    def __call__(
        self, problem: Problem, state: State, tolerances: Tolerances
    ) -> tuple[State, Leftovers]:
        """(γ̇, Σ̇) at the problem's Λ, and the size of what the truncation has left out."""
        if isinstance(self.approximation, SecondOrder):
            return _second_order(problem, state), jnp.zeros(2)
        if self.loops == "inf":
            return self._all_loops(problem, state, tolerances), jnp.zeros(2)
        return self._multiloop(self._ingredients(problem, state), tolerances)

    def _ingredients(self, problem: Problem, state: State) -> _Ingredients:
        """G, S, Π = GG and Γ = R + γ_a + γ_p + γ_t (Sec. I B)."""
        space, scheme = problem.space, self.approximation
        bare = space.bare(problem.model.U)
        gamma, sigma = scheme.projected(space, bare, state.gamma), scheme.feedback(state.sigma)
        G, S = problem.propagator(sigma), _propagator_rate(problem, sigma, 1.0, 0 * sigma)
        Gamma = space.unpack(bare, problem.rest, scheme.other_channels(space, gamma), gamma)
        return _Ingredients(problem, gamma, sigma, G, S, space.bubble(G), Gamma)

    def _vertex_rate(
        self, at: _Ingredients, d_sigma: Sigma, loops: int, tolerance: Scalar
    ) -> _Series:
        """γ̇ = Σₗ γ̇⁽ˡ⁾ for a given Σ̇, up to `loops` or to the first negligible order."""
        space, scheme = at.problem.space, self.approximation
        dG = at.S
        if self.katanin:
            dG = _propagator_rate(at.problem, at.sigma, 1.0, scheme.feedback(d_sigma))
        first, memory = scheme.first_loop(space, at.Gamma, at.Pi, space.bubble(at.G, dG))
        term = space.pack(first)
        series = _Series(term, term, memory)
        if loops == 1:
            return series

        def add_loop(series: _Series) -> _Series:
            """l → l + 1."""
            dI = space.unpack(space.crossing(series.term))
            order, memory = scheme.next_loop(space, at.Gamma, at.Pi, dI, series.memory)
            term = space.pack(order)
            return _Series(added(series.total, term), term, memory)

        def negligible(series: _Series) -> Bool[Array, ""]:
            """Whether the last order was small against the sum."""
            return _size(series.term) < tolerance * _size(series.total)

        return _repeat(add_loop, negligible, series, loops - 1)

    def _sigma_corrections(self, at: _Ingredients, d_gamma: Blocks) -> tuple[Sigma, Sigma]:
        """Σ̇_t̄ = −L(C_a + C_p, G) and Σ̇_t = −L(Γ, GΣ̇_t̄G), with the centre terms C = ΓΠİΠΓ."""
        space, scheme = at.problem.space, self.approximation
        left = scheme.product(space, space.unpack(space.crossing(d_gamma)) @ at.Pi, at.Gamma)
        centre = space.pack(scheme.product(space, at.Gamma @ at.Pi, left))
        d_sigma_tbar = space.loop.close_a_and_p(centre, at.G)
        return d_sigma_tbar, at.close(_propagator_rate(at.problem, at.sigma, 0.0, d_sigma_tbar))

    def _sigma_rate(self, at: _Ingredients, tolerances: Tolerances) -> _Pass:
        """Σ̇ = −L(Γ, S) + Σ̇_t̄ + Σ̇_t, iterated with the γ̇ that stands in the centre terms.

        That γ̇ has two loops fewer than the flow. The changes of Σ̇ fall geometrically, so the next
        one follows from the last two.
        """
        one_loop, inner_loops = at.close(at.S), int(self.loops) - 2
        if inner_loops < 1 or not self.corrections:
            return _Pass(one_loop, jnp.zeros(()), jnp.zeros(()))

        def next_pass(last: _Pass) -> _Pass:
            """Σ̇ → γ̇ → Σ̇."""
            d_gamma = self._vertex_rate(at, last.d_sigma, inner_loops, tolerances.loop).total
            d_sigma_tbar, d_sigma_t = self._sigma_corrections(at, d_gamma)
            d_sigma = one_loop + d_sigma_tbar + d_sigma_t
            change = _size(d_sigma - last.d_sigma)
            next_change = change * jnp.minimum(change / (last.change + 1e-300), 1)
            allowed = tolerances.sigma_atol + tolerances.sigma_rtol * _size(d_sigma)
            return _Pass(d_sigma, change, jnp.where(next_change < allowed, 0.0, next_change))

        start = _Pass(one_loop, _size(one_loop), jnp.full((), jnp.inf, float))
        return _repeat(next_pass, lambda last: last.unsettled == 0, start, self.iterations)

    def _multiloop(self, at: _Ingredients, tolerances: Tolerances) -> tuple[State, Leftovers]:
        """Σ̇, and then γ̇ with that Σ̇ in Π̇."""
        d_sigma, _, unsettled = self._sigma_rate(at, tolerances)
        series = self._vertex_rate(at, d_sigma, int(self.loops), tolerances.loop)
        return State(series.total, d_sigma), jnp.stack([_size(series.term), unsettled])

    def _all_loops(self, problem: Problem, state: State, tolerances: Tolerances) -> State:
        """ẏ = (1 − ∂F/∂y)⁻¹ ∂F/∂Λ, the derivative of the parquet solution y = F(y)."""
        equations = ParquetEquations(self.approximation)
        _, push = jax.jvp(
            lambda lam: equations(replaced(problem, lam=lam), state),
            (problem.lam,),
            (jnp.ones(()),),
        )
        return tangent(equations, problem, state, push, tolerances.loop)


def _second_order(problem: Problem, state: State) -> State:
    """γ̇ = Γ₀Π̇Γ₀ and Σ̇ = Σ̇_H − L(γ_a + γ_p, Ġ), with the Hartree propagator (Sec. III A)."""
    space = problem.space
    static, d_static = jax.jvp(
        lambda lam: hartree(replaced(problem, lam=lam)), (problem.lam,), (jnp.ones(()),)
    )
    dG = _propagator_rate(problem, static, 1.0, d_static)
    bare = space.unpack(space.bare(problem.model.U))
    d_gamma = space.pack(bare @ space.bubble(problem.propagator(static), dG) @ bare)
    return State(d_gamma, d_static + space.loop.close_a_and_p(state.gamma, dG))
