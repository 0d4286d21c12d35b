"""The vertex taken apart: its asymptotic classes, and single-boson exchange."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from keldysh_jax.errors import InputError
from keldysh_jax.green.channels import LEGS
from keldysh_jax.green.spin import Block, Mixture
from keldysh_jax.models.model import signed_strength
from keldysh_jax.numerics.maps import FAR
from keldysh_jax.observables.boson_exchange import single_boson_parts
from keldysh_jax.result.two_particle import BosonExchange, Frequencies
from keldysh_jax.solvers.diagrammatic.vertex.packed import PackedVertex


@eqx.filter_jit
def boson_exchange(gamma: PackedVertex, block: Block, where: Frequencies) -> BosonExchange:
    """w, λ̄, λ and M of one block, from its γ with ν and ν′ kept or sent to ∞."""
    if gamma.packing.orbitals.count > 1:
        raise InputError(
            "boson exchange is for one orbital, since it inverts Γ₀ in each channel, which for "
            "several can be singular"
        )
    omega, nu, nu_prime = jnp.broadcast_arrays(*where)
    far = jnp.full_like(omega, FAR)
    corners = [omega, jnp.stack([far, nu, far, nu]), jnp.stack([far, far, nu_prime, nu_prime])]
    k1, left, right, whole = gamma.reducible(block.channel, list(block.entries), corners)
    classes = jnp.stack([k1, left - k1, right - k1, whole - left - right + k1])
    return single_boson_parts(block, gamma.packing.formalism, signed_strength(gamma.U), classes)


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
