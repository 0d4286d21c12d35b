"""The flow's right-hand side, at a parquet solution."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

import keldysh_jax as kj
from keldysh_jax._util.monitor import Monitor
from keldysh_jax._util.tracing import as_arrays, replaced
from keldysh_jax.green.linear import largest
from keldysh_jax.green.propagator import dynamic_part
from keldysh_jax.options.solvers import CommonOptions, FlowOptions
from keldysh_jax.solvers.diagrammatic.accuracy.plan import make_plan
from keldysh_jax.solvers.diagrammatic.flow.multiloop import FlowEquations, Tolerances
from keldysh_jax.solvers.diagrammatic.methods.fixed_point import Limits, search_stepwise
from keldysh_jax.solvers.diagrammatic.methods.mixing import difference
from keldysh_jax.solvers.diagrammatic.methods.parquet import ParquetEquations
from keldysh_jax.solvers.diagrammatic.methods.problem import prepare
from keldysh_jax.solvers.diagrammatic.methods.schemes import APPROXIMATIONS

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def point():
    """The problem at Δ = 1, its solution, and that solution's central difference in Δ."""
    model = kj.Anderson(U=1.2, T=0.1, eps_d=-0.1)
    grid = kj.Grid(n_omega=29, n_nu=27, n_sigma=61)  # with a multiloop flow's nodes and ridges
    plan = make_plan(model, CommonOptions(rung=2, grid=grid), flow=FlowOptions())
    problem = prepare(as_arrays(model), plan.setup, None, as_arrays(kj.DeltaFlow()), np.ones(()))

    def solve(delta, start=None):
        at = replaced(problem, lam=delta * problem.lam)
        return search_stepwise(
            ParquetEquations(), at, start, Limits(1e-9, 99.0), Monitor(), ""
        ).state

    state = solve(1.0)
    change = difference(solve(1 + 1e-3, state), solve(1 - 1e-3, state))
    return (
        problem,
        state,
        change._replace(gamma=[x / 2e-3 for x in change.gamma], sigma=change.sigma / 2e-3),
    )


@eqx.filter_jit
def _rate(equations, problem, state, tolerances):
    return equations(problem, state, Tolerances(0.0, *tolerances, 0.0))[0]


def rate(point, approximation="full", loop_tolerance=0.0, sigma_rtol=1e-4, **options):
    equations = FlowEquations(APPROXIMATIONS[approximation], **options)
    return _rate(equations, *point[:2], jnp.array([loop_tolerance, sigma_rtol]))


def gap(a, b):
    return float(largest([x - y for x, y in zip(a, b, strict=True)]) / largest(b))


def test_loops_approach_the_derivative_of_parquet(point):
    exact = point[2]
    rates = [rate(point, loops=12, loop_tolerance=x) for x in (2.0, 0.3, 0.02, 0.0)]
    errors = [gap(x.gamma, exact.gamma) for x in rates]
    assert errors == sorted(errors, reverse=True) and errors[0] > 0.3 and errors[-1] < 2e-3
    assert gap(rates[-1].sigma, exact.sigma) < 5e-3 < gap(rates[0].sigma, exact.sigma)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 1e-4, 1e-6])
def test_the_passes_of_sigma_end_within_their_tolerance(point, tolerance):
    """With the loosest the series goes on from its first pass, and else it begins anew."""
    settled = rate(point, loops=3, sigma_rtol=1e-12)
    found = rate(point, loops=3, loop_tolerance=tolerance, sigma_rtol=tolerance)
    assert 0 < gap(found.gamma, settled.gamma) < tolerance
    assert gap(found.sigma, settled.sigma) < tolerance


def test_single_precision_changes_the_rates_by_its_rounding(point):
    double, single = (rate(point, loops=3, single_precision=x) for x in (False, True))
    assert 0 < gap(single.gamma, double.gamma) < 1e-6 and gap(single.sigma, double.sigma) < 1e-6


def test_all_loops_at_once(point):
    result = rate(point, loops="inf", loop_tolerance=1e-7)
    assert gap(result.gamma, point[2].gamma) < 1e-5 and gap(result.sigma, point[2].sigma) < 1e-5


@pytest.mark.parametrize("sde", ["a", "p", "t"])
def test_each_form_of_schwinger_dyson_holds_at_the_solution(point, sde):
    problem, state, _ = point
    image = eqx.filter_jit(ParquetEquations(sde=sde).__call__)(problem, state)
    assert gap(dynamic_part(image.sigma), dynamic_part(state.sigma)) < 1e-2  # twice draft's error


def test_single_boson_exchange_equals_the_ordinary_flow(point):
    ordinary, sbe = (rate(point, x, loops=3) for x in ("full", "sbe"))
    assert gap(sbe.gamma, ordinary.gamma) < 1e-11 and gap(sbe.sigma, ordinary.sigma) < 1e-11
