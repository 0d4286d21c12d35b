"""All tables of one calculation, built once from the model and its mesh."""

from dataclasses import dataclass

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact

from keldysh_jax._util.devices import Devices
from keldysh_jax._util.tracing import Scalar, replaced
from keldysh_jax.green.mean_field import pilot, static_sigma
from keldysh_jax.green.panels import Axis, Features, line_rule, panel_edges
from keldysh_jax.green.propagator import Propagator, Sigma, density
from keldysh_jax.green.resonances import Resonances, nearest_levels
from keldysh_jax.models.facts import is_wide
from keldysh_jax.models.model import Model, Tensor, has_edges
from keldysh_jax.numerics.quadrature import Rule
from keldysh_jax.solvers.diagrammatic.diagrams.bubble import BubbleRule
from keldysh_jax.solvers.diagrammatic.diagrams.crossing import Crossing
from keldysh_jax.solvers.diagrammatic.diagrams.loop import LoopRule
from keldysh_jax.solvers.diagrammatic.diagrams.real_part import RealPart
from keldysh_jax.solvers.diagrammatic.grid.mesh import Mesh
from keldysh_jax.solvers.diagrammatic.grid.peaks import has_bound_state
from keldysh_jax.solvers.diagrammatic.grid.resolution import Resolution
from keldysh_jax.solvers.diagrammatic.packing.matrices import Matrices
from keldysh_jax.solvers.diagrammatic.packing.packing import Blocks, Packing
from keldysh_jax.solvers.diagrammatic.packing.unpacking import Unpacking, bare_components


@dataclass(frozen=True)
class Setup:
    """Everything static. Calculations with equal setups share their compiled code."""

    packing: Packing
    resolution: Resolution
    features: Features
    devices: Devices = Devices()
    folded: bool = True  # whether matrices are split by their symmetry in ν

    @property
    def unpacking(self) -> Unpacking:
        return Unpacking(self.packing, self.folded)

    def has_resonances(self, model: Model) -> bool:
        """Whether G may have a peak on the axis, other than a broad one at ν = 0."""
        structured = self.features.detuned or not (is_wide(model) and model.has_one_delta())
        return structured and not self.packing.formalism.imaginary

    def pilot(self, model: Model) -> Resonances:
        """The peaks of the Hartree G. Matsubara needs only their distance from the Fermi level."""
        if self.packing.formalism.imaginary:
            return nearest_levels(model)
        return pilot(model, self.packing.spin.spins, half_filled=not self.features.detuned)


def added(*terms: tuple[Inexact[Array, "... _component"], ...] | None) -> Blocks:
    """The sum of packed vertices, leaving out those that are None."""
    present = [term for term in terms if term is not None]
    return tuple(sum(parts[1:], parts[0]) for parts in zip(*present, strict=True))


class Workspace(eqx.Module):
    """The three operations of which all diagrams are made: `bubble`, `crossing` and `loop`."""

    mesh: Mesh
    bubble: BubbleRule
    crossing: Crossing
    loop: LoopRule
    line: Rule
    has_bound_state: Bool[Array, ""]  # of the Hartree propagator, on the real axis
    setup: Setup = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        mesh: Mesh,
        setup: Setup,
        resonances: Resonances,
        stretch: Scalar = 1.0,
    ) -> None:
        """Tables that resolve the model's G, with all frequencies divided by `stretch`."""
        axis, packing, devices = Axis.of(mesh), setup.packing, setup.devices
        followed = resonances if setup.has_resonances(model) else None
        edges = panel_edges(model, axis, setup.features, setup.resolution.panels, followed)
        real_part = None
        if (setup.features.detuned or has_edges(model)) and not mesh.imaginary:
            real_part = RealPart.of(model, mesh, resonances)
        self.line = Rule(*(x / stretch for x in line_rule(model, axis, followed)))
        self.mesh = replaced(mesh, unit=mesh.unit / stretch)
        self.bubble = BubbleRule(self.mesh, setup.unpacking, devices, edges)
        self.crossing = Crossing(mesh, packing, devices, 1 + setup.resolution.resolves_diagonal)
        self.loop = LoopRule(self.mesh, packing, devices, edges, real_part)
        self.setup, may_bind = setup, has_edges(model) and not mesh.imaginary
        self.has_bound_state = has_bound_state(model, resonances) if may_bind else jnp.array(False)

    @property
    def packing(self) -> Packing:
        return self.setup.packing

    @property
    def unpacking(self) -> Unpacking:
        return self.setup.unpacking

    def zeros(self) -> Blocks:
        return self.setup.devices.split(self.packing.zeros(len(self.bubble.upper)))

    def bare(self, U: Tensor) -> Blocks:
        """Γ₀ at every point."""
        return added(self.zeros(), bare_components(self.packing, U))

    def unpack(self, *terms: Blocks | None) -> Matrices:
        """The sum of packed vertices, as matrices."""
        return self.setup.devices.split(self.unpacking.unpack(added(*terms)))

    def pack(self, matrices: Matrices) -> Blocks:
        return self.setup.devices.split(self.unpacking.pack(matrices))

    def hartree(self, U: Tensor, g: Propagator) -> Sigma:
        """−L(Γ₀, g), which is static."""
        formalism, n = self.packing.formalism, self.packing.orbitals.count
        return static_sigma(formalism, U, density(formalism, self.line, g, n), n)

    def full_loop(self, U: Tensor, gamma: Blocks, rest: Blocks | None, g: Propagator) -> Sigma:
        """−L(Γ, g) with Γ = Γ₀ + rest + γ_a + γ_p + γ_t."""
        t_channel = self.loop.close_t(added(gamma, rest), g, self.bubble)
        return self.hartree(U, g) + self.loop.close_a_and_p(gamma, g) + t_channel
