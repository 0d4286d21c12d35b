"""The discretisation error, the error bars, and strong coupling."""

from functools import partial
from typing import Any

import numpy as np

import keldysh_jax as kj
from experiments.studies.atlas import outcome
from experiments.studies.common import (
    AXIS,
    Record,
    Row,
    Study,
    benchmark_model,
    chi,
    errors,
    sigma_error,
)

POINTS = [
    (U, T, -U / 2 + shift)
    for U, T, shifts in (
        (0.5, 0.01, (0, 1)),
        (1.0, 0.3, (0, 0.5)),
        (1.57, 0.0157, (0, 0.8)),
        (1.57, 1.0, (0, 1.5)),
        (2.0, 0.0, (0, 0.5)),
        (2.2, 0.1, (0, 1)),
        (0.8, 0.1, (0, -0.6)),
        (1.9, 0.2, (0, 0.3)),
    )
    for shift in shifts
]


def grid_convergence() -> Study:
    """The error of Σᴿ at U = π/2 and T = 0.01U, on grids of (n + 6) × n², against `fine`.

    A grid whose result is refused as not causal has no row.
    """
    model = benchmark_model()
    reference = kj.parquet(model, accuracy="fine", initial=kj.parquet(model))
    kinds: dict[str, dict[str, Any]] = {x: {"order": x} for x in ("linear", "cubic", "quintic")}
    kinds["cubic, KeldyshQFT's map"] = {"order": "cubic", "map": "keldyshqft"}
    for name, options in kinds.items():
        for n in 19, 29, 43:
            grid = kj.Grid(n + 6, n, **options)
            solve = partial(kj.parquet, model, grid=grid, initial=reference, tolerance=1e-4)
            if solution := outcome(solve).solution:
                yield Row(f"{name} at n = {n}", sigma_error(solution, reference))


def error_bars() -> Study:
    """`draft` against `standard` at 16 points: U from 0.5 to 2.2, T to 1, ε_d + U/2 to 1.5.

    The first twelve are among those on which the estimate's factors were chosen. The error of Σᴿ
    is a maximum over ν, and its estimate is bounded from both sides at every point. That of a
    scalar changes sign between points, so one ratio can be arbitrarily large for any estimate.
    There the upper bound is on the median, and on the summed estimates over the summed errors.
    """
    pairs: dict[str, list[tuple[Any, Any]]] = {"Σᴿ": [], "Z": [], "χ_m": [], "n": []}
    largest = []
    for U, T, eps_d in POINTS:
        model = kj.Anderson(U=U, T=T, eps_d=eps_d)
        try:
            rough = kj.parquet(model, accuracy="draft", error_estimate=True)
        except kj.ConvergenceError:
            continue
        good, bars = kj.parquet(model, initial=rough, tolerance=1e-4), rough.errors
        assert bars is not None and bars.chi_m is not None
        gap = abs(rough.self_energy(AXIS) - good.self_energy(AXIS)).max()
        pairs["Σᴿ"].append((bars.self_energy(AXIS).max(), gap))
        pairs["Z"].append((bars.Z, abs(rough.Z - good.Z)))
        pairs["χ_m"].append((bars.chi_m, abs(chi(rough) - chi(good))))
        if eps_d != -U / 2:
            pairs["n"].append((bars.occupation[0], abs(rough.occupation - good.occupation)[0]))
        largest.append(max(errors(rough, good)))
    yield Row("points that `draft` solves", len(largest), low=len(POINTS))
    yield Row("median error of `draft`", float(np.median(largest)))
    yield Row("largest error of `draft`", max(largest))
    for name, values in pairs.items():
        stated, true = np.array(values, float).T
        ratios, what = stated / true, f"estimate over true error of {name}"
        yield Row(f"{what}, least", float(ratios.min()), low=0.5)
        yield Row(f"{what}, median", float(np.median(ratios)), high=10)
        yield Row(f"{what}, summed", float(stated.sum() / true.sum()), high=10)
        yield Row(f"{what}, most", float(ratios.max()), high=10 if name == "Σᴿ" else np.inf)


def strong_coupling() -> Study:
    """Keldysh parquet on rung 4 as U nears πΔ, at half filling and T = 0.01U.

    Each U starts from the one before. The scan ends with the first that is refused.
    """
    last = None
    for u in 0.8, 0.9, 1.0, 1.1:
        model = kj.Anderson(U=u * np.pi, T=0.01 * u * np.pi)
        options: dict[str, Any] = {"rung": 4, "tolerance": 2e-3, "max_iterations": 80}
        last, said, _ = outcome(
            partial(kj.parquet, model, accuracy="draft", initial=last, **options)
        )
        figures: dict[str, Any] = {"said": ", ".join(said)}
        if last is not None:
            count, estimate = (float(last.figures[name]) for name in ("iterations", "error"))
            figures = {"Z": float(last.Z), "iterations": count, "estimate": estimate} | figures
        yield Record(f"U = {u}π", figures)
        if last is None:
            return
