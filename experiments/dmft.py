"""The half-filled Hubbard model on the Bethe lattice, by DMFT on the real axis.

    python -m experiments.dmft [--U 1] [--T 0.01] [--solver pt2] [--accuracy draft]

Energies are in units of half the bandwidth, so that Δ(ν) = G(ν)/4. Only public names are used.
The impurity solver is PT2, which makes this iterated perturbation theory, the one-loop flow of the
whole vertex, or parquet with the vertex K1, K2 or full. The last two need a weaker coupling; see
docs/validation.md.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import keldysh_jax as kj

NU = 0.6 * np.sinh(np.linspace(-1, 1, 601) * 3.2)
SOLVERS = ("pt2", "flow", "K1", "K2", "full")


def lattice_propagator(sigma: np.ndarray) -> np.ndarray:
    """G(ν) for the semicircular density of states, with Σ measured from U/2."""
    z = NU - sigma.real + 1j * np.maximum(-sigma.imag, 1e-12)
    return 2 / (z + np.sqrt(z - 1) * np.sqrt(z + 1))


def impurity(
    model: kj.Anderson, solver: str, accuracy: str, last: kj.Solution | None
) -> kj.Solution:
    if solver == "pt2":
        return kj.pt2(model, accuracy=accuracy)
    if solver == "flow":
        return kj.flow(model, loops=1, accuracy=accuracy).final
    return kj.parquet(
        model,
        approximation=solver,
        accuracy=accuracy,
        initial=last,
        tolerance=1e-3,
        max_iterations=120,
    )


def solve(
    U: float, T: float, solver: str, accuracy: str, tolerance: float = 1e-3, limit: int = 40
) -> kj.Solution:
    """Iterate bath → impurity → lattice until G changes by less than the tolerance."""
    # A little damping in the first guess keeps poles out of the gap beside the band.
    g, solution = lattice_propagator(-0.05j * U**2 * NU**2 / (1 + NU**4)), None
    for iteration in range(1, limit + 1):
        model = kj.Anderson(U=U, T=T, bath=kj.TabulatedBath(NU, -g.imag / 4))
        solution = impurity(model, solver, accuracy, solution)
        g, previous = lattice_propagator(np.asarray(solution.self_energy(NU)) - U / 2), g
        change = abs(g - previous).mean() / abs(g).mean()
        print(
            f"iteration {iteration:2}: G changed by {change:.1e}, Z = {solution.Z:.4f}", flush=True
        )
        if change < tolerance:
            return solution
    raise kj.ConvergenceError(f"DMFT did not converge in {limit} iterations: lower U or raise T")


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
