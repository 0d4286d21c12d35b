"""Bias and field."""

import numpy as np

import keldysh_jax as kj
from experiments.studies import exact
from experiments.studies.common import Row, Study, below, benchmark_model, chi, errors, near


def oguri() -> Study:
    """V² terms at U = π/4 and T = 0, over those of Oguri, Phys. Rev. B 64, 153305 (2001)."""
    Z, chi_m, chi_d = exact.bethe_ansatz(0.25)
    g = (chi_m - chi_d) / 2
    biases = np.array([0.1, 0.2, 0.3])
    # On one grid for all V, the discretisation error at V → 0 can be taken off.
    grid = kj.Grid(omega_scales=(0.15, 0.8, 5), nu_scales=(0.3, 2, 8))
    zero, *solutions = (
        kj.parquet(kj.Anderson(U=np.pi / 4, bias=V), grid=grid, tolerance=1e-5)
        for V in (1e-6, *biases)
    )
    damping = np.array([(zero.self_energy(0.0) - x.self_energy(0.0)).imag for x in solutions])
    damping /= biases**2
    # I = (V − cV³/3 + ...)/π, where dI/dV = (1 − cV² + ...)/π.
    cubic = 3 * (biases - np.pi * np.array([x.current() for x in solutions])) / biases**3
    at_zero = [np.polyfit(biases**2, y, 1)[1] for y in (damping, cubic)]
    yield near("ImΣᴿ(0)", at_zero[0] / (3 * g**2 / 8), 1, 0.02)
    yield near("dI/dV", at_zero[1] / ((Z**-2 + 5 * g**2) / 4), 1, 0.02)


def noise() -> Study:
    """Parquet's noise at U = π/4 and half filling, at `standard`.

    The exact shot noise at T = 0 is S = (Z⁻² + 9g²)V³/6π (Fujii, arXiv:0807.4869); the
    interaction's share is what remains without the 1 in Z⁻². The other rows are at T = 0.1.
    """
    Z, chi_m, chi_d = exact.bethe_ansatz(0.25)
    exact_share, biases = Z**-2 - 1 + 9 * ((chi_m - chi_d) / 2) ** 2, np.array([0.1, 0.2])

    def share(V: float) -> float:
        dressed = kj.parquet(kj.Anderson(U=np.pi / 4, bias=V)).noise()
        return float(dressed - kj.hartree(kj.Anderson(U=0, bias=V)).noise()) * 6 * np.pi / V**3

    _, at_no_bias = np.polyfit(biases**2, list(map(share, biases)), 1)
    yield near("the interaction's share, over the exact one", at_no_bias / exact_share, 1, 0.1)
    thermal = kj.parquet(kj.Anderson(U=np.pi / 4, T=0.1))
    violation = abs(thermal.noise() / (4 * 0.1 * thermal.conductance()) - 1)
    yield below("S/4TG − 1", violation, 5e-4)
    yield Row("violation of the Ward identity −∂n/∂ε_d = χ_d", thermal.ward_check().value)


def bias() -> Study:
    """U = π/2, T = 0.1 and V = 1."""
    model = benchmark_model(T=0.1, bias=1.0)
    parquet = kj.parquet(model, accuracy="draft", tolerance=1e-5)
    flow = kj.flow(model, loops=8, accuracy="draft").final
    yield below(
        "8-loop flow against parquet at `draft`: current",
        abs(flow.current() / parquet.current() - 1),
        1e-3,
    )
    yield below("the same: Σᴿ", errors(flow, parquet)[0], 1e-2)
    for accuracy in "draft", "standard":
        solution = kj.parquet(
            benchmark_model(T=0.1, bias=1.0, eps_d=0.0), accuracy=accuracy, tolerance=1e-5
        )
        gap = solution.current("left") / solution.current("right") - 1
        yield Row(f"left over right current − 1, at ε_d = 0 and `{accuracy}`", float(gap))


def field() -> Study:
    """U = π/4 and T = 0 at `draft`."""
    solution = kj.parquet(
        kj.Anderson(U=np.pi / 4, eps_d=-0.2, field=0.3), accuracy="draft", tolerance=1e-5
    )
    spectrum = np.array([solution.spectral_function(0.0, spin) for spin in ("up", "down")])
    gap = abs(np.pi * spectrum - np.sin(np.pi * solution.occupation) ** 2).max()
    yield below("πA_σ(0) − sin²(πn_σ) at h = 0.3", gap, 1e-3)
    weak = kj.parquet(kj.Anderson(U=0.3, field=1e-3), accuracy="draft", tolerance=1e-7)
    yield near("−(n↑ − n↓)/2hχ_m at U = 0.3", -weak.magnetisation / (2e-3 * chi(weak)), 1, 1e-3)
