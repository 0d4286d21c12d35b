"""The hierarchy against exact results, other codes, parquet and finite differences."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import keldysh_jax as kj
from experiments.studies import exact
from experiments.studies.common import AXIS, Record, Row, Study, below, chi, near, power

_CT_INT = {
    "down": (0.13633 - 0.42655j, 0.05688 - 0.27411j),
    "up": (-0.16345 - 0.37506j, -0.07764 - 0.25264j),
}
"""G(iπT) and G(3iπT) at U = 5, ε_d = −2, h = 0.2 and T = 0.2: TRIQS/benchmarks, SIAM_Wide_Band."""

_NRG = {
    (8.0, -4.0, 0.05): (3.032, 0.684, -0.4995j),
    (10.0, -3.0, 0.1): (2.158, 0.497, 0.0109 - 0.3553j),
    (5.0, -2.0, 0.2): (0.873, 0.625, -0.0191 - 0.4343j),
}
"""χ_m, the conductance in 2e²/h and G(iπT) by (U, ε_d, T), from a full-density-matrix NRG with
Λ = 3, six discretisations and 1200 states."""

_LJUBLJANA = {0.0208: 0.262, 0.104: 0.122, 0.523: 0.053, 4.49: 0.057}
"""A(ν) of the flat band in the guide of TRIQS/nrgljubljana_interface. Its ⟨n↑n↓⟩ is 0.05975."""


def _solved(model: Any, **options: Any) -> kj.Solution:
    """A level that is given may be short of the default accuracy, which the rows then show."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kj.ResolutionWarning)
        return kj.heom(model, **options)


def _level(what: str, solution: kj.Solution) -> Record:
    names = ("modes", "depth", "fit_error", "depth_error", "error")
    return Record(what, {name: float(solution.figures[name]) for name in names})


def _off(what: str, value: Any, reference: float, margin: float) -> Row:
    return near(f"{what}, relative error", value / reference - 1, 0, margin)


def hierarchy_references() -> Study:
    """The hierarchy at accuracy 3e-3 against continuous-time Monte Carlo and the NRG."""
    solution = kj.heom(kj.Anderson(U=5.0, eps_d=-2.0, field=0.2, T=0.2), accuracy=3e-3)
    yield _level("Monte Carlo's model", solution)
    for spin, values in _CT_INT.items():
        ours = solution.propagator(0.2 * np.pi * np.array([1, 3]), spin=spin, imaginary=True)
        yield below(f"Monte Carlo: G(iν), spin {spin}", np.abs(ours - np.array(values)).max(), 1e-3)
    for (U, eps_d, T), (chi_m, conductance, g) in _NRG.items():
        solution, name = (
            kj.heom(kj.Anderson(U=U, eps_d=eps_d, T=T), accuracy=3e-3),
            f"NRG, U = {U:g}",
        )
        yield _level(name, solution)
        yield below(
            f"{name}: G(iπT)", abs(solution.propagator(np.pi * T, imaginary=True) - g), 1e-3
        )
        yield _off(f"{name}: χ_m", chi(solution), chi_m, 0.01)
        yield _off(f"{name}: conductance", np.pi * solution.conductance(), conductance, 0.01)


def hierarchy_bethe_ansatz() -> Study:
    """The hierarchy at T = 0 and half filling against the Bethe ansatz, with u = U/πΔ."""
    for u, accuracy, margin in (1, 3e-3, 0.01), (2, 3e-3, 0.01), (3, 3e-2, 0.03):
        solution = _solved(kj.Anderson(U=np.pi * u, T=0.0), accuracy=accuracy)
        yield _level(f"u = {u}", solution)
        ours = solution.Z, np.pi * chi(solution), np.pi * chi(solution, "density")
        for name, value, known in zip(
            ("Z", "χ_m", "χ_d"), ours, exact.bethe_ansatz(u), strict=True
        ):
            yield _off(f"u = {u}: {name}", value, known, margin)


def hierarchy_flat_band() -> Study:
    """The hierarchy against NRG Ljubljana: a flat band with U = D = 10.186 Δ, at T = 1e-4 Δ."""
    model = kj.Anderson(U=10.186, T=1e-4, bath=kj.FlatBand(10.186))
    solution = _solved(model, modes=8, depth=6, accuracy=0.03)
    yield _level("flat band", solution)
    yield _off("double occupancy", solution.double_occupancy, 0.05975, 0.01)
    yield near("πA(0), against Friedel's rule", np.pi * solution.spectral_function(0.0), 1, 0.03)
    for nu, value in _LJUBLJANA.items():
        yield near(f"πA({nu})", np.pi * solution.spectral_function(nu), np.pi * value, 0.03)


def hierarchy_limits() -> Study:
    """The hierarchy at infinite T or V, in sequential tunnelling, and the thermal noise S = 4TG."""
    leads = kj.Lead(coupling=3), kj.Lead(coupling=1)
    for name, model, n in (
        ("T = 1e5", kj.Anderson(U=10.0, eps_d=-3.0, T=1e5), 0.5),
        ("V = 1e5", kj.Anderson(U=10.0, eps_d=-3.0, T=0.1, bias=1e5, leads=leads), 0.75),
    ):
        known = exact.uniform_filling(10.0, -3.0, n, AXIS)
        error = np.abs(kj.heom(model, accuracy=1e-3).self_energy(AXIS) - known).max()
        yield below(f"{name}: relative error of Σᴿ", error / np.abs(known - 10 * n).max(), 1e-3)

    solution = _solved(kj.Anderson(U=20000.0, eps_d=0.0, T=100.0, bias=2000.0), modes=4, depth=4)
    yield _level("sequential tunnelling", solution)
    current = solution.current()
    yield _off("sequential tunnelling: current", current, 2 / 3, 0.02)
    yield _off("sequential tunnelling: Fano factor", solution.noise() / (2 * current), 5 / 9, 0.02)

    solution = kj.heom(kj.Anderson(U=5.0, eps_d=-2.0, T=0.2))
    yield _off("S = 4TG at U = 5", solution.noise(), 4 * 0.2 * float(solution.conductance()), 0.02)


def _against_parquet(
    name: str, model: Callable[[float], Any], couplings: tuple[float, ...], rung: int, **level: Any
) -> Study:
    """On a fixed level, heom's `accuracy` sets how well its linear equations are solved."""
    gaps = []
    for U in couplings:
        ours, theirs = _solved(model(U), **level), kj.parquet(model(U), rung=rung, tolerance=1e-5)
        gaps.append(np.abs(ours.self_energy(AXIS) - theirs.self_energy(AXIS)).max())
        error = float(ours.figures["error"])
        yield Record(f"{name}, U = {U:g}", {"max|δΣᴿ|": float(gaps[-1]), "heom's error": error})
    yield Row(f"{name}: the power of U", power(couplings, gaps), low=4.5)


def hierarchy_parquet() -> Study:
    """Parquet's Σᴿ against the hierarchy's, at a fixed ε_d + U/2. It is exact through U⁴."""
    cases: dict[str, dict[str, Any]] = {
        "bias": {"bias": 1.0},
        "field": {"field": 0.3},
        "Lorentzian band": {"bath": kj.Lorentzian(5.0)},
    }
    for name, changes in cases.items():

        def model(U: float, changes: dict[str, Any] = changes) -> kj.Anderson:
            return kj.Anderson(U=U, eps_d=0.3 - U / 2, T=0.2, **changes)

        yield from _against_parquet(name, model, (1.0, 1.5), 3, modes=7, depth=5, accuracy=1e-4)


def hierarchy_two_orbitals() -> Study:
    """The same for two Kanamori orbitals with J = U/5, at half filling and T = Δ/2.

    The couplings are larger, since at U = 1 the gap is within the error of so small a level.
    """

    def model(U: float) -> kj.Impurity:
        return kj.Impurity([-U, -U], kj.Kanamori(U=U, J=U / 5), T=0.5)

    level = {"modes": 4, "depth": 4, "accuracy": 1e-3}
    yield from _against_parquet("two orbitals", model, (1.5, 2.0), 1, **level)


def hierarchy_derivatives() -> Study:
    """The hierarchy's dI/dV and the gradient of its current, against central differences."""
    numbers: dict[str, Any] = {"U": 8.0, "eps_d": -3.0, "T": 0.1, "bias": 1.0}
    h = 1e-3
    solution = kj.heom(kj.Anderson(**numbers))
    level = solution.recipe.level

    def current(numbers: Any) -> Any:
        return _solved(kj.Anderson(**numbers), **level).current()

    slopes = jax.grad(current)(numbers) | {"bias": solution.differential_conductance()}
    for name, value in numbers.items():
        ahead, behind = (float(current(numbers | {name: value + step})) for step in (h, -h))
        yield _off(f"dI/d{name}", slopes[name], (ahead - behind) / (2 * h), 0.01)
