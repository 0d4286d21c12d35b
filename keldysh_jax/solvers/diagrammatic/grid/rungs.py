"""The sequence of grids, and the rungs and tolerances with which an accuracy is sought."""

from dataclasses import dataclass, replace

from keldysh_jax.options.solvers import LOOSEST, PRESET_ERRORS
from keldysh_jax.solvers.diagrammatic.grid.mesh import Sizes
from keldysh_jax.solvers.diagrammatic.grid.resolution import CENTRE, Resolution


@dataclass(frozen=True)
class Rung:
    """One grid for each formalism. Each rung has about 4/3 of the nodes of the one below."""

    keldysh: Resolution
    matsubara: Resolution
    error: float  # its typical error, which only decides on which rung a solver begins


RUNGS = (
    # Sizes(n_omega, n_nu, n_sigma, nodes in a stencil), and the panels of the fine rule
    Rung(Resolution(Sizes(21, 17, 45, 4), 9), Resolution(Sizes(19, 23, 45, 4), 10), 2e-2),
    Rung(Resolution(Sizes(29, 23, 61, 4), 12), Resolution(Sizes(25, 31, 61, 4), 14), 5e-3),
    Rung(Resolution(Sizes(43, 31, 81, 6), 16), Resolution(Sizes(33, 45, 81, 4), 18), 1.5e-3),
    Rung(Resolution(Sizes(53, 39, 101, 6), 20), Resolution(Sizes(41, 61, 101, 4), 22), 5e-4),
    Rung(Resolution(Sizes(73, 53, 141, 6), 27), Resolution(Sizes(55, 87, 141, 4), 28), 1.2e-4),
    Rung(Resolution(Sizes(97, 69, 201, 6), 36), Resolution(Sizes(71, 121, 201, 4), 36), 3e-5),
    Rung(Resolution(Sizes(131, 89, 271, 6), 48), Resolution(Sizes(95, 161, 271, 4), 48), 8e-6),
)


def without_fermionic_axis(sizes: Sizes) -> Sizes:
    """K₁ alone is so cheap that it gets much finer axes."""
    return Sizes(3 * sizes.omega, 2, 2 * sizes.sigma - 1, 6)


FIRST_FOR_MULTILOOP = 2
"""On the rungs below, a flow's error is as much that of its cubic stencils."""


def for_multiloop(resolution: Resolution) -> Resolution:
    """A rung's grid for a real-axis flow of several loops.

    Its Σ̇ reads K₃ at ν′ = ν, which parquet's Σ never does. There the ridges of both vertices of a
    bubble coincide, and the node sum over their product converges only as n_ν⁻³. It is worst at
    ν = 0, where the ridges along ν′ = ν and ν′ = −ν cross, and at large ν, where the nodes are too
    sparse for either. So a fifth more nodes go to ν = 0, and the ridge correction takes two lines.
    """
    sizes = resolution.sizes._replace(nu=2 * round(resolution.sizes.nu // 2 / (1 - CENTRE)) + 1)
    return replace(resolution, sizes=sizes, resolves_diagonal=True)


@dataclass(frozen=True)
class Promise:
    """An error of Σᴿ, relative to max|Σᴿ − Σ(∞)|, and what is expected to reach it."""

    error: float
    rung: int
    tolerance: float  # of the parquet iteration
    flow_tolerance: float  # of one step, by its estimate of fourth order; it is taken at the fifth


PRESETS = {
    "draft": Promise(PRESET_ERRORS["draft"], rung=1, tolerance=1e-2, flow_tolerance=5e-3),
    "standard": Promise(PRESET_ERRORS["standard"], rung=3, tolerance=4e-4, flow_tolerance=5e-4),
    "fine": Promise(PRESET_ERRORS["fine"], rung=5, tolerance=2e-5, flow_tolerance=3e-5),
}


def promise_of_error(error: float, rung: int) -> Promise:
    """The tolerances with which the solver's own share of an error is small."""
    return Promise(error, rung, tolerance=error / 2, flow_tolerance=error / 3)


def promise(accuracy: str | float) -> Promise:
    """What a preset's name or a number asks for.

    A number is verified by half the difference of two rungs, and that difference is about the
    error of the lower one. So the lower rung is the first whose typical error is within twice the
    number, and the result comes from the rung above it.
    """
    if isinstance(accuracy, str):
        return PRESETS[accuracy]
    error, top = min(accuracy, LOOSEST), len(RUNGS) - 1
    lower = next((k for k, rung in enumerate(RUNGS) if rung.error <= 2 * error), top)
    return promise_of_error(error, min(lower + 1, top))
