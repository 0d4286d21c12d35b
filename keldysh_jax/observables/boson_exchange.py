"""A channel's vertex as matrices in pairs of legs, and its parts of single-boson exchange."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from keldysh_jax._util import validation
from keldysh_jax._util.devices import Devices
from keldysh_jax.green.channels import MATRIX_LEGS
from keldysh_jax.green.formalisms import Formalism
from keldysh_jax.green.spin import Block, SpinSymmetry, bare_amplitudes
from keldysh_jax.numerics.linalg import inverse
from keldysh_jax.result.two_particle import BosonExchange


def as_matrices(block: Block, d: int, values: Inexact[Any, "*n flat"]) -> Inexact[Any, "*n k k"]:
    """The values of a block's entries, with the rows and columns of its Bethe–Salpeter equation."""
    spins = len(block.lines)
    a, b, c, e = (3 + leg for leg in MATRIX_LEGS[block.channel])
    matrices = values.reshape(-1, spins, spins, d, d, d, d).transpose(0, 1, a, b, 2, c, e)
    return matrices.reshape(*values.shape[:-1], spins * d * d, spins * d * d)


def bare_matrix(block: Block, formalism: Formalism) -> Float[np.ndarray, "k k"]:
    """Γ₀/U of one orbital."""
    values = np.outer(bare_amplitudes(block.entries, 1.0), formalism.bare_vertex).ravel()
    return as_matrices(block, formalism.dimension, values)


def block_named(spin: SpinSymmetry, channel: str) -> Block:
    """One of the blocks in which there is a bare vertex, and so a boson."""
    return spin.blocks[
        spin.channels.index(validation.choice("channel", channel, spin.channels[:3]))
    ]


def single_boson_parts(
    block: Block, formalism: Formalism, U: Any, classes: Complex[Array, "4 *n flat"]
) -> BosonExchange:
    """λ̄ = 1 + K₂w⁻¹, λ = 1 + w⁻¹K₂′ and M = K₃ − K₂w⁻¹K₂′, with 1 and w⁻¹ in the range of Γ₀."""
    k1, k2, k2_prime, k3 = as_matrices(block, formalism.dimension, classes)
    bare = bare_matrix(block, formalism)
    one = bare @ np.linalg.pinv(bare, 1e-9)
    outside, divisor = np.eye(len(one)) - one, jnp.where(U == 0, 1.0, U)
    w_inverse = (inverse(Devices(), bare + k1 / divisor + outside) - outside) / divisor
    parts = (
        U * bare + k1,
        one + k2 @ w_inverse,
        one + w_inverse @ k2_prime,
        k3 - k2 @ w_inverse @ k2_prime,
    )
    return BosonExchange(*(x[..., 0, 0] if len(one) == 1 else x for x in parts))
