"""Parquet against exact results, other codes and the other formalism."""

from functools import partial
from typing import Any

import numpy as np

import keldysh_jax as kj
from experiments.studies import exact
from experiments.studies.atlas import outcome
from experiments.studies.common import Record, Row, Study, below, benchmark_model, chi, near, power
from keldysh_jax.solvers.diagrammatic.vertex.vertex import vertex_of


def benchmark_point() -> Study:
    """U = π/2 and T = 0.01U at `standard`. KeldyshQFT's Z on its grid 201/51/21 is 0.8770."""
    solution = kj.parquet(benchmark_model())
    yield near("Z", solution.Z, 0.8807, 1e-3)
    yield near("πχ_m", np.pi * chi(solution), 1.6572, 1e-3)
    yield near("πχ_d", np.pi * chi(solution, "density"), 0.6117, 1e-3)
    yield near("ImΣᴿ(0)", solution.self_energy(0.0).imag, -3.3e-4, 3.3e-5)


def _fermi_liquid(solution: kj.Solution) -> np.ndarray:
    """(Z, πχ_m, πχ_d), as `exact.bethe_ansatz` gives them."""
    return np.array([solution.Z, np.pi * chi(solution), np.pi * chi(solution, "density")])


def bethe_ansatz() -> Study:
    """Relative errors at T = 0 and half filling, with u = U/πΔ.

    Up to u = 0.5 they are from Keldysh at `standard`, and beyond from Matsubara on rung 5, whose
    Z is too low by the grid's error that `weight_by_rung` shows.
    """
    for u in 0.25, 0.5, 0.75, 1.0, 1.25, 1.5:
        options: dict[str, Any] = {} if u < 0.6 else {"formalism": "matsubara", "rung": 5}
        solution = kj.parquet(kj.Anderson(U=np.pi * u), tolerance=1e-5, **options)
        ours = _fermi_liquid(solution)
        for name, value, target in zip(
            ("Z", "χ_m", "χ_d"), ours, exact.bethe_ansatz(u), strict=True
        ):
            bound = 5e-4 if u == 0.25 else np.inf
            yield Row(f"{name} at u = {u}", float(value / target - 1), -bound, bound)
    second_order = 1 / kj.pt2(kj.Anderson(U=np.pi / 4)).Z - 1 - (3 - np.pi**2 / 4) / 16
    yield below("PT2: error of 1/Z at u = 0.25", abs(second_order), 1e-5)


def error_powers() -> Study:
    """How the error against the Bethe ansatz grows from u = 0.3 to 0.5, at `standard`."""
    couplings, gaps = (0.3, 0.4, 0.5), []
    for u in couplings:
        solution = kj.parquet(kj.Anderson(U=np.pi * u), tolerance=1e-7)
        gaps.append(_fermi_liquid(solution) - exact.bethe_ansatz(u))
    Z, magnetic, density = zip(*gaps, strict=True)
    yield Row("power of U in the error of χ_m", power(couplings, magnetic), low=4)
    yield Row("power of U in the error of χ_d", power(couplings, density), low=4)
    yield Row("power of U in the error of Z", power(couplings, Z), low=4)


def disagreement(real: kj.Solution, imaginary: kj.Solution) -> float:
    """The largest relative difference in Σ(iν), n, χ_m and χ_d."""
    T = float(real.model.T)
    nu = np.pi * T * (2 * np.geomspace(1, 300, 24).round() - 1) if T else np.geomspace(0.03, 30, 24)
    ours, theirs = real.self_energy(nu, imaginary=True), imaginary.self_energy(nu)
    gaps: list = [abs(ours - theirs).max() / abs(theirs - imaginary.self_energy(np.inf)).max()]
    gaps += [abs(real.occupation / imaginary.occupation - 1).max()]
    gaps += [abs(chi(real, kind) / chi(imaginary, kind) - 1) for kind in ("magnetic", "density")]
    return float(max(gaps))


def _two_formalisms(accuracy: str, bound: float, levels: tuple[float, ...]) -> Study:
    for eps_d in levels:
        for T in 0.0, 0.02, 0.5:
            model = benchmark_model(T=T, eps_d=eps_d)
            pair = [
                kj.parquet(model, formalism=x, accuracy=accuracy) for x in ("keldysh", "matsubara")
            ]
            yield below(f"T = {T}, ε_d = {eps_d:.3g}", disagreement(*pair), bound)


def formalisms() -> Study:
    """Keldysh against Matsubara parquet at U = π/2 and `standard`: Σ(iν), n, χ_m and χ_d."""
    return _two_formalisms("standard", 1e-3, (-np.pi / 4, 0.0))


def formalisms_fine() -> Study:
    """The same at `fine`, at half filling.

    The estimate is cautious here: each pair has a solve that reaches the top rung and still warns.
    """
    return _two_formalisms("fine", 1e-4, (-np.pi / 4,))


def _first_node(solution: kj.Solution) -> float:
    """ω₁, the first bosonic node above 0."""
    mesh = vertex_of(solution).mesh
    return float(mesh.omega[1] * mesh.unit)


def extrapolated_weight(*solutions: kj.Solution) -> float:
    """Matsubara's Z at T = 0 and ω₁ = 0, from a line through its values on several rungs."""
    nodes, weights = list(map(_first_node, solutions)), [float(x.Z) for x in solutions]
    return float(np.polyfit(nodes, weights, 1)[1])


def weight_by_rung() -> Study:
    """Z at U = 3π/4, T = 0 and half filling, on several rungs of both formalisms.

    At T = 0 Matsubara's vertex has kinks, across which it is interpolated. That bends Σ(iν) below
    the first few ω nodes, so its slope at 0 errs in proportion to the first of them, ω₁.
    """
    model, on_rungs = kj.Anderson(U=3 * np.pi / 4), []
    found: dict[str, kj.Solution | None] = {"keldysh": None, "matsubara": None}
    for rung in 2, 3, 4, 5:
        for formalism, last in found.items():
            solve = partial(kj.parquet, model, formalism=formalism, tolerance=2e-5)
            found[formalism] = outcome(partial(solve, rung=rung, initial=last)).solution
        real, imaginary = found.values()
        assert real and imaginary
        on_rungs.append(imaginary)
        weights = {"Keldysh": f"{real.Z:.4f}", "Matsubara": f"{imaginary.Z:.4f}"}
        yield Record(f"rung {rung}", {**weights, "its ω₁": _first_node(imaginary)})
    extrapolated = extrapolated_weight(*on_rungs)
    assert real
    yield near("Matsubara's Z, extrapolated to ω₁ = 0", extrapolated, float(real.Z), 3e-4)


def hubbard_atom() -> Study:
    """The half-filled atom at T = 1 and `draft`: the vertex on the lowest Matsubara frequencies."""
    nu = np.pi * np.array([-3.0, -1, 1, 3])
    a, b, c = np.meshgrid(nu, nu, nu, indexing="ij")
    d = a + b - c

    def error(U: float, irreducible: kj.GivenVertex | None = None) -> float:
        model = kj.Anderson(U=U, delta=0, T=1)
        solution = kj.parquet(
            model, formalism="matsubara", accuracy="draft", tolerance=1e-9, irreducible=irreducible
        )
        ours = solution.vertex(d - a, (a + d) / 2, (b + c) / 2)
        return float(abs(ours - exact.atom_vertex(U, 1)(a, b, c, d)).max())

    sigma = kj.pt2(kj.Anderson(U=1, delta=0, T=1), formalism="matsubara").self_energy(nu)
    yield below("PT2: error of Σ", abs(sigma - 0.5 - 1 / (4j * nu)).max(), 1e-5)
    couplings = 0.25, 0.5, 1.0
    plain = [error(U) for U in couplings]
    yield near("power of U in parquet's error", power(couplings, plain), 4, 0.3)
    given = kj.GivenVertex.from_arrays(*exact.atom_irreducible(1.0, 1.0))
    yield Row("gain from the atom's own R, at U = T", plain[-1] / error(1.0, given), low=10)


def finite_band() -> Study:
    """A flat band of half-width 10 and Δ = π/5, against two Matsubara codes' tests.

    The second point has U = 9Δ, which is beyond the reach of the real axis. So Keldysh is compared
    with Matsubara at U = 1 and both temperatures.
    """
    for code, U, T, targets in (
        ("fdDGAsolver.jl", 1.0, 0.1, (-0.038385, -0.052138)),
        ("MBEsolver.jl", 5.75, 4.0, (-0.610508, -0.217618)),
    ):
        model = kj.Anderson(U=U, delta=np.pi / 5, T=T, bath=kj.FlatBand(10))
        nu = np.pi * T * np.array([1, 3])
        ours = kj.parquet(model, formalism="matsubara").self_energy(nu).imag
        yield below(
            f"Σ(iπT) and Σ(3iπT) against {code}", abs(ours / np.array(targets) - 1).max(), 1e-2
        )
        weak = kj.Anderson(U=1.0, delta=np.pi / 5, T=T, bath=kj.FlatBand(10))
        pair = [kj.parquet(weak, formalism=x) for x in ("keldysh", "matsubara")]
        yield below(f"Keldysh against Matsubara at T = {T}", disagreement(*pair), 1e-2)
        gap = abs(pair[0].self_energy(nu, imaginary=True) - pair[1].self_energy(nu)).max()
        yield below(f"the same for Σ(iπT) and Σ(3iπT) at T = {T}, absolute", gap, 3e-4)
