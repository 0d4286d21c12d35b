"""Regulator independence, and the FDT along the temperature flow.

    python -m experiments.regulators [--accuracy standard] [--loops 1 3 12] [--output FOLDER]

Runs five flows to U = πΔ/2 and T = 0.1Δ and compares them with parquet. The temperature flow
runs at each loop order, the others at the first and the last.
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
WARM = 0.7
"""With few loops the temperature flow is no longer causal at its end, but it is at this T."""


def fdt_violation(solution: kj.Solution) -> float:
    keldysh = solution.self_energy(AXIS, "K").imag
    thermal = 2 * np.tanh(AXIS / (2 * solution.model.T)) * solution.self_energy(AXIS).imag
    return float(abs(keldysh - thermal).max() / abs(keldysh).max())


def independence(parquet: kj.Solution, orders: list[int], accuracy: str) -> list[dict]:
    """Each flow's errors against parquet, and the FDT in a warm layer of the temperature flow."""
    rows = []
    for name, regulator in FLOWS.items():
        cooling = name == "temperature"
        for loops in orders if cooling else (orders[0], orders[-1]):
            row: dict = {"flow": name, "loops": loops}
            try:
                layers = kj.flow(
                    parquet.model,
                    regulator,
                    loops=loops,
                    accuracy=accuracy,
                    tolerance=1e-3,
                    save_at=[WARM] * cooling,
                ).layers
                row |= zip(("sigma", "Z", "chi_m"), errors(layers[-1], parquet), strict=True)
            except kj.ConvergenceError as error:
                layers, row["failure"] = error.layers, str(error)
            if cooling and layers:
                row["fdt"] = fdt_violation(layers[0])
            print(row, flush=True)
            rows.append(row)
    return rows


def plot(rows: list[dict], path: Path) -> None:
    figure = Figure(figsize=(11, 3.3), layout="constrained")
    panels = {
        "sigma": "error of Σᴿ / max|Σᴿ|",
        "chi_m": "relative error of χ_m",
        "fdt": f"FDT violation / max|Σᴷ| at T = {WARM}Δ",
    }
    for ax, (key, label) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        for name in FLOWS:
            own = [row for row in rows if row["flow"] == name and key in row]
            ax.semilogy([row["loops"] for row in own], [row[key] for row in own], "o-", label=name)
        ax.set(xlabel="loops", ylabel=label)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--accuracy", default="standard")
    parser.add_argument("--loops", type=int, nargs="+", default=[1, 3, 12])
    parser.add_argument("--output", type=Path, default=Path("results/regulators"))
    args = parser.parse_args()
    configure()
    args.output.mkdir(parents=True, exist_ok=True)
    model = benchmark_model(T=0.1)
    parquet = kj.parquet(model, accuracy=args.accuracy, tolerance=1e-6)
    rows = independence(parquet, args.loops, args.accuracy)
    (args.output / "regulators.json").write_text(json.dumps(rows, indent=1))
    plot(rows, args.output / "regulators.png")


if __name__ == "__main__":
    main()
