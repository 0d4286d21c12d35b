"""The generator within one sector, and its resolvent R(z) = (−iz − A)⁻¹.

Within a tier, A acts on the dot alone, and that part D is inverted in the dot's eigenbasis. So
every second tier is eliminated. GMRES solves what remains, with D⁻¹ as its preconditioner.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Integer

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax.numerics.gmres import divided, gmres, norm
from keldysh_jax.numerics.sparse import Pattern
from keldysh_jax.solvers.hierarchy.liouville.dot import entries, partners
from keldysh_jax.solvers.hierarchy.liouville.generator import System, generator, terminator
from keldysh_jax.solvers.hierarchy.liouville.sectors import Sector

State = Complex[Array, " state"]
Linear = Callable[[Array], Array]
Storage = Complex[Array, "step kept"]
"""For the basis of GMRES."""

KRYLOV_STEPS = 60
"""Of one cycle of GMRES. Most solves need fewer than half of them."""

_MOST_CYCLES = 15
_MARGIN = 0.5  # a cycle aims below the tolerance, since it sees only the kept states' residual
_FAILED = 1e3  # in tolerances; a differentiable solve with a larger residual gives NaN
_DAMPING = 0.3  # in Δ, of the preconditioner's tier 0, where D alone may be singular
_SPLITTING = 1e-9  # relative; it keeps D's eigenvectors apart at exceptional points, such as U = 2Δ


class _Eigenbasis(eqx.Module):
    """The generator's part on the dot is X diag(values) X⁻¹, in the layout of `entries`."""

    values: Complex[Array, " dot"]
    vectors: Complex[Array, "dot slot"]
    inverse: Complex[Array, "dot slot"]


def _eigenbasis(local: Complex[Array, "dot slot"], orbitals: int, unit: Array) -> _Eigenbasis:
    slots = partners(orbitals)
    members, block = np.unique(slots, axis=0, return_inverse=True)
    slot = np.argmax(slots == np.arange(len(slots))[:, None], 1)
    # An empty slot gets an eigenvalue to the right of all others, and so is sorted to the end.
    scale = unit + jnp.abs(local).sum(1).max()
    diagonal = np.where(members < 0, 2, _SPLITTING * np.arange(members.shape[1]))
    matrices = jnp.where(members[..., None] < 0, 0, local[members])
    values, vectors = jnp.linalg.eig(
        matrices + scale * diagonal[..., None] * np.eye(len(members.T))
    )
    order = jnp.argsort(values.real)
    values = jnp.take_along_axis(values, order, 1)
    vectors = jnp.take_along_axis(vectors, order[:, None], 2)
    by_row = (jnp.where(slots < 0, 0, x[block, slot]) for x in (vectors, jnp.linalg.inv(vectors)))
    return _Eigenbasis(values[block, slot], *by_row)


class Coefficients(eqx.Module):
    """The generator or its transpose, as the values for the patterns of any sector."""

    local: Complex[Array, "dot slot"]  # the dot's states come again, for the deepest tier
    rates: Complex[Array, " bit"]
    hops: Complex[Array, " signed_term"]
    eigenbasis: _Eigenbasis
    unit: Float[Array, ""]


@compiled("the hierarchy's generator")
def coefficients_of(
    system: System, is_transposed: ArrayLike, counting_field: Array | None = None
) -> Coefficients:
    A = generator(system, counting_field)
    both = jnp.stack([A.local, A.local + terminator(system)])
    local = entries(jnp.where(is_transposed, both.mT, both))
    diagonalised = jax.vmap(partial(_eigenbasis, orbitals=len(system.U), unit=system.unit))
    eigenbasis = jax.tree.map(jnp.concatenate, diagonalised(jax.lax.stop_gradient(local)))
    hops = jnp.append(0, jnp.outer(A.hops, jnp.array([1, -1])))
    return Coefficients(jnp.concatenate(local), A.rates, hops, eigenbasis, system.unit)


class Operator(eqx.Module):
    """A or its transpose within one sector, less Σᵢ |pinᵢ⟩⟨weightsᵢ|.

    The pins are states of tier 0. They move an eigenvalue out of the way, such as that of ρ.
    """

    sector: Sector
    coefficients: Coefficients
    pins: Integer[Any, " pin"]
    weights: Complex[Array, "pin state"]

    def __call__(self, x: State) -> State:
        sector, local = self.sector, self.coefficients.local
        kept, eliminated = jnp.split(x, [sector.kept])
        parts = (
            sector.within_kept(local, kept) + self.into_kept(x),
            sector.within_eliminated(local, eliminated) + self.into_eliminated(kept),
        )
        return self.rates() * x + jnp.concatenate(parts)

    def rates(self) -> State:
        """The sum of Mₖ over the occupied modes."""
        up, down = self.sector.spin_states
        by_spin = self.sector.occupied @ self.coefficients.rates
        return by_spin[up] + by_spin[down]

    def into_kept(self, x: State) -> Complex[Array, " kept"]:
        return self.sector.into_kept(self.coefficients.hops, x).at[self.pins].add(-self.weights @ x)

    def into_eliminated(self, x: Complex[Array, " kept"]) -> Complex[Array, " eliminated"]:
        hops = self.coefficients.hops
        return jnp.concatenate([pattern(hops, x) for pattern in self.sector.into_eliminated])


@compiled("the hierarchy's product", runs_once=False)
def product(A: Operator, x: Complex[Any, " state"]) -> State:
    return A(x)


def operator(coefficients: Coefficients, sector: Sector, is_neutral: bool = False) -> Operator:
    """A, or A − Δ|0⟩⟨0| in the neutral sector, which acts as A does on vectors without a trace."""
    weights = _first_state(coefficients.unit, sector.size, is_neutral)
    return Operator(sector, coefficients, np.zeros(1, int), weights)


@compiled("the hierarchy's vacuum")
def _first_state(unit: Array, size: int, is_wanted: bool) -> Complex[Array, "1 state"]:
    return jnp.where(jnp.arange(size)[None] == 0, is_wanted * unit + 0j, 0)


def _approximate_resolvent(
    A: Operator, z: ArrayLike, invert: Callable[[Linear, Array], Array]
) -> Linear:
    """R(z) by block elimination, where `invert` solves the Schur complement."""
    sector, basis, kept = A.sector, A.coefficients.eigenbasis, A.sector.kept
    damping = _DAMPING * A.coefficients.unit * (jnp.arange(sector.size) < sector.tier_zero)
    factors: Any = 1 / (-1j * z + damping - A.rates() - basis.values[sector.local])

    def inverse(pattern: Pattern, factors: Array, x: Array) -> Array:
        return pattern(basis.vectors, factors * pattern(basis.inverse, x))

    on_kept = partial(inverse, sector.within_kept, factors[:kept])
    on_eliminated = partial(inverse, sector.within_eliminated, factors[kept:])

    def completed(y: Array, source: Array | float) -> State:
        """The x whose kept part is D⁻¹y, and which solves the equations of the eliminated part."""
        x = on_kept(y)
        return jnp.concatenate([x, on_eliminated(source + A.into_eliminated(x))])

    def schur_complement(y: Array) -> Array:
        x = completed(y, 0.0)
        return y - (damping * x)[:kept] - A.into_kept(x)

    def resolvent(b: State) -> State:
        source = b[:kept] + A.into_kept(jnp.pad(on_eliminated(b[kept:]), (kept, 0)))
        return completed(invert(schur_complement, source), b[kept:])

    return resolvent


class _Cycles(NamedTuple):
    done: Array
    x: State
    residual: State
    error: Float[Array, ""]
    storage: Storage


@compiled("the hierarchy's resolvent")
def new_storage(kept: int) -> Storage:
    return jnp.zeros((KRYLOV_STEPS + 1, kept), complex)


def solve(
    A: Operator, z: ArrayLike, b: Any, tolerance: ArrayLike, transposed: bool = False
) -> tuple[State, Float[Array, ""]]:
    """R(z) b or R(z)ᵀ b, and its relative residual. It has no derivative."""
    return solve_within(A, z, b, tolerance, transposed, new_storage(A.sector.kept))[:2]


@compiled("the hierarchy's resolvent", runs_once=False, donates=True)
def solve_within(
    A: Operator, z: ArrayLike, b: State, tolerance: ArrayLike, transposed: bool, storage: Storage
) -> tuple[State, Float[Array, ""], Storage]:
    """The same for a series of solves, which hand their storage on."""
    size = norm(b)

    def applied(function: Linear, x: State) -> State:
        return jax.linear_transpose(function, x)(x)[0] if transposed else function(x)

    def is_unfinished(cycles: _Cycles) -> Array:
        return (cycles.done < _MOST_CYCLES) & (cycles.error > tolerance)

    def cycle(cycles: _Cycles) -> _Cycles:
        done, x, residual, error, storage = cycles

        def krylov(product: Linear, source: Array) -> Array:
            nonlocal storage
            y, used = gmres(product, source, _MARGIN * tolerance / error, cycles.storage)
            storage = storage if transposed else used  # nothing but y leaves a transposed solve
            return y

        transposable = partial(jax.lax.custom_linear_solve, solve=krylov, transpose_solve=krylov)
        x += applied(_approximate_resolvent(A, z, transposable if transposed else krylov), residual)
        residual = b + 1j * z * x + applied(A, x)
        return _Cycles(done + 1, x, residual, norm(residual) / size, storage)

    start = _Cycles(jnp.array(0), jnp.zeros_like(b), b, divided(size, size), storage)
    _, x, _, error, storage = jax.lax.while_loop(is_unfinished, cycle, start)
    return x, error, storage


@compiled("the hierarchy's resolvent")
def _checked(x: State, error: Array, tolerance: ArrayLike) -> tuple[State, Array]:
    """A derivative has no status of its own, so a solve that has failed must show in its values."""
    return jnp.where(error <= _FAILED * tolerance, x, jnp.nan), error


def resolve_linearly(A: Operator, z: ArrayLike, b: State, tolerance: ArrayLike) -> State:
    """R(z) b as a linear function of b, which reverse mode can transpose."""
    frozen, z = jax.lax.stop_gradient((A, z))

    def solver(transposed: bool) -> Callable[[Linear, State], State]:
        return lambda _, b: _checked(*solve(frozen, z, b, tolerance, transposed), tolerance)[0]

    return jax.lax.custom_linear_solve(lambda x: -1j * z * x - A(x), b, solver(False), solver(True))


@jax.checkpoint
def variation(A: Operator, dA: Operator, x: State) -> State:
    """dA x. Reverse mode gathers x again, and so does not store an entry for each term."""
    return eqx.filter_jvp(lambda A: A(x), (A,), (dA,))[1]


@jax.custom_jvp
def resolve(
    A: Operator, z: ArrayLike, b: State, tolerance: Array
) -> tuple[State, Float[Array, ""]]:
    """R(z) b, and its relative residual. Its derivative is R (db + dA R b), at fixed z."""
    return _checked(*solve(A, z, b, tolerance), tolerance)


@compiled("the derivative of the hierarchy's resolvent", runs_once=False)
def _tangent(
    A: Operator, dA: Operator, z: ArrayLike, x: State, db: State, tolerance: Array
) -> State:
    return resolve_linearly(A, z, db + variation(A, dA, x), tolerance)


@resolve.defjvp
def _resolve_jvp(primals: tuple, tangents: tuple) -> tuple:
    (A, z, _, tolerance), (dA, _, db, _) = primals, tangents
    x, error = resolve(*primals)
    dx = _tangent(A, eqx.filter(dA, eqx.is_inexact_array), z, x, db, tolerance)
    return (x, error), (dx, jnp.zeros_like(error))
