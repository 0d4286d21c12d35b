"""Gradients and fits."""

import time
from collections.abc import Callable

import jax
import numpy as np

import keldysh_jax as kj
from experiments.studies.common import Row, Study, below, chi, power


def _against_differences(function: Callable, x: np.ndarray) -> float:
    steps = 2e-5 * np.eye(len(x))
    central = np.array([(function(x + h) - function(x - h)) / 4e-5 for h in steps])
    return float(abs(jax.grad(function)(x) - central).max())


def gradients() -> Study:
    """The gradient of Z + n + χ_m in U, Δ, T and ε_d against central differences, at `draft`."""

    def observed(solution: kj.Solution) -> jax.Array:
        return solution.Z + solution.occupation[0] + solution.susceptibility("magnetic").real

    def parquet(x: jax.Array) -> jax.Array:
        return observed(kj.parquet(kj.Anderson(*x), accuracy="draft", tolerance=1e-11))

    for name, eps_d in ("at", -0.6), ("away from", -0.1):
        yield below(
            f"parquet, {name} half filling",
            _against_differences(parquet, np.array([1.2, 1, 0.1, eps_d])),
            1e-5,
        )

    def flow(x: jax.Array) -> jax.Array:
        grid = kj.Grid(n_omega=13, n_nu=9, n_sigma=21)
        run = kj.flow(kj.Anderson(*x), loops=1, accuracy="draft", grid=grid, tolerance=1e-4)
        return observed(run.final)

    yield below(
        "one-loop Δ-flow on a 13 × 9² grid, with tolerance 1e-4",
        _against_differences(flow, np.array([1.2, 1, 0.1, -0.1])),
        1e-4,
    )


def ward_identity() -> Study:
    """−∂n/∂ε_d by autodiff against χ_d from the vertex, in Matsubara at T = 0.1 and `fine`."""

    def gap(U: float, shift: float) -> float:
        def filling(eps_d: jax.Array) -> tuple[jax.Array, kj.Solution]:
            model = kj.Anderson(U=U, T=0.1, eps_d=eps_d)
            solution = kj.parquet(model, formalism="matsubara", accuracy="fine", tolerance=1e-8)
            return solution.occupation[0], solution

        _, slope, solution = jax.jvp(filling, (shift - U / 2,), (1.0,), has_aux=True)
        return float(-slope) / chi(solution, "density") - 1

    yield Row("relative difference at U = 1.6 and half filling", gap(1.6, 0.0))
    couplings = 0.4, 0.8, 1.6
    gaps = [gap(U, 0.8) for U in couplings]
    for U, value in zip(couplings, gaps, strict=True):
        yield Row(f"the same at U = {U} and ε_d + U/2 = 0.8", value)
    yield Row("its power of U", power(couplings, gaps), low=3)


def fit() -> Study:
    """A fit at `draft`, from 30% off, of a `standard` spectrum with 1% noise."""
    truth: dict = {"U": 1.5, "delta": 1.0, "eps_d": -0.4}
    nu = np.linspace(-5, 5, 201)
    clean = np.asarray(kj.parquet(kj.Anderson(T=0.1, **truth)).spectral_function(nu))
    noisy = clean * (1 + 0.01 * np.random.default_rng(1).normal(size=nu.size))
    start = time.perf_counter()
    result = kj.fit(kj.Anderson(U=1.05, delta=1.3, T=0.1, eps_d=-0.52), nu, noisy, 0.01 * clean)
    yield below("seconds, with compilation", time.perf_counter() - start, 300)
    for name, value in truth.items():
        pull = abs(result.parameters[name] - value) / result.uncertainties[name]
        yield below(f"error of {name}, in standard deviations", pull, 2)
