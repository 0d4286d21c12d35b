"""A sweep whose points are dealt out: each process solves its share alone, onto one shelf."""

import signal
from collections.abc import Callable
from dataclasses import replace

from keldysh_jax._util.monitor import Monitor
from keldysh_jax.api.solution import Run
from keldysh_jax.api.sweep import Shelf, run_sweep
from keldysh_jax.cli import runtime
from keldysh_jax.cli.session.job import Job
from keldysh_jax.cli.session.monitors import Keeper, Stopped
from keldysh_jax.errors import InputError
from keldysh_jax.result.sweep_grid import SweepGrid


def _own_share(job: Job, keeper: Keeper, shelf: Shelf) -> dict:
    """The points that have failed, or the signal that has stopped this process."""
    with runtime.alone() as (rank, count):
        try:
            grid = job.sweep(keeper, shelf, share=slice(rank, None, count)).grid
        except Stopped as stop:
            return {"signal": stop.number, "failures": ()}
        except InputError:
            runtime.spread_signal(signal.SIGTERM)  # so that the others save and stop
            raise
    assert grid is not None
    return {"signal": 0, "failures": grid.failures}


def _collected(job: Job, grid: SweepGrid, new_shelf: Callable[[], Shelf]) -> Run:
    """All points, from the shelf. Only the process that writes the result reads them."""
    with runtime.alone() as (rank, _):
        if rank > 0:
            return Run((), grid)
        return run_sweep(grid, job.models, job.method, Monitor(), new_shelf())


def dealt_sweep(job: Job, keeper: Keeper, new_shelf: Callable[[], Shelf]) -> Run:
    """All processes call this."""
    shelf = new_shelf()
    outcomes = runtime.exchanged(runtime.on_all(lambda: _own_share(job, keeper, shelf)))
    if number := max(outcome["signal"] for outcome in outcomes):
        raise Stopped(number)
    failures = sorted((point, why) for outcome in outcomes for point, why in outcome["failures"])
    grid = replace(job.grid, failures=tuple(failures))
    return runtime.on_all(lambda: _collected(job, grid, new_shelf))
