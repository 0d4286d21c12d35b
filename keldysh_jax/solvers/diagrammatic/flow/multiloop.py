"""The right-hand side of the multiloop flow, d(γ, Σ)/dΛ (Sec. III C).

    γ̇ = Σₗ γ̇⁽ˡ⁾,  γ̇⁽¹⁾ = ΓΠ̇Γ,  γ̇⁽ˡ⁺¹⁾ = İ⁽ˡ⁾ΠΓ + ΓΠİ⁽ˡ⁻¹⁾ΠΓ + ΓΠİ⁽ˡ⁾
    Σ̇ = −L(Γ, S) + Σ̇_t̄ + Σ̇_t

İ⁽ˡ⁾ is the γ̇⁽ˡ⁾ of the other two channels, and L closes a loop. Π̇ holds Ġ = S + GΣ̇G, so from
three loops on these two equations are iterated together. `problem.State` gives the shapes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jaxtyping import Array, Bool, Float, Int

from keldysh_jax._util.tracing import Scalar, replaced
from keldysh_jax.green.linear import largest
from keldysh_jax.green.propagator import Propagator, Sigma
from keldysh_jax.solvers.diagrammatic.diagrams.workspace import added
from keldysh_jax.solvers.diagrammatic.methods.approximations import (
    Approximation,
    Factors,
    SecondOrder,
)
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
    factors: Factors
    rounded_factors: Factors  # in the precision of the second and higher orders

    def sigma_rate(self, d_sigma_tbar: Sigma | None = None) -> Sigma:
        """Σ̇ = −L(Γ, S + GΣ̇_t̄G) + Σ̇_t̄. The part with GΣ̇_t̄G is Σ̇_t."""
        problem = self.problem
        line = _propagator_rate(problem, self.sigma, d_sigma_tbar)
        closed = problem.space.full_loop(problem.model.U, self.gamma, problem.rest, line)
        return closed if d_sigma_tbar is None else closed + d_sigma_tbar


class _Series(NamedTuple):
    """The loop series up to order l."""

    order: Int[Array, ""]
    total: Blocks  # γ̇⁽¹⁾ + … + γ̇⁽ˡ⁾
    term: Blocks  # γ̇⁽ˡ⁾
    inner: Matrices  # what the approximation makes the centre term of order l + 1 of
    inner_sum: Matrices  # the same for the sum of the centre terms up to that order


class _Pass(NamedTuple):
    """One pass of Σ̇ through the loop series."""

    passes: Int[Array, ""]
    d_sigma: Sigma
    dPi: Bubble
    series: _Series  # it has all loops only in the final pass
    leftovers: Leftovers
    shift: Float[Array, ""]  # the relative change of Π̇ since the pass before
    d_sigma_tbar: Sigma  # for the next pass
    is_final: Bool[Array, ""]


def _size(x: Any) -> Float[Array, ""]:
    """The maximum norm, without a derivative, since it only decides when a loop ends."""
    # In single precision the squares would underflow, for energies in joules.
    return largest(jax.tree.map(lambda y: y.astype(complex), jax.lax.stop_gradient(x)))


def _relative_change(new: Bubble, old: Bubble) -> Float[Array, ""]:
    """Summed over the nodes, as a diagram sums them: S may lie on one node, and GΣ̇G on all."""
    pairs = list(zip(*jax.lax.stop_gradient((new.blocks, old.blocks)), strict=True))
    change, size = (sum(abs(x - k * y).sum() for x, y in pairs) for k in (1, 0))
    return jnp.asarray(change / (size + 1e-300))


def _propagator_rate(problem: Problem, sigma: Sigma, d_sigma: Sigma | None) -> Propagator:
    """Ġ = S + GΣ̇G. Without Σ̇ it is the single-scale propagator S, which is ∂G/∂Λ at fixed Σ."""

    def rate(nu: Float[Array, "*n"]) -> Array:
        """Its value [spin, *n, d, d], from the Dyson equation by forward differentiation."""
        _, change = jax.jvp(
            lambda lam, sigma: replaced(problem, lam=lam).propagator(sigma)(nu),
            (problem.lam, sigma),
            (jnp.ones(()), 0 * sigma if d_sigma is None else d_sigma),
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
    single_precision: bool = False  # of all that has been through a crossing
    reversible: bool = False  # whether reverse mode can differentiate it, which makes it slower

    def _repeat(
        self, step: Callable[[T], T], done: Callable[[T], Bool[Array, ""]], start: T, limit: int
    ) -> T:
        """A while loop that is done after `limit` passes at the latest."""
        if not self.reversible:
            return jax.lax.while_loop(lambda value: ~done(value), step, start)

        def body(value: T, _: None) -> tuple[T, None]:
            """One pass, or none once it is done. Under `vmap` only the outer branch saves work."""
            goes_on = ~done(value)
            once = partial(jax.lax.cond, goes_on, step, lambda x: x)
            return jax.lax.cond(unvmap_any(goes_on), once, lambda x: x, value), None

        end, _ = jax.lax.scan(jax.checkpoint(body), start, None, limit)
        return end

    def _rounded(self, arrays: T) -> T:
        """In the precision of the crossing and the higher orders.

        The first order stays in double precision, so the rounding is relative to the second.
        """
        if not self.single_precision:
            return arrays
        return jax.tree.map(lambda x: x.astype(jnp.complex64), arrays)

    def __call__(
        self, problem: Problem, state: State, tolerances: Tolerances
    ) -> tuple[State, Leftovers]:
        """(γ̇, Σ̇) at the problem's Λ, and the size of what the truncation has left out."""
        if isinstance(self.approximation, SecondOrder):
            return _second_order(problem, state), jnp.zeros(2)
        if self.loops == "inf":
            return self._all_loops(problem, state, tolerances), jnp.zeros(2)
        with jax.default_matmul_precision("highest"):  # a GPU would round products further
            return self._multiloop(self.ingredients(problem, state), tolerances)

    def ingredients(self, problem: Problem, state: State) -> _Ingredients:
        """G, Π = GG and Γ = R + γ_a + γ_p + γ_t (Sec. I B)."""
        space, scheme = problem.space, self.approximation
        bare = space.bare(problem.model.U)
        gamma, sigma = scheme.projected(space, bare, state.gamma), scheme.feedback(state.sigma)
        G = problem.propagator(sigma)
        others = scheme.other_channels(space, self._rounded(gamma))
        Gamma = space.unpack(bare, problem.rest, others, gamma)
        factors = scheme.factors(space, Gamma, space.bubble(G))
        return _Ingredients(problem, gamma, sigma, G, factors, self._rounded(factors))

    def _bubble_rate(self, at: _Ingredients, d_sigma: Sigma) -> Bubble:
        """Π̇ = ĠG + GĠ."""
        fed_back = self.approximation.feedback(d_sigma) if self.katanin else None
        return at.problem.space.bubble(at.G, _propagator_rate(at.problem, at.sigma, fed_back))

    def _first_order(self, at: _Ingredients, dPi: Bubble) -> _Series:
        space = at.problem.space
        term = space.pack(self.approximation.first_loop(space, at.factors, dPi))
        nothing = at.rounded_factors.Gamma.map(jnp.zeros_like)
        return _Series(jnp.ones((), int), term, self._rounded(term), nothing, nothing)

    def _extended(
        self, at: _Ingredients, series: _Series, loops: int | Int[Array, ""], tolerance: Scalar
    ) -> _Series:
        """The series up to `loops`, or to the first negligible order."""
        space, scheme = at.problem.space, self.approximation
        if self.loops == 1:
            return series

        def add_loop(last: _Series) -> _Series:
            """l → l + 1."""
            dI = space.unpack(space.crossing(last.term))
            order, inner = scheme.next_loop(space, at.rounded_factors, dI, last.inner)
            term = space.pack(order)
            total = added(last.total, term)
            return _Series(last.order + 1, total, term, inner, last.inner_sum + inner)

        def is_complete(last: _Series) -> Bool[Array, ""]:
            return (last.order >= loops) | (_size(last.term) < tolerance * _size(last.total))

        return self._repeat(add_loop, is_complete, series, int(self.loops) - 1)

    def vertex_rate(
        self, at: _Ingredients, d_sigma: Sigma, loops: int | Int[Array, ""], tolerance: Scalar
    ) -> _Series:
        """γ̇ = Σₗ γ̇⁽ˡ⁾ for a given Σ̇."""
        first = self._first_order(at, self._bubble_rate(at, d_sigma))
        return self._extended(at, first, loops, tolerance)

    def _sigma_correction(self, at: _Ingredients, series: _Series) -> Sigma:
        """Σ̇_t̄ = −L(C_a + C_p, G), with the centre terms C = ΓΠİΠΓ up to the next order."""
        space = at.problem.space
        centre = self.approximation.centre(space, at.rounded_factors, series.inner_sum)
        return space.loop.close_a_and_p(space.pack(centre), at.G)

    def _no_pass(self, at: _Ingredients) -> _Pass:
        """Zeros, from which the passes begin."""
        count, size, inner = jnp.zeros((), int), jnp.zeros(()), at.rounded_factors.Gamma
        series = _Series(count, at.gamma, self._rounded(at.gamma), inner, inner)
        like = _Pass(count, at.sigma, at.factors.Pi, series, jnp.zeros(2), size, at.sigma, size > 0)
        return jax.tree.map(jnp.zeros_like, like)

    def _multiloop(self, at: _Ingredients, tolerances: Tolerances) -> tuple[State, Leftovers]:
        """Σ̇, and γ̇ with that Σ̇ in Π̇.

        The centre terms need İ to two loops fewer than the flow, so the series stops one order
        early until Σ̇ has settled. Σ̇_t̄ is linear in Π̇, so its next change is to its last as
        those of Π̇ are. If Π̇ has hardly changed, the series goes on where it stopped. All passes
        are one loop, so that each diagram is compiled once.
        """
        loops = int(self.loops)
        if loops < 3 or not self.corrections:
            d_sigma = at.sigma_rate()
            series = self.vertex_rate(at, d_sigma, loops, tolerances.loop)
            return State(series.total, d_sigma), jnp.array([_size(series.term), 0.0])

        def next_pass(last: _Pass) -> _Pass:
            """Σ̇_t̄ → Σ̇ → Π̇ → γ̇ → Σ̇_t̄."""
            d_sigma = at.sigma_rate(last.d_sigma_tbar)
            dPi = self._bubble_rate(at, d_sigma)
            shift = _relative_change(dPi, last.dPi)
            gain = jnp.minimum(shift / (last.shift + 1e-300), 1)
            next_change = gain * _size(d_sigma - last.d_sigma)
            allowed = tolerances.sigma_atol + tolerances.sigma_rtol * _size(d_sigma)
            has_settled = (last.passes > 0) & (next_change < allowed)
            is_final = has_settled | (last.passes == self.iterations)
            goes_on = has_settled & (shift < jnp.minimum(tolerances.loop, tolerances.sigma_rtol))
            series = jax.lax.cond(goes_on, lambda: last.series, partial(self._first_order, at, dPi))
            series = self._extended(at, series, loops - 1 + is_final, tolerances.loop)
            correction = partial(self._sigma_correction, at, series)
            return _Pass(
                last.passes + 1,
                d_sigma,
                dPi,
                series,
                jnp.stack([_size(series.term), jnp.where(has_settled, 0.0, next_change)]),
                shift,
                jax.lax.cond(is_final, lambda: last.d_sigma_tbar, correction),
                is_final,
            )

        start = self._no_pass(at)
        end = self._repeat(next_pass, lambda last: last.is_final, start, self.iterations + 1)
        return State(end.series.total, end.d_sigma), end.leftovers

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
    dG = _propagator_rate(problem, static, d_static)
    bare = space.unpack(space.bare(problem.model.U))
    d_gamma = space.pack(bare @ space.bubble(problem.propagator(static), dG) @ bare)
    return State(d_gamma, d_static + space.loop.close_a_and_p(state.gamma, dG))
