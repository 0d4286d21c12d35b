"""Solutions and runs as short tables."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from keldysh_jax.models.anderson import PARAMETERS
from keldysh_jax.models.parameters import is_traced
from keldysh_jax.text import cell, table

if TYPE_CHECKING:
    from keldysh_jax.analysis.solution import Solution

SCALARS = ("Z", "n_up", "n_down", "chi_m", "chi_d")


def scalars(solution: "Solution") -> dict[str, float]:
    """Z, the occupations and the static susceptibilities."""
    chi = [complex(solution.susceptibility(kind)).real for kind in ("magnetic", "density")]
    values = [solution.Z, *np.asarray(solution.occupation), *chi]
    return dict(zip(SCALARS, map(float, values), strict=True))


def scalar_errors(solution: "Solution") -> dict[str, float]:
    """Their error bars, if the solution has any."""
    if (errors := solution.errors) is None:
        return {}
    values = [errors.Z, *np.asarray(errors.occupation), errors.chi_m, errors.chi_d]
    return dict(zip(SCALARS, map(float, values), strict=True))


def abscissa(layers: Sequence["Solution"]) -> tuple[str, list[float]]:
    """What tells the layers apart: Λ, or the first parameter that varies, or their position."""
    candidates = {name: [float(getattr(x.model, name)) for x in layers] for name in PARAMETERS}
    varying = [(name, values) for name, values in candidates.items() if len(set(values)) > 1]
    if all("lambda" in x.figures for x in layers):
        values = [float(x.figures["lambda"]) for x in layers]
        if len(set(values)) == len(values):
            return "lambda", values
    return varying[0] if varying else ("layer", list(map(float, range(len(layers)))))


def _has_values(solution: Any) -> bool:
    """False under tracing, for a batch, and for a tree of shapes or of gradients."""
    values = getattr(getattr(solution, "sigma", None), "values", None)
    if not isinstance(values, jax.Array | np.ndarray) or is_traced(solution):
        return False
    return values.ndim == 4 and bool(np.asarray(solution.sigma.mesh.unit) > 0)


def method(solution: "Solution") -> str:
    """Such as "flow, 3 loops, keldysh, standard"."""
    options = dict(solution._recipe.options)
    words = [solution._recipe.solver]
    if options.get("approximation", "full") != "full":
        words.append(options["approximation"])
    if "loops" in options:
        words.append(f"{options['loops']} loop" + "s" * (options["loops"] != 1))
    words += [options[name] for name in ("formalism", "accuracy") if name in options]
    return ", ".join(words + ["own grid"] * (options.get("grid") is not None))


def parameters(solution: "Solution") -> str:
    """Such as "U = 1.5, delta = 1, T = 0.1, eps_d = -0.75"."""
    values = {name: float(getattr(solution.model, name)) for name in PARAMETERS}
    shown = [name for name in values if values[name] or name not in ("field", "bias")]
    return ", ".join(f"{name} = {cell(values[name])}" for name in shown)


def _cells(solution: "Solution") -> dict[str, str]:
    errors = scalar_errors(solution)
    return {
        name: cell(value) + (f" ± {errors[name]:.1e}" if errors else "")
        for name, value in scalars(solution).items()
    }


def solution_table(solution: "Solution") -> str:
    title = f"Solution ({method(solution)})"
    if not _has_values(solution):
        return f"{title}, traced or batched"
    rows = [("model", parameters(solution)), *_cells(solution).items()]
    if "lambda" in solution.figures:
        note = "" if solution._recipe.physical else ", where the flow is at no physical model"
        rows.insert(1, ("lambda", cell(solution.figures["lambda"]) + note))
    return table(title, rows)


def run_table(layers: Sequence["Solution"]) -> str:
    title = f"Run of {len(layers)} layer" + "s" * (len(layers) != 1)
    if not layers:
        return title
    if not all(map(_has_values, layers)):
        return f"{title}, traced or batched"
    name, values = abscissa(layers)
    rows = [(x, *_cells(layer).values()) for x, layer in zip(values, layers, strict=True)]
    title += f" ({method(layers[-1])}), ending at {parameters(layers[-1])}"
    return table(title, [(name, *SCALARS), *rows])
