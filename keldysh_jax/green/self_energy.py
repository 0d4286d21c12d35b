"""The self-energy together with its axis."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax.green.axis import SigmaAxis
from keldysh_jax.green.formalisms import Formalism
from keldysh_jax.green.linear import Linear, frequencies
from keldysh_jax.green.propagator import Sigma, sigma_at
from keldysh_jax.numerics import lines


class SelfEnergy(Linear):
    """Σ − U/2 as stacked Keldysh matrices. It supports +, −, scalar * and /, and `norm`."""

    values: Sigma
    mesh: SigmaAxis
    formalism: Formalism = eqx.field(static=True)
    orbitals: int = eqx.field(static=True, default=1)
    _linear = ("values",)

    @property
    def nodes(self) -> Float[Array, " n"]:
        """The finite frequencies at which Σ was computed."""
        return self.mesh.sigma[1:-1] * self.mesh.unit

    @property
    def spins(self) -> int:
        """1 if the spins are alike, and else 2."""
        return len(self.values) // self.orbitals**2

    def __call__(self, nu: ArrayLike) -> Complex[Array, "line *n d d"]:
        """Σ(1′|1) − U/2 at any frequencies.

        The first axis is the spin, and has length 1 if the spins are alike. For several orbitals it
        is the flattened (spin, orbital, orbital).
        """
        return _evaluate(self.mesh, self.values, frequencies(nu))

    def on(self, mesh: SigmaAxis, spins: int) -> Sigma:
        """The values at the nodes of another mesh."""
        values = sigma_at(self.mesh, self.values, mesh.sigma * mesh.unit)
        values = lines.as_matrices(values, self.orbitals)
        if spins < len(values):
            values = values.mean(0, keepdims=True)
        return lines.as_lines(jnp.broadcast_to(values, (spins, *values.shape[1:])))


_evaluate = compiled("an observable")(sigma_at)
