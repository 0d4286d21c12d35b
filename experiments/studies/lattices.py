"""DMFT against quantum Monte Carlo, the numerical renormalisation group and exact relations."""

import warnings
from typing import Any

import numpy as np
from scipy.special import ellipk

import keldysh_jax as kj
from experiments.studies.common import Row, Study, below
from experiments.studies.lindhard import lindhard
from experiments.studies.matsubara_ladders import ladder_corrections, on_imaginary_axis
from keldysh_jax.lattice.hubbard import gauss_rule
from keldysh_jax.lattice.susceptibility import dynamic_susceptibility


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

    # TRIQS/cthyb 3.3, by `dmft_monte_carlo.py U 0.05 24 300000`. The error bars are 0.4% at
    # U = 2D, and 0.9% and 1.7% at U = 3.2D.
    for U, sigma, both in (2.0, -0.5288, 0.06612), (3.2, -10.89, 0.01336):
        state, name = kj.dmft(bethe, U=U, T=0.05, accuracy=2e-2), f"U = {U} D, T = 0.05 D"
        found = float(state.self_energy(np.pi * 0.05, imaginary=True).imag)
        yield _off(f"{name}: ImΣ(iπT)", found, sigma, 0.01)
        yield _off(f"{name}: the double occupancy", state.double_occupancy, both, 0.02)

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
    chi = state.susceptibility("density", q=origin).real
    yield _off(f"{name}: χ_d(q = 0) and ½ ∂n/∂μ", chi, slope / 2, 0.02)
    for kind in "density", "magnetic":
        yield from _conservation(state, square, kind)


def _conservation(state: kj.LatticeState, square: kj.SquareLattice, kind: str) -> Study:
    """The Ward identities make χ(0, ω) vanish, so what they change it by tests the vertex."""
    q, vertex = np.array([[0.0, 0.0], [0.01, 0.0]]), state._with_vertex(None)
    static = state.susceptibility(kind, q=q[0]).real
    for omega, bound in (0.1, np.inf), (0.5, 0.02), (2.0, 0.02):
        found = dynamic_susceptibility(state, square, vertex, kind, omega, q)
        name, (uniform, chi) = f"{kind}, at ω = {omega} t", found.chi
        as_computed = found.violation * abs(vertex.susceptibility(kind)) / static
        yield below(f"{name}: χ(q = 0) over its static value", abs(uniform) / static, 0.02)
        yield below(f"{name}: the same without the Ward identities", float(as_computed), bound)
        expected = q[1, 0] ** 2 * state.optical_conductivity(omega) / (2 * omega)
        yield _off(f"{name}: Imχ(q = 0.01) and q²σ/2ω", chi.imag, expected, 0.02)


def dmft_neel_temperature() -> Study:
    """The half-filled square lattice at U = 2t, where 1/χ_m(π, π) is extrapolated to 0 in ln T.

    The reference is that of Schäfer et al., Phys. Rev. X 11, 011058 (2021).
    """
    run = kj.dmft(kj.SquareLattice(), U=2.0, T=(temperatures := [0.1, 0.085]), accuracy=2e-2)
    inverse = [1 / x.susceptibility("magnetic", q=(np.pi, np.pi)).real for x in run.layers]
    for T, value in zip(temperatures, inverse, strict=True):
        yield Row(f"1/χ_m(π, π) at T = {T}", float(value))
    yield _off("T_N", np.exp(np.polyfit(inverse, np.log(temperatures), 1)[1]), 0.08, 0.05)


def dmft_second_order() -> Study:
    """The vertex corrections with parquet at U = 0.002 t, against a sum over Matsubara frequencies.

    The square lattice has t′ = −0.2 t, T = 0.5 t, filling 0.8 and a damping of t. The sum is of
    order U², on 10 × 10 sites. At 2iπT the particle–hole terms of that order nearly cancel, and U
    must be so small for those of order U³ to vanish beside them.
    """
    lattice, U, T = kj.SquareLattice(1.0, -0.2), 0.002, 0.5
    state = kj.dmft(lattice, U, T, filling=0.8, damping=1.0, solver=kj.parquet, accuracy="draft")
    omega, weights = gauss_rule(np.r_[0, np.geomspace(0.05, 500, 80)])
    found = state.vertex_corrections(omega)
    for m in 0, 1:
        exact = ladder_corrections(state, lambda x: U + 0 * x, m, 10, 20, is_summed=False)
        for name, value in zip(("magnetic", "density", "pairing"), exact, strict=True):
            ours = on_imaginary_axis(getattr(found, name), omega, weights, 2 * np.pi * T * m)
            yield _off(f"the {name} part of χ_jj({2 * m}iπT)", ours, value, 0.02)
