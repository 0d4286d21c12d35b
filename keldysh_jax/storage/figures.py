"""The figures of a layer that go into the summary."""

from typing import Any

from keldysh_jax.analysis.solution import Solution
from keldysh_jax.models.anderson import in_equilibrium
from keldysh_jax.storage.parts import describe_model

OBSERVABLES = ("Z", "occupation", "chi_m", "chi_d")


def _without_tables(bath: dict[str, Any]) -> dict[str, Any]:
    kept = {name: value for name, value in bath.items() if name not in ("nu", "values")}
    return kept | ({"bath": _without_tables(bath["bath"])} if "bath" in bath else {})


def layer_figures(solution: Solution) -> dict[str, Any]:
    model, errors = describe_model(solution.model), solution.errors
    figures = {
        "lambda": solution.figures.get("lambda"),
        "model": model | {"bath": _without_tables(model["bath"])},
        "physical": solution._recipe.physical,
        "Z": solution.Z,
        "occupation": solution.occupation,
        "chi_m": solution.susceptibility("magnetic").real,
        "chi_d": solution.susceptibility("density").real,
    }
    if not in_equilibrium(solution.model):
        figures["current"] = solution.current()
    if errors is not None:
        figures["errors"] = {name: getattr(errors, name) for name in OBSERVABLES}
    figures["checks"] = {
        name: {"value": check.value, "threshold": check.threshold, "passed": check.passed}
        for name, check in solution.checks.items()
    }
    return figures | {"solver": solution.figures}
