"""Σᴿ and Σᴷ as sums of poles, with no division by G.

The propagator is Gᴿ(z) = −i⟨0|a R(z)|v⟩ with v = a†ρ. Of all that ⟨0|aA holds, only the
interaction's part ⟨q| leads out of the states with one fermion. So Σ is a resolvent itself, as in
Mori's projection: with Ã = A − A|v⟩⟨0|a, which removes the propagation of a,

    Σᴿ(z) = i⟨q|v⟩ + i⟨y(z)|A|v⟩,    ⟨y(z)| = (⟨q| − ⟨q|v⟩⟨0|a) (−iz − Ã)⁻¹.

The same ⟨y| gives Σᴷ. With u = bρ, Gᴷ is −i⟨0|a R(ν)|u⟩ = Gᴿφ less its adjoint, where

    φ(ν) = ⟨0|a|u⟩ + Σₖ Cₖ⟨0|aₖ|u⟩/(−iν − Mₖ) + ⟨y(ν)|u⟩,    Σᴷ + Δᴷ = φ (Gᴬ)⁻¹ − (Gᴿ)⁻¹φ†.

On the right, the terms that do not decay at large ν cancel in the steady state, and are left out.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax.numerics.sparse import Pattern
from keldysh_jax.solvers.hierarchy.liouville.dot import dot, entries
from keldysh_jax.solvers.hierarchy.liouville.generator import (
    System,
    couplings,
    interaction,
)
from keldysh_jax.solvers.hierarchy.liouville.poles import PoleSum
from keldysh_jax.solvers.hierarchy.liouville.projection import project
from keldysh_jax.solvers.hierarchy.liouville.resolvent import Operator, coefficients_of, operator
from keldysh_jax.solvers.hierarchy.liouville.sectors import (
    NEUTRAL,
    between,
    sector,
    single_fermions,
)
from keldysh_jax.solvers.hierarchy.modes import Modes
from keldysh_jax.solvers.hierarchy.steady_state import SteadyState

_WEAK = 0.1  # of the other orbital's source


def _adjoint(x: Complex[Array, "n n m"]) -> Complex[Array, "n n m"]:
    return x.swapaxes(0, 1).conj()


def _product(x: Complex[Array, "n n #m"], y: Complex[Array, "n n #m"]) -> Complex[Array, "n n m"]:
    return (x[:, :, None] * y).sum(1)


class PoleSelfEnergy(eqx.Module):
    """Σ of one spin, without the mean field of half-filled orbitals."""

    static: Complex[Array, "n n"]  # Σ(∞)
    error: Float[Array, ""]  # relative to the larger of max|Σᴿ − Σ(∞)| and Δ
    projected: PoleSum  # the transposes of Σᴿ − Σ(∞), of ν⟨y|u⟩'s decaying part, and of Δ⟨y|u⟩
    phi_static: Complex[Array, "n n"]  # ⟨0|a|u⟩
    phi_modes: Complex[Array, "n n mode"]  # Cₖ⟨0|aₖ|u⟩
    level: Complex[Array, "n n"]  # z − (Gᴿ)⁻¹ at large z
    modes: Modes  # of this spin
    unit: Float[Array, ""]

    @property
    def poles(self) -> Complex[Array, " pole"]:
        """Σᴿ(z) = Σ(∞) + Σ residue/(z − pole). Neither has the right derivative by itself."""
        return self.projected.poles

    @property
    def residues(self) -> Complex[Array, "n n pole"]:
        """Those of the `poles`. An unused place in the sum has the residue 0."""
        return self.projected.residues()[: len(self.static)].swapaxes(0, 1)

    def _parts(self, z: ArrayLike) -> Complex[Array, "3 n n m"]:
        n = len(self.static)
        return self.projected(z).reshape(3, n, n, -1).swapaxes(1, 2)

    @jax.jit
    def retarded(self, z: ArrayLike) -> Complex[Array, "n n m"]:
        """Σᴿ at a list of frequencies on or above the real axis."""
        return self.static[..., None] + self._parts(z)[0]

    @jax.jit
    def keldysh(self, nu: Float[Array, " m"]) -> Complex[Array, "n n m"]:
        """Σᴷ at a list of real frequencies."""
        modes, one = self.modes, np.eye(len(self.static))[..., None]
        sigma, nu_phi, phi = self._parts(nu)
        decay = 1 / (-1j * nu - modes.rates[..., None])
        phi = phi / self.unit + self.phi_modes @ decay
        nu_phi += (1j * modes.rates[:, None] * self.phi_modes) @ decay
        bath = modes.retarded_by_lead(nu) + 1j * modes.flat[..., None]
        decaying = _adjoint(sigma + one * bath.sum((0, 1)))
        half = nu_phi - _product(phi, _adjoint(self.level[..., None]))
        half -= _product(phi + self.phi_static[..., None], decaying)
        return half - _adjoint(half) - one * modes.keldysh_by_lead(nu).sum((0, 1))


class _Vectors(NamedTuple):
    weights: Complex[Array, "n state"]  # of Ã's pins
    sources: Complex[Array, "n state"]
    readouts: Complex[Array, "3*n state"]
    static: Complex[Array, "n n"]  # ⟨q|v⟩
    of_single_fermions: Complex[Array, "n fermion"]  # ⟨0|a|u⟩ and ⟨0|aₖ|u⟩


@compiled("the self-energy's operators")
def _on_the_dot(U: Complex[Array, "n n n n"], trace_a: Float[Array, "n dot"]) -> Array:
    """⟨q|, and ⟨0|a."""
    return jnp.stack([trace_a @ interaction(U), trace_a + 0j])


@compiled("the self-energy's sources")
def _vectors(
    transposed: Operator,
    adding: Pattern,
    creators: Float[Array, "2*n dot slot"],
    on_the_dot: Complex[Array, "2 n dot"],
    places: Int[Any, " fermion"],
    rho: Complex[Array, " neutral"],
) -> _Vectors:
    def created(creator: Array) -> tuple[Array, Array]:
        x = adding(creator, rho)
        return x, jax.linear_transpose(transposed, x)(x)[0]

    (v, u), (Av, Au) = (jnp.split(x, 2) for x in jax.lax.map(created, creators))
    (q, trace_a), unit = transposed.sector.embedded(on_the_dot), transposed.coefficients.unit
    static, of_single_fermions = q @ v.T, u[:, places]
    readouts = [1j * Av, 1j * (Au - of_single_fermions[:, : len(u)] @ Av), unit * u]
    # Ã has the eigenvalue 0 on v, which no source reaches. It is moved to −Δ, out of the way.
    weights, sources = Av + unit * v, q - static @ trace_a
    return _Vectors(weights, sources, jnp.concatenate(readouts), static, of_single_fermions)


@compiled("the self-energy")
def _assembled(
    system: System,
    spin: ArrayLike,
    static: Array,
    of_fermions: Array,
    projected: PoleSum,
    error: Array,
) -> PoleSelfEnergy:
    n, modes = len(static), system.modes
    R, K, flat = (x[:, spin, None] for x in (modes.retarded, modes.keldysh, modes.flat))
    modes = Modes(modes.rates, R, K, flat, modes.shift[spin, None])
    static = 1j * (static - static.T.conj()) / 2
    level = system.levels[spin] + static - 1j * jnp.diag(modes.flat.sum((0, 1)))
    phi_static, of_modes = of_fermions[:, :n].T, of_fermions[:, n:].reshape(n, n, -1)
    phi_modes = couplings(system)[:, None] * of_modes.swapaxes(0, 1)
    return PoleSelfEnergy(
        static, error, projected, phi_static, phi_modes, level, modes, system.unit
    )


@compiled("the self-energy's sources")
def _mixed(sources: Complex[Array, "2 state"]) -> tuple[list[Array], Float[Array, "2 2"]]:
    """Two sources of which neither is weak, and the matrix that leads back to the given ones."""
    sizes = jnp.linalg.norm(jax.lax.stop_gradient(sources), axis=1)
    added = jnp.diag(sizes < _WEAK * sizes[::-1])[:, ::-1].astype(float)
    return list((sources + added @ sources)[:, None]), jnp.eye(2) - added


@compiled("the self-energy's poles")
def _joined(parts: list[tuple[PoleSum, Array]], back: Float[Array, "2 2"]) -> tuple[PoleSum, Array]:
    (f, of_f), (g, of_g) = parts
    left, poles = jnp.hstack([f.left, g.left]), jnp.append(f.poles, g.poles)
    mixing, right = block_diag(f.mixing, g.mixing), block_diag(f.right, g.right) @ back.T
    return PoleSum(left, poles, mixing, right), (jnp.abs(back) @ jnp.stack([of_f, of_g])).max()


def _projected(
    A: Operator, found: _Vectors, shifts: Array, accuracy: ArrayLike
) -> tuple[PoleSum, Float[Array, ""]]:
    """The source of an orbital without interaction vanishes, and spans no space for its derivative.

    So a weak source is projected as its sum with the other one, and each in a space of its own.
    """
    rest = found.readouts, shifts, accuracy, A.coefficients.unit
    if len(found.sources) == 1:
        return project(A, found.sources, *rest)
    sources, back = _mixed(found.sources)
    return _joined([project(A, source, *rest) for source in sources], back)


def self_energy(
    state: SteadyState, shifts: Complex[Array, " shift"], spin: int = 0, accuracy: ArrayLike = 1e-4
) -> PoleSelfEnergy:
    """Σ of ↑ (0) or ↓ (1). It takes as many solves as the accuracy needs."""
    system, level, charges = state.system, state.level, (1 - spin, spin)
    n, places = level.orbitals, single_fermions(level, spin)
    a, b = dot(n).a[spin], dot(n).b[spin]
    A = operator(coefficients_of(system, np.True_), sector(level, charges, True))
    adding, creators = between(level, NEUTRAL, charges), entries(np.r_[a.mT, b], charges)
    found = _vectors(A, adding, creators, _on_the_dot(system.U, a[:, 0]), places, state.rho)
    A = Operator(A.sector, A.coefficients, places[:n], found.weights)
    projected, error = _projected(A, found, shifts, accuracy)
    return _assembled(
        system, np.asarray(spin), found.static, found.of_single_fermions, projected, error
    )
