"""The vertex taken apart: its asymptotic classes, and single-boson exchange."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from keldysh_jax._util.devices import Devices
from keldysh_jax.errors import InputError
from keldysh_jax.green.channels import LEGS, MATRIX_LEGS
from keldysh_jax.green.spin import Mixture
from keldysh_jax.models.model import signed_strength
from keldysh_jax.numerics.linalg import inverse
from keldysh_jax.numerics.maps import FAR
from keldysh_jax.solvers.diagrammatic.methods.sbe import SBE, boson_projector
from keldysh_jax.solvers.diagrammatic.packing.unpacking import Unpacking
from keldysh_jax.solvers.diagrammatic.vertex.partial_vertex import require_k2
from keldysh_jax.solvers.diagrammatic.vertex.vertex import Frequencies, Vertex


class BosonExchange(NamedTuple):
    """γ = λ̄wλ − Γ₀ + M in one channel.

    Each part is a matrix in two last axes, whose index is (spin, Keldysh, Keldysh) of a pair of
    legs. Where the matrix is 1 × 1, as in Matsubara, those axes are left out.
    """

    w: Complex[Array, "..."]  # the screened interaction w(ω) = Γ₀ + K₁
    lambda_bar: Complex[Array, "..."]  # the Hedin vertex λ̄(ω, ν) on its left
    lambda_: Complex[Array, "..."]  # the Hedin vertex λ(ω, ν′) on its right
    M: Complex[Array, "..."]  # the rest M(ω, ν, ν′), which exchanges several bosons


def _as_matrices(gamma: Vertex, index: int, where: Frequencies) -> Complex[Array, "*n k k"]:
    """One block of γ, with the rows and columns of the Bethe–Salpeter equation."""
    block, d = gamma.packing.flavours.blocks[index], gamma.packing.formalism.dimension
    spins = len(block.lines)
    values = gamma.reducible(block.channel, list(block.entries), where)
    a, b, c, e = (3 + leg for leg in MATRIX_LEGS[block.channel])
    matrices = values.reshape(-1, spins, spins, d, d, d, d).transpose(0, 1, a, b, 2, c, e)
    return matrices.reshape(*values.shape[:-1], spins * d * d, spins * d * d)


@eqx.filter_jit
def boson_exchange(gamma: Vertex, index: int, where: Frequencies) -> BosonExchange:
    """λ̄ = 1 + K₂w⁻¹, λ = 1 + w⁻¹K₂′ and M = K₃ − K₂w⁻¹K₂′, with 1 and w⁻¹ in the range of Γ₀."""
    require_k2(gamma)
    if gamma.packing.orbitals.count > 1:
        raise InputError(f"boson exchange is for one orbital, since {SBE.one_orbital_because}")
    omega, nu, nu_prime = jnp.broadcast_arrays(*where)
    far = jnp.full_like(omega, FAR)
    corners = [omega, jnp.stack([far, nu, far, nu]), jnp.stack([far, far, nu_prime, nu_prime])]
    k1, left, right, whole = _as_matrices(gamma, index, corners)
    k2, k2_prime, k3 = left - k1, right - k1, whole - left - right + k1

    unpacking = Unpacking(gamma.packing)
    bare, one = (
        x.blocks[index][0, 0] for x in (unpacking.bare_corner(1.0), boson_projector(unpacking))
    )
    interaction = signed_strength(gamma.U)
    outside, U = np.eye(len(one)) - one, jnp.where(interaction == 0, 1.0, interaction)
    w_inverse = (inverse(Devices(), bare + k1 / U + outside) - outside) / U
    parts = (
        interaction * bare + k1,
        one + k2 @ w_inverse,
        one + w_inverse @ k2_prime,
        k3 - k2 @ w_inverse @ k2_prime,
    )
    return BosonExchange(*(x[..., 0, 0] if len(one) == 1 else x for x in parts))


@eqx.filter_jit
def class_norms(gamma: Vertex, mixture: Mixture) -> dict[str, dict[str, Float[Array, ""]]]:
    """The largest absolute value of each class of each channel, on the nodes."""
    require_k2(gamma)
    norms = {}
    for channel in LEGS:
        whole = gamma.packing.read(gamma.blocks, channel, mixture, gamma.packing.table())
        k1, left, right = whole[:, :, :1, :1], whole[:, :, :, :1], whole[:, :, :1]
        classes = {"K1": k1, "K2": left - k1, "K2'": right - k1, "K3": whole - left - right + k1}
        norms[channel] = {name: jnp.abs(x).max() for name, x in classes.items()}
    return norms
