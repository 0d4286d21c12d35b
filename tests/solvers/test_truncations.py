"""What each truncation of the flow leaves out, as a power of U.

The parquet equations on any grid are differentiated by the loop series on that grid, so these
tests need no fine one.
"""

from functools import cache

import equinox as eqx
import jax
import numpy as np
import pytest

import keldysh_jax as kj
from keldysh_jax._util.tracing import as_arrays, replaced
from keldysh_jax.green.linear import largest
from keldysh_jax.options.solvers import CommonOptions
from keldysh_jax.solvers.diagrammatic.accuracy.plan import make_plan
from keldysh_jax.solvers.diagrammatic.flow.multiloop import FlowEquations, Tolerances
from keldysh_jax.solvers.diagrammatic.methods.mixing import difference
from keldysh_jax.solvers.diagrammatic.methods.parquet import ParquetEquations
from keldysh_jax.solvers.diagrammatic.methods.perturbation import second_order
from keldysh_jax.solvers.diagrammatic.methods.problem import prepare
from keldysh_jax.solvers.diagrammatic.methods.schemes import APPROXIMATIONS

pytestmark = pytest.mark.slow

SCALES = (0.3, 1.0, 4.0)  # fixed, so that U does not move the nodes
GRID = kj.Grid(n_omega=15, n_nu=11, n_sigma=21, order="cubic", omega_scales=SCALES)
STEP = 1e-4
COUPLINGS = 0.2, 0.1

sweep = eqx.filter_jit(ParquetEquations().__call__)


def slope(function):
    """The central difference of a pytree in Δ, at Δ = 1."""
    above, below = function(1 + STEP), function(1 - STEP)
    return jax.tree.map(lambda a, b: (a - b) / (2 * STEP), above, below)


@cache
def point(U):
    """The Δ-flow's problem at Δ = 1, its parquet solution, and that solution's slope in Δ."""
    model = kj.Anderson(U=U, T=0.1)
    plan = make_plan(model, CommonOptions(formalism="matsubara", accuracy="draft", grid=GRID))
    regulator = as_arrays(kj.DeltaFlow())
    problem = prepare(as_arrays(model), plan.setup, plan.scales, regulator, np.ones(()))

    def solve(delta):
        state = second_order(problem)
        for _ in range(20):  # each sweep gains an order in U/πΔ
            state = sweep(replaced(problem, lam=delta * problem.lam), state)
        return state

    return problem, solve(1.0), slope(solve)


@eqx.filter_jit
def _rate(equations, problem, state):
    return equations(problem, state, Tolerances(0.0, 0.0, 0.0, 0.0))[0]


def rate(U, approximation="full", **options):
    problem, state, _ = point(U)
    return _rate(FlowEquations(APPROXIMATIONS[approximation], **options), problem, state)


def power(error):
    """The n of an error ∝ Uⁿ."""
    return np.log2(error(COUPLINGS[0]) / error(COUPLINGS[1]))


@pytest.mark.parametrize(
    ("approximation", "loops", "expected"),
    [("full", 1, 3), ("K2", 2, 4), ("sbe_a", 2, 4), ("sbe_b", 2, 4)],
)
def test_the_first_wrong_order_of_the_vertex(approximation, loops, expected):
    def error(U):
        *_, exact = point(U)
        return largest(difference(rate(U, approximation, loops=loops), exact).gamma)

    assert power(error) == pytest.approx(expected, abs=0.25)


def test_the_two_sbe_approximations_part_at_fifth_order():
    """Both drop M, which is of order U⁴. They differ in what it does to w and λ."""

    def gap(U):
        return largest(difference(rate(U, "sbe_a", loops=2), rate(U, "sbe_b", loops=2)).gamma)

    assert power(gap) == pytest.approx(5, abs=0.25)


@eqx.filter_jit
def ladder_rung(problem, gamma, sigma):
    """ΓΠΓ."""
    space = problem.space
    Gamma = space.unpack(space.bare(problem.model.U), space.crossing(gamma), gamma)
    return space.pack(Gamma @ space.bubble(problem.propagator(sigma)) @ Gamma)


def test_without_katanin_the_bubble_is_differentiated_at_fixed_sigma():
    problem, state, _ = point(COUPLINGS[0])
    plain, dressed = (rate(COUPLINGS[0], loops=1, katanin=x) for x in (False, True))

    def miss(result, d_sigma):
        def rung(delta):
            sigma = state.sigma + (delta - 1) * d_sigma
            return ladder_rung(replaced(problem, lam=delta * problem.lam), state.gamma, sigma)

        expected = slope(rung)
        gaps = [a - b for a, b in zip(result.gamma, expected, strict=True)]
        return largest(gaps) / largest(expected)

    assert miss(plain, 0) < 1e-6 and miss(dressed, dressed.sigma) < 1e-6
    assert miss(dressed, 0) > 1e-4  # Σ̇ is of order (U/πΔ)²
