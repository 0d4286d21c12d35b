"""Time, memory and error of the solvers. Run it on an otherwise idle machine.

    python -m experiments.benchmark [--parts ...] [--against CHECKOUT] [--peer BINARY] [--cthyb PY]

Every measurement runs in a new process with an empty compilation cache. Figures go to
benchmark.json in the output folder, which keeps those of the parts that are not run again.
"""

import argparse
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from math import pi
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

PARTS = (
    "waiting",
    "example",
    "flows",
    "flow_error",
    "refusals",
    "hierarchy",
    "diagram",
    "vertex",
    "dmft",
    "ladders",
    "orbitals",
    "checks",
    "parquet",
    "errors",
    "right_hand_side",
    "variants",
    "matsubara",
    "scaling",
    "devices",
    "processes",
    "points",
)
PEER = {"seconds": 591.0, "error": 7e-3}
"""KeldyshQFT on its grid 201/51/21, as docs/performance.md describes. `--peer` times it anew."""

QUTIP_SIZE = 5, 4
"""The Padé terms and the depth with which QuTiP's double occupancy is good to about 1e-3."""

ROOT = Path(__file__).parent.parent


def _last_line(
    *command: Any, ranks: Sequence[list[str]] = (), **environment: str
) -> dict[str, float]:
    """Run a script, and read the JSON with which it ends."""
    output = _side_by_side(list(map(str, command)), ranks, **environment)
    return json.loads(output.splitlines()[-1])


def _as_a_user(checkout: Path, cache: str, *arguments: Any) -> dict[str, float]:
    script = ROOT / "experiments/studies/first_use.py"
    environment = {"PYTHONPATH": str(checkout), "XDG_CACHE_HOME": cache, "MPLBACKEND": "agg"}
    # Matplotlib's list of fonts is no part of the cache that begins empty.
    environment["MPLCONFIGDIR"] = matplotlib.get_cachedir()
    return _last_line(sys.executable, script, *arguments, ranks=(), **environment)


def _in_turn(tasks: dict[str, list[str]], checkouts: dict[str, Path]) -> Iterator[tuple[str, dict]]:
    """Each task with each version. One that ends in "again" finds the cache of its namesake."""
    with tempfile.TemporaryDirectory() as scratch:
        for name, task in tasks.items():
            found = []
            for version, checkout in checkouts.items():
                cache = str(Path(scratch, version, name.removesuffix(" again")))
                output = [Path(cache, name)] if task[0] == "command" else []
                found.append(_as_a_user(checkout, cache, *task, *output))
                yield f"{name}, {version}", found[-1]
            if len(found) == 2:
                yield f"{name}, ratio", {x: found[0][x] / found[1][x] for x in found[0]}


def _tasks(part: str, presets: list[str]) -> dict[str, list[str]]:
    """What a user waits for, by the names that `first_use.py` knows."""
    if part == "flows":
        command = ["command", "flow", str(ROOT / "configs/flow.yaml")]
        return {"command": command, "command again": command, "flow": ["flow"]}
    if part == "example":
        return {"example": ["example"], "example again": ["example"]}
    if part == "flow_error":
        return {"rungs 2 and 3 against 5": ["flow_error", "2", "3", "5"]}
    tasks = {f"parquet at {name}": ["parquet", name] for name in presets}
    tasks |= {"parquet off half filling": ["parquet", "standard", "-0.3"]}
    return tasks | {"gradient": ["gradient"], "gradient of parquet": ["parquet_gradient"]}


def run_cthyb(python: Path, folder: Path) -> dict[str, float]:
    """The time for ImΣ(iπT) to 1% at U = π/2 and T = 0.1 in `FlatBand(10)`, by either code.

    That of Monte Carlo is for one standard error on one core, scaled from a longer run.
    """
    found = _last_line(
        python, ROOT / "experiments/studies/monte_carlo.py", pi / 2, 0.1, 10, 12, 10**5
    )
    share = found["error"] / abs(found["sigma"]) / 0.01
    ours = {f"our {name}": x for name, x in _measure("lowest_frequency", "draft", folder).items()}
    return found | {"seconds for 1%": found["seconds"] * share**2} | ours


def _side_by_side(command: list[str], ranks: Sequence[list[str]], **environment: str) -> str:
    """Run a command once for each rank's further words, each on a core of its own if it has any."""
    cores = sorted(os.sched_getaffinity(0))
    commands = [["taskset", "-c", str(cores[k]), *command, *x] for k, x in enumerate(ranks)]
    running = [
        subprocess.Popen(words, env=os.environ | environment, stdout=subprocess.PIPE, text=True)
        for words in commands or [command]
    ]
    outputs = [process.communicate()[0] for process in running]
    if any(process.returncode for process in running):
        raise SystemExit(f"the measurement {' '.join(command[1:])} failed")
    return outputs[0]


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _measure(*arguments: Any, count: int = 1, processes: int = 0) -> dict[str, float]:
    """Run a task on `count` virtual devices, or in `processes` processes of one core each."""
    command = [sys.executable, "-m", "experiments.studies.timing", *arguments]
    port = str(_free_port())
    ranks = [[port, str(k)] if processes > 1 else [] for k in range(processes)]
    with tempfile.TemporaryDirectory() as cache:
        return _last_line(
            *command, ranks=ranks, XDG_CACHE_HOME=cache, JAX_NUM_CPU_DEVICES=str(count)
        )


def _dealt_points() -> Iterator[tuple[str, float]]:
    """The seconds of a whole command that sweeps U at `standard`, once its code is on disk."""
    cluster = f"coordinator: '127.0.0.1:{_free_port()}', processes: 2, divide: points"
    alone: list[list[str]] = [[]]
    dealt = [[f"distributed={{{cluster}, process_id: {k}}}"] for k in (0, 1)]
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-m", "keldysh_jax", "parquet", f"{ROOT}/configs/parquet.yaml"]
        command += ["accuracy=standard", "save_vertex=none", f"output={scratch}/run", "--overwrite"]
        for name, points, ranks in ("compiling", 4, alone), ("1", 48, alone), ("2", 48, dealt):
            start, values = time.perf_counter(), f"model.U={{from: 1, to: 1.5, points: {points}}}"
            _side_by_side([*command, values], ranks, XDG_CACHE_HOME=scratch)
            yield name, time.perf_counter() - start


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


def _part(part: str, args: argparse.Namespace) -> Iterator[tuple[str, Any]]:
    """The figures of one part, one measurement after another."""
    presets, folder = args.presets, args.output
    if part in ("waiting", "example", "flows", "flow_error"):
        other = {"other version": args.against.resolve()} if args.against else {}
        yield from _in_turn(_tasks(part, presets), other | {"this version": ROOT})
    elif part == "refusals":
        yield from _in_turn(
            {x: ["refusal", x] for x in ("parquet", "flow")}, {"this version": ROOT}
        )
    elif part == "orbitals":
        with tempfile.TemporaryDirectory() as cache:
            yield from ((str(n), _as_a_user(ROOT, cache, part, n)) for n in (1, 2, 3))
    elif part == "hierarchy":
        for task in ("kondo",), ("kondo", 6, 5), ("kondo", 7, 6), ("lorentzian",):
            with tempfile.TemporaryDirectory() as cache:
                yield " ".join(map(str, task)), _as_a_user(ROOT, cache, *task)
    elif part in ("vertex", "dmft", "ladders"):
        with tempfile.TemporaryDirectory() as cache:
            yield "heom", _as_a_user(ROOT, cache, part)
    elif part == "diagram":
        config, output = ROOT / "configs/stability_diagram.yaml", folder / "stability_diagram"
        shutil.rmtree(output, ignore_errors=True)
        with tempfile.TemporaryDirectory() as cache:
            yield "heom", _as_a_user(ROOT, cache, "command", "heom", config, output)
    elif part == "qutip":
        script = ROOT / "experiments/studies/qutip_hierarchy.py"
        yield from _last_line(args.qutip, script, *QUTIP_SIZE).items()
    elif part == "devices":
        for n in 1, 2, 4, 8:
            yield f"{n} devices", _measure(part, "standard", folder, count=n)
    elif part == "processes":
        yield from ((str(n), _measure(part, "standard", folder, processes=n)) for n in (1, 2))
    elif part == "points":
        yield from _dealt_points()
    elif part == "peer":
        yield from run_peer(args.peer).items()
    elif part == "cthyb":
        yield from run_cthyb(args.cthyb, folder).items()
    else:
        fixed = {
            "variants": "draft",
            "scaling": "draft",
            "matsubara": "standard",
        }
        for name in [fixed[part]] if part in fixed else presets:
            yield name, _measure(part, name, folder)


def plot(figures: dict[str, Any], path: Path) -> None:
    figure = Figure(figsize=(5, 3.4), layout="constrained")
    ax = figure.subplots()
    points = {
        name: (figures["waiting"][f"parquet at {name}, this version"]["seconds"], max(x.values()))
        for name, x in figures["errors"].items()
    }
    ax.loglog(*zip(*points.values(), strict=True), "o-", label="keldysh_jax")
    for name, point in points.items():
        ax.annotate(name, point, xytext=(5, 4), textcoords="offset points")
    peer = PEER | figures.get("peer", {})
    ax.loglog(peer["seconds"], peer["error"], "s", label="KeldyshQFT")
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
        help="right_hand_side needs parquet's results",
    )
    parser.add_argument(
        "--against",
        type=Path,
        help="a checkout of another version, for waiting, example, flows and flow_error",
    )
    parser.add_argument("--cthyb", type=Path, help="a Python that has TRIQS and its cthyb")
    parser.add_argument("--qutip", type=Path, help="a Python that has QuTiP")
    parser.add_argument("--peer", type=Path, help="a KeldyshQFT binary with its stock main")
    parser.add_argument("--output", type=Path, default=Path("results/benchmark"))
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    path = args.output / "benchmark.json"
    figures = json.loads(path.read_text()) if path.exists() else {}
    for part in [
        *args.parts,
        *(name for name in ("peer", "cthyb", "qutip") if getattr(args, name)),
    ]:
        for name, found in _part(part, args):
            figures.setdefault(part, {})[name] = found
            print(part, name, json.dumps(found), flush=True)
            path.write_text(json.dumps(figures, indent=1))
    if "errors" in figures and "waiting" in figures:
        plot(figures, args.output / "work_precision.png")


if __name__ == "__main__":
    main()
