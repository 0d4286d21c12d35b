"""A matrix function of the frequency as a short sum of poles."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float


class PoleSum(eqx.Module):
    """f(z) = left (z − diag(poles) − mixing)⁻¹ right, which decays at large z.

    The value of `mixing` is 0. It carries the derivative, which stays finite where two poles meet,
    as that of the poles and residues would not.
    """

    left: Complex[Array, "row pole"]
    poles: Complex[Array, " pole"]
    mixing: Complex[Array, "pole pole"]
    right: Complex[Array, "pole column"]

    @jax.jit
    def __call__(self, z: ArrayLike) -> Complex[Array, "row column m"]:
        """f at a list of frequencies. The series in `mixing` is exact up to second derivatives."""
        bare = 1 / (jnp.asarray(z) - self.poles[:, None, None])
        x = first = bare * self.right[..., None]
        for _ in range(2):
            x = first + bare * jnp.tensordot(self.mixing, x, 1)
        return jnp.tensordot(self.left, x, 1)

    def transposed(self) -> "PoleSum":
        return PoleSum(self.right.T, self.poles, self.mixing.T, self.left.T)

    def residues(self) -> Complex[Array, "row column pole"]:
        return self.left[:, None] * self.right.T

    def values(self, z: ArrayLike) -> Complex[Array, "row column m"]:
        """The same more cheaply, where no derivative is wanted."""
        return self.residues() @ (1 / (z - self.poles[:, None]))

    def acausal_weight(self) -> Float[Array, ""]:
        """The most that the poles on or above the real axis can contribute on it."""
        residues = jnp.abs(self.residues()).max((0, 1))
        is_acausal = (self.poles.imag >= 0) & (residues > 0)
        return jnp.where(is_acausal, residues / self.poles.imag, 0).sum()

    def causal(self) -> "PoleSum":
        """The sum without those poles."""
        is_causal = self.poles.imag < 0
        poles = jnp.where(is_causal, self.poles, self.poles.imag.min() * 1j)
        mixing = self.mixing * is_causal * is_causal[:, None]
        return PoleSum(self.left * is_causal, poles, mixing, self.right * is_causal[:, None])


def pole_sum(
    left: Complex[Array, "row k"], H: Complex[Array, "k k"], right: Complex[Array, "k column"]
) -> PoleSum:
    """left (−iz − H)⁻¹ right."""
    frozen = jax.lax.stop_gradient(H)
    rates, vectors = jnp.linalg.eig(frozen)
    inverse = jnp.linalg.inv(vectors)
    mixing = 1j * inverse @ (H - frozen) @ vectors
    return PoleSum(1j * left @ vectors, 1j * rates, mixing, inverse @ right)
