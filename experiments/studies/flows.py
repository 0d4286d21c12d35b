"""The flows against parquet and against each other."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import keldysh_jax as kj
from experiments.studies import exact
from experiments.studies.common import Row, Study, below, benchmark_model, errors, near, power
from experiments.studies.equilibrium import disagreement
from keldysh_jax._util.compiled_code import compiled
from keldysh_jax._util.tracing import as_arrays
from keldysh_jax.options.solvers import CommonOptions, FlowOptions
from keldysh_jax.solvers.diagrammatic.accuracy.plan import make_plan
from keldysh_jax.solvers.diagrammatic.flow.multiloop import FlowEquations
from keldysh_jax.solvers.diagrammatic.methods.problem import Problem, State, moved, prepare
from keldysh_jax.solvers.diagrammatic.vertex.vertex import vertex_of


def loop_convergence() -> Study:
    """The Δ-flow to U = π/2 and T = 0.01U against parquet, both on rung 3."""
    parquet = kj.parquet(benchmark_model(), rung=3)
    for loops in 1, 3, 8:
        flow = kj.flow(benchmark_model(), loops=loops, rung=3, tolerance=1e-3)
        _, Z, chi_m = errors(flow.final, parquet)
        yield below(f"Z and χ_m at {loops} loops", max(Z, chi_m), 1e-3 if loops == 8 else np.inf)


@compiled("the loop series")
def _sigma_from_rates(problem: Problem, state: State) -> jax.Array:
    """Σ̇ᴿ after a short step with 1, 2 and 3 loops, less that before it, over the step's length."""
    equations, step = FlowEquations(loops=3), 1e-3
    at = equations.ingredients(problem, state)

    def after_a_step(loops: jax.Array) -> jax.Array:
        rate = equations.vertex_rate(at, 0 * state.sigma, loops, 0.0).total
        gamma = tuple(x + step * (loops > 0) * dx for x, dx in zip(at.gamma, rate, strict=True))
        return at._replace(gamma=gamma).sigma_rate()[0, :, 0, 1]

    found = jax.lax.map(after_a_step, jnp.arange(4))
    return (found[1:] - found[0]) / step


def flow_order() -> Study:
    """How the flow's equations converge with n_ν, at U = π/2, T = 0.01U and two levels.

    The figure is the part of d²Σᴿ/dΔ² that comes from γ̇, on one parquet solution and with the ω
    nodes of rung 2. Its error is relative to its maximum, against n_ν = 85. The order is that from
    n_ν = 31 to 47, and the gain is the error on parquet's nodes over that on a multiloop flow's.
    """

    def found(solution: kj.Solution, n_nu: int, loops: int = 3) -> np.ndarray:
        model, regulator = solution.model, kj.DeltaFlow()
        options = CommonOptions(rung=2, grid=kj.Grid(n_nu=n_nu))
        plan = make_plan(model, options, regulator=regulator, flow=FlowOptions(loops=loops))
        problem = prepare(as_arrays(model), plan.setup, None, as_arrays(regulator), as_arrays(1.0))
        state, _ = moved(problem, solution.sigma, vertex_of(solution))
        return np.asarray(_sigma_from_rates(problem, state))

    for name, eps_d in {"half filling": -np.pi / 4, "ε_d = 0": 0.0}.items():
        solution = kj.parquet(benchmark_model(eps_d=eps_d), accuracy="draft", rung=2)
        reference = found(solution, 85)
        coarse, fine, plain = (
            abs(found(solution, *grid) - reference).max(1) / abs(reference).max(1)
            for grid in ((31,), (47,), (47, 1))
        )
        for k in range(3):
            case = f"{name}, loop order {k + 1}"
            yield Row(f"{case}: error at n_ν = 47", float(fine[k]))
            yield Row(f"{case}: order", -power((31, 47), (coarse[k], fine[k])), low=2)
            yield Row(f"{case}: gain", float(plain[k] / fine[k]))


def flow_formalisms() -> Study:
    """One-loop Δ-flows to U = π/2 in Keldysh and in Matsubara, at `standard`."""
    for T, eps_d in (0.0, -np.pi / 4), (0.5, -np.pi / 4), (0.02, 0.0):
        model = benchmark_model(T=T, eps_d=eps_d)
        pair = [kj.flow(model, loops=1, formalism=x).final for x in ("keldysh", "matsubara")]
        yield below(f"T = {T}, ε_d = {eps_d:.3g}", disagreement(*pair), 1e-3)


def interaction_flow() -> Study:
    """The interaction flow against the Δ-flow at T = 0, in Matsubara at `draft`.

    The flows of ten loops are on rung 2, since on rung 1 the grid's error exceeds their bound.
    The first rows are the largest difference in Σ, Z and χ_m at U = π/2. The last two are c in the
    one-loop Γ↑↓(0) = −U(1 + cu² + …), against its value from the third-order diagrams.
    """
    options: dict[str, Any] = {"formalism": "matsubara", "accuracy": "draft", "tolerance": 1e-4}

    def both(U: float, loops: int, start: float) -> list[kj.Solution]:
        regulators = kj.InteractionFlow(start=(start * U) ** -0.5), kj.DeltaFlow(start)
        more: dict[str, Any] = options | {"loops": loops, "rung": 2 if loops == 10 else None}
        return [kj.flow(kj.Anderson(U=U), x, **more).final for x in regulators]

    for loops in 1, 2, 10:
        bound = 2e-3 if loops == 10 else np.inf  # a truncated flow depends on its regulator
        yield below(f"{loops} loops", max(errors(*both(np.pi / 2, loops, 10))), bound)
    U = 0.2
    for name, solution, c in zip(
        ("interaction flow", "Δ-flow"), both(U, 1, 100), exact.one_loop_vertex(), strict=True
    ):
        vertex = solution.vertex(0.0, 1e-9, 1e-9).real
        yield near(f"c of the {name}", (-vertex / U - 1) * (np.pi / U) ** 2, c, 0.03)


def matsubara_regulators() -> Study:
    """Ten loops to U = π/2 and T = 0.1 against parquet, in Matsubara at `draft`: Σ(iν), n and χ.

    The temperature flow has `loops="inf"`, as it must on this axis; docs/flows.md says why.
    """
    options: dict[str, Any] = {"formalism": "matsubara", "accuracy": "draft", "tolerance": 2e-4}
    model = benchmark_model(T=0.1)
    parquet = kj.parquet(model, **options)
    for name, regulator in {
        "Δ": kj.DeltaFlow(),
        "interaction": kj.InteractionFlow(),
        "temperature": kj.TemperatureFlow(),
        "frequency, linear": kj.FrequencyFlow(),
        "frequency, quadratic": kj.FrequencyFlow(shape="quadratic"),
    }.items():
        loops = "inf" if name == "temperature" else 10
        final = kj.flow(model, regulator, loops=loops, **options).final
        yield below(name, disagreement(final, parquet), 5e-3)


def approximation_orders() -> Study:
    """The power of U in each approximation's error against parquet, in Matsubara.

    The model has T = 0.5 and ε_d + U/2 = 0.8. The error is that of Γ↑↓ at the lowest frequencies.
    """
    couplings, nu = (0.3, 0.6), np.pi * 0.5 * np.array([-1.0, 1.0])
    shared: dict[str, Any] = {"formalism": "matsubara", "accuracy": "draft", "tolerance": 1e-7}
    models = [kj.Anderson(U=U, T=0.5, eps_d=0.8 - U / 2) for U in couplings]

    def vertex(solution: kj.Solution) -> np.ndarray:
        return np.asarray(solution.vertex(0.0, nu[:, None], nu))

    def flow(model: kj.Anderson, **options: Any) -> kj.Solution:
        return kj.flow(model, kj.InteractionFlow(), **shared, **options).final

    reference = [vertex(kj.parquet(model, **shared)) for model in models]
    cases: list[tuple[str, Any, dict[str, Any], int]] = [
        ("parquet with K1", kj.parquet, shared | {"approximation": "K1"}, 3),
        ("parquet with K2", kj.parquet, shared | {"approximation": "K2"}, 4),
        ("second order", flow, {"approximation": "second_order"}, 3),
        ("static feedback", flow, {"approximation": "static"}, 3),
        ("static feedback with bare propagators", flow, {"approximation": "static_bare"}, 3),
        ("one loop", flow, {"loops": 1}, 3),
        ("one loop without Katanin", flow, {"katanin": False}, 3),
        ("two loops", flow, {"loops": 2}, 4),
        ("SBEa, three loops", flow, {"approximation": "sbe_a"}, 4),
        ("SBEb, three loops", flow, {"approximation": "sbe_b"}, 4),
    ]
    for name, solver, options, order in cases:
        gaps = [
            abs(vertex(solver(m, **options)) - r).max()
            for m, r in zip(models, reference, strict=True)
        ]
        yield near(name, power(couplings, gaps), order, 0.4)
    three = [
        abs(vertex(flow(m, loops=3)) - r).max() for m, r in zip(models, reference, strict=True)
    ]
    yield Row("three loops", power(couplings, three), low=4.5)
