"""The loop (Sec. II D 2): Σ(1′|1) = −∫ Γ(1′2′|12) G(2|2′).

Each channel is closed in its own frequencies, so the loop needs no ridge correction.
"""

import itertools
from functools import cache
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from keldysh_jax._util.devices import Devices
from keldysh_jax.green.propagator import Propagator, Sigma
from keldysh_jax.green.spin import Mixture, direct, in_orbitals, scaled
from keldysh_jax.numerics.interpolation import Weights, interpolate
from keldysh_jax.numerics.quadrature import Rule, rule
from keldysh_jax.numerics.stencil import Stencil
from keldysh_jax.solvers.diagrammatic.diagrams.bubble import BubbleRule, real_product
from keldysh_jax.solvers.diagrammatic.diagrams.real_part import RealPart
from keldysh_jax.solvers.diagrammatic.grid.mesh import Mesh
from keldysh_jax.solvers.diagrammatic.packing.flavours import Flavours
from keldysh_jax.solvers.diagrammatic.packing.lookup import INFINITY
from keldysh_jax.solvers.diagrammatic.packing.packing import Blocks, Packing


class Closing(NamedTuple):
    """The weights with which a and p enter a loop, by the spin of the line that closes it."""

    a_opposite: float
    a_same: float
    p_opposite: float
    p_same: float


class Role(NamedTuple):
    """One term of the loop: the entry of Σ that it adds to, and the entries of G and Γ in it."""

    sigma: int  # the line of Σ
    line: int  # that of G
    opposite: Mixture  # the component of Γ between them, if their spins may differ
    same: Mixture  # and if they may agree


class _Kernels(NamedTuple):
    """Components of a channel's γ, as functions of ω and of one ν."""

    channel: str
    roles: list[Role]
    values: Complex[Array, "slab side node role d*component"]


@cache
def loop_roles(flavours: Flavours) -> list[Role]:
    """Σ_ac = −∫ Γ_abcd G_db, for each spin. With SU(2) one G serves both spins."""
    n, inside = flavours.orbitals.count, flavours.orbitals.interacting
    entries = [(a, c) for a, c in flavours.orbitals.lines if a in inside and c in inside]
    spins, roles = range(flavours.spin.spins), []
    for s, r, (a, c), (d, b) in itertools.product(spins, spins, entries, entries):
        opposite = direct(s, 1 - s) if s != r or len(spins) == 1 else ()
        same = direct(s, s) if s == r else ()
        mixtures = (in_orbitals(x, (a, b, c, d)) for x in (opposite, same))
        roles.append(Role((s * n + a) * n + c, (r * n + d) * n + b, *mixtures))
    return roles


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
        self, gamma: Blocks, channel: str, mixtures: list[Mixture], points: Int[np.ndarray, "3 *n"]
    ) -> Complex[Array, "slab *n mixture d*component"]:
        """What multiplies each component of G in each entry of Σ's row 0."""
        formalism = self.packing.formalism
        d, filled = formalism.dimension, formalism.filled
        legs = [(a, out, b, into) for a in range(d) for b in range(d) for into, out in filled]
        components = np.ravel_multi_index(tuple(np.transpose(legs)), (d,) * 4)
        values = self.packing.read_all(gamma, channel, mixtures, points, components)
        return values @ np.kron(formalism.row.reshape(d, -1), np.eye(len(filled))).T

    def _filled(self, values: Complex[Array, "... d d"]) -> Complex[Array, "... component"]:
        """The Keldysh components of G that are not zero."""
        return jnp.stack([values[..., a, b] for a, b in self.packing.formalism.filled], -1)

    def _kernels(
        self, terms: list[tuple[Blocks, Closing]], channel: str, at_infinity: bool
    ) -> _Kernels | None:
        """The sum of γ_a or γ_p as functions of (ω, ν′), with ν at ∞ or equal to ν′."""
        flavours = self.packing.flavours
        side, _, nodes = self.packing.table()[:, :, INFINITY]
        # p at −ν needs the same points as a at ν, with the fermionic axis reversed.
        j = nodes if channel == "a" else nodes[:, ::-1]
        points = np.stack([side, np.full_like(j, INFINITY) if at_infinity else j, j])

        def mixture(role: Role, closing: Closing) -> Mixture:
            opposite, same = closing[:2] if channel == "a" else closing[2:]
            return scaled(opposite, role.opposite) + scaled(same, role.same)

        def occurs(role: Role) -> bool:
            return any(flavours.terms(channel, mixture(role, closing)) for _, closing in terms)

        if not (roles := list(filter(occurs, loop_roles(flavours)))):
            return None
        parts = [
            self._read(x, channel, [mixture(r, how) for r in roles], points) for x, how in terms
        ]
        return _Kernels(channel, roles, sum(parts[1:], parts[0]))

    def _close(
        self, terms: list[tuple[Blocks, Closing]], g: Propagator, at_infinity: bool
    ) -> Sigma:
        """Σ(ν) = −∫dν″ K(ν″ − ν, (ν″ + ν)/2) G(ν″), summed over the kernels K."""
        formalism, points = self.packing.formalism, self.fine.points
        kernels = list(filter(None, (self._kernels(terms, r, at_infinity) for r in "ap")))
        roles = [role for x in kernels for role in x.roles]
        table = jnp.concatenate([x.values.reshape(*x.values.shape[:3], -1) for x in kernels], -1)
        table = self.devices.share(table)[: self.slabs]
        by_role = len(roles), formalism.dimension, len(formalism.filled)
        values = self.stencil(table.swapaxes(0, 1)).reshape(*points.shape, *by_role)
        closing = self._filled(g(points))
        closing = jnp.stack([closing[role.line] for role in roles], 2)[:, :, :, None]
        products = (values * closing).reshape(*points.shape, -1)
        integrals = real_product(self.fine.weights[:, None], products).reshape(-1, *by_role)
        finite_nodes = len(self.to_sigma[0]) - 2
        integrals = self.devices.share(integrals.sum(-1))[:finite_nodes]

        is_p = np.array([x.channel == "p" for x in kernels for _ in x.roles])
        integrals = jnp.where(is_p[:, None], integrals[::-1], integrals)
        return self._sigma(roles, jnp.pad(integrals, ((1, 1), (0, 0), (0, 0))))

    def _sigma(self, roles: list[Role], integrals: Complex[Array, "n_sigma role d"]) -> Sigma:
        """The whole Σ, from the integrals that make up its row 0."""
        formalism, n = self.packing.formalism, self.packing.orbitals.count
        belongs = np.arange(self.packing.flavours.lines)[:, None] == [x.sigma for x in roles]
        row = -formalism.measure * jnp.einsum("lr,nrd->lnd", belongs + 0j, integrals)
        if self.real_part is not None:
            retarded = self.real_part(row[..., formalism.retarded], n)
            row = row.at[..., formalism.retarded].set(retarded)
        return formalism.complete(row, n)

    def close_edges(self, terms: list[tuple[Blocks, Closing]], g: Propagator) -> Sigma:
        """The sum of −L(K, g) over vertices K with their left ν at ∞, each with its `Closing`."""
        if len(self.packing.orbitals.interacting) == 1:  # two equal spins do not interact there
            terms = [(edges, closing._replace(p_same=0)) for edges, closing in terms]
        return self._close(terms, g, at_infinity=True)

    def close_a_and_p(self, gamma: Blocks, g: Propagator) -> Sigma:
        """−L(γ_a + γ_p, g)."""
        return self._close([(gamma, Closing(1, 1, 1, 1))], g, at_infinity=False)

    def close_t(self, gamma: Blocks, g: Propagator, bubble: BubbleRule) -> Sigma:
        """−L(γ_t, g). The t channel's ω is 0 here, so this is a node sum in slab 0."""
        packing, d = self.packing, self.packing.formalism.dimension
        upper, basis, gamma = self.devices.share(
            jax.tree.map(lambda x: x[:1], (bubble.upper, bubble.basis, gamma))
        )
        roles = loop_roles(packing.flavours)
        weights = real_product(basis, self._filled(g(upper[0])))
        weights = jnp.stack([weights[role.line] for role in roles], 1)[:, :, None]
        points = packing.table((0,))[:, 0, :, :-1]  # a sum over ν′ takes its node at ∞ once
        (values,) = self._read(gamma, "t", [x.opposite + x.same for x in roles], points)
        sums = (values.reshape(*values.shape[:-1], d, -1) * weights).sum((1, 4))
        on_sigma = interpolate(sums.reshape(len(sums), -1), self.to_sigma)
        return self._sigma(roles, on_sigma.reshape(-1, len(roles), d))
