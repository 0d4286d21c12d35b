"""Compare with exact results and other codes, and write a report with every figure.

    python -m experiments.validate [STUDY ...] [--output FOLDER] [--page FILE]

The report is validation.md in the output folder, with its plots beside it; docs/validation.md
quotes the main figures. The folder keeps each study's figures, so studies can be run one at a time.
"""

import argparse
import json
import re
import sys
from collections.abc import Callable
from pathlib import Path

from matplotlib.figure import Figure

from experiments.studies import (
    accuracy,
    anywhere,
    atlas,
    derivatives,
    equilibrium,
    exact_vertex,
    flows,
    hierarchy,
    hierarchy_drawn,
    lattices,
    method_errors,
    orbitals,
    serial_dots,
    transport,
)
from experiments.studies.common import Record, Row, Study
from experiments.validation_page import cell, rewritten
from keldysh_jax.cli.runtime import configure

_ALL: list[Callable[[], Study]] = [
    atlas.atlas_core,
    atlas.atlas_drawn,
    atlas.atlas_hard,
    atlas.atlas_wall,
    anywhere.second_order,
    anywhere.occupations,
    anywhere.gate_sweep,
    anywhere.far_levels,
    anywhere.infinite_temperature,
    equilibrium.benchmark_point,
    equilibrium.bethe_ansatz,
    equilibrium.error_powers,
    equilibrium.formalisms,
    equilibrium.formalisms_fine,
    equilibrium.weight_by_rung,
    equilibrium.hubbard_atom,
    equilibrium.finite_band,
    flows.loop_convergence,
    flows.flow_order,
    flows.flow_formalisms,
    flows.interaction_flow,
    flows.matsubara_regulators,
    flows.approximation_orders,
    orbitals.exact_orbitals,
    orbitals.monte_carlo,
    orbitals.orbital_coupling,
    serial_dots.serial_dots,
    transport.oguri,
    transport.noise,
    transport.bias,
    transport.field,
    derivatives.gradients,
    derivatives.ward_identity,
    derivatives.fit,
    accuracy.grid_convergence,
    accuracy.error_bars,
    accuracy.strong_coupling,
    method_errors.method_errors,
    method_errors.method_errors_drawn,
    hierarchy.hierarchy_references,
    hierarchy.hierarchy_bethe_ansatz,
    hierarchy.hierarchy_flat_band,
    hierarchy.hierarchy_limits,
    hierarchy.hierarchy_parquet,
    hierarchy.hierarchy_two_orbitals,
    hierarchy.hierarchy_derivatives,
    hierarchy_drawn.hierarchy_drawn,
    exact_vertex.vertex_parquet,
    exact_vertex.vertex_distances,
    exact_vertex.vertex_flow_start,
    exact_vertex.vertex_bethe_ansatz,
    exact_vertex.vertex_atom,
    exact_vertex.vertex_identities,
    exact_vertex.vertex_direct,
    exact_vertex.vertex_drawn,
    lattices.dmft_references,
    lattices.dmft_susceptibilities,
    lattices.dmft_neel_temperature,
    lattices.dmft_second_order,
]
STUDIES = {study.__name__: study for study in _ALL}
PLOTS = {
    "bethe_ansatz": {"xlabel": "U / πΔ", "ylabel": "relative error against the Bethe ansatz"},
    "grid_convergence": {"xlabel": "fermionic nodes n", "ylabel": "relative error of Σᴿ"},
}


def _stored(folder: Path, name: str) -> list[Row | Record]:
    path = folder / f"{name}.json"
    entries = json.loads(path.read_text()) if path.exists() else []
    return [(Record if isinstance(entry[1], dict) else Row)(*entry) for entry in entries]


def _progress(entry: Row | Record) -> str:
    if isinstance(entry, Record):
        return f"{entry.what}: " + ", ".join(f"{k} {cell(v)}" for k, v in entry.figures.items())
    verdict = "" if entry.met else f", NOT within {entry.low:g} to {entry.high:g}"
    return f"{entry.what}: {entry.value:.5g}{verdict}"


def _plot(rows: list[Row | Record], labels: dict[str, str], path: Path) -> None:
    """One curve for each NAME among the rows that read "NAME at x = VALUE"."""
    curves: dict[str, list[tuple[float, float]]] = {}
    for row in rows:
        if isinstance(row, Row) and (found := re.fullmatch(r"([^:]+) at \w = (\S+)", row.what)):
            curves.setdefault(found[1], []).append((float(found[2]), abs(row.value)))
    figure = Figure(figsize=(5, 3.4), layout="constrained")
    ax = figure.subplots()
    for name, points in curves.items():
        ax.semilogy(*zip(*points, strict=True), "o-", label=name)
    ax.set(**labels)
    ax.legend()
    figure.savefig(path, dpi=110)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--output", type=Path, default=Path("results/validate"))
    parser.add_argument(
        "--page", type=Path, help="an existing report to update from the kept figures"
    )
    args = parser.parse_args()
    if unknown := set(args.studies) - set(STUDIES):
        parser.error(f"unknown study {unknown.pop()}; choose from {', '.join(STUDIES)}")
    configure()
    args.output.mkdir(parents=True, exist_ok=True)
    missed = 0
    for name in args.studies or ([] if args.page else STUDIES):
        rows = []
        for row in STUDIES[name]():
            print(name, _progress(row), flush=True)
            rows.append(row)
        (args.output / f"{name}.json").write_text(json.dumps(rows))
        missed += sum(isinstance(row, Row) and not row.met for row in rows)
    page = args.page or args.output / "validation.md"
    old = page.read_text(encoding="utf-8") if args.page else ""
    found = {name: (study.__doc__, _stored(args.output, name)) for name, study in STUDIES.items()}
    page.write_text(rewritten(old, found), encoding="utf-8")
    for name, labels in PLOTS.items():
        if rows := _stored(args.output, name):
            _plot(rows, labels, page.parent / f"{name}.png")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
