"""DMFT against quantum Monte Carlo, the numerical renormalisation group and exact relations."""

import warnings
from typing import Any

import numpy as np
from scipy.special import ellipk

import keldysh_jax as kj
from experiments.studies.common import Row, Study, below
from experiments.studies.lindhard import lindhard


def _off(what: str, value: float, reference: float, bound: float) -> Row:
    return below(f"{what}: {value:.5g} against {reference:.5g}", abs(value / reference - 1), bound)


def dmft_references() -> Study:
    """The Bethe lattice against CT-HYB and NRG, and the square lattice against exact relations."""
    bethe = kj.BetheLattice()
    state = kj.dmft(bethe, U=1.0, T=0.1)
    # CT-HYB, from the examples of Chu Guo's GTEMPO.
    for n, reference in (1, -0.10802), (3, -0.12400), (5, -0.10705):
        sigma = float(state.self_energy(n * np.pi * 0.1, imaginary=True).imag)
        yield _off(f"U = D, T = 0.1 D: ImΣ({n}iπT)", sigma, reference, 0.01)

    # NRG Ljubljana at T = 1e-4 D, from the tutorial of its TRIQS interface.
    state = kj.dmft(bethe, U=2.0, T=0.015, filling=0.8, accuracy=2e-2)
    for name, reference, bound in (
        ("mu", 0.4092, 0.01),
        ("double_occupancy", 0.0381, 0.03),
        ("Z", 0.415, 0.03),
    ):
        yield _off(
            f"U = 2D, filling 0.8, T = 0.015 D: {name}", getattr(state, name), reference, bound
        )

    square, eps = kj.SquareLattice(), np.linspace(0.05, 3.9, 400)
    with warnings.catch_warnings(action="ignore", category=kj.ResolutionWarning):
        free = kj.dmft(square, U=0.0, T=0.1, modes=4, depth=3)
    ratio = free.spectral_function(eps) / (ellipk(1 - eps**2 / 16) / (2 * np.pi**2))
    yield below("U = 0: the square lattice's A(ν) from 0.05 t to 3.9 t", abs(ratio - 1).max(), 1e-3)

    state = kj.dmft(square, U=8.0, T=0.5, filling=0.85)
    x, w = np.polynomial.legendre.leggauss(80)
    angle = np.pi / 4 * (1 + x)
    weight = np.pi * w @ (state.optical_conductivity(4 * np.tan(angle)) / np.cos(angle) ** 2)
    yield _off(
        "U = 8t, T = 0.5 t, filling 0.85: the f-sum rule", weight, state.optical_weight(), 0.01
    )


def dmft_susceptibilities() -> Study:
    """χ(q, ω) against Lindhard's function, TRIQS/tprf, the compressibility and conservation."""
    square, origin = kj.SquareLattice(), (0, 0)
    free = kj.dmft(square, 0.0, 0.1, mu=-0.5, damping=0.031, solver=kj.hartree, accuracy="draft")
    q = np.array([[0.7, -2.1], [np.pi, np.pi]])
    exact = np.array([[lindhard(free.model, x, omega, 600) for omega in (0, 1.5)] for x in q])
    error = np.abs(free.susceptibility("density", [0, 1.5], q=q) / exact - 1).max()
    yield below("U = 0, with the least damping: χ(q, ω) against Lindhard's function", error, 1e-3)

    # CT-HYB, from the guide of TRIQS/tprf.
    state = kj.dmft(square, U=10.0, T=1.0)
    chi = state.susceptibility("magnetic", q=origin).real
    yield _off("U = 10 t, T = t: χ_m(q = 0)", chi, 0.3475, 0.01)

    doped: dict[str, Any] = {"U": 8.0, "T": 0.5, "residual": 2e-4}
    state = kj.dmft(square, **doped, filling=0.85)
    low, high = (kj.dmft(square, **doped, filling=n, initial=state) for n in (0.84, 0.86))
    slope, name = 0.02 / (high.mu - low.mu), "U = 8 t, T = 0.5 t, filling 0.85"
    for kind in "density", "magnetic":
        static, *others = state.susceptibility(kind, [0.0, 0.5, 2.0], q=origin)
        if kind == "density":
            yield _off(f"{name}: χ_d(q = 0) and ½ ∂n/∂μ", static.real, slope / 2, 0.02)
        ratio = np.abs(others).max() / static.real
        yield below(f"{name}: the {kind} χ(q = 0) at ω = 0.5 t and 2 t, over ω = 0", ratio, 0.02)
