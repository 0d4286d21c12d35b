"""Every method against the Bethe ansatz, at T = 0 and half filling: docs/which_method.md.

    python -m experiments.methods [--output FOLDER]

All are solved in Matsubara at `draft`, where they reach further than on the real axis.
"""

import argparse
import json
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import keldysh_jax as kj
from experiments.studies import exact
from experiments.studies.atlas import outcome
from experiments.studies.common import chi

COUPLINGS = 0.1, 0.2, 0.3, 0.4, 0.5, 0.625, 0.75, 0.875, 1.0, 1.25, 1.5, 1.75, 2.0, 2.5, 3.0
METHODS: dict[str, Callable[..., Any]] = {
    "PT2": kj.pt2,
    "parquet": kj.parquet,
    "one loop": partial(kj.flow, loops=1),
    "two loops": partial(kj.flow, loops=2),
    "static": partial(kj.flow, approximation="static"),
    "SBEb, two loops": partial(kj.flow, approximation="sbe_b", loops=2),
}


class Point(NamedTuple):
    u: float  # U/πΔ
    Z: float
    chi_m: float  # times πΔ
    warned: bool
    seconds: float


def scan(solver: Callable[..., Any]) -> list[Point]:
    """Raise U until the method is refused."""
    points = []
    for u in COUPLINGS:
        model = kj.Anderson(U=np.pi * u)
        found = outcome(partial(solver, model, formalism="matsubara", accuracy="draft"))
        if found.solution is None:
            break
        solution = getattr(found.solution, "final", found.solution)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", kj.ValidityWarning)  # of the static scheme's χ
            chi_m = np.pi * chi(solution)
        points.append(Point(u, float(solution.Z), chi_m, bool(found.said), found.seconds))
        print(points[-1], flush=True)
    return points


def reach(points: list[Point], quantity: int, bound: float) -> float:
    """The last u up to which Z (quantity 0) or χ_m (1) stays within a relative bound."""
    last = 0.0
    for point in points:
        if abs(point[1 + quantity] / exact.bethe_ansatz(point.u)[quantity] - 1) > bound:
            break
        last = point.u
    return last


def table(found: dict[str, list[Point]]) -> str:
    header = "method | Z to 1% | Z to 10% | χ_m to 1% | χ_m to 10% | warns from | last | seconds"
    lines = [f"| {header} |", "|" + "---|" * 8]
    for name, points in found.items():
        reaches = [f"{reach(points, k, bound):g}" for k in (0, 1) for bound in (0.01, 0.1)]
        warns = next((f"{x.u:g}" for x in points if x.warned), "")
        seconds = next(x.seconds for x in points if x.u == 0.5)
        cells = name, *reaches, warns, f"{points[-1].u:g}", f"{seconds:.1g}"
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def plot(found: dict[str, list[Point]], path: Path) -> None:
    """A hollow marker is a result that came with a warning."""
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    couplings = np.linspace(0, COUPLINGS[-1], 61)
    for k, (ax, label) in enumerate(zip(figure.subplots(1, 2), ("Z", "πΔ χ_m"), strict=True)):
        truth = np.array([exact.bethe_ansatz(u)[k] for u in couplings])
        ax.semilogy(couplings, truth, "k", linewidth=2, label="Bethe ansatz")
        for name, points in found.items():
            u, *values, warned, _ = np.array(points).T
            (line,) = ax.plot(u, values[k], linewidth=1, label=name)
            faces = ["white" if x else line.get_color() for x in warned]
            ax.scatter(u, values[k], 14, faces, edgecolors=line.get_color(), zorder=3)
        ax.set(xlabel="U / πΔ", ylabel=label, ylim=(truth.min() / 2, truth.max() * 1.2))
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--output", type=Path, default=Path("results/methods"))
    output = parser.parse_args().output
    output.mkdir(parents=True, exist_ok=True)
    found = {name: scan(solver) for name, solver in METHODS.items()}
    (output / "methods.json").write_text(json.dumps(found, indent=1))
    plot(found, output / "methods.png")
    print(table(found))


if __name__ == "__main__":
    main()
