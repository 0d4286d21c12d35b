"""The right-hand side of the flow: d(γ, Σ)/dΛ."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from keldysh_jax.diagrams.linear import largest
from keldysh_jax.diagrams.matrices import Bubble, Matrices
from keldysh_jax.diagrams.packing import Blocks
from keldysh_jax.diagrams.propagator import Propagator, Sigma
from keldysh_jax.diagrams.workspace import Workspace, added
from keldysh_jax.models.parameters import Scalar, replaced
from keldysh_jax.solvers.approximations import Approximation, SecondOrder
from keldysh_jax.solvers.fixed_point import tangent
from keldysh_jax.solvers.parquet import ParquetEquations
from keldysh_jax.solvers.perturbation import hartree
from keldysh_jax.solvers.problem import Problem, State

T = TypeVar("T")


class Tolerances(NamedTuple):
    step: Scalar  # of the integrator
    loop: Scalar  # ends the loop series
    sigma_rtol: Scalar  # these two end the iteration of Σ̇
    sigma_atol: Scalar


Leftovers = Float[Array, "2"]
"""The size of the last loop order, and of the last change of Σ̇ if that did not converge."""


def _repeat(
    step: Callable[[T], T], done: Callable[[T], Bool[Array, ""]], carry: T, limit: int
) -> T:
    """A while loop of at most `limit` passes that can be differentiated in both modes."""

    def body(carry: T, _: None) -> tuple[T, None]:
        return jax.lax.cond(done(carry), lambda x: x, step, carry), None

    return jax.lax.scan(jax.checkpoint(body), carry, None, limit)[0]


def _size(x: Any) -> Array:
    return largest(jax.lax.stop_gradient(x))


def _propagator_rate(problem: Problem, sigma: Sigma, d_lam: float, d_sigma: Sigma) -> Propagator:
    """The change of G with Λ and Σ. It is S for (1, 0), Ġ for (1, Σ̇), and GΣ̇G for (0, Σ̇)."""

    def rate(nu: Array) -> Array:
        def g(lam: Array, sigma: Sigma) -> Array:
            return replaced(problem, lam=lam).propagator(sigma)(nu)

        return jax.jvp(g, (problem.lam, sigma), (jnp.asarray(d_lam), d_sigma))[1]

    return rate


@dataclass(frozen=True)
class FlowEquations:
    approximation: Approximation = Approximation()
    loops: int | str = 3
    katanin: bool = True
    corrections: bool = True
    iterations: int = 10

    def __call__(
        self, problem: Problem, state: State, tolerances: Tolerances
    ) -> tuple[State, Leftovers]:
        if isinstance(self.approximation, SecondOrder):
            return _second_order(problem, state), jnp.zeros(2)
        if self.loops == "inf":
            return self._all_loops(problem, state, tolerances), jnp.zeros(2)
        return self._multiloop(problem, state, tolerances)

    def _series(
        self, space: Workspace, Gamma: Matrices, Pi: Bubble, dPi: Bubble, tolerance: Scalar
    ) -> tuple[Blocks, Blocks, Blocks]:
        """γ̇ summed over loops, its last term, and the sum of the İ that stand in centre terms."""
        first, memory = self.approximation.first_loop(space, Gamma, Pi, dPi)
        term = space.pack(first)

        def add_loop(carry: tuple) -> tuple:
            total, term, inner, last_dI, memory = carry
            dI = space.crossing(term)
            matrices, memory = self.approximation.next_loop(
                space, Gamma, Pi, space.unpack(dI), memory
            )
            term = space.pack(matrices)
            return added(total, term), term, added(inner, last_dI), dI, memory

        def negligible(carry: tuple) -> Array:
            return _size(carry[1]) < tolerance * _size(carry[0])

        carry = term, term, space.zeros(), space.zeros(), memory
        if self.loops != 1:
            carry = _repeat(add_loop, negligible, carry, int(self.loops) - 1)
        return carry[:3]

    def _multiloop(
        self, problem: Problem, state: State, tolerances: Tolerances
    ) -> tuple[State, Leftovers]:
        """Σ̇ = −L(Γ, S) + Σ̇_t̄ + Σ̇_t, with Σ̇_t̄ = −L(C_a + C_p, G) and Σ̇_t = −L(Γ, GΣ̇_t̄G)."""
        space, U, scheme = problem.space, problem.model.U, self.approximation
        gamma, sigma = (
            scheme.projected(space, space.bare(U), state.gamma),
            scheme.feedback(state.sigma),
        )
        g = problem.propagator(sigma)
        Pi = space.bubble(g)
        Gamma = space.unpack(space.bare(U), problem.rest, scheme.crossed(space, gamma), gamma)
        S = _propagator_rate(problem, sigma, 1.0, 0 * sigma)
        one_loop = space.full_loop(U, gamma, problem.rest, S)

        def vertex_rate(d_sigma: Sigma) -> tuple[Blocks, Blocks, Blocks]:
            dg = (
                _propagator_rate(problem, sigma, 1.0, scheme.feedback(d_sigma))
                if self.katanin
                else S
            )
            return self._series(space, Gamma, Pi, space.bubble(g, dg), tolerances.loop)

        if int(self.loops) < 3 or not self.corrections:
            d_gamma, last, _ = vertex_rate(one_loop)
            return State(d_gamma, one_loop), jnp.stack([_size(last), 0.0])

        def iterate(carry: tuple) -> tuple:
            d_gamma, last, inner = vertex_rate(carry[0].sigma)
            left = scheme.product(space, space.unpack(inner) @ Pi, Gamma)
            crossed = space.loop.close_a_and_p(
                space.pack(scheme.product(space, Gamma @ Pi, left)), g
            )
            dressed = _propagator_rate(problem, sigma, 0.0, crossed)
            d_sigma = one_loop + crossed + space.full_loop(U, gamma, problem.rest, dressed)
            change = _size(d_sigma - carry[0].sigma)
            settled = change < tolerances.sigma_atol + tolerances.sigma_rtol * _size(d_sigma)
            return State(d_gamma, d_sigma), jnp.stack([_size(last), change * ~settled]), settled

        start = State(space.zeros(), one_loop), jnp.zeros(2), jnp.array(False)
        return _repeat(iterate, lambda carry: carry[2], start, self.iterations)[:2]

    def _all_loops(self, problem: Problem, state: State, tolerances: Tolerances) -> State:
        """The derivative of the parquet solution, from one linear solve."""
        equations = ParquetEquations(self.approximation)
        _, push = jax.jvp(
            lambda lam: equations(replaced(problem, lam=lam), state),
            (problem.lam,),
            (jnp.ones(()),),
        )
        return tangent(equations, problem, state, push, tolerances.loop)


def _second_order(problem: Problem, state: State) -> State:
    """γ̇ = Γ₀Π̇Γ₀ and Σ̇ = Σ̇_H − L(γ_a + γ_p, Ġ), with the Hartree propagator."""
    space = problem.space
    static, d_static = jax.jvp(
        lambda lam: hartree(replaced(problem, lam=lam)), (problem.lam,), (jnp.ones(()),)
    )
    dg = _propagator_rate(problem, static, 1.0, d_static)
    bare = space.unpack(space.bare(problem.model.U))
    d_gamma = space.pack(bare @ space.bubble(problem.propagator(static), dg) @ bare)
    return State(d_gamma, d_static + space.loop.close_a_and_p(state.gamma, dg))
