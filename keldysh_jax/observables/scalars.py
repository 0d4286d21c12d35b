"""The observables that are one real number, or one for each orbital.

The printed tables, `summary.json`, the exported columns, xarray and `kj.plot.along` all follow
`SCALARS`. To add an observable, write its function and give it an entry there.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from keldysh_jax._util.devices import on_device
from keldysh_jax._util.tracing import plain, replaced
from keldysh_jax.errors import InputError
from keldysh_jax.models.facts import in_equilibrium
from keldysh_jax.models.reservoirs import has_proportional_leads, step_width
from keldysh_jax.observables import correlators, one_particle, transport
from keldysh_jax.observables.one_particle import per_orbital
from keldysh_jax.observables.samples import sample
from keldysh_jax.result.error_bars import ErrorBars
from keldysh_jax.result.solved import Solved, require_real_axis, require_real_equilibrium

Number = Float[Array, "..."]
"""One number; or of an `Impurity`, where the observable is that of an orbital, one for each."""


def quasiparticle_weight(solved: Solved) -> Number:
    return per_orbital(solved.model, one_particle.quasiparticle_weight(solved.sigma))


def occupation(solved: Solved) -> Float[Array, "2 ..."]:
    density_matrix = plain(sample(solved.g).density_matrix)
    return per_orbital(solved.model, on_device(density_matrix.diagonal(0, 1, 2).real))


def n_up(solved: Solved) -> Number:
    return on_device(plain(occupation(solved))[0])


def n_down(solved: Solved) -> Number:
    return on_device(plain(occupation(solved))[1])


def _static_total(solved: Solved, kind: str) -> Number:
    """χ(0), summed over all pairs of orbitals."""
    return on_device(plain(correlators.susceptibility(solved, kind)).real.sum())


def magnetisation(solved: Solved) -> Number:
    """n↑ − n↓."""
    return n_up(solved) - n_down(solved)


def chi_m(solved: Solved) -> Number:
    """The static magnetic susceptibility χ↑↑ − χ↑↓."""
    return _static_total(solved, "magnetic")


def chi_d(solved: Solved) -> Number:
    """The static density susceptibility χ↑↑ + χ↑↓."""
    return _static_total(solved, "density")


def wilson_ratio(solved: Solved) -> Number:
    """R_W = 2χ_m/(χ_m + χ_d)."""
    magnetic, density = chi_m(solved), chi_d(solved)
    return 2 * magnetic / (magnetic + density)


def double_occupancy(solved: Solved) -> Number:
    if (measured := solved.gamma.double_occupancy()) is not None:
        return per_orbital(solved.model, measured)
    if solved.model.orbitals > 1:
        raise InputError(
            "the double occupancy follows from Σ and G only for one orbital, whose interaction "
            "energy it is"
        )
    return one_particle.double_occupancy(solved.g)


def current(solved: Solved) -> Number:
    """The current from the left lead to the right one."""
    require_real_axis(solved, "the current")
    return transport.through_currents(solved.g).charge[0]


def current_noise(solved: Solved) -> Number:
    """The noise of that current at zero frequency."""
    require_real_axis(solved, "the noise")
    return solved.gamma.noise(solved.g)


def _linear_response(solved: Solved, what: str) -> transport.LinearResponse:
    require_real_equilibrium(solved, what)
    if not has_proportional_leads(solved.model):
        raise InputError(f"{what} of these leads has vertex corrections, and needs the solver")
    return transport.linear_response(solved.g)


def conductance(solved: Solved) -> Number:
    """dI/dV at V = 0."""
    return _linear_response(solved, "the linear conductance").conductance


def thermopower(solved: Solved) -> Number:
    """The Seebeck coefficient."""
    return _linear_response(solved, "the thermopower").thermopower


def _differentiated_response(solved: Solved, derivative: "Derivative") -> transport.LinearResponse:
    """The same for any leads: L₀ and L₁ are the slopes of the charge and heat currents in V."""
    require_real_equilibrium(solved, "the linear response")
    flows = derivative(solved, lambda x: jnp.stack(transport.through_currents(x.g))[:, 0], "bias")
    T = step_width(solved.model, solved.model.T)
    return transport.LinearResponse(flows[0], -flows[1] / (T * flows[0]))


def _one_orbital(solved: Solved) -> bool:
    """The χ of several takes as long as an iteration of parquet, and compiles."""
    return solved.model.orbitals == 1


def _always(solved: Solved) -> bool:
    return True


def _out_of_equilibrium(solved: Solved) -> bool:
    return not in_equilibrium(solved.model)


def _on_request(solved: Solved) -> bool:
    return False


@dataclass(frozen=True)
class Observable:
    """One real number of a solution."""

    function: Callable[[Solved], Number]
    symbol: str  # in LaTeX, for plots
    dimension: int = 0  # the power of energy in its unit
    listed: Callable[[Solved], bool] = _always  # when tables and files hold it
    error: Callable[[ErrorBars], Number | None] | None = (
        None  # where its error bar is, if it has one
    )
    slope_in: str | None = None  # the parameter, if the observable is the function's derivative
    costly: bool = False  # it needs the vertex or the solver, and mirror images must share it


SCALARS = {
    "Z": Observable(quasiparticle_weight, "Z", error=lambda bars: bars.Z),
    "n_up": Observable(n_up, r"n_\uparrow", error=lambda bars: bars.occupation[0]),
    "n_down": Observable(n_down, r"n_\downarrow", error=lambda bars: bars.occupation[1]),
    "chi_m": Observable(
        chi_m, r"\chi_\mathrm{m}", dimension=-1, listed=_one_orbital, error=lambda bars: bars.chi_m
    ),
    "chi_d": Observable(
        chi_d, r"\chi_\mathrm{d}", dimension=-1, listed=_one_orbital, error=lambda bars: bars.chi_d
    ),
    "current": Observable(current, "I", dimension=1, listed=_out_of_equilibrium),
    "magnetisation": Observable(magnetisation, r"n_\uparrow - n_\downarrow", listed=_on_request),
    "double_occupancy": Observable(
        double_occupancy, r"\langle n_\uparrow n_\downarrow\rangle", listed=_on_request
    ),
    "wilson_ratio": Observable(wilson_ratio, r"R_\mathrm{W}", listed=_on_request),
    "noise": Observable(current_noise, "S", dimension=1, listed=_on_request, costly=True),
    "differential_conductance": Observable(
        current,
        r"\mathrm{d}I/\mathrm{d}V\,\hbar/e^2",
        listed=_on_request,
        slope_in="bias",
        costly=True,
    ),
    "conductance": Observable(conductance, r"G\,\hbar/e^2", listed=_on_request),
    "thermopower": Observable(thermopower, r"S\,e/k_\mathrm{B}", listed=_on_request),
}


Derivative = Callable[[Solved, Callable[[Solved], Number], str], Number]
"""(solution, function, parameter) → the slope. That takes a solver, which is not known here."""


def value(solved: Solved, name: str, derivative: Derivative | None = None) -> Number:
    """An observable, from the solution's figures if it was taken when that was solved."""
    scalar = SCALARS[name]
    if name in solved.figures:
        return solved.figures[name]
    if (
        derivative
        and name in transport.LinearResponse._fields
        and not has_proportional_leads(solved.model)
    ):
        return getattr(_differentiated_response(solved, derivative), name)
    if scalar.slope_in is None:
        return scalar.function(solved)
    assert derivative is not None
    require_real_axis(solved, f"the {name.replace('_', ' ')}")
    return derivative(solved, scalar.function, scalar.slope_in)


def refreshed(image: Solved) -> Solved:
    """A mirror image with its own values of the observables that its original has taken."""
    stale = [name for name in SCALARS if name in image.figures and not SCALARS[name].costly]
    if not has_proportional_leads(image.model):  # these need the solver, and were mirrored
        stale = [name for name in stale if name not in transport.LinearResponse._fields]
    exists = [name for name in stale if not np.isnan(image.figures[name]).any()]
    return replaced(image, figures=image.figures | {x: SCALARS[x].function(image) for x in exists})


def listed_names(*layers: Solved) -> list[str]:
    """The observables that are listed, or were taken, for at least one of the layers."""
    return [
        name
        for name, scalar in SCALARS.items()
        if any(name in layer.figures or scalar.listed(layer) for layer in layers)
    ]


def listed_values(solved: Solved) -> dict[str, Any]:
    """The values of those that are listed for this solution, as floats or lists of them."""
    return {name: np.asarray(value(solved, name)).tolist() for name in listed_names(solved)}


def error_values(solved: Solved) -> dict[str, Any]:
    """The error bars of those that have one; none if the solution has no `errors`."""
    if solved.errors is None:
        return {}
    bars = {name: x.error(solved.errors) for name, x in SCALARS.items() if x.error is not None}
    return {name: np.asarray(bar).tolist() for name, bar in bars.items() if bar is not None}
