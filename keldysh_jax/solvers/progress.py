"""A progress bar for terminals and notebooks."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

import jax
from tqdm import tqdm

from keldysh_jax._util.compiled_code import announcing
from keldysh_jax._util.monitor import Monitor
from keldysh_jax.numerics.linalg import single_threaded_blas

_is_nested: ContextVar[bool] = ContextVar("is_nested", default=False)


class _Silent(Monitor):
    stride = 8.0  # Ctrl-C waits for so many


class _Bar(Monitor):
    stride = 4.0

    def __init__(self, bar: tqdm) -> None:
        self._bar = bar

    def report(self, stage: str, **figures: float) -> None:
        text = ", ".join(f"{name} {value:.3g}" for name, value in figures.items())
        self._bar.set_description_str(f"{stage}: {text}", refresh=False)
        self._bar.update()

    def note(self, stage: str, text: str) -> None:
        self._bar.write(f"{stage}: {text}", file=sys.stderr)

    def compiling(self, what: str) -> None:
        self._bar.set_description_str(f"compiling {what}")


@contextmanager
def watching(progress: bool | Monitor | None) -> Iterator[Monitor]:
    """The monitor for a `progress` argument. None means a bar where someone can see it.

    A solve within another call, such as a derivative in a sweep, gets no second bar.
    """
    if progress is None and not _is_nested.get():
        progress = sys.stderr.isatty() or "ipykernel" in sys.modules
    with single_threaded_blas(), ExitStack() as stack:
        stack.callback(_is_nested.reset, _is_nested.set(True))
        monitor = progress if isinstance(progress, Monitor) else _Silent()
        if monitor is not progress and progress and jax.process_index() == 0:
            bar = tqdm(desc="starting", bar_format="{desc} [{elapsed}]", leave=False)
            monitor = _Bar(stack.enter_context(bar))
        if not isinstance(monitor, _Silent):  # a fit's bar still hears of its solver's compiling
            stack.enter_context(announcing(monitor.compiling))
        yield monitor
