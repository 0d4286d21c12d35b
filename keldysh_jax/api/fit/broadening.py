"""A solution's propagator as a measurement sees it: averaged over the spins, and broadened."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Complex, Float

from keldysh_jax._util.tracing import Scalar, as_arrays
from keldysh_jax.api.solution import Solution
from keldysh_jax.green.dressed import dressed_line
from keldysh_jax.numerics.convolution import Polygon, fermi_window, gaussian

Retarded = Callable[[Array, Scalar], Complex[Array, "..."]]
"""(ν, broadening) → Gᴿ(ν). It is a pytree, so that another model compiles nothing."""

_NODES = 1500  # of the table of Gᴿ, which is then good to about 1e-4
_TAIL = np.geomspace(1e-2, 1e3, 60)  # relative to the farthest point of the solution's integrals


def _spin_average(solution: Solution, nu: Float[Array, "*n"], _: Scalar = 0.0) -> Array:
    return (solution.propagator(nu, spin="up") + solution.propagator(nu, spin="down")) / 2


@eqx.filter_jit
def _samples(solution: Solution) -> tuple[Float[Array, " n"], Complex[Array, " n"]]:
    """Gᴿ at the points of the solution's own integrals, which miss no peak, and far beyond."""
    points = dressed_line(solution.model, solution.sigma).points
    nu = jnp.concatenate([points, points.max() * _TAIL, points.min() * _TAIL])
    return nu, _spin_average(solution, nu)


def table_nodes(solution: Solution) -> Float[np.ndarray, " m"]:
    """Nodes with the density √|G″/G|, which gives each chord the same relative error."""
    nu, g = map(np.asarray, _samples(as_arrays(solution)))
    nu, first = np.unique(nu, return_index=True)
    g, h = g[first], np.diff(nu)
    bend = np.abs(np.diff(np.diff(g) / h)) * (h[:-1] + h[1:])
    size = np.abs(g[:-2]) + np.abs(g[2:])  # G itself is 0 on the edge of a flat band
    count = np.cumsum(np.sqrt(bend / size))
    return np.interp(np.linspace(count[0], count[-1], _NODES), count, (nu[1:-1] + nu[2:]) / 2)


def _broadened(table: Polygon, nu: Float[Array, "*n"], broadening: Scalar) -> Complex[Array, "*n"]:
    return table.convolved(nu, gaussian, jnp.abs(broadening))


@eqx.filter_jit
def _table(solution: Solution, nodes: Float[Array, " m"], thermal: bool) -> Polygon:
    table = Polygon(nodes, _spin_average(solution, nodes)).unbiased()
    if thermal:
        return Polygon(nodes, table.convolved(nodes, fermi_window, solution.model.T)).unbiased()
    return table


def retarded_of(
    solution: Solution, nodes: Float[np.ndarray, " m"] | None, thermal: bool
) -> Retarded:
    """Gᴿ, folded with −∂f/∂ν if `thermal`, and then with a Gaussian. Without nodes it is sharp."""
    if nodes is None:
        return Partial(_spin_average, as_arrays(solution))
    return Partial(_broadened, _table(as_arrays(solution), jnp.asarray(nodes), thermal))
