"""The loop (Sec. II D 2): Σ(1′|1) = −∫ Γ(1′2′|12) G(2|2′).

Each channel is closed in its own frequencies, so no ridge is ever crossed here.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from keldysh_jax.diagrams.bubble import BubbleRule, real_product
from keldysh_jax.diagrams.lookup import INFINITY
from keldysh_jax.diagrams.packing import Blocks, Packing
from keldysh_jax.diagrams.propagator import Propagator, Sigma
from keldysh_jax.diagrams.real_part import RealPart
from keldysh_jax.diagrams.spin import DOWN, UP, Mixture, direct, scaled
from keldysh_jax.grids.devices import Devices
from keldysh_jax.grids.interpolation import Weights, interpolate
from keldysh_jax.grids.mesh import Mesh
from keldysh_jax.grids.quadrature import Rule, rule
from keldysh_jax.grids.stencil import Stencil
from keldysh_jax.models.formalisms import Formalism
from keldysh_jax.models.parameters import Scalar


class Closing(NamedTuple):
    """The weights with which a and p enter a loop, by the spin of the line that closes it."""

    a_opposite: float
    a_same: float
    p_opposite: float
    p_same: float


Kernels = dict["_Role", Complex[Array, "slab side node d*line"]]


class _Role(NamedTuple):
    """What a kernel is closed with, and for."""

    spin: int  # of Σ
    line: int  # the spin of the line that closes it
    channel: str


def density(formalism: Formalism, line: Rule, g: Propagator) -> Float[Array, " spins"]:
    """n − ½ of each spin, the principal value of ∫G."""
    integral = formalism.measure * jnp.einsum("n,snab->sab", line.weights, g(line.points))
    return -jnp.einsum("bd,sdb->s", formalism.bare_vertex[0, :, formalism.retarded], integral).real


def hartree_term(
    formalism: Formalism, line: Rule, U: Scalar, g: Propagator
) -> Complex[Array, "spins 1 d d"]:
    """U(n − ½), with the other spin's n (Sec. III A 1)."""
    return (U * density(formalism, line, g)[::-1, None, None, None] * formalism.identity) + 0j


class LoopRule(eqx.Module):
    """For each finite node ν of Σ, a fine rule in the frequency ν″ of the closed line."""

    fine: Rule  # in the user's units
    stencil: Stencil  # at ω = ν″ − ν, and the coordinate of the legs ν and ν″
    to_sigma: Weights  # from the ν nodes at ω = 0 to the nodes of Σ
    real_part: RealPart | None
    packing: Packing = eqx.field(static=True)
    devices: Devices = eqx.field(static=True)
    slabs: int = eqx.field(static=True)

    def __init__(
        self,
        mesh: Mesh,
        packing: Packing,
        devices: Devices,
        edges: Float[Array, " e"],
        real_part: RealPart | None,
    ) -> None:
        self.real_part = real_part
        nu = devices.deal(mesh.sigma[1:-1])[:, None]
        offsets = mesh.omega + mesh.spacing / 2
        closed, weights = rule([edges, -edges[1:], nu + offsets, nu - offsets], mesh.spacing)
        stencil = mesh.stencil(closed < nu, closed - nu, (closed + nu) / 2)
        self.stencil = jax.tree.map(lambda x: devices.split(x, x.ndim - 2), stencil)
        self.fine = devices.split(Rule(closed * mesh.unit, weights * mesh.unit))
        self.to_sigma = mesh.nu_weights(mesh.nu_map(mesh.sigma), 0)
        self.packing, self.devices, self.slabs = packing, devices, mesh.slabs

    def _read(
        self, gamma: Blocks, channel: str, mixture: Mixture, points: Int[np.ndarray, "3 *n"]
    ) -> Complex[Array, "slab *n d*line"]:
        """What multiplies each component of G in each entry of Σ's row 0."""
        formalism = self.packing.formalism
        d, lines = formalism.dimension, formalism.lines
        legs = [(a, out, b, into) for a in range(d) for b in range(d) for into, out in lines]
        components = np.ravel_multi_index(tuple(np.transpose(legs)), (d,) * 4)
        values = self.packing.read(gamma, channel, mixture, points, components)
        return values @ np.kron(formalism.row.reshape(d, -1), np.eye(len(lines))).T

    def _lines(self, values: Complex[Array, "... d d"]) -> Complex[Array, "... line"]:
        """The components of G that are not zero."""
        return jnp.stack([values[..., a, b] for a, b in self.packing.formalism.lines], -1)

    def _mixtures(self, opposite: float, same: float) -> list[tuple[int, int, Mixture]]:
        """(spin of Σ, spin of the line, vertex component). With SU(2) the two lines are one."""
        if not (opposite or same):
            return []
        if self.packing.spin.spins == 1:
            return [(0, 0, scaled(opposite, direct(UP, DOWN)) + scaled(same, direct(UP, UP)))]
        pairs = [(s, r, same if s == r else opposite) for s in (UP, DOWN) for r in (UP, DOWN)]
        return [(s, r, scaled(weight, direct(s, r))) for s, r, weight in pairs if weight]

    def _kernels(self, gamma: Blocks, closing: Closing, at_infinity: bool) -> Kernels:
        """γ_a and γ_p as functions of (ω, ν′), with ν at ∞ or equal to ν′."""
        side, _, nodes = self.packing.table()[:, :, INFINITY]
        weights = {
            "a": (closing.a_opposite, closing.a_same),
            "p": (closing.p_opposite, closing.p_same),
        }
        kernels = {}
        # p at −ν needs the same points as a at ν, with the fermionic axis reversed.
        for channel, j in (("a", nodes), ("p", nodes[:, ::-1])):
            points = np.stack([side, np.full_like(j, INFINITY) if at_infinity else j, j])
            for spin, line, mixture in self._mixtures(*weights[channel]):
                kernels[_Role(spin, line, channel)] = self._read(gamma, channel, mixture, points)
        return kernels

    def _close(self, kernels: Kernels, g: Propagator) -> Sigma:
        """Σ(ν) = −∫dν″ K(ν″ − ν, (ν″ + ν)/2) G(ν″), summed over the kernels K."""
        formalism, points = self.packing.formalism, self.fine.points
        table = self.devices.share(jnp.concatenate(list(kernels.values()), -1))[: self.slabs]
        by_kernel = len(kernels), formalism.dimension, len(formalism.lines)
        values = self.stencil(table.swapaxes(0, 1)).reshape(*points.shape, *by_kernel)
        lines = self._lines(g(points))
        lines = jnp.stack([lines[role.line] for role in kernels], 2)[:, :, :, None]
        products = (values * lines).reshape(*points.shape, -1)
        integrals = real_product(self.fine.weights[:, None], products).reshape(-1, *by_kernel)
        finite_nodes = len(self.to_sigma[0]) - 2
        integrals = self.devices.share(integrals.sum(-1))[:finite_nodes]

        rows = [jnp.zeros(())] * self.packing.spin.spins
        for k, role in enumerate(kernels):
            rows[role.spin] += integrals[:, k] if role.channel == "a" else integrals[::-1, k]
        return self._sigma(jnp.pad(jnp.stack(rows), ((0, 0), (1, 1), (0, 0))))

    def _sigma(self, integrals: Complex[Array, "spins n_sigma d"]) -> Sigma:
        """The whole Σ, from the integrals that make up its row 0."""
        formalism = self.packing.formalism
        row = -formalism.measure * integrals
        if self.real_part is not None:
            row = row.at[..., formalism.retarded].set(self.real_part(row[..., formalism.retarded]))
        return formalism.complete(row)

    def close_edges(self, terms: list[tuple[Blocks, Closing]], g: Propagator) -> Sigma:
        """The sum of −L(K, g) over vertices K with their left ν at ∞, each in its own way."""
        total: Kernels = {}
        for edges, closing in terms:
            for role, kernel in self._kernels(edges, closing, at_infinity=True).items():
                total[role] = total.get(role, 0) + kernel
        return self._close(total, g)

    def close_a_and_p(self, gamma: Blocks, g: Propagator) -> Sigma:
        """−L(γ_a + γ_p, g)."""
        return self._close(self._kernels(gamma, Closing(1, 1, 1, 1), at_infinity=False), g)

    def close_t(self, gamma: Blocks, g: Propagator, bubble: BubbleRule) -> Sigma:
        """−L(γ_t, g). The t channel's ω is 0 here, so this is a node sum in slab 0."""
        packing, d = self.packing, self.packing.formalism.dimension
        upper, basis, gamma = self.devices.share(
            jax.tree.map(lambda x: x[:1], (bubble.upper, bubble.basis, gamma))
        )
        weights = real_product(basis, self._lines(g(upper[0])))
        points = packing.table((0,))[:, 0, :, :-1]  # a sum over ν′ takes its node at ∞ once
        rows = [jnp.zeros(())] * packing.spin.spins
        for spin, line, mixture in self._mixtures(1, 1):
            (values,) = self._read(gamma, "t", mixture, points)
            values = values.reshape(*points.shape[1:], d, -1)
            rows[spin] += (values * weights[line][:, None]).sum((1, 3))
        return self._sigma(jnp.stack([interpolate(row, self.to_sigma) for row in rows]))
