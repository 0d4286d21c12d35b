"""Time, memory and error at U = πΔ/2 and T = 0.01U. Run it on an otherwise idle machine.

    python -m experiments.benchmark [--presets draft standard fine] [--parts ...] [--peer BINARY]

Every measurement runs in a new process with an empty compilation cache. Figures go to
benchmark.json in the output folder, which keeps those of the parts that are not run again.
"""

import argparse
import json
import os
import re
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import keldysh_jax as kj
from experiments.studies.common import errors

PARTS = (
    "parquet",
    "errors",
    "right_hand_side",
    "flow",
    "variants",
    "matsubara",
    "scaling",
    "devices",
)
PEER_ERROR = 7e-3
"""KeldyshQFT's error in Σᴿ on its grid 201/51/21."""


def _measure(*arguments: Any, count: int = 1, processes: int = 0) -> dict[str, float]:
    """Run a task on `count` virtual devices, or in `processes` processes of one core each."""
    with socket.socket() as probe, tempfile.TemporaryDirectory() as cache:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
        probe.close()
        environment = os.environ | {
            "JAX_COMPILATION_CACHE_DIR": cache,
            "JAX_NUM_CPU_DEVICES": str(count),
        }
        command = [sys.executable, "-m", "experiments.studies.timing", *map(str, arguments)]
        commands = [command]
        if processes:
            cores = sorted(os.sched_getaffinity(0))
            ranks = [[str(port), str(k)] if processes > 1 else [] for k in range(processes)]
            commands = [
                ["taskset", "-c", str(cores[k]), *command, *rank] for k, rank in enumerate(ranks)
            ]
        running = [
            subprocess.Popen(c, env=environment, stdout=subprocess.PIPE, text=True)
            for c in commands
        ]
        outputs = [process.communicate()[0] for process in running]
    if any(process.returncode for process in running):
        raise SystemExit(f"the measurement {arguments[0]} failed")
    return json.loads(outputs[0].splitlines()[-1])


def run_peer(binary: Path, residual: float = 1e-4) -> dict[str, float]:
    """Time a KeldyshQFT binary's parquet solver, and stop it once its vertex has converged."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "run")  # it writes beside its working directory
        folder.mkdir()
        start, sweeps = time.perf_counter(), 0
        command = [str(binary.resolve()), "0", "1", "0.01"]
        with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as process:
            for line in process.stdout or ():
                if found := re.search(r"relative difference vertex:\s*(\S+)", line):
                    sweeps += 1
                    if float(found[1]) < residual:
                        elapsed = time.perf_counter() - start
                        process.kill()
                        return {"seconds": elapsed, "sweeps": sweeps}
    raise SystemExit(f"{binary} ended before its parquet iteration reached {residual:g}")


def _errors(presets: list[str], folder: Path) -> dict[str, dict[str, float]]:
    if not (folder / "reference.h5").exists():
        _measure("reference", presets[-1], folder)
    solutions: dict[str, Any] = {
        name: kj.load(folder / f"{name}.h5") for name in [*presets, "reference"]
    }
    return {
        name: dict(
            zip(
                ("sigma", "Z", "chi_m"),
                errors(solutions[name], solutions["reference"]),
                strict=True,
            )
        )
        for name in presets
    }


def _part(part: str, presets: list[str], folder: Path) -> dict[str, dict[str, float]]:
    if part == "errors":
        return _errors(presets, folder)
    if part == "devices":
        figures = {f"{n} devices": _measure(part, "standard", folder, count=n) for n in (1, 2, 4)}
        return figures | {
            f"{n} processes": _measure(part, "standard", folder, processes=n) for n in (1, 2)
        }
    fixed = {"variants": ["draft"], "scaling": ["draft"], "matsubara": ["standard"]}
    return {name: _measure(part, name, folder) for name in fixed.get(part, presets)}


def plot(figures: dict[str, Any], path: Path) -> None:
    figure = Figure(figsize=(5, 3.4), layout="constrained")
    ax = figure.subplots()
    points = {
        name: (figures["parquet"][name]["seconds"], max(x.values()))
        for name, x in figures["errors"].items()
    }
    ax.loglog(*zip(*points.values(), strict=True), "o-", label="keldysh_jax")
    for name, point in points.items():
        ax.annotate(name, point, xytext=(5, 4), textcoords="offset points")
    if "peer" in figures:
        ax.loglog(figures["peer"]["seconds"], PEER_ERROR, "s", label="KeldyshQFT")
    ax.set(xlabel="time of a parquet solve / s", ylabel="largest relative error of Σᴿ, Z, χ_m")
    ax.margins(0.15)
    ax.legend(loc="lower left")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "--presets",
        nargs="+",
        choices=("draft", "standard", "fine"),
        default=["draft", "standard", "fine"],
    )
    parser.add_argument(
        "--parts",
        nargs="*",
        choices=PARTS,
        default=PARTS,
        help="errors and right_hand_side need parquet's results",
    )
    parser.add_argument("--peer", type=Path, help="a KeldyshQFT binary with its stock main")
    parser.add_argument("--output", type=Path, default=Path("results/benchmark"))
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    path = args.output / "benchmark.json"
    figures = json.loads(path.read_text()) if path.exists() else {}
    for part in [*args.parts, *["peer"] * bool(args.peer)]:
        new = run_peer(args.peer) if part == "peer" else _part(part, args.presets, args.output)
        figures[part] = figures.get(part, {}) | new
        print(part, json.dumps(new, indent=1), flush=True)
        path.write_text(json.dumps(figures, indent=1))
    if "errors" in figures:
        plot(figures, args.output / "work_precision.png")


if __name__ == "__main__":
    main()
