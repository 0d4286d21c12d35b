"""The four-point vertex as the solvers store it, with its mesh, at any frequencies."""

from collections.abc import Callable, Sequence
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from keldysh_jax._util.devices import Devices
from keldysh_jax._util.tracing import plain, replaced
from keldysh_jax.green.channels import LEGS, combine, conversion
from keldysh_jax.green.linear import Linear
from keldysh_jax.green.panels import Features
from keldysh_jax.green.spin import (
    DOWN,
    UP,
    Mixture,
    bare_amplitudes,
    direct,
    exchange,
    in_orbitals,
    scaled,
)
from keldysh_jax.models.model import Model, Tensor
from keldysh_jax.models.orbitals import Pair
from keldysh_jax.numerics.maps import FAR
from keldysh_jax.result.two_particle import Frequencies, Mixtures, TwoParticle
from keldysh_jax.solvers.diagrammatic.diagrams.workspace import Setup, Workspace
from keldysh_jax.solvers.diagrammatic.grid.mesh import Mesh
from keldysh_jax.solvers.diagrammatic.grid.resolution import Resolution
from keldysh_jax.solvers.diagrammatic.packing.flavours import matrix_entry
from keldysh_jax.solvers.diagrammatic.packing.lookup import Points
from keldysh_jax.solvers.diagrammatic.packing.packing import Blocks, Packing

Evaluator = Callable[[str, list[Mixture], Frequencies], Complex[Array, "*n k"]]
"""(channel, components, frequencies) → the flat Keldysh components of one after another."""


_CLASSES = {
    "reducible": {(1, 1): 1},
    "K1": {(0, 0): 1},
    "K2": {(1, 0): 1, (0, 0): -1},
    "K2'": {(0, 1): 1, (0, 0): -1},
    "K3": {(1, 1): 1, (1, 0): -1, (0, 1): -1, (0, 0): 1},
}
"""Each asymptotic class as a sum of γ's with (ν, ν′) kept (1) or sent to ∞ (0)."""

_SAME_SPIN = scaled(0.5, direct(UP, UP) + direct(DOWN, DOWN))
_OTHER_SPIN = scaled(0.5, exchange(UP, DOWN) + exchange(DOWN, UP))
RESPONSES: dict[str, tuple[str, Mixture]] = {
    "magnetic": ("a", scaled(-1, _SAME_SPIN) + _OTHER_SPIN),
    "density": ("a", scaled(-1, _SAME_SPIN + _OTHER_SPIN)),
    "pairing": ("p", direct(UP, DOWN)),
    "transverse": ("a", scaled(-1, direct(UP, DOWN))),
}
"""The channel and spin component whose K₁ is U²χ."""


def response(
    packing: Packing, gamma: Blocks, kind: str, entries: Sequence[tuple[Pair, Pair]] | None = None
) -> Complex[Array, "slab side entry"]:
    """Γ₀χΓ₀ on the ω nodes, which for one orbital is U²χ: the retarded part of K₁.

    `entries` are rows and columns of that matrix in pairs of orbitals; its diagonal unless given.
    """
    (channel, mixture), formalism = RESPONSES[kind], packing.formalism
    diagonal = [(pair, pair) for sector in packing.orbitals.sectors(channel) for pair in sector]
    mixtures = [in_orbitals(mixture, matrix_entry(channel, *x)) for x in entries or diagonal]
    component = np.ravel_multi_index(formalism.response[channel], formalism.bare_vertex.shape)
    values = packing.read_all(gamma, channel, mixtures, packing.corners(), np.array([component]))
    return formalism.dimension * values[..., 0]


def _listed(mixture: Mixtures) -> list[Mixture]:
    return mixture if isinstance(mixture, list) else [mixture]


def tabulate(evaluate: Evaluator, mesh: Mesh, packing: Packing, devices: Devices) -> Blocks:
    """Pack a vertex that is given as a function."""
    slab = devices.deal(jnp.arange(mesh.slabs))
    live = devices.deal(jnp.ones((mesh.slabs, 1, 1)), "constant")
    omega, nu = mesh.omega[slab, None] * mesh.unit, mesh.nu[slab] * mesh.unit
    blocks: dict[int, Array] = {}
    for group in packing.groups():
        members = [packing.flavours.blocks[k] for k in group]
        side, i, j = packing.blocks[group[0]].points
        where = [(1 - 2 * side) * omega, nu[:, i], nu[:, j]]
        values = evaluate(
            members[0].channel, [x for block in members for x in block.entries], where
        )
        blocks |= dict(zip(group, packing.parted(live * values, group), strict=True))
    return devices.split(tuple(blocks[k] for k in sorted(blocks)))


class PackedVertex(Linear, TwoParticle):
    """Γ = Γ₀ + γ_a + γ_p + γ_t + rest.

    `rest` is the frequency-dependent part of a given irreducible vertex, and otherwise None.
    """

    U: Tensor
    blocks: Blocks
    rest: Blocks | None
    mesh: Mesh
    packing: Packing = eqx.field(static=True)
    _linear = ("U", "blocks", "rest")

    @property
    def has(self) -> frozenset[str]:
        # The χ of several orbitals takes the whole vertex. That costs far more than a solver
        # which keeps K₁ alone.
        has_chi = self.packing.orbitals.count == 1 or self.packing.nodes > 1
        return frozenset({"vertex", "whole"} | ({"susceptibility"} if has_chi else set()))

    def bare(self) -> Self:
        """Γ₀ alone, on the same mesh."""
        return replaced(0 * self, U=self.U)

    def _interpolated(
        self, blocks: Blocks, channel: str, mixture: Mixtures, where: Frequencies
    ) -> Array:
        table = self.packing.read_all(blocks, channel, _listed(mixture), self.packing.table())
        table = table.reshape(*table.shape[:-2], -1).swapaxes(0, 1)
        omega, nu, nu_prime = (x / self.mesh.unit for x in jnp.broadcast_arrays(*where))
        return self.mesh.stencil(omega < 0, omega, nu, nu_prime)(table)

    def reducible(
        self, channel: str, mixture: Mixtures, where: Frequencies
    ) -> Complex[Array, "*n k"]:
        """γ of a channel, in that channel's frequencies."""
        return self._interpolated(self.blocks, channel, mixture, where)

    def remainder(
        self, channel: str, mixture: Mixtures, where: Frequencies
    ) -> Complex[Array, "*n k"]:
        """`rest`, of which every channel holds the whole."""
        assert self.rest is not None
        return self._interpolated(self.rest, channel, mixture, where)

    @eqx.filter_jit
    def evaluate(
        self, channel: str, mixture: Mixtures, where: Frequencies, part: str = "full"
    ) -> Complex[Array, "*n k"]:
        """Γ or its core; or I or γ of a channel, or one asymptotic class of that γ."""
        if part == "core":
            frequencies = {r: combine(conversion(channel, r), where) for r in LEGS}
            k3 = [PackedVertex.evaluate(self, r, mixture, frequencies[r], "K3") for r in LEGS]
            core = jnp.stack(k3).sum(0)
            return core + (0 if self.rest is None else self.remainder(channel, mixture, where))
        if part in _CLASSES:
            omega, nu, nu_prime = jnp.broadcast_arrays(*where)
            kept, signs = np.array(list(_CLASSES[part])), np.array(list(_CLASSES[part].values()))
            stacked = [
                jnp.stack([x if k else 0 * x + FAR for k in column])
                for x, column in zip((nu, nu_prime), kept.T, strict=True)
            ]
            return jnp.tensordot(signs, self.reducible(channel, mixture, [omega, *stacked]), 1)
        keldysh = self.packing.formalism.bare_vertex.ravel()
        total = (bare_amplitudes(_listed(mixture), self.U)[:, None] * keldysh).ravel()
        for source in LEGS:
            if source != channel or part == "full":
                total += self.reducible(
                    source, mixture, combine(conversion(channel, source), where)
                )
        return total if self.rest is None else total + self.remainder(channel, mixture, where)

    def on(self, mesh: Mesh, packing: Packing, devices: Devices) -> tuple[Blocks, Blocks | None]:
        """γ and the rest on another mesh, or with other symmetries."""
        rest = None if self.rest is None else tabulate(self.remainder, mesh, packing, devices)
        return tabulate(self.reducible, mesh, packing, devices), rest


def at_points(gamma: PackedVertex, block: int, points: Points) -> Complex[np.ndarray, "slab *n c"]:
    """One block of γ at the points (side, i, j), whether or not they are the stored ones."""
    slabs = gamma.mesh.slabs
    index, real, imag = gamma.packing.blocks[block].lookup.at(tuple(points))
    values = plain(gamma.blocks[block])[:slabs].reshape(slabs, -1)[:, index]
    return values.real * real + 1j * (values.imag * imag)


@eqx.filter_jit
def workspace(model: Model, vertex: PackedVertex, packing: Packing) -> Workspace:
    """Tables on a vertex's mesh that resolve all that the model's propagator may hold."""
    setup = Setup(packing, Resolution(vertex.mesh.sizes, 20), Features(True, True), folded=False)
    return Workspace(model, vertex.mesh, setup, setup.pilot(model))
