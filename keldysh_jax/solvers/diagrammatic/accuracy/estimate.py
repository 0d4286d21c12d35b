"""The error of Σᴿ, relative to max|Σᴿ − Σ(∞)|, from the checks that only the grid can violate.

Each check's violation, times a weight, is an *error indicator*, and the largest indicator is the
estimate. The weights are ratios of true errors to violations; docs/accuracy.md has the figures.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax._util.devices import on_device
from keldysh_jax._util.tracing import as_arrays, is_traced, library
from keldysh_jax.green.self_energy import SelfEnergy
from keldysh_jax.models.facts import in_equilibrium
from keldysh_jax.models.model import Model, has_edges, strength
from keldysh_jax.numerics import lines
from keldysh_jax.observables import relations
from keldysh_jax.observables.nodes import dynamic_sigma
from keldysh_jax.observables.samples import Samples, samples_of
from keldysh_jax.result.solved import Solved
from keldysh_jax.solvers.diagrammatic.grid.peaks import NARROW
from keldysh_jax.solvers.diagrammatic.vertex.smoothness import cells_by_axis
from keldysh_jax.solvers.diagrammatic.vertex.vertex import Vertex, vertex_of

MEANINGS = {
    "kramers_kronig_sigma": "ReΣᴿ does not follow from ImΣᴿ",
    "causality": "ImΣ has the wrong sign somewhere",
    "fdt_sigma": "Σᴷ is not 2i tanh(ν/2T) ImΣᴿ",
    "sum_rule": "A(ν) does not integrate to 1",
    "resolution": "the nodes are too far apart",
    "bound_state": "that share of A(ν) is in a peak which the bubbles do not follow",
    "difference": "Σ differs from that on a coarser grid",
    "tolerance": "the solver stopped too soon",
}
"""What each indicator says. The first five are named after their entries in `Solution.checks`."""

_KRAMERS_KRONIG = 2.0
_FDT = 0.5  # Σᴷ is twice as large as ImΣᴿ
UNCONVERGED = 0.1  # of the last change of the iteration, or of the tolerance of a flow's step


def _applicable(solved: Solved) -> tuple[str, ...]:
    """The relations that this solution would keep on a perfect grid, beside `resolution`."""
    recipe, real = solved.recipe, solved.formalism == "keldysh"
    untruncated = recipe.option("approximation", "full") == "full" and not recipe.is_truncated_flow
    applies = {
        "kramers_kronig_sigma": real,
        "sum_rule": real and recipe.physical,
        "causality": recipe.physical and untruncated,
        "fdt_sigma": real and in_equilibrium(solved.model) and not recipe.is_truncated_flow,
        "bound_state": real and has_edges(solved.model) and recipe.is_iterated,
    }
    return tuple(name for name in applies if applies[name])


def sigma_scale(sigma: SelfEnergy, U: Any) -> Any:
    """max|Σᴿ − Σ(∞)|, to which errors are relative; or |U| for a Σ that is constant."""
    size, U = abs(dynamic_sigma(sigma)).max(), strength(U)
    return library(size).where(size > 0, size + 1e-6 * U, U) + 1e-300


def _interpolation_indicator(
    model: Model, sigma: SelfEnergy, gamma: Vertex, samples: Samples
) -> Any:
    """What the errors between the nodes do to Σ. Those of the vertex reach it through the loop,

        δΣ = ∫dω/2π δγ G,    with |Gᴿ| ≲ 1/Δ and |G(iν)| ≲ 1/(Δ + πT),

    so a cell counts by its length, and at most once, since G falls off. For K₂, which comes with
    a second G, this is too much far out; so on the real axis Kramers–Kronig speaks for it.
    There G also runs against the vertex's pair of lines, and has the weight 4n(1 − n) for that.
    K₁ alone is so cheap to refine that it is judged without this allowance.
    """
    xp, cells = library(samples.nu), cells_by_axis(sigma, gamma)
    of_sigma, n = cells.pop("n_sigma").error.max(), samples.occupation
    if sigma.mesh.imaginary:
        reach, weight = 2 * np.pi * (samples.width + np.pi * model.T), 1.0
    else:
        reach, has_k2 = 2 * np.pi * samples.width, cells.pop("n_nu", None) is not None
        weight = (4 * n * (1 - n)).max() if has_k2 else 1.0
    errors = [(x.error * xp.minimum(x.length / reach, 1)).max() for x in cells.values()]
    # K₁'s tail ln(ω)/ω² is not analytic at ∞, so there the series' rest grows with the order.
    errors.append(cells["n_omega"].error[-1] * sigma.mesh.order / 4)
    return xp.maximum(of_sigma, weight * xp.stack(errors).max()) / sigma_scale(sigma, model.U)


def bound_weight(samples: Samples, n: int) -> Any:
    """The largest share of an orbital's spectrum that lies in narrow, tall peaks."""
    spectrum = -lines.diagonal(samples.g, n).imag
    return ((spectrum * samples.width > 1 / NARROW) * spectrum @ samples.weights).max() / np.pi


def _indicators(
    names: tuple[str, ...],
    model: Model,
    sigma: SelfEnergy,
    gamma: Vertex,
    samples: Samples,
    acausality: Any,
) -> dict[str, Any]:
    """In NumPy, unless the arguments are traced."""
    xp = library(samples.nu)
    indicators = {"resolution": _interpolation_indicator(model, sigma, gamma, samples)}
    if "kramers_kronig_sigma" in names:
        violation = relations.kramers_kronig_sigma(samples, sigma)
        indicators["kramers_kronig_sigma"] = _KRAMERS_KRONIG * violation
    if "fdt_sigma" in names:
        indicators["fdt_sigma"] = _FDT * relations.fdt_sigma(model, sigma)
    if "bound_state" in names:
        indicators["bound_state"] = bound_weight(samples, sigma.orbitals)
    # Where Σ does not depend on frequency by more than rounding, these measure only noise.
    interacting = relations.is_interacting(model, sigma)
    indicators = {
        name: xp.where(interacting, indicator, 0.0) for name, indicator in indicators.items()
    }
    if "causality" in names:
        indicators["causality"] = acausality
    if "sum_rule" in names:
        indicators["sum_rule"] = relations.spectral_sum(samples, sigma.orbitals)
    return indicators


_traced_indicators = compiled("the checks")(_indicators)


def grid_indicators(solved: Solved, samples: Samples) -> dict[str, Any]:
    """The indicators that one solution gives, by name. Outside of tracing this compiles nothing."""
    acausality = solved.figures.get("acausality", 0.0)
    arguments = as_arrays(solved.model), solved.sigma, vertex_of(solved), samples, acausality
    if is_traced(arguments):
        return _traced_indicators(_applicable(solved), *jax.lax.stop_gradient(arguments))
    return _indicators(_applicable(solved), *jax.device_get(arguments))


def largest_indicator(indicators: dict[str, Any]) -> Float[Array, ""]:
    """The estimate; NaN if any indicator is."""
    xp = jnp if is_traced(indicators) else np
    values = xp.stack([xp.asarray(indicator, float) for indicator in indicators.values()])
    return on_device(values.max() + 0 * values.sum())  # not every max hands a NaN on


def error_from_checks(solved: Solved) -> Float[Array, ""]:
    """The estimate for a stored result of format 1, which has none of its own."""
    return largest_indicator(grid_indicators(solved, samples_of(solved)))
