"""The solvers' compiled functions: quick to get, announced while they compile, and not too many.

On a CPU each compiled kernel takes memory maps of its own. Linux allows a process only so many, and
XLA crashes beyond that, which is after some thirty solvers or grids.
"""

import ctypes
import functools
import gc
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax

from keldysh_jax._util import compilation_cache
from keldysh_jax._util.devices import platform
from keldysh_jax._util.tracing import is_traced, is_tracer

Function = TypeVar("Function", bound=Callable)

_MOST = 0.6  # of the limit; the derivative of one solver takes up to a quarter
_SECONDS = 5.0  # between two looks; counting is slower than a small solve, and compiling is slower

_looked = 0.0
_ready: dict[Any, Callable] = {}
_listener: ContextVar[Callable[[str], None]] = ContextVar("listener", default=lambda what: None)
_is_forward: ContextVar[bool] = ContextVar("is_forward", default=False)


@contextmanager
def announcing(listener: Callable[[str], None]) -> Iterator[None]:
    """Tell the listener what is about to be compiled, or fetched from the disk."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def forward_derivative(function: Callable, x: Any, direction: Any) -> tuple[Any, Any]:
    """`jax.jvp` of plain values, for which our functions keep their compiler options.

    Under a user's own transformation they cannot: its result may later be staged into a `jit`,
    within which JAX allows no options.
    """
    token = _is_forward.set(True)
    try:
        return jax.jvp(function, (x,), (direction,))
    finally:
        _is_forward.reset(token)


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    """XLA's options come and go, and one that it does not know is an error."""
    try:
        jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(runs_once: bool) -> dict[str, Any]:
    """For our functions alone, and only on a CPU: they would slow the kernels of a GPU too."""
    options: dict[str, Any] = {}
    if platform() != "cpu":
        return options
    # XLA's usual schedule works on several blocks at once, which is how parquet uses more than one
    # core. But it keeps the tables of all six crossing moves alive, and devices do not divide them.
    if jax.device_count("cpu") > 1:
        options["xla_cpu_scheduler_type"] = "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
    if runs_once or jax.config.values["jax_disable_most_optimizations"]:
        options |= {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    else:
        options |= {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
    return {name: value for name, value in options.items() if _is_known(name, value)}


def _filled(tree: Any, arrays: list[jax.Array]) -> Any:
    """The tree with an array in the place of each `...`."""
    remaining = iter(arrays)
    return jax.tree.map(lambda x: next(remaining) if x is ... else x, tree)


def _split(tree: Any) -> tuple[Any, list[jax.Array]]:
    """The inverse of `_filled`."""
    leaves, structure = jax.tree.flatten(tree)
    hollow = jax.tree.unflatten(structure, [... if eqx.is_array(x) else x for x in leaves])
    return hollow, list(filter(eqx.is_array, leaves))


def _return_freed_memory() -> None:
    """glibc keeps what each thread has freed, which after the compiler is hundreds of MB."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)


@contextmanager
def _tracing() -> Iterator[None]:
    """Tracing makes many objects that all live on, and searching them for cycles takes a tenth."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _in_the_background(jitted: Any, arrays: list[jax.Array]) -> Callable:
    """The function for arrays like these. It is traced here, and compiled by another thread."""
    thread = ThreadPoolExecutor(1)
    executable = thread.submit(jitted.lower(*arrays).compile)
    thread.submit(_return_freed_memory)
    thread.shutdown(wait=False)
    return lambda *arrays: executable.result()(*arrays)


def _built(
    function: Callable, arguments: tuple, runs_once: bool, donates: bool, ahead: bool
) -> Callable:
    """A jitted function from the arguments' arrays to the result."""
    compilation_cache.turn_on()
    hollow, arrays = _split(arguments)
    results: list[Any] = []

    def flat(*arrays: jax.Array) -> list[jax.Array]:
        results[:] = _split(function(*_filled(hollow, list(arrays))))
        return results.pop()

    flat.__name__ = function.__name__
    donated = range(len(_split(arguments[:-1])[1]), len(arrays)) if donates else ()
    options: dict[str, Any] = {"compiler_options": compiler_options(runs_once)}
    if platform() == "cpu" and jax.device_count("cpu") == 1:
        # Otherwise a NumPy array in the place of JAX's would compile once more.
        options["in_shardings"] = jax.device_put(0.0).sharding
    jitted: Callable = jax.jit(flat, donate_argnums=tuple(donated), **options)
    if ahead:
        with _tracing():
            jitted = _in_the_background(jitted, arrays)

    def call(arrays: list[jax.Array]) -> Any:
        if results:
            outputs = jitted(*arrays)
        else:  # the first call compiles
            with _tracing():
                outputs = jitted(*arrays)
            _return_freed_memory()
        return _filled(results[0], outputs)

    return call


def compiled(
    what: str, *, runs_once: bool = True, donates: bool = False
) -> Callable[[Function], Function]:
    """`eqx.filter_jit` for a function with positional arguments, which a user waits for.

    Its `ahead(*arguments)` has another thread compile it for arguments of those shapes.

    Args:
        what: its name in a progress bar.
        runs_once: whether it does so little work in a solve that it is not worth optimising.
        donates: whether it may overwrite its last argument.
    """

    def decorate(function: Any) -> Any:
        nested = eqx.filter_jit(function)

        @functools.cache
        def with_options(on_platform: str) -> Callable:
            options: dict[str, Any] = {"compiler_options": compiler_options(runs_once)}
            return eqx.filter_jit(function, **options)

        def ready(*arguments: Any, ahead: bool = False) -> Callable:
            leaves, structure = jax.tree.flatten(arguments)
            shapes = tuple(jax.typeof(x) if eqx.is_array(x) else (type(x), x) for x in leaves)
            if (key := (call, platform(), structure, shapes)) not in _ready:
                _listener.get()(what)
                _ready[key] = _built(function, arguments, runs_once, donates, ahead)
            return _ready[key]

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            arrays = list(filter(eqx.is_array, jax.tree.leaves(arguments)))
            if is_traced(()):  # within a jit
                with _tracing():
                    return nested(*arguments)
            if any(map(is_tracer, arrays)):
                return (with_options(platform()) if _is_forward.get() else nested)(*arguments)
            return ready(*arguments)(arrays)

        call.ahead = functools.partial(ready, ahead=True)  # type: ignore[attr-defined]
        return call

    return decorate


def make_room() -> None:
    """Drop all compiled code if the limit is near. What is needed again comes from the disk."""
    global _looked
    if time.monotonic() - _looked < _SECONDS:
        return
    _looked = time.monotonic()
    _return_freed_memory()
    with suppress(OSError, ValueError):  # other systems have neither file
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        if Path("/proc/self/maps").read_bytes().count(b"\n") > _MOST * limit:
            _ready.clear()
            jax.clear_caches()
