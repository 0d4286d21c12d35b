"""The retarded susceptibilities:

    χ_ab(z) = i∫dt exp(izt) ⟨[O_a(t), O_b†]⟩ = i⟨0|O_a R(z) [O_b†, ρ]⟩.

O is (n↑ − n↓)/√2 for "magnetic", (n↑ + n↓)/√2 for "density", c↓c↑ for "pairing" and c†↑c↓ for
"transverse", each on one orbital.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax.numerics.sparse import Pattern
from keldysh_jax.solvers.hierarchy.liouville.dot import Charges, dot, entries
from keldysh_jax.solvers.hierarchy.liouville.poles import PoleSum
from keldysh_jax.solvers.hierarchy.liouville.projection import Problem, Vectors, project
from keldysh_jax.solvers.hierarchy.liouville.resolvent import coefficients_of, operator
from keldysh_jax.solvers.hierarchy.liouville.sectors import NEUTRAL, Sector, between, sector
from keldysh_jax.solvers.hierarchy.steady_state import TOLERANCE, SteadyState, stationary

Operators = Float[np.ndarray, "n dot dot"]

_SMALLEST = 1e-6  # in 1/Δ; the error of a smaller χ is taken relative to this


class Susceptibility(eqx.Module):
    """One kind of χ. As for all solvers, [a, b] is χ_ab for "pairing", and χ_ba for the others."""

    projected: PoleSum
    error: Float[Array, ""]  # relative to max|χ|

    def __call__(self, omega: ArrayLike) -> Complex[Array, "n n m"]:
        """χ at a list of frequencies on or above the real axis."""
        return self.projected(omega)


def _adjoint_operator(kind: str, n: int) -> tuple[Charges, Operators, Operators]:
    """The charges that O† adds, and O† as it multiplies ρ from the left and from the right."""
    c, c_tilde = dot(n).left, dot(n).right
    if kind == "pairing":
        return (1, 1), c[0].mT @ c[1].mT, c_tilde[0].mT @ c_tilde[1].mT
    if kind == "transverse":
        return (-1, 1), c[1].mT @ c[0], c_tilde[0] @ c_tilde[1].mT
    weights = np.array([1, {"magnetic": -1, "density": 1}[kind]]) / np.sqrt(2)
    left, right = (np.tensordot(weights, x, 1) for x in (c.mT @ c, c_tilde @ c_tilde.mT))
    return NEUTRAL, left, right


@compiled("the susceptibility's sources")
def _vectors(
    target: Sector,
    adding: Pattern,
    commutators: Array,
    traces: Any,
    rho: Complex[Array, " neutral"],
) -> tuple[Vectors, Vectors]:
    return jax.lax.map(lambda x: adding(x, rho), commutators), 1j * target.embedded(traces)


def _problem(state: SteadyState, kind: str) -> Problem:
    """A, the sources [O†, ρ] and the readouts i⟨0|O."""
    level = state.level
    charges, left, right = _adjoint_operator(kind, level.orbitals)
    coefficients = coefficients_of(state.system, np.False_)
    A = operator(coefficients, sector(level, charges), charges == NEUTRAL)
    adding, commutators = between(level, NEUTRAL, charges), entries(left - right, charges)
    traces = left[..., 0]  # the matrix of O is the transpose of that of O†
    return A, *_vectors(A.sector, adding, commutators, traces, state.rho)


def susceptibility(
    state: SteadyState, kind: str, shifts: Complex[Array, " shift"], accuracy: ArrayLike = 1e-4
) -> Susceptibility:
    """χ of one kind. If the first shift is 0, χ(0) is as exact as the steady state."""
    kind = "magnetic" if kind == "transverse" and state.is_spin_symmetric else kind
    floor = _SMALLEST / state.system.unit
    chi, error = project(*_problem(state, kind), shifts, accuracy, floor)
    return Susceptibility(chi if kind == "pairing" else chi.transposed(), error)


@compiled("the static susceptibility")
def _read(readouts: Vectors, responses: Vectors) -> Float[Array, "n n"]:
    return (responses @ readouts.T).real


def static_susceptibilities(
    state: SteadyState, tolerance: ArrayLike = TOLERANCE
) -> tuple[Float[Array, "n n"], Float[Array, "n n"]]:
    """χ_m(0) and χ_d(0) alone, from the solver of the steady state. They are NaN if it fails."""
    A, magnetic, of_magnetic = _problem(state, "magnetic")
    _, density, of_density = _problem(state, "density")

    def responses(sources: Vectors) -> Vectors:
        return jnp.stack([stationary(A, x, tolerance)[0] for x in sources])

    if state.is_spin_symmetric:  # neither readout sees the response to the other's source
        magnetic = density = responses(magnetic + density)
    else:
        magnetic, density = responses(magnetic), responses(density)
    return _read(of_magnetic, magnetic), _read(of_density, density)
