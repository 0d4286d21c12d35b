"""One measurement of the benchmark in a process of its own, with an empty compilation cache.

    python -m experiments.studies.timing TASK ACCURACY FOLDER [PORT RANK]

It prints its figures as one line of JSON.
"""

import json
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
from threadpoolctl import threadpool_limits

import keldysh_jax as kj
from experiments.studies import common
from experiments.studies.common import benchmark_model
from keldysh_jax._util.compiled_code import compiled, compiler_options
from keldysh_jax._util.monitor import Monitor
from keldysh_jax._util.tracing import as_arrays
from keldysh_jax.cli.cluster import launchers
from keldysh_jax.cli.runtime import configure
from keldysh_jax.options.solvers import CommonOptions
from keldysh_jax.solvers.diagrammatic.accuracy import attempts, stages
from keldysh_jax.solvers.diagrammatic.accuracy.plan import make_plan
from keldysh_jax.solvers.diagrammatic.flow.multiloop import FlowEquations, Tolerances
from keldysh_jax.solvers.diagrammatic.methods import fixed_point
from keldysh_jax.solvers.diagrammatic.methods.parquet import ParquetEquations
from keldysh_jax.solvers.diagrammatic.methods.problem import Problem, moved, prepare
from keldysh_jax.solvers.diagrammatic.packing.unpacking import Unpacking
from keldysh_jax.solvers.diagrammatic.vertex.vertex import vertex_of

Figures = dict[str, float]


def seconds(call: Callable[[], Any], repeats: int = 1) -> float:
    """The shortest of a few runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return min(times)


def _cold_and_warm(call: Callable[[], Any], repeats: int) -> Figures:
    first, later = seconds(call), seconds(call, repeats)
    return {"seconds": later, "first_run": first, "compilation": first - later}


def _floors(solution: kj.Solution) -> tuple[float, float]:
    """A sweep's linear solves, and a loop order's two products, alone through the BLAS."""
    packing, slabs = vertex_of(solution).packing, vertex_of(solution).mesh.slabs
    halves = jax.eval_shape(
        Unpacking(packing, folded=True).unpack, vertex_of(solution).blocks
    ).blocks
    count, size = slabs * sum(x.shape[1] for x in halves), halves[0].shape[-1]
    a, b = np.random.default_rng(0).normal(size=(2, count, size, 2 * size)).view(complex)
    solves, products = [], []
    for threads in 1, None:
        with threadpool_limits(threads):
            solves.append(seconds(lambda: np.linalg.solve(a, b), 2))
            products.append(seconds(lambda: (a @ b, b @ a), 2))
    return min(solves), min(products)


class _Clock(Monitor):
    def __init__(self) -> None:
        self.ticks: list[float] = []

    def report(self, stage: str, **figures: float) -> None:
        self.ticks.append(time.perf_counter())


def _sweep_seconds(clock: _Clock) -> float:
    return float(np.median(np.diff(clock.ticks)))


def parquet(accuracy: str, folder: Path) -> Figures:
    solve, clock = partial(kj.parquet, benchmark_model(), accuracy=accuracy), _Clock()
    solution = solve(progress=clock)
    kj.save(solution, folder / f"{accuracy}.h5")
    sweeps = int(solution.figures["iterations"])
    figures = {"seconds": seconds(solve, 5 if accuracy == "draft" else 1), "sweeps": sweeps}
    sweep = float(np.median(np.diff(clock.ticks[-sweeps:])))
    return figures | {"sweep": sweep, "sweep_floor": _floors(solution)[0]}


def errors(accuracy: str, folder: Path) -> Figures:
    """Against a grid that is finer than the first of any preset."""
    solution, path = kj.parquet(benchmark_model(), accuracy=accuracy), folder / "reference.h5"
    if not path.exists():
        fine = kj.parquet(benchmark_model(), accuracy="fine", initial=solution)
        kj.save(kj.parquet(fine.model, rung=6, initial=fine, tolerance=1e-5), path)
    reference = kj.load(path)
    assert isinstance(reference, kj.Solution)
    return dict(zip(("sigma", "Z", "chi_m"), common.errors(solution, reference), strict=True))


def _problem(
    accuracy: str, regulator: kj.Regulator | None = None, grid: kj.Grid | None = None
) -> Any:
    model = benchmark_model()
    plan = make_plan(model, CommonOptions(accuracy=accuracy, grid=grid))
    return prepare(as_arrays(model), plan.setup, None, as_arrays(regulator), as_arrays(1.0))


@compiled("the right-hand side", runs_once=False)
def _rate(equations: FlowEquations, *arguments: Any) -> Any:
    return equations(*arguments)


def right_hand_side(accuracy: str, folder: Path) -> Figures:
    solution = kj.load(folder / f"{accuracy}.h5")
    assert isinstance(solution, kj.Solution)
    problem = _problem(accuracy, kj.DeltaFlow())
    state = moved(problem, solution.sigma, vertex_of(solution))[0]
    tolerances = as_arrays(Tolerances(0.0, 0.0, 1e-3, 0.0))

    def timed(**options: Any) -> float:
        return seconds(lambda: _rate(FlowEquations(**options), problem, state, tolerances), 5)

    one = timed(loops=1)
    order = (timed(loops=5, corrections=False) - one) / 4
    return {
        "one_loop": one,
        "three_loops": timed(loops=3),
        "loop_order": order,
        "loop_floor": _floors(solution)[1],
    }


def checks(accuracy: str, folder: Path) -> Figures:
    """The share of a solve that goes into judging it."""
    checking = [0.0]

    def timed(function: Callable) -> Callable:
        def call(*arguments: Any) -> Any:
            jax.block_until_ready(arguments)  # the solver's last results
            start, result = time.perf_counter(), jax.block_until_ready(function(*arguments))
            checking[0] += time.perf_counter() - start
            return result

        return call

    solve = partial(kj.parquet, benchmark_model(), accuracy=accuracy)
    solve()
    with (
        patch.object(attempts, "_judged", timed(attempts._judged)),
        patch.object(stages, "sampled", timed(stages.sampled)),
    ):
        whole = sum(seconds(solve) for _ in range(3))
    return {"share": checking[0] / whole}


def lowest_frequency(accuracy: str, folder: Path) -> Figures:
    """ImΣ(iπT) of the model on which Monte Carlo is timed, from Matsubara parquet."""
    model = benchmark_model(T=0.1, bath=kj.FlatBand(10))
    solve = partial(kj.parquet, model, formalism="matsubara")
    figures = _cold_and_warm(partial(solve, accuracy=accuracy), 3)
    for preset in accuracy, "standard":
        figures[f"sigma at {preset}"] = float(solve(accuracy=preset).self_energy(0.1 * np.pi).imag)
    return figures


def variants(accuracy: str, folder: Path) -> Figures:
    """Other points and truncations, and the gradient, against a point away from half filling."""

    def solve(approximation: str = "full", **changes: Any) -> kj.Solution:
        model = benchmark_model(**{"eps_d": -0.3, "T": 0.05} | changes)
        return kj.parquet(model, accuracy=accuracy, approximation=approximation)

    gradient = jax.jit(jax.grad(lambda x: solve(U=x[0], delta=x[1], T=x[2], eps_d=x[3]).Z))
    calls: dict[str, Callable] = {
        "detuned": solve,
        "bias": lambda: solve(bias=0.5),
        "field": lambda: solve(field=0.2),
        "K2": lambda: solve("K2"),
        "K1": lambda: solve("K1"),
        "gradient": lambda: gradient(np.array([np.pi / 2, 1, 0.05, -0.3])),
    }
    return {name: seconds(call, 3) for name, call in calls.items()}


def matsubara(accuracy: str, folder: Path) -> Figures:
    def timed(beta: float) -> float:
        return seconds(
            lambda: kj.parquet(
                benchmark_model(T=1 / beta), formalism="matsubara", accuracy=accuracy
            ),
            3,
        )

    return {f"beta_{beta}": timed(beta) for beta in (10, 1000)}


def scaling(accuracy: str, folder: Path) -> Figures:
    """A sweep on grids that span a tenfold range in vertex entries, and as T → 0."""
    figures: Figures = {}
    for omega, nu in (29, 23), (43, 35), (61, 51):
        sweep = _sweep(_problem(accuracy, grid=kj.Grid(omega, nu)))
        figures |= {f"{name} at {omega} × {nu}²": x for name, x in sweep.items()}
    for T in 1.0, 1e-2, 1e-4, 0.0:
        solve = partial(kj.parquet, benchmark_model(T=T), accuracy=accuracy)
        figures[f"solve at T = {T:g}"] = seconds(solve, 4)
    return figures


def devices(accuracy: str, folder: Path) -> Figures:
    return _sweep(_problem(accuracy))


def processes(accuracy: str, folder: Path) -> Figures:
    """A sweep, and the right-hand side at three loops, of which a step has six."""
    problem = _problem(accuracy, kj.DeltaFlow())
    state = fixed_point.search_stepwise(
        ParquetEquations(), problem, None, as_arrays(fixed_point.Limits(0.1, 3.0)), Monitor(), ""
    ).state
    tolerances = as_arrays(Tolerances(0.0, 0.0, 1e-3, 0.0))
    three_loops = seconds(lambda: _rate(FlowEquations(loops=3), problem, state, tolerances), 4)
    return devices(accuracy, folder) | {"three_loops": three_loops}


def _sweep(problem: Problem) -> Figures:
    """The bytes of a compiled sweep on each device, from XLA, and the time of a sweep."""
    clock = _Clock()
    arguments = ParquetEquations(), problem, as_arrays(fixed_point.Limits(1e-9, 7.0))
    fixed_point.search_stepwise(*arguments[:2], None, arguments[2], clock, "")
    use = (
        jax.jit(fixed_point._advance, static_argnums=0, donate_argnums=(3, 4))
        .lower(*arguments, *fixed_point._begin(problem, None))
        .compile(compiler_options(runs_once=False))
        .memory_analysis()
    )
    assert use is not None
    held = use.argument_size_in_bytes + use.output_size_in_bytes - use.alias_size_in_bytes
    return {
        "held_bytes": held,
        "temporary_bytes": use.temp_size_in_bytes,
        "sweep": _sweep_seconds(clock),
    }


TASKS = {
    f.__name__: f for f in (parquet, errors, right_hand_side, variants, matsubara, scaling, devices)
} | {f.__name__: f for f in (checks, lowest_frequency, processes)}

if __name__ == "__main__":
    task, preset, output, *cluster = sys.argv[1:]
    configure()
    if cluster:
        port, rank = cluster
        settings = {"coordinator": f"127.0.0.1:{port}", "processes": 2, "process_id": int(rank)}
        jax.distributed.initialize(**launchers.cluster(settings | {"launcher": None}))
    print(json.dumps(TASKS[task](preset, Path(output))))
