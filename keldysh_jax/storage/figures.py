"""The figures of a layer that go into the summary."""

from typing import Any

from keldysh_jax.models.description import describe_model, plain_numbers
from keldysh_jax.observables import scalars
from keldysh_jax.result.solved import Solved, SolvedRun, is_resolved, layers_of
from keldysh_jax.solvers.family import family_of


def _without_tables(part: dict[str, Any]) -> dict[str, Any]:
    """The description of a model, or of a part of it, without the rows of its baths."""
    rows = ("nu", "values") if part.get("shape") == "table" else ()
    kept = {name: value for name, value in part.items() if name not in rows}
    return {name: _without_tables(x) if isinstance(x, dict) else x for name, x in kept.items()}


def _with_occupation(values: dict[str, float]) -> dict[str, Any]:
    """The summary's format also has the two occupations as a pair."""
    return values | {"occupation": [values["n_up"], values["n_down"]]}


def layer_figures(solved: Solved) -> dict[str, Any]:
    """One entry of the summary's `layers`; docs/output.md lists its keys."""
    model = describe_model(solved.model)
    figures = {
        "lambda": solved.figures.get("lambda"),
        "model": plain_numbers(solved.model) | _without_tables(model),
        "physical": solved.recipe.physical,
        "rung": solved.recipe.rung,
        **solved.recipe.level,
        "resolved": is_resolved(solved),
        "method_error": family_of(solved).method_error(solved) if solved.recipe.physical else None,
        **_with_occupation(scalars.listed_values(solved)),
    }
    if solved.errors is not None:
        figures["errors"] = _with_occupation(scalars.error_values(solved))
    figures["checks"] = {
        name: {"value": check.value, "threshold": check.threshold, "passed": check.passed}
        for name, check in family_of(solved).checks(solved).items()
    }
    reported = {name: x for name, x in solved.figures.items() if name not in scalars.SCALARS}
    return figures | {"solver": reported}


def summary_layers(result: Solved | SolvedRun) -> list[dict[str, Any]]:
    """The summary's `layers`. A point of a sweep that failed has its parameters and the reason."""
    entries = [layer_figures(layer) for layer in layers_of(result)]
    if isinstance(result, SolvedRun) and result.grid is not None:
        for point, reason in result.grid.failures:
            entries.insert(point, {"model": result.grid.values_at(point), "failed": reason})
    return entries
