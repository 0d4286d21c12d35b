"""Solutions and runs as short tables."""

from collections.abc import Sequence

from keldysh_jax._util.text import cell, counted, one_by_one, table
from keldysh_jax.models.description import number_columns, plain_numbers
from keldysh_jax.observables import scalars
from keldysh_jax.options.solvers import method_error_in_words
from keldysh_jax.result.solved import Solved, has_values, is_resolved
from keldysh_jax.solvers.family import family_of


def abscissa(layers: Sequence[Solved]) -> tuple[str, list[float]]:
    """What tells the layers apart: Λ, or the first parameter that varies, or their position."""
    candidates = number_columns([x.model for x in layers])
    varying = [(name, values) for name, values in candidates.items() if len(set(values)) > 1]
    if all("lambda" in x.figures for x in layers):
        values = [float(x.figures["lambda"]) for x in layers]
        if len(set(values)) == len(values):
            return "lambda", values
    return varying[0] if varying else ("layer", list(map(float, range(len(layers)))))


def method(solution: Solved) -> str:
    """Such as "flow, 3 loops, keldysh, standard"."""
    return ", ".join([solution.recipe.solver, *family_of(solution).describe(solution.recipe)])


def parameters(solution: Solved) -> str:
    """Such as "U = 1.5, delta = 1, T = 0.1, eps_d = -0.75"."""
    values = plain_numbers(solution.model)
    shown = [name for name in values if values[name] or name in ("U", "delta", "T", "eps_d")]
    return ", ".join(f"{name} = {cell(values[name])}" for name in shown)


def _cells(solution: Solved) -> dict[str, str]:
    """The listed observables as text, each with its error bar if it has one."""
    errors = one_by_one(scalars.error_values(solution))
    return {
        name: cell(value) + (f" ± {errors[name]:.1e}" if name in errors else "")
        for name, value in one_by_one(scalars.listed_values(solution)).items()
    }


def _estimate(solution: Solved) -> str:
    """The estimated relative error, with a mark if it is more than was asked for."""
    return f"{float(solution.figures['error']):.1e}" + (
        "" if is_resolved(solution) else " (MISSED)"
    )


def _method_error(solution: Solved) -> str:
    if not solution.recipe.physical:
        return "-"
    return method_error_in_words(family_of(solution).method_error(solution))


def solution_table(solution: Solved) -> str:
    """The method, the model and a row for each listed observable."""
    title = f"Solution ({method(solution)})"
    if not has_values(solution):
        return f"{title}, traced or batched"
    rows: list[tuple[str, ...]] = [("model", parameters(solution)), *_cells(solution).items()]
    level = "".join(f", {name} {value}" for name, value in solution.recipe.level.items())
    rows.insert(
        1, ("numerical error", f"{_estimate(solution)} of Σ{level.replace(', ', ', on ', 1)}")
    )
    rows.insert(2, ("method's error", _method_error(solution)))
    if "vertex" in solution.gamma.has and "vertex_error" in solution.figures:
        rows.insert(
            2, ("vertex's error", f"{float(solution.figures['vertex_error']):.1e} of Γ − Γ₀")
        )
    if caveat := solution.gamma.caveat(solution.recipe):
        rows = [(*row, caveat) if row[0].startswith("chi_") else row for row in rows]
    if "lambda" in solution.figures:
        note = "" if solution.recipe.physical else ", where the flow is at no physical model"
        rows.insert(1, ("lambda", cell(solution.figures["lambda"]) + note))
    return table(title, rows)


def run_table(layers: Sequence[Solved]) -> str:
    """A row for each layer, and a column for each listed observable."""
    title = f"Run of {counted(len(layers), 'layer')}"
    if not layers:
        return title
    if not all(map(has_values, layers)):
        return f"{title}, traced or batched"
    name, values = abscissa(layers)
    every = list(map(_cells, layers))
    columns = list(max(every, key=len) | {name: "" for cells in every for name in cells})
    rows = [
        (x, *(cells.get(column, "-") for column in columns), _estimate(layer), _method_error(layer))
        for x, cells, layer in zip(values, every, layers, strict=True)
    ]
    title += f" ({method(layers[-1])}), ending at {parameters(layers[-1])}"
    return table(title, [(name, *columns, "numerical error", "method's error"), *rows])
