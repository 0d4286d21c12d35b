"""The bath as the hierarchy sees it: a flat part and a few damped modes for each orbital."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact


class Modes(eqx.Module):
    """For t > 0, and summed over the left and the right lead,

        Δᴿ(t) = (shift − i flat) δ(t) + Σₖ retardedₖ exp(Mₖt),    Δᴷ(t) = Σₖ keldyshₖ exp(Mₖt).

    The leads and the spins share the rates Mₖ, whose real parts are negative. The axis `spin` has
    length 1 if both spins have the same bath.
    """

    rates: Complex[Array, "orbital mode"]
    retarded: Complex[Array, "lead spin orbital mode"]
    keldysh: Complex[Array, "lead spin orbital mode"]
    flat: Float[Array, "lead spin orbital"]
    shift: Float[Array, "spin orbital"]

    @property
    def count(self) -> int:
        """N, the number of modes of each orbital."""
        return self.rates.shape[-1]

    def _transform(
        self, amplitudes: Complex[Array, "lead spin orbital mode"], z: Inexact[Array, " m"]
    ) -> Complex[Array, "lead spin orbital m"]:
        """∫dt exp(izt) Σₖ amplitudeₖ exp(Mₖt), over t > 0."""
        return (amplitudes[..., None] / (-1j * z - self.rates[..., None])).sum(-2)

    def retarded_by_lead(self, z: Inexact[Array, " m"]) -> Complex[Array, "lead spin orbital m"]:
        """Each lead's Δᴿ(z) on or above the real axis, without the shift."""
        return self._transform(self.retarded, z) - 1j * self.flat[..., None]

    def keldysh_by_lead(self, nu: Float[Array, " m"]) -> Complex[Array, "lead spin orbital m"]:
        """Each lead's Δᴷ(ν), which stands for 2i tanh((ν − μ)/2T) ImΔᴿ(ν)."""
        return 2j * jnp.imag(self._transform(self.keldysh, nu))

    def hybridisation(self, z: Inexact[Array, " m"]) -> Complex[Array, "spin orbital m"]:
        """Δᴿ(z) of both leads together."""
        return self.shift[..., None] + self.retarded_by_lead(z).sum(0)
