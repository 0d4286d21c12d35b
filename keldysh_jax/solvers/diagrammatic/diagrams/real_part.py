"""ReΣᴿ on a nearly empty or nearly full level.

There Σᴿ − Σ(∞) is of order n(1 − n). So is the integrand of every diagram of ImΣᴿ ∝ Σ˃ − Σ˂, since
it holds both a particle and a hole. But ReΣᴿ also holds closed loops of retarded lines,
which are of order 1 and vanish only once they are integrated. The grid's error in those is
magnified by 1/4n(1 − n).

So ReΣᴿ keeps the share 4n(1 − n) of the diagrams' own value, and takes the remainder from ImΣᴿ
by Kramers–Kronig. That undoes the magnification and no more: what is left of the violation of
Kramers–Kronig is of the size of the true error, and remains a check.

With a bound state such a loop holds a double pole, which no grid integrates to 0. All of ReΣᴿ then
comes from Kramers–Kronig.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from keldysh_jax._util.tracing import stepped
from keldysh_jax.green.propagator import static_part
from keldysh_jax.green.resonances import Resonances
from keldysh_jax.models.model import Model
from keldysh_jax.numerics import lines
from keldysh_jax.solvers.diagrammatic.grid.kramers_kronig import hilbert_matrix
from keldysh_jax.solvers.diagrammatic.grid.mesh import Mesh
from keldysh_jax.solvers.diagrammatic.grid.peaks import fluctuation, has_bound_state


class RealPart(NamedTuple):
    hilbert: Float[Array, "n_sigma n_sigma"]  # ImΣᴿ → ReΣᴿ − Σ(∞)
    own_share: Float[Array, ""]

    @classmethod
    def of(cls, model: Model, mesh: Mesh, resonances: Resonances) -> "RealPart":
        share = stepped(fluctuation(model, resonances))
        return cls(hilbert_matrix(mesh), jnp.where(has_bound_state(model, resonances), 0, share))

    def __call__(self, sigma: Complex[Array, "line m"], n: int) -> Complex[Array, "line m"]:
        """Σᴿ of n orbitals on its nodes, with the real part blended."""
        real, imag = lines.real_part(sigma, n), lines.imaginary_part(sigma, n)
        return sigma + (1 - self.own_share) * (static_part(real) + imag @ self.hilbert.T - real)
