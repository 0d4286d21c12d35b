"""Results away from half filling, against what needs no finer grid."""

from collections.abc import Sequence
from functools import partial

import numpy as np

import keldysh_jax as kj
from experiments.studies import atlas_models, exact, golden_rule
from experiments.studies.atlas import outcome
from experiments.studies.common import Record, Row, Study, below, power


def _every_model() -> dict[str, kj.Anderson]:
    return atlas_models.core() | atlas_models.hard()


def _is_wide(model: kj.Anderson) -> bool:
    return type(model.bath) is type(kj.Anderson(U=0).bath)


def second_order() -> Study:
    """The error of PT2's Σᴿ at `standard`, against fast Fourier transforms, in the wide band."""
    errors = {}
    for name, model in _every_model().items():
        if _is_wide(model):
            nu, sigma = golden_rule.second_order(model)
            solution = kj.pt2(model)
            scale = np.abs(sigma - solution.self_energy(np.inf)).max()
            errors[name] = float(np.abs(solution.self_energy(nu) - sigma).max() / scale)
    yield Row("models of the atlas", len(errors))
    yield Row("median error", float(np.median(list(errors.values()))))
    worst = max(errors, key=errors.__getitem__)
    yield below(f"largest error, at {worst}", errors[worst], 1e-4)


def occupations() -> Study:
    """|n in Keldysh − n in Matsubara| on rung 5, for every bath of the atlas."""
    models = {name: model for name, model in _every_model().items() if not _is_wide(model)}
    largest = 0.0
    for name, model in ({"ε = 3": atlas_models.model(eps=3.0)} | models).items():
        if model.eps_d == -model.U / 2:  # where a symmetry would fix n
            model = atlas_models.model(float(model.U), float(model.T), 0.7, bath=model.bath)
            name += ", at ε = 0.7"
        gaps = {}
        for label, solver in ("Hartree", kj.hartree), ("PT2", kj.pt2):
            calls = (partial(solver, model, formalism=x, rung=5) for x in ("keldysh", "matsubara"))
            real, imaginary = (outcome(call).solution for call in calls)
            gaps[label] = float(np.abs(real.occupation - imaginary.occupation).max())
        largest = max(largest, *gaps.values())
        yield Record(name, dict(gaps))
    yield below("largest difference", largest, 1e-4)


def gate_sweep() -> Study:
    """Parquet at `draft`, U = 2 and T = 0, for ε_d = −10, −9, …, 8."""
    models = [kj.Anderson(U=2.0, eps_d=eps_d) for eps_d in range(-10, 9)]
    found = [outcome(partial(kj.parquet, model, accuracy="draft")) for model in models]
    yield below("points that warned or were refused", sum(bool(x.said) for x in found), 0)
    solutions = [x.solution for x in found if x.solution is not None]
    n = np.array([x.occupation[0] for x in solutions])
    conductance = np.pi * np.array([x.conductance() for x in solutions])
    friedel = np.abs(conductance / np.sin(np.pi * n) ** 2 - 1).max()
    yield below("largest relative violation of Friedel's πG = sin²(πn)", friedel, 1e-2)
    turns = int(np.count_nonzero(np.diff(np.sign(np.diff(conductance)))))
    yield Row("extrema of the conductance", turns, 1, 1)
    yield below("steps on which n does not fall", np.count_nonzero(np.diff(n) >= 0), 0)


def far_levels(levels: Sequence[float] = (-4.0, 2.0)) -> Study:
    """Parquet at `draft`, which has to climb at these ε_d + U/2, against Matsubara."""
    for eps in levels:
        model, nu = atlas_models.model(eps=eps), np.pi * 0.05 * np.array([1, 5, 21, 61, 201])
        real = kj.parquet(model, accuracy="draft")
        imaginary = kj.parquet(model, formalism="matsubara", accuracy="draft")
        scale = abs(real.self_energy(real.sigma.nodes) - real.self_energy(np.inf)).max()
        gap = real.self_energy(nu, imaginary=True) - imaginary.self_energy(nu)
        yield Row(f"ε = {eps:g}: rung", real.recipe.rung or 0, low=2)
        yield below(f"ε = {eps:g}: Σ(iν)", abs(gap).max() / scale, 5e-3)
        yield below(f"ε = {eps:g}: n", abs(real.occupation - imaginary.occupation).max(), 1e-4)


def infinite_temperature() -> Study:
    """Parquet against the exact Σᴿ of a bath whose states all have one filling.

    The error is relative to max|Σᴿ − Σ(∞)| ∝ U², and parquet is exact through U⁴. So it grows as
    U³, or as U⁴ at half filling, where Σ is even in U. It is taken for |ν| < 20.
    """
    nu, couplings = np.linspace(-20, 20, 401), (0.8, 1.2)
    leads = kj.Lead(3.0), kj.Lead(7.0)
    cases = {
        "T = 3000": (partial(atlas_models.model, T=3000.0), 0.5, 4),
        "V = 10⁶, leads 3 : 7": (partial(atlas_models.model, bias=1e6, leads=leads), 0.3, 3),
    }
    for name, (model_at, filling, order) in cases.items():
        errors = []
        for U in couplings:
            model = model_at(U)
            sigma = exact.uniform_filling(U, float(model.eps_d), filling, nu)
            gap = kj.parquet(model, rung=4, tolerance=1e-6).self_energy(nu) - sigma
            errors.append(float(np.abs(gap).max() / np.abs(sigma - U * filling).max()))
            yield Row(f"{name}: error at U = {U}", errors[-1])
        yield Row(f"{name}: its power of U", power(couplings, errors), order - 0.4, order + 1.4)
