"""The hierarchy's vertex against parquet, exact results, its identities and direct solves."""

import itertools
import warnings
from typing import Any

import numpy as np

import keldysh_jax as kj
from experiments.studies import exact
from experiments.studies.common import Record, Row, Study, below, near, power
from keldysh_jax._util.monitor import Monitor
from keldysh_jax._util.tracing import replaced
from keldysh_jax.green.channels import LEGS
from keldysh_jax.green.formalisms import Keldysh
from keldysh_jax.observables.samples import samples_of
from keldysh_jax.observables.vertex_identities import Identities, typical_points
from keldysh_jax.solvers.hierarchy.bath.fit import fit_bath
from keldysh_jax.solvers.hierarchy.liouville.resolvent import solve
from keldysh_jax.solvers.hierarchy.liouville.sectors import NEUTRAL
from keldysh_jax.solvers.hierarchy.steady_state import steady_state
from keldysh_jax.solvers.hierarchy.vertex.building import reduced_vertex
from keldysh_jax.solvers.hierarchy.vertex.operators import KET, Fermion, Hierarchy, charges_of
from keldysh_jax.solvers.hierarchy.vertex.responses import ResponsesWithVertex
from keldysh_jax.views.printout import parameters


def on_one_level(model: Any, modes: int, depth: int, accuracy: float = 1e-2) -> kj.Solution:
    """The vertex of one level, without the two smaller ones that its error estimate would take."""
    with warnings.catch_warnings(action="ignore", category=kj.ResolutionWarning):
        solution = kj.heom(model, modes=modes, depth=depth, accuracy=accuracy)
    responses: Any = solution.gamma
    vertex = reduced_vertex(steady_state(model, responses.modes, depth), accuracy, Monitor(), "")
    return replaced(solution, gamma=ResponsesWithVertex.of(responses, vertex))


def _whole(solution: kj.Solution, where: np.ndarray) -> np.ndarray:
    """Γ↑↓ at points (ω, ν, ν′) of the t channel."""
    omega, nu, nu_prime = where
    return np.asarray(solution.vertex(omega, nu, nu_prime, "t"))


def _dynamic(solution: kj.Solution, where: np.ndarray) -> np.ndarray:
    return _whole(solution, where) - np.asarray(solution.model.U) * Keldysh.bare_vertex


def _distance(approximate: kj.Solution, reference: kj.Solution) -> tuple[float, float]:
    """The largest difference of all components at typical points, and max|Γ − Γ₀| there."""
    where = typical_points(samples_of(reference), 2000)
    values = _dynamic(reference, where)
    return np.abs(_dynamic(approximate, where) - values).max(), np.abs(values).max()


def vertex_parquet() -> Study:
    """Parquet's vertex on rung 2 against the exact one at T = 0.2. It errs in order U⁴."""
    cases: dict[str, Any] = {"half filling": {}, "bias and field": {"bias": 1.0, "field": 0.3}}
    for name, changes in cases.items():
        couplings, gaps = (0.5, 1.0), []
        for U in couplings:
            model = kj.Anderson(U=U, T=0.2, **changes)
            parquet = kj.parquet(model, rung=2, tolerance=1e-6)
            gaps.append(_distance(parquet, on_one_level(model, 5, 5, 3e-3))[0])
            yield Row(f"{name}: largest difference at U = {U}", gaps[-1])
        yield near(f"{name}: its power of U", power(couplings, gaps), 4, 0.5)


def vertex_distances() -> Study:
    """How far parquet and three loops are from the exact vertex, at half filling and T = 0.1."""
    for u in 0.25, 0.5, 0.75:
        model = kj.Anderson(U=np.pi * u, T=0.1)
        reference = on_one_level(model, 5, 5)
        figures: dict[str, float | str] = {}
        with warnings.catch_warnings(action="ignore"):  # that they are beyond their range
            solutions = {"parquet": kj.parquet(model, rung=2), "flow": kj.flow(model, rung=2).final}
        for name, solution in solutions.items():
            gap, size = _distance(solution, reference)
            ours, known = (x.vertex(0.0, 0.0, 0.0)[0, 1, 1, 1].real for x in (solution, reference))
            figures[name], figures[f"{name} at 0"] = gap / size, float(ours / known - 1)
        yield Record(f"u = {u}", figures)


def vertex_flow_start() -> Study:
    """A one-loop Δ-flow to U = 1.5 and T = 0.1, from the exact solution at a slightly larger Δ."""
    model, nu = kj.Anderson(U=1.5, T=0.1), np.linspace(-10, 10, 101)
    start, end = (on_one_level(model.with_delta(delta), 4, 4) for delta in (1.1, 1.0))
    flowed = kj.flow(model, kj.DeltaFlow(1.1 / 1.5), initial=start, loops=1, rung=1).final
    before, after = (np.abs(x.self_energy(nu) - end.self_energy(nu)).max() for x in (start, flowed))
    yield below("distance from the exact Σᴿ, after the flow over before it", after / before, 0.3)


def vertex_bethe_ansatz() -> Study:
    """Γ↑↓(0, 0, 0) at T = 0 and half filling. The Bethe ansatz has −π²(χ_m − χ_d)/2."""
    for u, level in (1, (5, 5)), (2, (6, 6)):
        solution = on_one_level(kj.Anderson(U=np.pi * u, T=0.0), *level, accuracy=3e-2)
        _, chi_m, chi_d = exact.bethe_ansatz(u)
        ours = 2 * solution.vertex(0.0, 0.0, 0.0)[0, 1, 1, 1].real
        yield near(f"u = {u}: relative error", ours / (-np.pi * (chi_m - chi_d) / 2) - 1, 0, 0.03)


def vertex_atom() -> Study:
    """The Hubbard atom at U = 1 and T = 0.2, at least U/10 from each of its poles."""
    where = np.random.default_rng(0).uniform(-2, 2, (3, 400))
    legs = LEGS["t"] @ where
    bosonic = np.abs([legs[0] + legs[1], legs[0] - legs[2], legs[0] - legs[3]])
    to_poles = np.r_[np.abs(legs), np.abs(np.abs(legs) - 0.5), bosonic]
    where = where[:, to_poles.min(0) > 0.1]
    known = np.multiply.outer(
        -exact.atomic_retarded_vertex(1.0, LEGS["t"] @ where), Keldysh.bare_vertex
    )
    sizes = np.maximum(np.abs(known).max((1, 2, 3, 4)), 0.5)  # it has zeros, where Γ₀ is the scale
    for delta, bound in (1e-4, np.inf), (1e-5, 0.01):
        ours = _whole(on_one_level(kj.Anderson(U=1.0, delta=delta, T=0.2), 4, 4), where)
        errors = np.abs(ours - known).max((1, 2, 3, 4)) / sizes
        yield below(f"Δ = {delta}: largest relative error of {len(sizes)}", errors.max(), bound)


def vertex_identities() -> Study:
    """The exact relations at U = 8 and T = 0.1, with the default accuracy."""
    for bias in 0.0, 2.0:
        solution, name = kj.heom(kj.Anderson(U=8.0, T=0.1, bias=bias), vertex=True), f"V = {bias:g}"
        names = "modes", "depth", "vertex_error"
        yield Record(name, {x: float(solution.figures[x]) for x in names})
        for relation, check in solution.vertex_checks().items():
            yield below(f"{name}: {relation}", check.value, 0.01)
        whole = Identities(solution, samples_of(solution)).schwinger_dyson(from_four_legs=True)
        yield below(f"{name}: Schwinger–Dyson with both integrals over Γ", whole, 0.01)


def vertex_drawn() -> Study:
    """The stated error on (4, 4) against the distance from (5, 5), for models drawn at random."""
    rng = np.random.default_rng(0)
    for k in range(5):
        U, level, T, bias = rng.uniform([-3, -2, 0.1, 0], [8, 2, 0.6, 4]).round(1)
        model = kj.Anderson(U=U, eps_d=level - U / 2, T=T, bias=bias * (k % 2))
        with warnings.catch_warnings(action="ignore", category=kj.ResolutionWarning):
            solution = kj.heom(model, modes=4, depth=4, accuracy=0.03, vertex=True)
        gap, size = _distance(solution, on_one_level(model, 5, 5, 0.03))
        name, stated = parameters(solution), float(solution.figures["vertex_error"])
        yield below(f"{name}: true error over the stated {stated:.1e}", gap / size / stated, 2)


def _ordered(hierarchy: Hierarchy, legs: list[tuple[Fermion, float]]) -> np.ndarray:
    """⟨T Ψ₁ Ψ₂ …⟩ with exp(iwt) on each leg, as the plain sum over all orders of the legs."""
    total = np.zeros((2,) * len(legs), complex)
    for order in itertools.permutations(range(len(legs))):  # from the earliest to the latest
        vectors, z = hierarchy.ends(KET), 0.0
        earlier: tuple[Fermion, ...] = ()
        for fermion, w in (legs[k] for k in order):
            if earlier:
                A, kept = hierarchy.generators(charges_of(*earlier))[KET], 0
                if charges_of(*earlier) == NEUTRAL:
                    kept = vectors[:, :1] * hierarchy.rho
                at, tolerance = np.asarray(z, complex), np.asarray(1e-10)
                solved = [solve(A, at, x, tolerance, False)[0] for x in vectors - kept]
                vectors = np.stack(solved) + kept / (-1j * z)
            vectors = hierarchy.applied(
                hierarchy.leg(fermion)[:2], (fermion,), KET, vectors, earlier
            )
            z, earlier = z - w, (*earlier, fermion)
        sign = np.linalg.det(np.eye(len(legs))[list(order[::-1])])
        total += sign * vectors[:, 0].reshape(total.shape).transpose(np.argsort(order[::-1]))
    return total


def _direct(hierarchy: Hierarchy, frequencies: np.ndarray) -> np.ndarray:
    """Γ↑↓ from the four-point function, divided by four two-point functions."""
    fermions = [Fermion(k % 2, k > 1) for k in range(4)]
    legs = list(zip(fermions, frequencies * [1, 1, -1, -1], strict=True))
    inverses = [np.linalg.inv(_ordered(hierarchy, [(x, w), (x.partner, -w)])) for x, w in legs]
    amputated = np.einsum("ai,bj,ck,dl,ijkl->abcd", *inverses, _ordered(hierarchy, legs))
    return 1j * amputated[:, :, ::-1, ::-1]


def vertex_direct() -> Study:
    """The reduced vertex against a fresh solve of each order, at random frequencies up to 100."""
    model = kj.Anderson(U=8.0, eps_d=-3.5, T=0.1)
    solution, rng = on_one_level(model, 3, 6), np.random.default_rng(0)
    hierarchy = Hierarchy(steady_state(model, fit_bath(model, 3).modes, 6))
    where = rng.uniform(-1, 1, (3, 8)) * np.geomspace(1, 100, 8)
    direct = np.array([_direct(hierarchy, legs) for legs in (LEGS["t"] @ where).T])
    gap = np.abs(_whole(solution, where) - direct).max()
    size = np.abs(_dynamic(solution, typical_points(samples_of(solution), 2000))).max()
    yield below("largest difference, relative to max|Γ − Γ₀|", gap / size, 1e-3)
    at_points = np.abs(direct - model.U * Keldysh.bare_vertex).max()
    yield Row("the same, relative to the largest |Γ − Γ₀| among these points", gap / at_points)
