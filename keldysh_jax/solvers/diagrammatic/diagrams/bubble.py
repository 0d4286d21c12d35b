"""The bubble: two propagators, integrated once against the basis functions of the ν nodes.

    Π_a[(3,4′),(3′,4)] = ∫ G₃₃′(ν − ω/2) G₄₄′(ν + ω/2) basis(ν)
    Π_p[(3,4),(3′,4′)] = ∫ G₃₃′(ω/2 + ν) G₄₄′(ω/2 − ν) basis(ν)

All that is sharp is dealt with here. What remains of a contraction is X @ Π @ Y
(Sec. II D 1).
"""

import itertools
from functools import cache

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from keldysh_jax._util.devices import Devices
from keldysh_jax.green.propagator import Propagator
from keldysh_jax.numerics.interpolation import as_complex, as_real, dense
from keldysh_jax.numerics.quadrature import even_rule
from keldysh_jax.solvers.diagrammatic.grid.mesh import Mesh
from keldysh_jax.solvers.diagrammatic.packing.lookup import INFINITY
from keldysh_jax.solvers.diagrammatic.packing.matrices import Bubble
from keldysh_jax.solvers.diagrammatic.packing.packing import Packing
from keldysh_jax.solvers.diagrammatic.packing.unpacking import Unpacking

_PRODUCTS = {"a": "wneab,wnecd->wneadbc", "p": "wneab,wnecd->wneacbd"}

Rows = tuple[tuple[int, int], ...]
"""The `lines` of a block."""

Lines = Complex[Array, "line 2 slab n d d"]
"""A propagator at ν + |ω|/2, and at its negative."""


def real_product(matrix: Float[Array, "*w j n"], values: Array) -> Array:
    """A real matrix times complex values, without making the matrix complex."""
    return as_complex(matrix @ as_real(values))


class BubbleRule(eqx.Module):
    """The fine rule of each slab. It is even in ν."""

    upper: Float[Array, "slab n"]  # ν + |ω|/2, in the user's units
    basis: Float[Array, "slab node n"]  # times the weights; zero in slabs that only fill a device
    unpacking: Unpacking = eqx.field(static=True)

    def __init__(
        self, mesh: Mesh, unpacking: Unpacking, devices: Devices, edges: Float[Array, " e"]
    ) -> None:
        """Panels end at the ν nodes, and where either line is at one of the `edges`."""
        slab = devices.deal(jnp.arange(mesh.slabs))[:, None]
        live = devices.deal(jnp.ones((mesh.slabs, 1)), "constant")
        omega, nodes = mesh.omega[slab], mesh.nu[slab[:, 0], mesh.n_nu // 2 : -1]
        nu, weights = even_rule(
            [0 * omega, nodes, edges - omega / 2, edges + omega / 2], mesh.spacing, omega / 2
        )
        first, values = mesh.nu_weights(mesh.coordinate(omega, nu), slab)
        basis = dense((first, values * weights * live * mesh.unit), mesh.n_nu).swapaxes(1, 2)
        # ν = +∞ is the same node as ν = −∞.
        self.basis = devices.split(basis[:, :-1].at[:, INFINITY].add(basis[:, -1]))
        self.upper = devices.split((nu + omega / 2) * mesh.unit)
        self.unpacking = unpacking

    @property
    def packing(self) -> Packing:
        return self.unpacking.packing

    def sampled(self, g: Propagator) -> Lines:
        return g(jnp.stack([self.upper, -self.upper]))

    def _integrals(
        self, orders: list[tuple[Lines, Lines]], channel: str, pairs: Rows, sides: int
    ) -> Complex[Array, "slab side node pair k k"]:
        """∫ G G basis for some pairs of lines, summed over the orders of two propagators."""

        def lines(values: Lines, which: int, nu_sign: int, omega_sign: int) -> Array:
            """G(±ν ± |ω|/2). The rule is even, so reversing its points negates ν."""
            at_plus_or_minus_upper = values[:, 0 if omega_sign > 0 else 1]
            chosen = jnp.stack([at_plus_or_minus_upper[pair[which]] for pair in pairs], 2)
            return chosen[:, :: nu_sign * omega_sign]

        def at_side(sign: int) -> Complex[Array, "slab node pair*k*k"]:
            """At ω = sign·|ω|."""
            left, right = ((1, -sign), (1, sign)) if channel == "a" else ((1, sign), (-1, sign))
            product = sum(
                jnp.einsum(_PRODUCTS[channel], lines(x, 0, *left), lines(y, 1, *right))
                for x, y in orders
            )
            return real_product(self.basis, jnp.reshape(product, (*self.upper.shape, -1)))

        formalism = self.packing.formalism
        both = formalism.measure * jnp.stack([at_side(sign) for sign in (1, -1)[:sides]], 1)
        return both.reshape(*both.shape[:3], len(pairs), *[formalism.dimension**2] * 2)

    def _entries(self, channel: str, rows: Rows, columns: Rows) -> dict[tuple[int, int], tuple]:
        """The two lines of each entry (row, column) that is not zero."""
        line, entries = self.packing.flavours.line, {}
        for (r, (a, b)), (c, (e, f)) in itertools.product(enumerate(rows), enumerate(columns)):
            pair = line(a, e), (line(f, b) if channel == "a" else line(b, f))
            if None not in pair:
                entries[r, c] = pair
        return entries

    def between(
        self, orders: list[tuple[Lines, Lines]], channel: str, rows: Rows, columns: Rows, sides: int
    ) -> Complex[Array, "slab side node rows*k columns*k"]:
        """Π from some pairs of legs to some others, without a block's weight."""
        entries = self._entries(channel, rows, columns)
        values = self._integrals(orders, channel, tuple(entries.values()) or ((0, 0),), sides)
        place = np.full((len(rows), len(columns)), -1)  # the last is the padding
        for k, entry in enumerate(entries):
            place[entry] = k
        matrices = jnp.pad(values, [(0, 0)] * 3 + [(0, 1), (0, 0), (0, 0)])[:, :, :, place.ravel()]
        k, batch = values.shape[-1], values.shape[:3]
        matrices = matrices.reshape(-1, *place.shape, k, k).swapaxes(2, 3)
        return matrices.reshape(*batch, len(rows) * k, -1)

    def __call__(self, g: Propagator, other: Propagator | None = None) -> Bubble:
        """Π of two lines g, or the sum of both orders if the lines differ, as in Π̇ = ĠG + GĠ."""
        first = self.sampled(g)
        second = first if other is None else self.sampled(other)
        orders = [(first, second)] + ([] if other is None else [(second, first)])

        @cache
        def matrices(channel: str, rows: Rows, sides: int) -> Array:
            entries = self._entries(channel, rows, rows)
            if len(entries) > len(rows):
                return self.between(orders, channel, rows, rows, sides)
            diagonal = self._integrals(orders, channel, tuple(entries.values()), sides)
            return diagonal.reshape(*diagonal.shape[:2], -1, *diagonal.shape[-2:])

        blocks = zip(self.packing.flavours.blocks, self.packing.blocks, strict=True)
        return self.unpacking.bubble(
            [x.weight * matrices(x.channel, x.lines, y.sides) for x, y in blocks]
        )
