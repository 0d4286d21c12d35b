"""What shows in a solution that the approximation itself has failed, which no grid can mend."""

from typing import NamedTuple

import jax
import numpy as np

from keldysh_jax.models.facts import in_equilibrium, is_wide
from keldysh_jax.models.model import UNDAMPED
from keldysh_jax.numerics import lines
from keldysh_jax.observables import relations
from keldysh_jax.observables.nodes import dynamic_sigma
from keldysh_jax.observables.samples import Samples
from keldysh_jax.result.solved import Solved
from keldysh_jax.solvers.diagrammatic.methods.layers import MOST_ACAUSAL
from keldysh_jax.solvers.diagrammatic.vertex.responses import sample_k1
from keldysh_jax.solvers.diagrammatic.vertex.vertex import vertex_of
from keldysh_jax.solvers.diagrammatic.vertex.vertex_relations import equal_time_sum

_BROKEN = 0.05
"""The violation of an exact relation of Σ beyond which a result is not to be trusted."""

_BROKEN_CHI = 0.25
"""The same for χ, in which a truncation shows at a lower order in U."""


class Violation(NamedTuple):
    """An exact relation that is broken."""

    size: float
    what: str


def what_works(solved: Solved) -> str:
    """The methods that reach further than the one which made this solution."""
    recipe, better = solved.recipe, []
    if recipe.is_truncated_flow:
        better.append("more loops")
    if recipe.solver != "parquet" or recipe.option("approximation") != "full":
        better.append("parquet with the full vertex")
    if solved.formalism == "keldysh" and in_equilibrium(solved.model):
        better.append("formalism matsubara")
    return f"Use {', '.join([*better, 'a weaker coupling'])}, or else kj.heom, which is exact."


def _excess_scattering(solved: Solved) -> float:
    """The share of the resonance's height that is lost to more scattering than a Fermi liquid has.

        −ImΣᴿ(0)/Δ ≤ (πT/ZΔ)²/2

    The two sides are equal in the Kondo limit, for a wide band and πT ≪ ZΔ. Twice as much is
    allowed here. At T = 0 this is Friedel's πΔA(0) = sin²(πn).
    """
    model, mesh = solved.model, solved.sigma.mesh
    middle = len(mesh.sigma) // 2
    below, at_zero, above = dynamic_sigma(solved.sigma)[:, middle - 1 : middle + 2].T
    step = np.asarray(mesh.sigma)[middle + 1] * float(mesh.unit)
    inverse_Z = 1 - ((above - below).real / (2 * step)).min()
    warmth = np.pi * float(model.T) * max(inverse_Z, 1) / float(model.typical_delta())
    # Above the Kondo temperature the slope of Σ says nothing about it, and ImΣ has its peak at 0.
    if warmth > 0.5 or inverse_Z < 1:
        return 0.0
    excess = max(-at_zero.imag.min() / float(model.typical_delta()) - warmth**2, 0)
    return excess / (1 + excess)


def broken_relations(solved: Solved, samples: Samples) -> list[Violation]:
    """The exact relations that the approximation does not keep, and here breaks by a lot."""
    model, sigma, recipe = solved.model, jax.device_get(solved.sigma), solved.recipe
    if not (recipe.physical and relations.is_interacting(model, sigma)):
        return []
    thermal = solved.formalism == "keldysh" and in_equilibrium(model)
    wide = in_equilibrium(model) and is_wide(model)
    found = []

    def note(size: float, limit: float, what: str) -> None:
        if size > limit:
            found.append(Violation(float(size), what.format(f"{size:.0%}")))

    note(float(solved.figures["acausality"]), MOST_ACAUSAL, "ImΣ has the wrong sign by {}")
    if thermal and recipe.is_truncated_flow:
        note(relations.fdt_sigma(model, sigma), _BROKEN, "Σ violates the FDT by {}")
    if thermal and wide and model.orbitals == 1:
        what = "A(0) is {} below what Friedel's rule demands of a Fermi liquid"
        note(_excess_scattering(solved), _BROKEN, what)
    if wide and model.T == 0:
        what = "n is {} of an electron from the phase shift of Friedel's rule"
        note(relations.friedel(model, samples, sigma), _BROKEN, what)
    # The χ of a static scheme is refused its meaning wherever it is read.
    if model.orbitals == 1 and not recipe.is_static_scheme:
        what = "χ violates the sum rule χ↑↑(t = 0) = n(1 − n) by {}"
        gamma = vertex_of(solved)
        k1 = jax.device_get(sample_k1(gamma, samples.nu))
        note(equal_time_sum(model, samples, k1, gamma.mesh), _BROKEN_CHI, what)
    return found


def isolated_level(solved: Solved, samples: Samples) -> float | None:
    """The energy of a bound state whose occupation nothing fixes, if there is one.

    That is a zero of 1/Gᴿ on the real axis: neither a lead nor Σ damps it. In equilibrium it is
    filled as the bath would fill it, but two different leads leave it open.
    """
    if in_equilibrium(solved.model) or not solved.recipe.physical:
        return None
    with np.errstate(divide="ignore", invalid="ignore"):  # G is 0 on the edge of a flat band
        inverse = 1 / lines.diagonal(np.asarray(samples.g), solved.model.orbitals)
    undamped = np.abs(inverse.imag) < UNDAMPED * float(samples.width)
    rises = (inverse.real[:, :-1] < 0) & (inverse.real[:, 1:] >= 0)
    _, cells = np.nonzero(rises & undamped[:, :-1] & undamped[:, 1:])
    return float(np.asarray(samples.nu)[cells[0]]) if len(cells) else None
