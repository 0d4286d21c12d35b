"""DMFT at each point of a grid of parameters, each from the point before."""

import itertools
import warnings
from collections.abc import Callable
from dataclasses import replace

from keldysh_jax._util.monitor import Monitor, Prefixed
from keldysh_jax.errors import ConvergenceError, warn
from keldysh_jax.lattice.calls import Method
from keldysh_jax.lattice.dmft import solve
from keldysh_jax.lattice.hubbard import Hubbard
from keldysh_jax.lattice.solved import LatticeSolved, LatticeSweep
from keldysh_jax.result.sweep_grid import SweepGrid


def run_sweep(
    grid: SweepGrid,
    model_at: Callable[[int], Hubbard],
    method: Method,
    initial: LatticeSolved | None,
    monitor: Monitor,
) -> LatticeSweep:
    """Each row of the last parameter is solved in the order given, so hysteresis can be followed.

    A row begins from the first point of the row before. The grid names the points that failed.
    """
    layers, failures = [], []
    last = first_of_row = initial
    for point, index in enumerate(itertools.product(*map(range, grid.shape))):
        monitor.report("sweep", layer=point, **grid.values_at(point))
        last = last if index[-1] else first_of_row
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                last = solve(model_at(point), method, last, Prefixed(monitor, f"{point}-"))
            except ConvergenceError as error:
                failures.append((point, str(error)))
                continue
        for warning in caught:
            warn(f"at {grid.label(point)}, {warning.message}", warning.category)
        layers.append(last)
        first_of_row = first_of_row if index[-1] else last
    return LatticeSweep(tuple(layers), replace(grid, failures=tuple(failures)))
