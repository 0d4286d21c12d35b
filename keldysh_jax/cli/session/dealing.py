"""A sweep whose points are dealt out: each process solves its share alone, into one folder."""

import signal
from collections.abc import Callable
from dataclasses import replace

from keldysh_jax._util.monitor import Monitor
from keldysh_jax.api.solution import Run
from keldysh_jax.api.sweep import PointStore, run_sweep
from keldysh_jax.cli.cluster import processes
from keldysh_jax.cli.session.job import Job
from keldysh_jax.cli.session.monitors import Checkpointer, Stopped
from keldysh_jax.errors import InputError
from keldysh_jax.result.sweep_grid import SweepGrid


def _own_share(job: Job, monitor: Checkpointer, store: PointStore) -> dict:
    """The points that have failed, or the signal that has stopped this process."""
    with processes.alone() as (rank, count):
        try:
            grid = job.sweep(monitor, store, share=slice(rank, None, count)).grid
        except Stopped as stop:
            return {"signal": stop.number, "failures": ()}
        except InputError:
            processes.spread_signal(signal.SIGTERM)  # so that the others save and stop
            raise
    assert grid is not None
    return {"signal": 0, "failures": grid.failures}


def _collected(job: Job, grid: SweepGrid, new_store: Callable[[], PointStore]) -> Run:
    """All points, from the store. Only the process that writes the result reads them."""
    with processes.alone() as (rank, _):
        if rank > 0:
            return Run((), grid)
        return run_sweep(grid, job.models, job.method, Monitor(), new_store())


def dealt_sweep(job: Job, monitor: Checkpointer, new_store: Callable[[], PointStore]) -> Run:
    """All processes call this."""
    store = new_store()
    outcomes = processes.exchanged(processes.on_all(lambda: _own_share(job, monitor, store)))
    if number := max(outcome["signal"] for outcome in outcomes):
        raise Stopped(number)
    failures = sorted((point, why) for outcome in outcomes for point, why in outcome["failures"])
    grid = replace(job.grid, failures=tuple(failures))
    return processes.on_all(lambda: _collected(job, grid, new_store))
