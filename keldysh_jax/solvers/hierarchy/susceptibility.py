"""The retarded susceptibilities:

    χ_ab(z) = i∫dt exp(izt) ⟨[O_a(t), O_b†]⟩ = i⟨0|O_a R(z) [O_b†, ρ]⟩.

O is (n↑ − n↓)/√2 for "magnetic", (n↑ + n↓)/√2 for "density", c↓c↑ for "pairing" and c†↓c↑ for
"transverse", each on one orbital.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax.solvers.hierarchy.liouville.dot import Charges, dot
from keldysh_jax.solvers.hierarchy.liouville.generator import System, generator
from keldysh_jax.solvers.hierarchy.liouville.poles import PoleSum
from keldysh_jax.solvers.hierarchy.liouville.projection import project
from keldysh_jax.solvers.hierarchy.liouville.resolvent import operator
from keldysh_jax.solvers.hierarchy.liouville.sectors import NEUTRAL, Blocks, Sector, between, sector
from keldysh_jax.solvers.hierarchy.steady_state import SteadyState

Operators = Float[np.ndarray, "n dot dot"]

_SMALLEST = 1e-6  # in 1/Δ; the error of a smaller χ is taken relative to this


class Susceptibility(eqx.Module):
    """One kind of χ, as a matrix in the orbitals."""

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
        return (1, -1), c[0].mT @ c[1], c_tilde[1] @ c_tilde[0].mT
    weights = np.array([1, {"magnetic": -1, "density": 1}[kind]]) / np.sqrt(2)
    left, right = (np.tensordot(weights, x, 1) for x in (c.mT @ c, c_tilde @ c_tilde.mT))
    return NEUTRAL, left, right


@compiled("the hierarchy's susceptibility", runs_once=False)
def _susceptibility(
    system: System,
    rho: Complex[Array, " neutral"],
    target: Sector,
    adding: Blocks,
    commutators: Operators,
    traces: Float[np.ndarray, "n dot"],
    is_neutral: bool,
    shifts: Complex[Array, " shift"],
    accuracy: Float[Array, ""],
) -> Susceptibility:
    A = operator(generator(system), target, system.unit)
    A = A.without_zero_mode() if is_neutral else A
    sources, readouts = jax.vmap(adding, (0, None))(commutators, rho), 1j * target.embedded(traces)
    return Susceptibility(*project(A, sources, readouts, shifts, accuracy, _SMALLEST / system.unit))


def susceptibility(
    state: SteadyState, kind: str, shifts: Complex[Array, " shift"], accuracy: ArrayLike = 1e-4
) -> Susceptibility:
    """χ of one kind. If the first shift is 0, χ(0) is as exact as the steady state."""
    level = state.level
    kind = "magnetic" if kind == "transverse" and state.is_spin_symmetric else kind
    charges, left, right = _adjoint_operator(kind, level.orbitals)
    return _susceptibility(
        state.system,
        state.rho,
        sector(level, charges),
        between(level, NEUTRAL, charges),
        left - right,
        left[..., 0],  # ⟨0|O, since the matrix of O is the transpose of that of O†
        charges == NEUTRAL,
        shifts,
        jnp.asarray(accuracy, float),
    )
