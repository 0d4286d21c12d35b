"""The error of each approximation against `kj.heom`, beside the one that it states."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np

import keldysh_jax as kj
from experiments.studies.common import AXIS, Row, Study, below, chi
from keldysh_jax.solvers.diagrammatic.accuracy.method_error import method_error

U = 2.5
WIDTHS = (2.5, 1.67, 1.25, 1.0)
"""The values of Δ. One Δ-flow passes through all of them."""

SURROUNDINGS = ((0, 0.05, 0), (0, 2, 0), (0, 0.1, 3), (1, 0.05, 0), (2, 0.5, 2), (5, 0.1, 0))
"""ε_d + U/2, T and V."""

_ASYMMETRY = 1e-9
"""Added to the level and the bias, so that all models share one compiled shape."""

METHODS: dict[str, tuple[Any, dict[str, Any]]] = {
    "Hartree": (kj.hartree, {}),
    "PT2": (kj.pt2, {}),
    "parquet": (kj.parquet, {}),
    "one loop": (kj.flow, {"loops": 1}),
    "parquet in Matsubara": (kj.parquet, {"formalism": "matsubara"}),
    "parquet with K1": (kj.parquet, {"approximation": "K1"}),
    "three loops": (kj.flow, {"loops": 3}),
    "parquet with K2": (kj.parquet, {"approximation": "K2"}),
    "static flow": (kj.flow, {"approximation": "static"}),
}


class Point(NamedTuple):
    level: float
    T: float
    bias: float
    delta: float

    def model(self, asymmetry: float = 0.0) -> kj.Anderson:
        level, bias = self.level + asymmetry, self.bias + asymmetry
        return kj.Anderson(U=U, delta=self.delta, T=self.T, eps_d=level - U / 2, bias=bias)


def solutions(method: str) -> Iterator[tuple[Point, kj.Solution]]:
    """The method's solutions on rung 1, as far as it gives any."""
    solver, options = METHODS[method]
    is_real = options.get("formalism") != "matsubara"
    options = options | {"accuracy": "draft", "rung": 1}
    for level, T, bias in SURROUNDINGS:
        if bias and not is_real:
            continue
        points = [Point(level, T, bias, delta) for delta in WIDTHS]
        models = [point.model(_ASYMMETRY if is_real else 0.0) for point in points]
        found: list[kj.Solution] = []
        with warnings.catch_warnings(action="ignore"):
            if solver is kj.flow:
                try:
                    found += solver(models[-1], save_at=WIDTHS, **options).layers
                except kj.ConvergenceError as refusal:
                    found += refusal.layers
            else:
                with suppress(kj.ConvergenceError):
                    found.extend(solver(model, **options) for model in models)
        yield from zip(points, found, strict=False)


def curves(solution: kj.Solution, imaginary: bool) -> tuple[np.ndarray, np.ndarray]:
    """Σ and G on the real axis or at Matsubara frequencies. The last point is ν = ∞."""
    matsubara = np.pi * solution.model.T * (2 * np.unique(np.geomspace(1, 300, 30).round()) - 1)
    nu = np.append(matsubara if imaginary else AXIS, np.inf)
    functions = solution.self_energy, solution.propagator
    sigma, g = (np.asarray(function(nu, imaginary=imaginary)) for function in functions)
    return sigma, g


def true_error(solution: kj.Solution, exact: kj.Solution) -> float:
    """In the measure of `kj.heom`'s accuracy. In Matsubara that of χ_m(0) counts too."""
    imaginary = solution.formalism == "matsubara"
    (sigma, g), (true_sigma, true_g) = curves(solution, imaginary), curves(exact, imaginary)
    scale = max(np.abs(true_sigma - true_sigma[-1]).max(), float(exact.model.delta))
    of_sigma, of_g = np.abs(sigma - true_sigma).max(), np.abs(g - true_g).max()
    of_chi = abs(chi(solution) / chi(exact) - 1) if imaginary else 0.0
    return float(max(of_sigma / scale, of_g / np.abs(true_g).max(), of_chi))


def _share_of_stated(solution: kj.Solution, exact: kj.Solution) -> float:
    """The true error over the sum of the method's stated one and both numerical ones."""
    numerical = float(solution.figures["error"] + exact.figures["error"])
    return true_error(solution, exact) / (method_error(solution) + numerical)


@cache
def _exact(model_numbers: tuple[tuple[str, float], ...]) -> kj.Solution:
    numbers: dict[str, Any] = dict(model_numbers)
    with warnings.catch_warnings(action="ignore"):  # its own error is counted
        return kj.heom(kj.Anderson(**numbers), modes=6, depth=4, accuracy=2e-3)


def exact_for(model: kj.Anderson) -> kj.Solution:
    return _exact(tuple((name, float(x)) for name, x in model.numbers().items()))


def method_errors() -> Study:
    """Each approximation against `kj.heom` at U/Δ from 1 to 2.5, over level, T and V.

    The limits of `method_error.py` were read from these points.
    """
    for method in METHODS:
        found = [(x, exact_for(point.model())) for point, x in solutions(method)]
        yield Row(f"{method}: largest error", max(true_error(*pair) for pair in found))
        yield below(f"{method}: true over stated", max(_share_of_stated(*x) for x in found), 1)


def method_errors_drawn() -> Study:
    """Hartree and PT2 on 30 drawn models, with U from −3Δ to 5Δ, fields and distant levels."""
    random, shares = np.random.default_rng(0), []
    for _ in range(30):
        U, level = random.uniform(-3, 5), random.uniform(-3, 3) ** 2
        T, bias = 10 ** random.uniform(-1.2, 0.7), random.uniform(0, 3) ** 2
        model = kj.Anderson(U=U, T=T, eps_d=level - U / 2, bias=bias, field=random.normal(0, 0.5))
        with warnings.catch_warnings(action="ignore"):
            found = [solver(model, accuracy="draft", rung=1) for solver in (kj.hartree, kj.pt2)]
        shares.append([_share_of_stated(solution, exact_for(model)) for solution in found])
    for method, values in zip(("Hartree", "PT2"), np.transpose(shares), strict=True):
        yield Row(f"{method}: true over stated, median", float(np.median(values)))
        yield below(f"{method}: true over stated, most", values.max(), 2)
