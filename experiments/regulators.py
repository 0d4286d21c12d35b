"""Regulator independence, and the FDT along the temperature flow.

    python -m experiments.regulators [--accuracy draft] [--loops 1 2 8] [--output FOLDER]

Runs five flows to U = πΔ/2 and T = 0.1Δ at each loop order, and compares them with parquet.
"""

import argparse
import json
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import keldysh_jax as kj
from experiments.studies.common import AXIS, benchmark_model, errors
from keldysh_jax.cli.runtime import configure

FLOWS = {
    "Δ at fixed T/U": kj.DeltaFlow(),
    "Δ at fixed T/Δ": kj.DeltaFlow(fixed="T/delta"),
    "interaction": kj.InteractionFlow(),
    "temperature": kj.TemperatureFlow(),
    "frequency": kj.FrequencyFlow(),
}


def fdt_violation(solution: kj.Solution) -> float:
    keldysh = solution.self_energy(AXIS, "K").imag
    thermal = 2 * np.tanh(AXIS / (2 * solution.model.T)) * solution.self_energy(AXIS).imag
    return float(abs(keldysh - thermal).max() / abs(keldysh).max())


def plot(rows: list[dict], floor: float, path: Path) -> None:
    figure = Figure(figsize=(10, 3.3), layout="constrained")
    panels = {
        "sigma": "error of Σᴿ / max|Σᴿ|",
        "chi_m": "relative error of χ_m",
        "fdt": "FDT violation / max|Σᴷ|",
    }
    for ax, (key, label) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        for name in FLOWS:
            own = [row for row in rows if row["flow"] == name]
            ax.semilogy([row["loops"] for row in own], [row[key] for row in own], "o-", label=name)
        ax.set(xlabel="loops", ylabel=label)
    ax.axhline(floor, color="gray", linestyle=":", label="parquet")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--accuracy", default="draft")
    parser.add_argument("--loops", type=int, nargs="+", default=[1, 2, 12])
    parser.add_argument("--output", type=Path, default=Path("results/regulators"))
    args = parser.parse_args()
    configure()
    args.output.mkdir(parents=True, exist_ok=True)
    model = benchmark_model(T=0.1)
    parquet = kj.parquet(model, accuracy=args.accuracy, tolerance=1e-6)
    rows = []
    for name, regulator in FLOWS.items():
        for loops in args.loops:
            final = kj.flow(model, regulator, loops=loops, accuracy=args.accuracy).final
            figures = dict(zip(("sigma", "Z", "chi_m"), errors(final, parquet), strict=True))
            figures["fdt"] = fdt_violation(final)
            print(
                f"{name:16} {loops:2} loops:",
                *(f"{k} {v:.1e}" for k, v in figures.items()),
                flush=True,
            )
            rows.append({"flow": name, "loops": loops} | figures)
    (args.output / "regulators.json").write_text(json.dumps(rows, indent=1))
    plot(rows, fdt_violation(parquet), args.output / "regulators.png")


if __name__ == "__main__":
    main()
