"""Several orbitals, against exact results and quantum Monte Carlo."""

from functools import partial

import numpy as np

import keldysh_jax as kj
from experiments.studies import fock_space
from experiments.studies.atlas import outcome
from experiments.studies.common import Record, Row, Solver, Study, below, power

CLUSTERS = {
    "Hubbard dimer": kj.DensityDensity(np.eye(2)).tensor(2),
    "Kanamori": kj.Kanamori(U=1.0, J=0.2).tensor(2),
}
"""Their interactions at U = 1. As complex arrays they all share their compiled code."""

LEVELS = np.array([[-0.3, 0.4 + 0.2j], [0.4 - 0.2j, 0.2]])

MONTE_CARLO_NU = 0.1 * np.pi * np.array([1, 3, 5])
MONTE_CARLO = np.array([[-0.0279, -0.0518, -0.063], [0.0003, 0.0009, 0.002]])
"""ImΣ of `hund(0.2)` there, and its error, from eight runs of TRIQS/cthyb 3.3."""


def cluster(name: str, U: float, delta: float = 0.0, T: float = 0.5) -> kj.Impurity:
    return kj.Impurity(LEVELS, (U + 0j) * CLUSTERS[name], delta=delta, T=T)


def hund(J: float, U: float = 1.0) -> kj.Impurity:
    """Two half-filled Kanamori orbitals, each in a semicircular band."""
    levels = [-(3 * U - 5 * J) / 2] * 2
    return kj.Impurity(levels, kj.Kanamori(U, J), T=0.1, bath=kj.Semicircle(3))


def cluster_error(model: kj.Impurity, solver: Solver) -> float:
    """The largest error of Σ(±iπT) in an isolated cluster."""
    nu = np.pi * float(model.T) * np.array([-1, 1])
    exact = fock_space.isolated_self_energy(model.levels, model.U, float(model.T), nu)
    return float(np.abs(solver(model, formalism="matsubara", rung=1).self_energy(nu) - exact).max())


def lindblad_error(name: str, U: float, solver: Solver) -> float:
    """The error of Σᴿ for |ν| < 12 at T = 3000, relative to max|Σᴿ − Σ(∞)|."""
    model, nu = cluster(name, U, delta=1.0, T=3000.0), np.append(np.linspace(-12, 12, 49), 1e5)
    exact = fock_space.lindblad_self_energy(model.levels, model.U, 1.0, 0.5, nu)
    deviation = np.abs(solver(model).self_energy(nu) - exact)[:-1].max()
    return float(deviation / np.abs(exact - exact[-1]).max())


def su4_violation(solution: kj.Solution) -> float:
    """|χ of the orbitals' difference in charge, over χ of their total spin, − 1|."""
    difference = np.array([1, -1])
    orbital = difference @ solution.susceptibility("density") @ difference
    return float(abs(orbital / solution.susceptibility("magnetic").sum() - 1))


def exact_orbitals() -> Study:
    """Two orbitals with unequal levels and a complex hopping; Kanamori's J is U/5.

    The first rows are the error of Σ(iπT) in an isolated cluster at T = 0.5, against exact
    diagonalisation. The others are the relative error of Σᴿ at Δ = 1 and T = 3000, against the
    Lindblad equation; it falls with two powers of U fewer. All are on rung 1, whose own error on
    the real axis is 1e-3.
    """
    solvers = {"PT2": (kj.pt2, 3), "parquet": (partial(kj.parquet, tolerance=1e-8), 5)}
    for name in CLUSTERS:
        for label, (solver, order) in solvers.items():
            errors = [cluster_error(cluster(name, U), solver) for U in (0.15, 0.3)]  # type: ignore[arg-type]
            yield Row(f"{name}, {label}: error at U = 0.3", errors[1])
            yield Row("its power of U", power((0.15, 0.3), errors), order - 0.5, order + 0.5)
    on_rung_1 = partial(kj.parquet, accuracy="draft", rung=1, tolerance=1e-3)
    for name in CLUSTERS:
        errors = [lindblad_error(name, U, on_rung_1) for U in (0.8, 1.3, 1.7)]
        yield below(f"{name}, parquet on the real axis: error at U = 0.8", errors[0], 0.01)
        yield Row("its power of U, from 1.3 to 1.7", power((1.3, 1.7), errors[1:]))


def monte_carlo() -> Study:
    """ImΣ(iν) of two half-filled Kanamori orbitals, against TRIQS/cthyb 3.3.

    U = 1, J = 0.2, T = 0.1, and each orbital has the bath `Semicircle(3)`. Parquet is at `draft`.
    """
    names = "iπT", "3iπT", "5iπT"
    mean, bar = MONTE_CARLO
    quoted = {x: f"{y} ± {z}" for x, y, z in zip(names, mean, bar, strict=True)}
    yield Record("quantum Monte Carlo", dict(quoted))
    worst = 0.0
    for formalism in "matsubara", "keldysh":
        solution = kj.parquet(hund(0.2), formalism=formalism, accuracy="draft")
        sigma = solution.self_energy(MONTE_CARLO_NU, imaginary=formalism == "keldysh")[:, 0, 0].imag
        yield Record(f"parquet, {formalism}", dict(zip(names, sigma.tolist(), strict=True)))
        worst = max(worst, float(np.abs((sigma - mean) / bar).max()))
    yield below("largest difference, in error bars", worst, 3)


def orbital_coupling() -> Study:
    """Keldysh parquet at `draft` for two half-filled Kanamori orbitals with J = U/5, at T = 0.1."""
    for U in 1.0, 1.5, 2.0, 2.5:
        model = kj.Impurity([-U] * 2, kj.Kanamori(U, U / 5), T=0.1)
        found = outcome(partial(kj.parquet, model, accuracy="draft"))
        figures: dict[str, float | str] = {"said": ", ".join(found.said)}
        if (solution := found.solution) is not None:
            reached = {"rung": solution.recipe.rung, "estimate": float(solution.figures["error"])}
            figures = reached | {"Z": float(solution.Z[0])} | figures
        yield Record(f"U = {U}", figures)
