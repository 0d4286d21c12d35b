"""The tables with which a run ends, made from its summary. They need no JAX."""

from collections.abc import Sequence
from typing import Any

from keldysh_jax.cli.schema import MODEL_PARAMETERS
from keldysh_jax.text import cell, table

Layer = dict[str, Any]


def _with_error(value: Any, error: Any) -> str:
    text = "nan" if value is None else cell(value)
    return text if error is None else f"{text} ± {float(error):.1e}"


def _observables(layer: Layer) -> dict[str, str]:
    def flat(figures: Layer) -> Layer:
        up, down = figures.get("occupation", (None, None))
        return figures | {"n_up": up, "n_down": down}

    values, errors = flat(layer), flat(layer.get("errors", {}))
    names = ("Z", "n_up", "n_down", "chi_m", "chi_d", "current")
    return {name: _with_error(values[name], errors.get(name)) for name in names if name in values}


def results_table(layers: Sequence[Layer]) -> str:
    """A row for each layer, led by Λ and by the parameters that tell the layers apart."""
    varied = [p for p in MODEL_PARAMETERS if len({float(x["model"][p]) for x in layers}) > 1]
    rows = []
    for k, layer in enumerate(layers):
        row = {"layer": k} | ({} if layer["lambda"] is None else {"lambda": layer["lambda"]})
        row |= {name: layer["model"][name] for name in varied or ("U", "delta", "T")}
        failed = [name for name, check in layer["checks"].items() if not check["passed"]]
        verdict = f"FAILED: {', '.join(failed)}" if failed else "passed"
        verdict += "" if layer["physical"] else " (not a physical model)"
        rows.append(row | _observables(layer) | {"checks": verdict})
    names = [*sorted(rows, key=len)[-1]]
    return table("Results", [names, *([row.get(name, "-") for name in names] for row in rows)])
