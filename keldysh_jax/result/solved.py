"""The solved state of a model, as plain data. Observables and checks are functions of it."""

from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from keldysh_jax._util.tracing import as_arrays, is_traced, replaced
from keldysh_jax.errors import InputError
from keldysh_jax.green.self_energy import SelfEnergy
from keldysh_jax.models.model import Model, in_equilibrium
from keldysh_jax.models.regulators import Regulator
from keldysh_jax.observables.one_particle import Green
from keldysh_jax.result.error_bars import ErrorBars
from keldysh_jax.result.sweep_grid import SweepGrid
from keldysh_jax.solvers.diagrammatic.vertex.partial_vertex import without_k2
from keldysh_jax.solvers.diagrammatic.vertex.vertex import Vertex


@dataclass(frozen=True)
class Recipe:
    """How a state was made."""

    solver: str  # "hartree", "pt2", "parquet" or "flow"
    options: tuple[tuple[str, Any], ...]  # the solver's keywords that change the result
    physical: bool = True  # False within a flow whose G₀(Λ) is that of no model
    repeatable: bool = True  # False if it also needs code or arrays that the state does not hold

    def option(self, name: str, default: Any = None) -> Any:
        """The value of one of the solver's keywords, or `default` if it has no such keyword."""
        return dict(self.options).get(name, default)

    @property
    def accuracy(self) -> str | float:
        """The preset or the relative error that was asked for."""
        return self.option("accuracy", "standard")

    @property
    def rung(self) -> int | None:
        """The rung of the sequence of grids that was reached; None if a stored result has none."""
        return self.option("rung")

    def on_rung(self, rung: int) -> "Recipe":
        """The recipe that goes straight to this rung."""
        return replace(self, options=tuple((dict(self.options) | {"rung": rung}).items()))

    @property
    def is_truncated_flow(self) -> bool:
        """Whether the result depends on the regulator, and so may break the FDT and causality."""
        return self.solver == "flow" and self.option("loops") != "inf"

    @property
    def is_static_scheme(self) -> bool:
        """Whether each channel saw the others as constants."""
        return self.option("approximation") in ("static", "static_bare")


class Solved(eqx.Module):
    """Σ and Γ of one model, and how they were made. Users get it as a `kj.Solution`."""

    model: Model
    sigma: SelfEnergy
    gamma: Vertex
    figures: dict[str, Array]  # what the solver reports, such as its iterations
    regulator: Regulator | None
    errors: ErrorBars | None
    recipe: Recipe = eqx.field(static=True)

    @property
    def formalism(self) -> str:
        """The formalism's name, "keldysh" or "matsubara"."""
        return self.sigma.formalism.name

    @property
    def g(self) -> Green:
        """The propagator as a function, for `kj.bubble` and `kj.loop`."""
        return Green(as_arrays(self.model), self.sigma)


def without_vertex(solved: Solved) -> Solved:
    """The solution with K₁ in place of its vertex."""
    gamma = without_k2(solved.gamma)
    return replaced(solved, gamma=gamma, sigma=replaced(solved.sigma, mesh=gamma.mesh))


class SolvedRun(eqx.Module):
    """The layers of a flow or of a sweep, in their order. Users get it as a `kj.Run`."""

    layers: tuple[Solved, ...]
    grid: SweepGrid | None = eqx.field(static=True, default=None)


def layers_of(result: Any) -> tuple[Any, ...]:
    """The solutions in a solution, a run or a list of solutions, each with its own class."""
    layers = result.layers if isinstance(result, SolvedRun) else result
    layers = tuple(layers) if isinstance(layers, list | tuple) else (layers,)
    if not layers or not all(isinstance(layer, Solved) for layer in layers):
        raise InputError(
            f"expected a solution, a run or a list of solutions, not {type(result).__name__}"
        )
    return layers


def has_values(solved: Any) -> bool:
    """False under tracing, for a batch, and for a tree of shapes or of gradients."""
    values = getattr(getattr(solved, "sigma", None), "values", None)
    if not isinstance(values, jax.Array | np.ndarray) or is_traced(solved):
        return False
    return values.ndim == 4 and bool(np.asarray(solved.sigma.mesh.unit) > 0)


def require_real_axis(solved: Solved, what: str) -> None:
    """Refuse to give `what` from a Matsubara solution."""
    if solved.sigma.mesh.imaginary:
        raise InputError(f"{what} needs real frequencies: use formalism='keldysh'")


def require_real_equilibrium(solved: Solved, what: str) -> None:
    """Refuse it out of equilibrium too. A traced model gets the benefit of the doubt."""
    require_real_axis(solved, what)
    if not is_traced(solved.model) and not in_equilibrium(solved.model):
        raise InputError(f"{what} exists only in equilibrium")
