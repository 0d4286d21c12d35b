"""The residual of a fit and its Jacobian, as functions of the model's fitted parameters.

The line shape is eliminated: at each model it has its best value (variable projection).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from keldysh_jax._util.compiled_code import forward_derivative
from keldysh_jax._util.tracing import as_arrays, replaced
from keldysh_jax.api.fit.broadening import Retarded, retarded_of, table_nodes
from keldysh_jax.api.fit.line_shape import LineShape, Spectrum, best_line_shape
from keldysh_jax.api.solution import Solution
from keldysh_jax.models.anderson import Anderson, HalfFilled
from keldysh_jax.options.fit import FitOptions
from keldysh_jax.options.model import PARAMETERS, AndersonOptions

LOGARITHMIC = ("U", "delta", "T")
"""Their coordinates are logarithms. The others' are changes in units of the level's width."""

Coordinates = Float[np.ndarray, " physical"]


@dataclass(frozen=True)
class FitTask:
    start: Anderson
    width: float  # that of the first guess
    options: FitOptions
    data: Spectrum
    solve: Callable[[Anderson, Solution | None], Solution]

    @property
    def physical(self) -> list[str]:
        return [name for name in self.options.parameters if name in PARAMETERS]

    @property
    def line(self) -> tuple[str, ...]:
        return tuple(name for name in self.options.parameters if name in LineShape._fields)

    @cached_property
    def line_units(self) -> LineShape:
        return as_arrays(self.data.units(self.width))

    @property
    def stays_half_filled(self) -> bool:
        return "eps_d" not in self.options.parameters and self.start.is_centred()

    def values_at(self, x: Coordinates | Array) -> dict[str, Array]:
        """The model's parameters that change with x."""
        changes = {}
        for name, coordinate in zip(self.physical, x, strict=True):
            first = getattr(self.start, name)
            is_scaled = name in LOGARITHMIC
            changes[name] = (
                first * jnp.exp(coordinate) if is_scaled else first + self.width * coordinate
            )
        return self._with_level(changes)

    def _with_level(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        follows = "U" in changes and self.stays_half_filled
        return {**changes, "eps_d": -changes["U"] / 2} if follows else dict(changes)

    def restarted(self, reached: Mapping[str, float]) -> "FitTask":
        """The same fit, from these values of the model's fitted parameters."""
        return replace(self, start=replaced(self.start, **self._with_level(reached)))

    def _traced_model(self, x: Array) -> Anderson:
        """The model at x. Saying that it is half filled keeps a symmetry that halves the work."""
        model = self.start
        if self.stays_half_filled:
            model = HalfFilled(**{key: getattr(model, key) for key in AndersonOptions.declared()})
        return replaced(model, **self.values_at(x))

    def along(self, x: Coordinates, k: int, near: Solution | None) -> tuple[Solution, Solution]:
        """The solution at x, from one `near` it, and its derivative in the k-th coordinate."""
        return forward_derivative(
            lambda x: self.solve(self._traced_model(x), near), x, np.eye(len(x))[k]
        )

    def evaluate(self, x: Coordinates, near: "FitPoint | None") -> "FitPoint | None":
        """The point at x, or None if the solver fails there."""
        if self.physical:  # with one derivative, so that the solver is compiled only once
            solution, tangent = self.along(x, 0, near.solution if near else None)
        else:
            solution, tangent = self.solve(self.start, None), None
        point = FitPoint(self, x.copy(), solution, tangent)
        return point if solution.converged and np.isfinite(point.chi_squared) else None


@dataclass(frozen=True)
class FitPoint:
    """A solved model with its best line shape. What is costly is computed when it is asked for."""

    task: FitTask
    x: Coordinates
    solution: Solution
    first_tangent: Solution | None

    @cached_property
    def _nodes(self) -> Float[np.ndarray, " m"] | None:
        options = self.task.options
        is_folded = options.thermal or options.broadening or "broadening" in options.parameters
        return table_nodes(self.solution) if is_folded else None

    @cached_property
    def retarded(self) -> Retarded:
        return retarded_of(self.solution, self._nodes, self.task.options.thermal)

    @cached_property
    def model(self) -> Anderson:
        values = self.task.values_at(self.x)
        return replaced(self.task.start, **{name: float(x) for name, x in values.items()})

    @cached_property
    def shape(self) -> LineShape:
        task = self.task
        given = task.data, task.line_units, as_arrays(float(task.options.broadening))
        return as_arrays(best_line_shape(task.line, self.retarded, *given))

    @property
    def reached(self) -> dict[str, float]:
        """The model's fitted parameters. The line shape follows from them."""
        return {name: float(getattr(self.model, name)) for name in self.task.physical}

    @property
    def parameters(self) -> dict[str, float]:
        values = self.reached | self.shape._asdict()
        return {name: float(values[name]) for name in self.task.options.parameters}

    @property
    def units(self) -> Float[np.ndarray, " p"]:
        """The derivative of each parameter in its coordinate, in the order of `full_jacobian`."""
        task, line = self.task, self.task.line_units
        physical = [
            getattr(self.model, k) if k in LOGARITHMIC else task.width for k in task.physical
        ]
        return np.array([*physical, *(getattr(line, name) for name in task.line)])

    @cached_property
    def residual(self) -> Float[np.ndarray, " n"]:
        return np.asarray(self.task.data.residual(self.shape, self.retarded))

    @property
    def chi_squared(self) -> float:
        return float(self.residual @ self.residual)

    @cached_property
    def full_jacobian(self) -> Float[np.ndarray, "n p"]:
        """The residual's derivatives in the model's coordinates, and then in the line shape's."""
        task, columns = self.task, []

        def residual(solution: Solution) -> Array:
            retarded = retarded_of(solution, self._nodes, task.options.thermal)
            return task.data.residual(self.shape, retarded)

        for k in range(len(self.x)):
            tangent = task.along(self.x, k, self.solution)[1] if k else self.first_tangent
            columns.append(jax.jvp(residual, (self.solution,), (tangent,))[1])
        if task.line:
            columns.append(
                task.data.jacobian(self.shape, task.line, self.retarded, task.line_units)
            )
        return np.column_stack(columns)

    @cached_property
    def jacobian(self) -> Float[np.ndarray, "n physical"]:
        """What is left of the model's columns once the line shape has followed."""
        physical, line = np.hsplit(self.full_jacobian, [len(self.x)])
        if not (line.size and physical.size and np.isfinite(self.full_jacobian).all()):
            return physical
        return physical - line @ np.linalg.lstsq(line, physical)[0]
