"""Which relations of Σ and G apply to any solver's solution, and how far each may be violated."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Array

from keldysh_jax._util.tracing import is_traced
from keldysh_jax.errors import InputError
from keldysh_jax.models.facts import in_equilibrium, is_wide
from keldysh_jax.models.model import width
from keldysh_jax.observables import relations, scalars, transport
from keldysh_jax.observables.samples import Samples
from keldysh_jax.result.solved import Solved
from keldysh_jax.result.verdicts import Check

Named = Iterator[tuple[str, Check]]

APPROXIMATE = 0.05
"""The threshold of a relation that the approximation itself violates, on any grid."""

_STRICTEST = 4e-4
"""The largest violation sits at a kink, and falls more slowly than the error of a scalar."""


def require_values(solution: Solved) -> None:
    if is_traced(solution) or solution.sigma.values.ndim != 4:
        raise InputError("checks need one solution with plain values, outside jit, vmap and grad")


def is_interacting(solution: Solved) -> bool:
    return bool(relations.is_interacting(solution.model, solution.sigma))


def is_thermal(solution: Solved) -> bool:
    """Whether the fluctuation–dissipation relations say anything."""
    return solution.formalism == "keldysh" and in_equilibrium(solution.model)


@dataclass(frozen=True)
class Standards:
    """What a solver can be held to, and its advice if a check fails."""

    aim: float  # the relative error that was sought
    finer: str  # what lowers its numerical error
    better: str | None = None  # what lowers the error of its approximation; None if it is exact
    keeps_sum_rules: bool = True

    def numerical(self, value: float, factor: float, what: str) -> Check:
        """A relation that only the numerical error violates, by up to `factor` times the aim."""
        return Check(float(value), max(factor * self.aim, _STRICTEST), f"{what}: {self.finer}.")

    def sum_rule(self, value: float, numerical: float, what: str) -> Check:
        """A relation that the parquet equations keep exactly, and their truncations do not."""
        if self.keeps_sum_rules:
            return Check(float(value), numerical, f"{what}: {self.finer}.")
        advice = f"{what}. This approximation violates the relation on any grid: {self.better}."
        return Check(float(value), APPROXIMATE + numerical, advice)

    def conservation(self, value: float, approximate: float, what: str) -> Check:
        """A consequence of the conservation of charge, which only an exact solver keeps."""
        if self.better is None:
            return self.numerical(value, 2, what)
        advice = f"{what}. This approximation does not conserve charge exactly: {self.better}."
        return Check(float(value), approximate, advice)

    @property
    def beyond_the_nodes(self) -> float:
        """The threshold of an integral over a tail, whose extrapolation limits it on fine grids."""
        return 6 * self.aim + 0.005


def _analytic(solution: Solved, samples: Samples, standards: Standards) -> Named:
    """What every approximation keeps, so that only the numerical error can violate it."""
    model, sigma, check = solution.model, solution.sigma, standards.numerical
    real = solution.formalism == "keldysh"
    if real:
        what = "A(ν) does not integrate to 1 (a bound state outside the band is not counted)"
        yield "sum_rule", check(relations.spectral_sum(samples, sigma.orbitals), 1, what)
    if not is_interacting(solution):
        return
    advice = f"ImΣ has the wrong sign somewhere: {standards.finer}."
    if solution.recipe.is_truncated_flow:
        advice += " A truncated flow may need more loops."
    yield "causality", Check(float(samples.acausality), standards.aim, advice)
    if is_thermal(solution):
        value = relations.fdt_sigma(model, sigma)
        yield "fdt_sigma", check(value, 4, "Σᴷ is not 2i tanh(ν/2T) ImΣᴿ")
    if real:
        value = relations.kramers_kronig_sigma(samples, sigma)
        yield "kramers_kronig_sigma", check(value, 8, "ReΣᴿ does not follow from ImΣᴿ")


def _sum_rules(solution: Solved, samples: Samples, standards: Standards) -> Named:
    model, sigma = solution.model, solution.sigma
    if is_interacting(solution) and model.orbitals == 1:  # with several, n alone does not fix it
        value, what = (
            relations.sigma_tail(model, samples, sigma),
            "The tail of Σ is not U²n(1 − n)/ν",
        )
        yield "sigma_tail", standards.sum_rule(value, standards.beyond_the_nodes, what)
    if not in_equilibrium(model):
        left, right = np.asarray(transport.currents(solution.g).charge)
        # Leads with no current between them must not turn rounding into a violation.
        value = abs(left + right) / max(abs(left), abs(right), 0.01 * float(samples.width))
        what = "The currents at the two contacts differ"
        yield "current_conservation", standards.conservation(value, APPROXIMATE, what)
    elif model.T == 0 and is_wide(model):
        value, what = relations.friedel(model, samples, sigma), "n is not the phase shift over π"
        yield "friedel", standards.conservation(value, 0.01, what)


def one_particle_checks(solution: Solved, samples: Samples, standards: Standards) -> Named:
    """The relations of Σ and G that apply to the solution."""
    yield from _analytic(solution, samples, standards)
    yield from _sum_rules(solution, samples, standards)


def ward_check(
    solution: Solved,
    standards: Standards,
    derivative: Callable[[Solved, Callable[[Solved], Array], str], Array],
) -> Check:
    """The Ward identity −∂n_σ/∂ε_d = χ_d. Parquet violates it from order U⁴ on.

    `derivative(solution, observable, parameter)` takes a solver, which this folder does not know.
    """
    require_values(solution)
    if not in_equilibrium(solution.model):
        raise InputError("the Ward check compares static responses in equilibrium: set bias to 0")
    slope = -derivative(solution, lambda x: scalars.occupation(x).sum() / 2, "eps_d")
    chi = scalars.chi_d(solution)
    scale = max(abs(float(chi)), 1e-9 / float(width(solution.model)))
    what = "−∂n/∂ε_d is not χ_d, as the Ward identity demands"
    return standards.conservation(abs(float(slope - chi)) / scale, APPROXIMATE, what)
