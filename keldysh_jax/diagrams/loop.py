"""The loop: Σ(1′|1) = −∫ Γ(1′2′|12) G(2|2′). Each channel is closed in its own frequencies."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from keldysh_jax.diagrams.bubble import BubbleRule, real_product
from keldysh_jax.diagrams.packing import Blocks, Packing
from keldysh_jax.diagrams.propagator import Propagator, Sigma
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


SDE_FORMS = {
    "a": Closing(1, 0, 0, 0),
    "p": Closing(0, 0, 1, 0),
    "t": Closing(0, 1, 0, 0),
    "average": Closing(1 / 3, 1 / 3, 1 / 3, 0),
}
"""The Schwinger–Dyson diagram has three lines. Each form takes two of them as its bubble."""


def density(formalism: Formalism, line: Rule, g: Propagator) -> Float[Array, " spins"]:
    """n − ½ of each spin, the principal value of ∫G."""
    integral = formalism.measure * jnp.einsum("n,snab->sab", line.weights, g(line.points))
    return -jnp.einsum("bd,sdb->s", formalism.bare_vertex[0, :, formalism.retarded], integral).real


def hartree_term(
    formalism: Formalism, line: Rule, U: Scalar, g: Propagator
) -> Complex[Array, "spins 1 d d"]:
    """U(n − ½), with the other spin's n."""
    return (U * density(formalism, line, g)[::-1, None, None, None] * formalism.identity) + 0j


class LoopRule(eqx.Module):
    """For each finite node ν of Σ, a fine rule in the frequency ν″ of the closed line."""

    fine: Rule  # in the user's units
    stencil: Stencil  # at ω = ν″ − ν, and the coordinate of the legs ν and ν″
    to_sigma: Weights  # from the ν nodes at ω = 0 to the nodes of Σ
    packing: Packing = eqx.field(static=True)
    devices: Devices = eqx.field(static=True)
    slabs: int = eqx.field(static=True)

    def __init__(self, mesh: Mesh, packing: Packing, devices: Devices, edges: Array) -> None:
        nu = devices.deal(mesh.sigma[1:-1])[:, None]
        offsets = mesh.omega + mesh.spacing / 2
        closed, weights = rule([edges, -edges[1:], nu + offsets, nu - offsets], mesh.spacing)
        stencil = mesh.stencil(closed < nu, closed - nu, (closed + nu) / 2)
        self.stencil = jax.tree.map(lambda x: devices.split(x, x.ndim - 2), stencil)
        self.fine = devices.split(Rule(closed * mesh.unit, weights * mesh.unit))
        self.to_sigma = mesh.nu_weights(mesh.nu_map(mesh.sigma), 0)
        self.packing, self.devices, self.slabs = packing, devices, mesh.slabs

    def _keldysh(self) -> np.ndarray:
        """The components Γ(0 2′|1 2) that meet a component of G, flat in [1, line]."""
        d, lines = self.packing.formalism.dimension, self.packing.formalism.lines
        return np.array([(out * d + k) * d + into for k in range(d) for into, out in lines])

    def _lines(self, values: Complex[Array, "... d d"]) -> Complex[Array, "... line"]:
        return jnp.stack([values[..., a, b] for a, b in self.packing.formalism.lines], -1)

    def _mixtures(self, opposite: float, same: float) -> list[tuple[int, int, Mixture]]:
        """(spin of Σ, spin of the line, vertex component). With SU(2) the two lines are one."""
        if self.packing.spin.spins == 1:
            return [(0, 0, scaled(opposite, direct(UP, DOWN)) + scaled(same, direct(UP, UP)))]
        pairs = [(s, r, same if s == r else opposite) for s in (UP, DOWN) for r in (UP, DOWN)]
        return [(s, r, scaled(weight, direct(s, r))) for s, r, weight in pairs if weight]

    def _close(self, gamma: Blocks, g: Propagator, closing: Closing, at_infinity: bool) -> Sigma:
        """Close γ_a and γ_p, with their left ν at ∞ or equal to the right one."""
        packing, d = self.packing, self.packing.formalism.dimension
        side, _, j = packing.table()[:, :, 0]
        kernels, roles = [], []
        for channel, weights in (("a", closing[:2]), ("p", closing[2:])):
            # p at −ν needs the same points as a at ν, with the fermionic axis reversed.
            nodes = j if channel == "a" else j[:, ::-1]
            points = np.stack([side, 0 * nodes if at_infinity else nodes, nodes])
            for spin, line, mixture in self._mixtures(*weights) if any(weights) else ():
                kernels.append(packing.read(gamma, channel, mixture, points, self._keldysh()))
                roles.append((spin, line, 1 if channel == "a" else -1))
        table = self.devices.share(jnp.concatenate(kernels, -1))[: self.slabs]
        values = self.stencil(table.swapaxes(0, 1)).reshape(
            *self.fine.points.shape, len(roles), d, -1
        )
        lines = self._lines(g(self.fine.points))
        lines = jnp.stack([lines[line] for _, line, _ in roles], 2)[:, :, :, None]
        products = (values * lines).reshape(*self.fine.points.shape, -1)
        sums = real_product(self.fine.weights[:, None], products).reshape(
            -1, len(roles), d, lines.shape[-1]
        )
        sums = self.devices.share(sums.sum(-1))[: len(self.to_sigma[0]) - 2]
        rows = jnp.stack(
            [
                sum(sums[::step, k] for k, (s, _, step) in enumerate(roles) if s == spin)
                for spin in range(packing.spin.spins)
            ]
        )
        rows = jnp.pad(-packing.formalism.measure * rows, ((0, 0), (1, 1), (0, 0)))
        return packing.formalism.complete(rows)

    def schwinger_dyson(self, gamma: Blocks, g: Propagator, form: str) -> Sigma:
        """Σ beyond the Hartree term. Γ₀ΠΓ is γ with its left ν at ∞."""
        return self._close(gamma, g, SDE_FORMS[form], at_infinity=True)

    def close_a_and_p(self, gamma: Blocks, g: Propagator) -> Sigma:
        """−L(γ_a + γ_p, g)."""
        return self._close(gamma, g, Closing(1, 1, 1, 1), at_infinity=False)

    def close_t(self, gamma: Blocks, g: Propagator, bubble: BubbleRule) -> Sigma:
        """−L(γ_t, g). The t channel's ω is 0 here, so this is a node sum in slab 0."""
        packing, d = self.packing, self.packing.formalism.dimension
        upper, basis, gamma = self.devices.share(
            jax.tree.map(lambda x: x[:1], (bubble.upper, bubble.basis, gamma))
        )
        weights = real_product(basis, self._lines(g(upper[0])))
        rows = [jnp.zeros(())] * packing.spin.spins
        for spin, line, mixture in self._mixtures(1, 1):
            values = packing.read(
                gamma, "t", mixture, packing.table((0,))[:, 0, :, :-1], self._keldysh()
            )
            values = values[0].reshape(packing.nodes + 1, packing.nodes, d, -1)
            rows[spin] += (values * weights[line][:, None]).sum((1, 3))
        on_nodes = jnp.stack([interpolate(row, self.to_sigma) for row in rows])
        return packing.formalism.complete(-packing.formalism.measure * on_nodes)
