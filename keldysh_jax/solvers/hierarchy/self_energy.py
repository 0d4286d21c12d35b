"""Σᴿ and Σᴷ as sums of poles, with no division by G.

The propagator is Gᴿ(z) = −i⟨0|a R(z)|v⟩ with v = a†ρ. Of all that ⟨0|aA holds, only the
interaction's part ⟨q| leads out of the states with one fermion. So Σ is a resolvent itself, as in
Mori's projection: with Ã = A − A|v⟩⟨0|a, which removes the propagation of a,

    Σᴿ(z) = i⟨q|v⟩ + i⟨y(z)|A|v⟩,    ⟨y(z)| = (⟨q| − ⟨q|v⟩⟨0|a) (−iz − Ã)⁻¹.

The same ⟨y| gives Σᴷ. With u = bρ, Gᴷ is −i⟨0|a R(ν)|u⟩ = Gᴿφ less its adjoint, where

    φ(ν) = ⟨0|a|u⟩ + Σₖ Cₖ⟨0|aₖ|u⟩/(−iν − Mₖ) + ⟨y(ν)|u⟩,    Σᴷ + Δᴷ = φ (Gᴬ)⁻¹ − (Gᴿ)⁻¹φ†.

On the right, the terms that do not decay at large ν cancel in the steady state, and are left out.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax.solvers.hierarchy.liouville.dot import dot
from keldysh_jax.solvers.hierarchy.liouville.generator import (
    System,
    couplings,
    generator,
    interaction,
)
from keldysh_jax.solvers.hierarchy.liouville.poles import PoleSum
from keldysh_jax.solvers.hierarchy.liouville.projection import project
from keldysh_jax.solvers.hierarchy.liouville.resolvent import operator
from keldysh_jax.solvers.hierarchy.liouville.sectors import (
    NEUTRAL,
    Blocks,
    Sector,
    between,
    sector,
    single_modes,
)
from keldysh_jax.solvers.hierarchy.modes import Modes
from keldysh_jax.solvers.hierarchy.steady_state import SteadyState


def _adjoint(x: Complex[Array, "n n m"]) -> Complex[Array, "n n m"]:
    return x.swapaxes(0, 1).conj()


def _product(x: Complex[Array, "n n #m"], y: Complex[Array, "n n #m"]) -> Complex[Array, "n n m"]:
    return (x[:, :, None] * y).sum(1)


class SelfEnergy(eqx.Module):
    """Σ of one spin, without the mean field of half-filled orbitals."""

    static: Complex[Array, "n n"]  # Σ(∞)
    error: Float[Array, ""]  # relative to the larger of max|Σᴿ − Σ(∞)| and Δ
    projected: PoleSum  # the transposes of Σᴿ − Σ(∞), of ν⟨y|u⟩'s decaying part, and of Δ⟨y|u⟩
    phi_static: Complex[Array, "n n"]  # ⟨0|a|u⟩
    phi_modes: Complex[Array, "n n mode"]  # Cₖ⟨0|aₖ|u⟩
    level: Complex[Array, "n n"]  # z − (Gᴿ)⁻¹ at large z
    modes: Modes  # of this spin
    unit: Float[Array, ""]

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


@compiled("the hierarchy's self-energy", runs_once=False)
def _self_energy(
    system: System,
    rho: Complex[Array, " neutral"],
    spin: Int[Array, ""],
    charged: Sector,
    adding: Blocks,
    one_mode: Int[np.ndarray, "n mode"],
    shifts: Complex[Array, " shift"],
    accuracy: Float[Array, ""],
) -> SelfEnergy:
    n, unit, modes = len(system.U), system.unit, system.modes
    a, b = (jnp.asarray(x)[spin] for x in (dot(n).a, dot(n).b))
    created = jax.vmap(adding, (0, None))(jnp.concatenate([a.mT, b]), rho)
    transposed = operator(generator(system), charged, unit)
    evolved = jax.lax.map(lambda x: jax.linear_transpose(transposed, x)(x)[0], created)
    (v, u), (Av, Au) = jnp.split(created, 2), jnp.split(evolved, 2)

    trace_a, q = charged.embedded(a[:, 0]), charged.embedded(a[:, 0] @ interaction(system.U))
    pins = jnp.abs(trace_a[:, : charged.tier_zero]).argmax(1)
    static, phi_static = q @ v.T, u[:, pins].T
    # Ã has the eigenvalue 0 on v, which no source reaches. It is moved to −Δ, out of the way.
    projected_out = transposed.pinned(pins, Av + unit * v)
    readouts = jnp.concatenate([1j * Av, 1j * (Au - phi_static.T @ Av), unit * u])
    projected, error = project(
        projected_out, q - static @ trace_a, readouts, shifts, accuracy, unit
    )

    of_spin = (x[:, spin, None] for x in (modes.retarded, modes.keldysh, modes.flat))
    modes = Modes(modes.rates, *of_spin, modes.shift[spin, None])
    static = 1j * (static - static.T.conj()) / 2
    level = system.levels[spin] + static - 1j * jnp.diag(modes.flat.sum((0, 1)))
    phi_modes = couplings(system)[:, None] * u[:, one_mode].swapaxes(0, 1)
    return SelfEnergy(static, error, projected, phi_static, phi_modes, level, modes, unit)


def self_energy(
    state: SteadyState, shifts: Complex[Array, " shift"], spin: int = 0, accuracy: ArrayLike = 1e-4
) -> SelfEnergy:
    """Σ of ↑ (0) or ↓ (1). It takes as many solves as the accuracy needs."""
    level, charges = state.level, (1 - spin, spin)
    tables = (
        sector(level, charges, True),
        between(level, NEUTRAL, charges),
        single_modes(level, spin),
    )
    return _self_energy(
        state.system, state.rho, np.asarray(spin), *tables, shifts, jnp.asarray(accuracy, float)
    )
