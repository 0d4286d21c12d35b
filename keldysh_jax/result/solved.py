"""The solved state of a model, as plain data. Observables and checks are functions of it."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool

from keldysh_jax._util.devices import on_device
from keldysh_jax._util.tracing import as_arrays, is_traced, plain, replaced
from keldysh_jax.errors import InputError
from keldysh_jax.green.dressed import Green
from keldysh_jax.green.self_energy import SelfEnergy
from keldysh_jax.models.facts import in_equilibrium
from keldysh_jax.models.model import Model
from keldysh_jax.models.regulators import Regulator
from keldysh_jax.result.error_bars import ErrorBars
from keldysh_jax.result.recipe import Recipe
from keldysh_jax.result.sweep_grid import SweepGrid
from keldysh_jax.result.two_particle import TwoParticle


class Solved(eqx.Module):
    """Σ and Γ of one model, and how they were made. Users get it as a `kj.Solution`."""

    model: Model
    sigma: SelfEnergy
    gamma: TwoParticle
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
    """The solution with no more of its vertex than χ needs."""
    return replaced(solved, gamma=solved.gamma.without_vertex())


def is_resolved(solved: Solved) -> Bool[Array, "..."]:
    """Whether the estimated error is at most the one that was asked for."""
    of_sigma, of_vertex = solved.figures["error"], solved.figures.get("vertex_error", 0.0)
    return on_device(
        (plain(of_sigma) <= solved.recipe.aim) & (plain(of_vertex) <= solved.recipe.aim)
    )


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
