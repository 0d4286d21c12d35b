"""The vertex taken apart: its asymptotic classes, and single-boson exchange."""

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
from keldysh_jax.result.two_particle import BosonExchange, Frequencies
from keldysh_jax.solvers.diagrammatic.packing.unpacking import Unpacking, boson_projector
from keldysh_jax.solvers.diagrammatic.vertex.packed import PackedVertex


def _as_matrices(gamma: PackedVertex, index: int, where: Frequencies) -> Complex[Array, "*n k k"]:
    """One block of γ, with the rows and columns of the Bethe–Salpeter equation."""
    block, d = gamma.packing.flavours.blocks[index], gamma.packing.formalism.dimension
    spins = len(block.lines)
    values = gamma.reducible(block.channel, list(block.entries), where)
    a, b, c, e = (3 + leg for leg in MATRIX_LEGS[block.channel])
    matrices = values.reshape(-1, spins, spins, d, d, d, d).transpose(0, 1, a, b, 2, c, e)
    return matrices.reshape(*values.shape[:-1], spins * d * d, spins * d * d)


@eqx.filter_jit
def boson_exchange(gamma: PackedVertex, index: int, where: Frequencies) -> BosonExchange:
    """λ̄ = 1 + K₂w⁻¹, λ = 1 + w⁻¹K₂′ and M = K₃ − K₂w⁻¹K₂′, with 1 and w⁻¹ in the range of Γ₀."""
    if gamma.packing.orbitals.count > 1:
        raise InputError(
            "boson exchange is for one orbital, since it inverts Γ₀ in each channel, which for "
            "several can be singular"
        )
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
def class_norms(gamma: PackedVertex, mixture: Mixture) -> dict[str, dict[str, Float[Array, ""]]]:
    """The largest absolute value of each class of each channel, on the nodes."""
    norms = {}
    for channel in LEGS:
        whole = gamma.packing.read(gamma.blocks, channel, mixture, gamma.packing.table())
        k1, left, right = whole[:, :, :1, :1], whole[:, :, :, :1], whole[:, :, :1]
        classes = {"K1": k1, "K2": left - k1, "K2'": right - k1, "K3": whole - left - right + k1}
        norms[channel] = {name: jnp.abs(x).max() for name, x in classes.items()}
    return norms
