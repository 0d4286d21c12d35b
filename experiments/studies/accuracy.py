"""The discretisation error, the error bars, and strong coupling."""

import time

import numpy as np

import keldysh_jax as kj
from experiments.studies.common import AXIS, Row, Study, below, chi, errors, sigma_error

POINTS = [
    (U, T, -U / 2 + shift)
    for U, T, shifts in (
        (0.5, 0.01, (0, 1)),
        (1.0, 0.3, (0, 0.5)),
        (1.57, 0.0157, (0, 0.8)),
        (1.57, 1.0, (0, 2)),
        (2.0, 0.0, (0, 3)),
        (2.4, 0.1, (0, 1)),
    )
    for shift in shifts
]


def error_bars() -> Study:
    """`draft` against `standard` at twelve points: U from 0.5 to 2.4, T to 1, ε_d + U/2 to 3."""
    ratios: dict[str, list[float]] = {"Σᴿ": [], "Z": [], "χ_m": [], "n": []}
    largest = []
    for U, T, eps_d in POINTS:
        model = kj.Anderson(U=U, T=T, eps_d=eps_d)
        rough = kj.parquet(model, accuracy="draft", error_estimate=True)
        good, bars = kj.parquet(model, initial=rough), rough.errors
        assert bars is not None
        gap = abs(rough.self_energy(AXIS) - good.self_energy(AXIS)).max()
        ratios["Σᴿ"].append(float(bars.self_energy(AXIS).max() / gap))
        ratios["Z"].append(float(bars.Z / abs(rough.Z - good.Z)))
        ratios["χ_m"].append(float(bars.chi_m / abs(chi(rough) - chi(good))))
        if eps_d != -U / 2:
            ratios["n"].append(
                float(bars.occupation[0] / abs(rough.occupation - good.occupation)[0])
            )
        largest.append(max(errors(rough, good)))
    yield Row("median error of `draft`", float(np.median(largest)))
    yield Row("largest error of `draft`", max(largest))
    for name, values in ratios.items():
        yield Row(f"estimate over true error of {name}, least", min(values), low=0.5)
        yield Row(f"estimate over true error of {name}, most", max(values), high=10)


def strong_coupling() -> Study:
    """Cold calls at half filling and T = 0.01U, at `standard`, with u = U/πΔ."""
    for u in 1.0, 1.25, 1.5:
        model, start = kj.Anderson(U=np.pi * u, T=0.01 * np.pi * u), time.perf_counter()
        try:
            solution = kj.parquet(model, max_iterations=150)
        except kj.ConvergenceError:
            yield Row(f"converged at u = {u} within 150 sweeps", 0.0)
            return
        yield below(f"seconds at u = {u}", time.perf_counter() - start, 120 if u == 1 else np.inf)
        yield Row(f"sweeps at u = {u}", float(solution.figures["iterations"]))
        if u == 1:
            finer = kj.parquet(
                model, grid=kj.Grid(n_omega=57, n_nu=55), initial=solution, tolerance=2e-3
            )
            yield below("Σᴿ at u = 1 against a 57 × 55² grid", sigma_error(solution, finer), 1e-2)
