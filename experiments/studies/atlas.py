"""The promise of `accuracy` on the atlas of models: the error, its estimate and the time."""

import time
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float

import keldysh_jax as kj
from experiments.studies import atlas_models
from experiments.studies.common import Record, Row, Study, below

REFERENCES = Path("results/validate/references")
"""The references take longest, so they are kept here. Delete them if the equations change."""

_REFERENCE_RUNG = 5


class Outcome(NamedTuple):
    """What a call gave."""

    solution: Any  # None if it was refused
    said: list[str]  # the classes of its warnings, or of its refusal
    seconds: float


def _covered(spans: list[tuple[float, float]]) -> float:
    """The length of the union of some intervals."""
    total = reached = 0.0
    for begin, end in sorted(spans):
        total, reached = total + max(end - max(begin, reached), 0), max(end, reached)
    return total


def outcome(call: Callable[[], Any]) -> Outcome:
    """Call a solver. The time is without what JAX reports for tracing and compiling."""
    spans: list[tuple[float, float]] = []

    def listen(event: str, start_time: float, end_time: float, **_: str | int) -> None:
        if "/compile/" in event:
            spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(listen)
    start = time.time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            solution = call()
        except kj.ConvergenceError:
            solution = None
    seconds = time.time() - start - _covered(spans)
    jax.monitoring.unregister_event_time_span_listener(listen)
    ours = kj.ResolutionWarning, kj.ValidityWarning
    # That of the validated range follows from the model alone, and says nothing of the grid.
    about_the_solve = [x for x in caught if "the coupling is beyond" not in str(x.message)]
    said = sorted({x.category.__name__ for x in about_the_solve if issubclass(x.category, ours)})
    return Outcome(solution, ["ConvergenceError"] if solution is None else said, seconds)


class Reference(NamedTuple):
    """Σᴿ on a finer grid."""

    nu: Float[np.ndarray, " n"]  # its nodes and three points between each two; the last is ∞
    sigma: Complex[np.ndarray, "2 n"]
    estimate: Float[np.ndarray, ""]  # from its checks, none of which needs another grid

    def error_of(self, solution: kj.Solution) -> float:
        """max|Σᴿ − this|, relative to max|Σᴿ − Σ(∞)|."""
        deviation = np.abs(_both_spins(solution, self.nu) - self.sigma).max()
        return float(deviation / np.abs(self.sigma - self.sigma[:, -1:]).max())


def _both_spins(solution: kj.Solution, nu: Float[np.ndarray, " n"]) -> Complex[np.ndarray, "2 n"]:
    return np.array([solution.self_energy(nu, spin=spin) for spin in ("up", "down")])


def reference(name: str, start: kj.Solution) -> Reference | None:
    """The model of `start` two rungs up, or one if that is costly; None if that fails."""
    path = REFERENCES / f"{zlib.crc32(name.encode()):08x}.npz"
    if not path.exists():
        own = start.recipe.rung or 0
        highest = _REFERENCE_RUNG - (start.model.field != 0)  # a field takes four times the memory
        rung = min(max(min(own + 2, highest), own + 1), 6)
        tolerance = float(start.figures["error"]) / 4
        solve = partial(kj.parquet, start.model, initial=start, tolerance=tolerance)
        try:
            fine = outcome(partial(solve, rung=rung)).solution
        except kj.InputError:  # it does not fit into memory
            fine = None
        if fine is None:
            return None
        nodes = np.asarray(fine.sigma.nodes)
        quarters = np.interp(np.arange(4 * len(nodes) - 3) / 4, np.arange(len(nodes)), nodes)
        nu = np.append(quarters, np.inf)
        REFERENCES.mkdir(parents=True, exist_ok=True)
        np.savez(path, nu=nu, sigma=_both_spins(fine, nu), estimate=fine.figures["error"])
    return Reference(**np.load(path))


def _figures(found: Outcome, exact: Reference, prefix: str = "") -> dict[str, float | str]:
    figures: dict[str, Any] = {
        "error": exact.error_of(found.solution),
        "estimate": float(found.solution.figures["error"]),
        "rung": found.solution.recipe.rung,
        "seconds": found.seconds,
    }
    return {prefix + name: value for name, value in figures.items()}


def _honesty(pairs: list[tuple[Any, Any]]) -> Iterator[Row]:
    """How the (error, estimate) of some solutions compare."""
    ratios = np.array([estimate / error for error, estimate in pairs])
    yield Row("estimate over error, least", ratios.min())
    yield Row("estimate over error, most", ratios.max())
    share = float(np.mean((ratios >= 0.5) & (ratios <= 10)))
    yield Row("share of those ratios from ½ to 10", share, low=0.95)


def _presets(models: dict[str, kj.Anderson], promises: dict[str, float]) -> Study:
    """Each model with each of some presets, against the errors that they promise."""
    pairs, warned = [], 0
    largest = dict.fromkeys(promises, 0.0)
    for name, model in models.items():
        found = {x: outcome(partial(kj.parquet, model, accuracy=x)) for x in promises}
        warned += sum(bool(one.said) for one in found.values())
        if any(one.solution is None for one in found.values()):
            yield Record(name, {"reference": "refused"})
            continue
        if (exact := reference(name, list(found.values())[-1].solution)) is None:
            yield Record(name, {"reference": "none"})
            continue
        figures: dict[str, Any] = {}
        for preset, one in found.items():
            figures |= _figures(one, exact, f"`{preset}`: ")
            pairs.append((figures[f"`{preset}`: error"], figures[f"`{preset}`: estimate"]))
            largest[preset] = max(largest[preset], pairs[-1][0])
        yield Record(name, figures | {"reference": float(exact.estimate)})
    for preset, error in largest.items():
        yield below(f"largest error of `{preset}`", error, promises[preset])
    yield below("solves that warned or were refused", warned, 0)
    yield from _honesty(pairs)


def atlas_core() -> Study:
    """Keldysh parquet on ordinary models, with Δ = 1, U = 2, T = 0.05 and ε = 0 unless stated.

    The error is against a finer rung, whose own estimate is in the last column. Times are without
    compilation, and include every rung that was climbed.
    """
    yield from _presets(atlas_models.core(), {"draft": 5e-3, "standard": 5e-4})


def atlas_drawn() -> Study:
    """The same at `draft`, on models drawn at random. No constant was chosen with these."""
    yield from _presets(atlas_models.drawn(seed=2, count=8), {"draft": 5e-3})


def atlas_hard() -> Study:
    """Keldysh parquet with `accuracy=5e-3` on models that strain the grid.

    The two that are refused have a narrow bound state.
    """
    pairs = []
    for name, model in atlas_models.hard().items():
        found = outcome(partial(kj.parquet, model, accuracy=5e-3))
        figures: dict[str, Any] = {"said": ", ".join(found.said)}
        if found.solution is not None and (exact := reference(name, found.solution)):
            figures = _figures(found, exact) | {"reference": float(exact.estimate)} | figures
            pairs.append((figures["error"], figures["estimate"]))
        yield Record(name, figures)
    yield from _honesty(pairs)


def atlas_wall() -> Study:
    """What is said where the method itself has failed. The flows are Δ-flows at T = 0.001U."""
    model = atlas_models.model
    calls: dict[str, Callable[[], Any]] = {
        "parquet at `draft`, U = 5, T = 300": partial(kj.parquet, model(5, 300), accuracy="draft"),
        "parquet, U = 3.35, T = 300": partial(kj.parquet, model(3.35, 300)),
        "parquet at `draft`, U = −40": partial(kj.parquet, model(-40), accuracy="draft"),
        "one loop, U = 3π": partial(kj.flow, model(3 * np.pi, 3e-3 * np.pi), loops=1),
        "two loops, U = 2π": partial(kj.flow, model(2 * np.pi, 2e-3 * np.pi), loops=2),
    }
    silent = 0
    for name, call in calls.items():
        found = outcome(call)
        silent += not found.said
        yield Record(name, {"said": ", ".join(found.said), "seconds": found.seconds})
    yield below("silent results", silent, 0)
