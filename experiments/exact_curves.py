"""A, Σ and χ of the approximations against the exact curves: docs/exact_curves.png.

    python -m experiments.exact_curves [--output FILE]

The model is half filled, at T = 0.05Δ. A method that refuses a coupling has no curve there.
"""

import argparse
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import keldysh_jax as kj

COUPLINGS = 0.5, 1.0, 1.5
"""The values of u = U/πΔ."""

T = 0.05
NU = np.linspace(0, 6, 241)
GRID: dict[str, Any] = {"accuracy": "draft", "rung": 2}


def _model(u: float) -> kj.Anderson:
    return kj.Anderson(U=np.pi * u, T=T)


def _flow(loops: int) -> list[kj.Solution]:
    """One Δ-flow at a fixed T/Δ passes through all the couplings."""
    widths, regulator = [COUPLINGS[-1] / u for u in COUPLINGS], kj.DeltaFlow(fixed="T/delta")
    flow: Callable = partial(kj.flow, loops=loops, save_at=widths, max_steps=30, **GRID)
    try:
        return list(flow(_model(COUPLINGS[-1]), regulator).layers)
    except kj.ConvergenceError as refusal:
        return list(refusal.layers)


def _parquet() -> list[kj.Solution]:
    found: list[kj.Solution] = []
    solve: Callable = partial(kj.parquet, max_iterations=80, **GRID)
    with suppress(kj.ConvergenceError):
        for u in COUPLINGS:
            found.append(solve(_model(u), initial=found[-1] if found else None))
    return found


def _curves(solution: kj.Solution) -> list[np.ndarray]:
    """πΔA, −ImΣᴿ/Δ and πΔ Imχ_m at ν = NU·Δ."""
    delta = float(solution.model.delta)
    return [
        np.pi * delta * np.asarray(solution.spectral_function(delta * NU)),
        -np.asarray(solution.self_energy(delta * NU)).imag / delta,
        np.pi * delta * np.asarray(solution.susceptibility("magnetic", delta * NU)).imag,
    ]


def plot(found: dict[str, list[kj.Solution]], path: Path) -> None:
    figure = Figure(figsize=(9.5, 7), layout="constrained")
    panels = figure.subplots(3, len(COUPLINGS), sharex=True)
    for k, (name, solutions) in enumerate(found.items()):
        style = {"color": f"C{k - 1}", "linewidth": 1} if k else {"color": "black", "linewidth": 2}
        for column, solution in zip(panels.T, solutions, strict=False):
            for ax, curve in zip(column, _curves(solution), strict=True):
                ax.plot(NU, curve, label=name, **style)
    labels = r"$\pi\Delta A$", r"$-\mathrm{Im}\Sigma^R/\Delta$", r"$\pi\Delta\,\mathrm{Im}\chi_m$"
    for ax, label in zip(panels[:, 0], labels, strict=True):
        ax.set_ylabel(label)
    for column, u in zip(panels.T, COUPLINGS, strict=True):
        column[0].set_title(rf"$U = {u:g}\,\pi\Delta$")
        column[-1].set(xlabel=r"frequency$/\Delta$", xlim=NU[[0, -1]])
    panels[0, 0].legend(frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--output", type=Path, default=Path("results/exact_curves.png"))
    output = parser.parse_args().output
    output.parent.mkdir(parents=True, exist_ok=True)
    found = {"exact (heom)": [kj.heom(_model(u), accuracy=5e-3) for u in COUPLINGS]}
    with warnings.catch_warnings(action="ignore"):  # the figure shows what they would say
        found["PT2"] = [kj.pt2(_model(u), accuracy="draft") for u in COUPLINGS]
        found |= {"one loop": _flow(1), "three loops": _flow(3), "parquet": _parquet()}
    print({name: len(solutions) for name, solutions in found.items()})
    plot(found, output)


if __name__ == "__main__":
    main()
