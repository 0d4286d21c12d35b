"""A progress bar for terminals and notebooks."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

import jax
from tqdm import tqdm

from keldysh_jax.grids.linalg import single_threaded_blas
from keldysh_jax.solvers.monitor import Monitor


class _Bar(Monitor):
    def __init__(self, bar: tqdm) -> None:
        self._bar = bar

    def report(self, stage: str, **figures: float) -> None:
        text = ", ".join(f"{name} {value:.3g}" for name, value in figures.items())
        self._bar.set_description_str(f"{stage}: {text}", refresh=False)
        self._bar.update()


@contextmanager
def watching(progress: bool | Monitor | None) -> Iterator[Monitor]:
    """The monitor for a `progress` argument. None means a bar where someone can see it."""
    if progress is None:
        progress = sys.stderr.isatty() or "ipykernel" in sys.modules
    with single_threaded_blas():
        if isinstance(progress, Monitor):
            yield progress
        elif progress and jax.process_index() == 0:
            with tqdm(bar_format="{desc} [{elapsed}]", leave=False) as bar:
                yield _Bar(bar)
        else:
            yield Monitor()
