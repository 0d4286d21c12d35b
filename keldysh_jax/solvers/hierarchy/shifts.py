"""The frequencies above the real axis from which a projection chooses its solves."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from keldysh_jax.models.model import Model, strength, width
from keldysh_jax.models.reservoirs import reservoirs
from keldysh_jax.solvers.hierarchy.modes import Modes

_ABOVE_A_STEP = 6
_ON_THE_LINE = 12


def shifts(model: Model, modes: Modes, bosonic: bool = False) -> Complex[Array, " shift"]:
    """Mirror images of the places where Σ, or χ if `bosonic`, may have poles.

    They form a column above each Fermi step, from the slowest mode's rate to the largest energy,
    and a line at the height Δ over the dot's energies. For χ the steps are at ±V, and 0 is first.
    """
    (_, left, _), (_, right, _) = reservoirs(model)
    numbers = model.level(), model.field, strength(model.U), width(model), left, right
    return _shifts(modes.rates, *numbers, bosonic)


@jax.jit(static_argnames="bosonic")
def _shifts(
    rates: Array,
    level: Array,
    field: Array,
    U: Array,
    unit: Array,
    left: Array,
    right: Array,
    bosonic: bool,
) -> Array:
    steps = jnp.array([left - right, right - left] if bosonic else [left, right])
    reach = jnp.abs(level).sum(1).max() + jnp.abs(field) + U / 2 + jnp.abs(steps).max() + unit
    heights = jnp.geomspace(jnp.minimum(-rates.real.max(), unit), reach, _ABOVE_A_STEP)
    columns = (steps + 1j * heights[:, None]).ravel()
    line = reach * np.linspace(-1, 1, _ON_THE_LINE) + 1j * unit
    first = 0j if bosonic else steps.mean() + 1j * unit
    return jax.lax.stop_gradient(jnp.concatenate([jnp.array([first]), columns, line]))
