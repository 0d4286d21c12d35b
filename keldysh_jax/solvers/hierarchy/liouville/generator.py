"""The generator of the hierarchy, dρ/dt = Aρ.

    A = −i[H, ·] − Σ δ (a†a + b†b) + Σₖ [ Mₖ aₖ†aₖ + Cₖ a†aₖ − i aₖ†(Bᴿₖ a + Bᴷₖ b†)
                                        + Mₖ* bₖ†bₖ + Cₖ* b†bₖ + i bₖ†(Bᴿₖ* b − Bᴷₖ* a†) ]

The sums run over the spins and orbitals too. CₖBₖ are the amplitudes of `Modes`, and δ is its flat
part. This is the fermionic hierarchy of Jin, Zheng and Yan, J. Chem. Phys. 128, 234703 (2008), in
the causal superfermions of `dot`.

A counting field s turns the pair Ψ = (a, b†), where it couples to lead l, into exp(−λτ)Ψ, and
Ψ̄ = (a†, b) into Ψ̄ exp(λτ). Here τ swaps the two entries, and λ = ±s/4 for the left and the right
lead. A mode is then absorbed by b as well as by a†, and that second part takes a probe.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from keldysh_jax.models.interactions import half_filled_field
from keldysh_jax.models.model import Model, width
from keldysh_jax.solvers.hierarchy.liouville.dot import dot
from keldysh_jax.solvers.hierarchy.modes import Modes

_ANGLES = np.array([0.25, -0.25])  # λ/s of the leads, which counts (I_left − I_right)/2
_WEAKEST = 1e-6  # of Δ|M|: the amplitude that sets C for a mode which is coupled to nothing

_DECAYS = np.array([2.0, 4.0])
"""γ of the `terminator` for Bᴿ and for Bᴷ, in Δ: a typical sum of the rates in a deep tier. The
second part takes away from the damping of a spin. With a smaller γ, a cold Kondo effect in a band
has deep tiers that grow in time."""


class System(eqx.Module):
    """All that the hierarchy reads of a model, as arrays. Any two of one size share their code."""

    levels: Complex[Array, "2 n n"]  # ε ± h + shift, where ε has the half-filled mean field
    U: Complex[Array, "n n n n"]
    modes: Modes  # for both spins
    unit: Float[Array, ""]  # Δ, which sets scales and tolerances but changes no result
    decays: Float[Array, " 2"]  # γ of the `terminator`


def system_of(model: Model, modes: Modes) -> System:
    return _system(model.level(), model.field, model.U, modes, width(model))


@jax.jit
def _system(level: Array, field: Array, U: Array, modes: Modes, unit: Array) -> System:
    n, count = modes.rates.shape
    modes = Modes(
        modes.rates.astype(complex),
        jnp.broadcast_to(modes.retarded, (2, 2, n, count)).astype(complex),
        jnp.broadcast_to(modes.keldysh, (2, 2, n, count)).astype(complex),
        jnp.broadcast_to(modes.flat, (2, 2, n)).astype(float),
        jnp.broadcast_to(modes.shift, (2, n)).astype(float),
    )
    diagonal = modes.shift + field * np.array([[1], [-1]])
    return System(
        (level + diagonal[..., None] * np.eye(n)).astype(complex),
        jnp.reshape(U, (n,) * 4).astype(complex),
        modes,
        jax.lax.stop_gradient(jnp.asarray(unit, float)),
        _DECAYS * jnp.asarray(unit, float),
    )


class Generator(eqx.Module):
    """The coefficients of A, which are the same in every sector and at every depth."""

    local: Complex[Array, "dot dot"]  # all that acts on the dot alone
    rates: Complex[Array, " bit"]  # Mₖ and Mₖ*, by turns
    hops: Complex[Array, " term"]  # [spin, mode, aₖ or bₖ, the three terms that change the tier]


def _bilinears(n: int) -> tuple[Float[Array, "2 n n dot dot"], ...]:
    """c†ₚ c_q of each spin, as it multiplies ρ from the left and from the right."""
    c, c_tilde = jax.lax.optimization_barrier((dot(n).left, dot(n).right))  # XLA folds slowly
    return c.mT[:, :, None] @ c[:, None], c_tilde[:, None] @ c_tilde.mT[:, :, None]


def _one_particle(h: Inexact[Array, "#2 n n"]) -> Complex[Array, "dot dot"]:
    """−i[Σ h_ab c†_a c_b, ·]."""
    left, right = _bilinears(h.shape[-1])
    return -1j * (h[..., None, None] * (left - right)).sum((0, 1, 2))


def interaction(U: Complex[Array, "n n n n"]) -> Complex[Array, "dot dot"]:
    """−i[½ Σ U_abcd c†_aσ c†_bσ′ c_dσ′ c_cσ, ·], less the mean field of half-filled orbitals.

    With E_ac = Σ_σ c†_aσ c_cσ, the four operators are E_ac E_bd − δ_bc E_ad.
    """
    left, right = (x.sum(0) for x in _bilinears(len(U)))
    on_left = jnp.einsum("abcd,acij,bdjk->ik", U, left, left)
    on_right = jnp.einsum("abcd,bdij,acjk->ik", U, right, right)
    one_particle = jnp.einsum("abbd->ad", U) / 2 + half_filled_field(U, len(U))
    return -0.5j * (on_left - on_right) - _one_particle(one_particle[None])


def _flat_part(system: System, angles: Float[Array, " lead"]) -> Complex[Array, "dot dot"]:
    """−δ [1 + cosh 2λ (a†a + b†b − 1) + sinh 2λ (ba − a†b†)], summed over the leads."""
    fermions = dot(len(system.U))
    a, b = jax.lax.optimization_barrier((fermions.a, fermions.b))
    one, flat = jnp.eye(a.shape[-1]), system.modes.flat
    even, odd = (jnp.tensordot(f(2 * angles), flat, 1) for f in (jnp.cosh, jnp.sinh))
    decay, transfer = a.mT @ a + b.mT @ b - one, b @ a - a.mT @ b.mT
    return -(flat.sum() * one + jnp.tensordot(even, decay) + jnp.tensordot(odd, transfer)) + 0j


def couplings(system: System) -> Float[Array, "orbital mode"]:
    """Cₖ. Any choice gives the same results, and this one makes C and B equally large."""
    modes = jax.lax.stop_gradient(system.modes)
    amplitude = jnp.maximum(jnp.abs(modes.retarded), jnp.abs(modes.keldysh)).sum(0).max(0)
    return jnp.sqrt(amplitude + _WEAKEST * system.unit * jnp.abs(modes.rates))


def generator(system: System, counting_field: Float[ArrayLike, ""] | None = None) -> Generator:
    """A. With a counting field it has probes, and is exact to second order in that field."""
    modes, C = system.modes, couplings(system)
    angles = _ANGLES * (jnp.zeros(()) if counting_field is None else counting_field)
    cosh, sinh = (f(angles)[:, None, None, None] for f in (jnp.cosh, jnp.sinh))
    B_R = (cosh * modes.retarded - sinh * modes.keldysh) / C
    B_K = (cosh * modes.keldysh - sinh * modes.retarded) / C

    def hops(absorption: ArrayLike, weights: Array | np.ndarray, b_sign: int) -> Array:
        R, K = (weights * B_R).sum(0), (weights * B_K).sum(0)
        absorption = jnp.broadcast_to(absorption, R.shape)
        of_a = jnp.stack([absorption, -1j * R, -1j * K], -1)
        of_b = jnp.stack([b_sign * absorption, 1j * R.conj(), -1j * K.conj()], -1)
        return jnp.stack([of_a, of_b], -2).reshape(2, -1)

    kinds = [hops(C, cosh, 1)]
    if counting_field is not None:  # sinh λ is split into s, on absorption, and λ/s
        kinds += [hops(counting_field * C, _ANGLES[:, None, None, None], -1)]
    return Generator(
        _one_particle(system.levels) + interaction(system.U) + _flat_part(system, angles),
        jnp.tile(jnp.stack([modes.rates, modes.rates.conj()], -1).ravel(), len(kinds)),
        jnp.concatenate(kinds, 1).ravel(),
    )


def terminator(system: System) -> Complex[Array, "dot dot"]:
    """What the first tier that is left out does to the deepest one, in a Markov approximation:

        Σₖ Cₖ a† (γ − Mₖ − A₀)⁻¹ (−i)(Bᴿₖ a + Bᴷₖ b†),    and the same for bₖ.

    A mode is emitted and absorbed again, while the dot evolves by its own part A₀ and the other
    modes decay at the rate γ. Any γ gives the same limit of a large depth. Without this term, a
    band with no flat part would not damp the dot at all in the deepest tier.
    """
    A, (n, count) = generator(system), system.modes.rates.shape
    a, b = jax.lax.optimization_barrier((dot(n).a, dot(n).b))
    same, other = jnp.stack([a, b], 2), jnp.stack([b, a], 2)
    rates = (system.decays[:, None] - A.rates).reshape(2, n, count, 2, 1, 1)
    resolvents = jnp.linalg.inv(rates * np.eye(len(A.local)) - A.local)
    hops = A.hops.reshape(2, n, count, 2, 3)
    R, K = jnp.einsum("sokft,tokfij->tsofij", hops[..., :1] * hops[..., 1:], resolvents)
    return (same.mT @ (R @ same + K @ other.mT)).sum((0, 1, 2))
