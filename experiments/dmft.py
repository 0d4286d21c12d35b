"""The half-filled Hubbard model on the Bethe lattice, by DMFT on the real axis.

    python -m experiments.dmft [--U 1] [--T 0.01] [--solver pt2] [--accuracy draft]

Energies are in units of half the bandwidth. This is `kj.dmft` with PT2, which makes it iterated
perturbation theory, with the one-loop flow of the whole vertex, or with parquet and the vertex K1,
K2 or full. `keldysh-jax dmft` has other lattices, the exact solver, sweeps and checkpoints.
"""

import argparse
import sys
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import keldysh_jax as kj

NU = 0.6 * np.sinh(np.linspace(-1, 1, 601) * 3.2)
SOLVERS = ("pt2", "flow", "K1", "K2", "full")


def lattice_propagator(sigma: np.ndarray) -> np.ndarray:
    """G(ν) at `NU` for the semicircular density of states, with Σ measured from U/2."""
    zeta = NU - np.real(sigma) + 1j * np.maximum(-np.imag(sigma), 1e-12)
    return kj.BetheLattice().densities().states(zeta)


def _method(solver: str, accuracy: str) -> dict[str, Any]:
    if solver == "pt2":
        return {"solver": kj.pt2, "accuracy": accuracy}
    if solver == "flow":
        return {"solver": kj.flow, "accuracy": accuracy, "loops": 1}
    limits = {"tolerance": 1e-3, "max_iterations": 120}
    return {"solver": kj.parquet, "accuracy": accuracy, "approximation": solver} | limits


def impurity(
    model: kj.Anderson, solver: str, accuracy: str, last: kj.Solution | None
) -> kj.Solution:
    """One solve of the kind that `solve` iterates."""
    keywords = _method(solver, accuracy)
    function = keywords.pop("solver")
    result = function(model, **keywords | ({"initial": last} if function is kj.parquet else {}))
    return result.final if isinstance(result, kj.Run) else result


def solve(
    U: float, T: float, solver: str, accuracy: str, tolerance: float = 1e-3, limit: int = 40
) -> kj.Solution:
    """The self-consistent impurity, to a relative `tolerance` in at most `limit` iterations."""
    method = _method(solver, accuracy)
    state = kj.dmft(kj.BetheLattice(), U, T, residual=tolerance, iterations=limit, **method)
    print(state)
    return state.impurity


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--U", type=float, default=1.0)
    parser.add_argument("--T", type=float, default=0.01)
    parser.add_argument("--solver", choices=SOLVERS, default="pt2")
    parser.add_argument("--accuracy", default="draft")
    parser.add_argument("--output", type=Path, default=Path("results/dmft"))
    args = parser.parse_args()
    try:
        solution = solve(args.U, args.T, args.solver, args.accuracy)
    except (kj.InputError, kj.ConvergenceError) as error:
        print(error, file=sys.stderr)
        return 2 if isinstance(error, kj.InputError) else 3
    print(f"A(0) over its value at U = 0: {solution.spectral_function(0.0) * np.pi / 2:.4f}")
    print(f"largest ImΣᴿ: {solution.self_energy(NU).imag.max():.1e}")
    args.output.mkdir(parents=True, exist_ok=True)
    kj.save(solution, args.output / "result.h5")
    figure = Figure(figsize=(5, 3.4), layout="constrained")
    ax = figure.subplots()
    ax.plot(NU, -lattice_propagator(0j * NU).imag / np.pi, ":", label="U = 0")
    ax.plot(NU, solution.spectral_function(NU), label=f"U = {args.U:g}")
    ax.set(xlabel="ν / D", ylabel="A(ν) · D", xlim=(-3, 3))
    ax.legend()
    figure.savefig(args.output / "dmft.png", dpi=110)
    return 0


if __name__ == "__main__":
    sys.exit(main())
