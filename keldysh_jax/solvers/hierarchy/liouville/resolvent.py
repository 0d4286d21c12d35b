"""The generator within one sector, and its resolvent R(z) = (−iz − A)⁻¹.

Within a tier, A acts on the dot alone, and that part D is inverted in the dot's eigenbasis. So
every second tier is eliminated. GMRES solves what remains, with D⁻¹ as its preconditioner.
"""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Integer

from keldysh_jax.numerics.gmres import divided, gmres, norm
from keldysh_jax.solvers.hierarchy.liouville.dot import partners
from keldysh_jax.solvers.hierarchy.liouville.generator import Generator
from keldysh_jax.solvers.hierarchy.liouville.sectors import Sector

State = Complex[Array, " state"]
Linear = Callable[[Array], Array]

KRYLOV_STEPS = 60
"""Of one cycle of GMRES. Most solves need fewer than half of them."""

_MOST_CYCLES = 15
_MARGIN = 0.5  # a cycle aims below the tolerance, since it sees only the kept states' residual
_FAILED = 1e3  # in tolerances; a differentiable solve with a larger residual gives NaN
_DAMPING = 0.3  # in Δ, of the preconditioner's tier 0, where D alone may be singular
_SPLITTING = 1e-9  # relative; it keeps D's eigenvectors apart at exceptional points, such as U = 2Δ


class _Eigenbasis(eqx.Module):
    """The generator's part on the dot is X diag(values) X⁻¹, in the layout of `Blocks.entries`."""

    values: Complex[Array, " dot"]
    vectors: Complex[Array, "dot slot"]
    inverse: Complex[Array, "dot slot"]


def _eigenbasis(entries: Complex[Array, "dot slot"], unit: Float[Array, ""]) -> _Eigenbasis:
    slots = partners(round(np.log(len(entries)) / np.log(16)))
    members, block = np.unique(slots, axis=0, return_inverse=True)
    slot = np.argmax(slots == np.arange(len(slots))[:, None], 1)
    # An empty slot gets an eigenvalue to the right of all others, and so is sorted to the end.
    scale = unit + jnp.abs(entries).sum(1).max()
    diagonal = np.where(members < 0, 2, _SPLITTING * np.arange(members.shape[1]))
    matrices = jnp.where(members[..., None] < 0, 0, entries[members])
    values, vectors = jnp.linalg.eig(
        matrices + scale * diagonal[..., None] * np.eye(len(members.T))
    )
    order = jnp.argsort(values.real)
    values = jnp.take_along_axis(values, order, 1)
    vectors = jnp.take_along_axis(vectors, order[:, None], 2)
    by_row = (jnp.where(slots < 0, 0, x[block, slot]) for x in (vectors, jnp.linalg.inv(vectors)))
    return _Eigenbasis(values[block, slot], *by_row)


class Operator(eqx.Module):
    """A, or its transpose if the sector is transposed, less Σᵢ |pinᵢ⟩⟨weightsᵢ|.

    The pins are states of tier 0. They move an eigenvalue out of the way, such as ρ's.
    """

    sector: Sector
    local: Complex[Array, "dot slot"]
    rates: State  # the sum of Mₖ over the occupied modes
    hops: Complex[Array, " term"]
    pins: Integer[Array, " pin"]
    weights: Complex[Array, "pin state"]
    eigenbasis: _Eigenbasis
    unit: Float[Array, ""]

    def __call__(self, x: State) -> State:
        within_tiers = self.rates * x + self.sector.blocks.by_slot(self.local, x)
        return within_tiers + jnp.concatenate([self.into_kept(x), self.into_eliminated(x)])

    def into_kept(self, x: State) -> Complex[Array, " kept"]:
        return self.sector.into_kept(self.hops, x).at[self.pins].add(-self.weights @ x)

    def into_eliminated(self, x: Complex[Array, " kept"]) -> Complex[Array, " eliminated"]:
        return jnp.concatenate([hops(self.hops, x) for hops in self.sector.into_eliminated])

    def pinned(self, pins: Integer[Array, " p"], weights: Complex[Array, "p state"]) -> "Operator":
        return eqx.tree_at(lambda x: (x.pins, x.weights), self, (pins, weights))

    def without_zero_mode(self) -> "Operator":
        """A − Δ|0⟩⟨0|, in the neutral sector. On vectors without a trace it acts as A does."""
        trace = jnp.zeros((1, self.sector.size), complex).at[0, 0].set(self.unit)
        return self.pinned(jnp.zeros(1, int), trace)


def operator(generator: Generator, sector: Sector, unit: Float[Array, ""]) -> Operator:
    """The generator within a sector, without pins."""
    local = sector.blocks.entries(generator.local.T if sector.is_transposed else generator.local)
    rates = (sector.occupied @ generator.rates)[sector.spin_states].sum(0)
    pins, weights = jnp.zeros(0, int), jnp.zeros((0, sector.size), complex)
    eigenbasis = _eigenbasis(jax.lax.stop_gradient(local), unit)
    return Operator(sector, local, rates, generator.hops, pins, weights, eigenbasis, unit)


def _approximate_resolvent(
    A: Operator, z: Array, invert: Callable[[Linear, Array], Array]
) -> Linear:
    """R(z) by block elimination, where `invert` solves the Schur complement."""
    sector, basis = A.sector, A.eigenbasis
    kept, eliminated = slice(0, sector.kept), slice(sector.kept, None)
    damping = _DAMPING * A.unit * (jnp.arange(sector.size) < sector.tier_zero)
    factors = 1 / (-1j * z + damping - A.rates - basis.values[sector.blocks.dot])

    def within_tiers(part: slice, x: Array) -> Array:
        blocks = sector.blocks.rows(part)
        return blocks.by_slot(basis.vectors, factors[part] * blocks.by_slot(basis.inverse, x))

    def completed(y: Array, source: Array | float) -> State:
        """The x whose kept part is D⁻¹y, and which solves the equations of the eliminated part."""
        x = within_tiers(kept, y)
        return jnp.concatenate([x, within_tiers(eliminated, source + A.into_eliminated(x))])

    def schur_complement(y: Array) -> Array:
        x = completed(y, 0.0)
        return y - damping[kept] * x[kept] - A.into_kept(x)

    def resolvent(b: State) -> State:
        start = jnp.pad(within_tiers(eliminated, b[eliminated]), (sector.kept, 0))
        return completed(invert(schur_complement, b[kept] + A.into_kept(start)), b[eliminated])

    return resolvent


def solve(
    A: Operator, z: Array, b: State, tolerance: ArrayLike, transposed: bool = False
) -> tuple[State, Float[Array, ""]]:
    """R(z) b or R(z)ᵀ b, and its relative residual. It has no derivative."""
    size = norm(b)

    def applied(function: Linear, x: State) -> State:
        return jax.linear_transpose(function, x)(x)[0] if transposed else function(x)

    def is_unfinished(carry: tuple[Array, ...]) -> Array:
        cycles, _, _, error = carry
        return (cycles < _MOST_CYCLES) & (error > tolerance)

    def cycle(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        cycles, x, residual, error = carry
        krylov = partial(gmres, tolerance=_MARGIN * tolerance / error, most_steps=KRYLOV_STEPS)
        transposable = partial(jax.lax.custom_linear_solve, solve=krylov, transpose_solve=krylov)
        x += applied(_approximate_resolvent(A, z, transposable if transposed else krylov), residual)
        residual = b + 1j * z * x + applied(A, x)
        return cycles + 1, x, residual, norm(residual) / size

    start = jnp.array(0), jnp.zeros_like(b), b, divided(size, size)
    _, x, _, error = jax.lax.while_loop(is_unfinished, cycle, start)
    return x, error


def _checked(x: State, error: Array, tolerance: ArrayLike) -> tuple[State, Array]:
    """A derivative has no status of its own, so a solve that has failed must show in its values."""
    return jnp.where(error <= _FAILED * tolerance, x, jnp.nan), error


def resolve_linearly(A: Operator, z: Array, b: State, tolerance: ArrayLike) -> State:
    """R(z) b as a linear function of b, which reverse mode can transpose."""
    frozen, z = jax.lax.stop_gradient((A, z))

    def solver(transposed: bool) -> Callable[[Linear, State], State]:
        return lambda _, b: _checked(*solve(frozen, z, b, tolerance, transposed), tolerance)[0]

    return jax.lax.custom_linear_solve(lambda x: -1j * z * x - A(x), b, solver(False), solver(True))


@jax.checkpoint
def variation(A: Operator, dA: Operator, x: State) -> State:
    """dA x. Reverse mode gathers x again, and so does not store an entry for each term."""
    return jax.jvp(lambda A: A(x), (A,), (dA,))[1]


@jax.custom_jvp
def resolve(A: Operator, z: Array, b: State, tolerance: Array) -> tuple[State, Float[Array, ""]]:
    """R(z) b, and its relative residual. Its derivative is R (db + dA R b), at fixed z."""
    return _checked(*solve(A, z, b, tolerance), tolerance)


@resolve.defjvp
def _resolve_jvp(primals: tuple, tangents: tuple) -> tuple:
    (A, z, _, tolerance), (dA, _, db, _) = primals, tangents
    x, error = resolve(*primals)
    dx = resolve_linearly(A, z, db + variation(A, dA, x), tolerance)
    return (x, error), (dx, jnp.zeros_like(error))
