"""The tables with which a run ends, made from its summary. They need no JAX."""

from collections.abc import Sequence
from typing import Any

from keldysh_jax._util.text import cell, one_by_one, table
from keldysh_jax.options.solver_table import SOLVERS
from keldysh_jax.options.solvers import method_error_in_words

Layer = dict[str, Any]


def _with_error(value: Any, error: Any) -> str:
    text = "nan" if value is None else cell(value)
    return text if error is None else f"{text} ± {float(error):.1e}"


def _numbers(figures: Layer) -> Layer:
    """The observables among a layer's figures, which are all its other plain numbers."""
    numbers = {}
    for name, value in figures.items():
        if name == "occupation":
            numbers["n_up"], numbers["n_down"] = value
        elif name not in ("lambda", "rung", "method_error") and isinstance(
            value, float | list | None
        ):
            numbers[name] = value
    return one_by_one(numbers)


def _observables(layer: Layer) -> dict[str, str]:
    errors = _numbers(layer.get("errors", {}))
    return {name: _with_error(value, errors.get(name)) for name, value in _numbers(layer).items()}


def _accuracy(layer: Layer) -> dict[str, Any]:
    """The level that was reached and the estimated error of Σ, where the summary has them."""
    error = layer["solver"].get("error")
    if error is None:
        return {}
    mark = "" if layer["resolved"] else " (MISSED)"
    figures = layer["solver"] | {"rung": layer["rung"]}
    names = [name for solver in SOLVERS.values() for name in solver.level]
    level = {name: figures[name] for name in names if figures.get(name) is not None}
    cells = level | {"error": f"{float(error):.1e}{mark}"}
    if of_method := layer.get("method_error"):
        cells["method's error"] = method_error_in_words(of_method)
    return cells


def _point(layer: Layer) -> str:
    return ", ".join(f"{name} = {value:g}" for name, value in layer["model"].items())


def results_table(layers: Sequence[Layer]) -> str:
    """A row for each layer, led by Λ and by the parameters that tell the layers apart."""
    failed_points = [f"FAILED at {_point(x)}: {x['failed']}" for x in layers if "failed" in x]
    layers = [layer for layer in layers if "failed" not in layer]
    numbers = [name for name, x in layers[0]["model"].items() if isinstance(x, float | int)]
    varied = [name for name in numbers if len({x["model"][name] for x in layers}) > 1]
    usual = [name for name in ("U", "delta", "T") if name in numbers]
    rows = []
    for k, layer in enumerate(layers):
        row = {"layer": k} | ({} if layer["lambda"] is None else {"lambda": layer["lambda"]})
        row |= {name: layer["model"][name] for name in varied or usual}
        failed = [name for name, check in layer["checks"].items() if not check["passed"]]
        verdict = f"FAILED: {', '.join(failed)}" if failed else "passed"
        verdict += "" if layer["physical"] else " (not a physical model)"
        rows.append(row | _observables(layer) | _accuracy(layer) | {"checks": verdict})
    names = [*sorted(rows, key=len)[-1]]
    cells = [[row.get(name, "-") for name in names] for row in rows]
    return "\n".join([table("Results", [names, *cells]), *failed_points])
