"""The bubble: two propagators, integrated once against the basis functions of the ν nodes.

    Π_a[(3,4′),(3′,4)] = ∫ G₃₃′(ν − ω/2) G₄₄′(ν + ω/2) basis(ν)
    Π_p[(3,4),(3′,4′)] = ∫ G₃₃′(ω/2 + ν) G₄₄′(ω/2 − ν) basis(ν)

All that is sharp is dealt with here. What remains of a contraction is X @ Π @ Y
(Sec. II D 1).
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from keldysh_jax.diagrams.lookup import INFINITY
from keldysh_jax.diagrams.matrices import Bubble
from keldysh_jax.diagrams.packing import Packing
from keldysh_jax.diagrams.propagator import Propagator
from keldysh_jax.grids.devices import Devices
from keldysh_jax.grids.interpolation import as_complex, as_real, dense
from keldysh_jax.grids.mesh import Mesh
from keldysh_jax.grids.quadrature import even_rule

_PRODUCTS = {"a": "wnab,wncd->wnadbc", "p": "wnab,wncd->wnacbd"}


def real_product(matrix: Float[Array, "*w j n"], values: Array) -> Array:
    """A real matrix times complex values, without making the matrix complex."""
    return as_complex(matrix @ as_real(values))


class BubbleRule(eqx.Module):
    """The fine rule of each slab. It is even in ν."""

    upper: Float[Array, "slab n"]  # ν + |ω|/2, in the user's units
    basis: Float[Array, "slab node n"]  # times the weights; zero in slabs that only fill a device
    packing: Packing = eqx.field(static=True)

    def __init__(
        self, mesh: Mesh, packing: Packing, devices: Devices, edges: Float[Array, " e"]
    ) -> None:
        """Panels end at the ν nodes, and where either line is at one of the `edges`."""
        slab = devices.deal(jnp.arange(mesh.slabs))[:, None]
        live = devices.deal(jnp.ones((mesh.slabs, 1)), "constant")
        omega, nodes = mesh.omega[slab], mesh.nu[slab[:, 0], mesh.n_nu // 2 : -1]
        nu, weights = even_rule(
            [0 * omega, nodes, edges - omega / 2, edges + omega / 2], mesh.spacing, omega / 2
        )
        first, values = mesh.nu_weights(mesh.nu_map.pair(omega, nu), slab)
        basis = dense((first, values * weights * live * mesh.unit), mesh.n_nu).swapaxes(1, 2)
        # ν = +∞ is the same node as ν = −∞.
        self.basis = devices.split(basis[:, :-1].at[:, INFINITY].add(basis[:, -1]))
        self.upper = devices.split((nu + omega / 2) * mesh.unit)
        self.packing = packing

    def __call__(self, g: Propagator, other: Propagator | None = None) -> Bubble:
        """Π of two lines g, or the sum of both orders if the lines differ, as in Π̇ = ĠG + GĠ."""
        both = jnp.stack([self.upper, -self.upper])
        first = g(both)
        second = first if other is None else other(both)
        orders = [(first, second)] + ([] if other is None else [(second, first)])

        def line(values: Array, spin: int, nu_sign: int, omega_sign: int) -> Array:
            """G(±ν ± |ω|/2). The rule is even, so reversing its points negates ν."""
            at_plus_or_minus_upper = values[spin, 0 if omega_sign > 0 else 1]
            return at_plus_or_minus_upper[:, :: nu_sign * omega_sign]

        def integral(
            channel: str, spins: tuple[int, int], sign: int
        ) -> Complex[Array, "slab node d**4"]:
            """∫ G G basis, at ω = sign·|ω|."""
            left, right = ((1, -sign), (1, sign)) if channel == "a" else ((1, sign), (-1, sign))
            product = sum(
                jnp.einsum(_PRODUCTS[channel], line(x, spins[0], *left), line(y, spins[1], *right))
                for x, y in orders
            )
            return real_product(self.basis, jnp.reshape(product, (*self.upper.shape, -1)))

        formalism, blocks = self.packing.formalism, []
        pairs = formalism.dimension**2
        for block, stored in zip(self.packing.spin.blocks, self.packing.blocks, strict=True):
            sides = [
                jnp.stack([integral(block.channel, spins, sign) for spins in block.lines], 2)
                for sign in (1, -1)[: stored.sides]
            ]
            matrices = jnp.stack(sides, 1).reshape(len(self.upper), stored.sides, -1, pairs, pairs)
            blocks.append(block.weight * formalism.measure * matrices)
        return Bubble(tuple(blocks))
