"""What a solver is given, and what it changes."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax._util.devices import Devices
from keldysh_jax._util.tracing import Scalar
from keldysh_jax.green.linear import largest
from keldysh_jax.green.propagator import Propagator, Sigma, dynamic_part, propagator, stretch
from keldysh_jax.green.self_energy import SelfEnergy
from keldysh_jax.models.model import Model, strength, width
from keldysh_jax.models.regulators import Regulator
from keldysh_jax.solvers.diagrammatic.diagrams.workspace import Setup, Workspace
from keldysh_jax.solvers.diagrammatic.grid.resolution import Scales, mesh_for
from keldysh_jax.solvers.diagrammatic.packing.packing import Blocks
from keldysh_jax.solvers.diagrammatic.vertex.vertex import Vertex


class State(NamedTuple):
    """The reducible vertices and the self-energy."""

    gamma: Blocks  # for each block, [slab, point, component]
    sigma: Sigma  # [line, ν, d, d], with d = 2 in Keldysh and 1 in Matsubara

    def placed(self, devices: Devices) -> "State":
        """γ divided among the devices, and Σ whole on each."""
        return State(devices.split(self.gamma), devices.share(self.sigma))

    def relative_to(self, other: "State", floor: Scalar) -> Float[Array, ""]:
        """The larger of |γ|/|other γ| and |Σ|/|other Σ|, in the maximum norm.

        A constant in the other Σ does not count toward its size; `floor` is added to both sizes.
        """
        sizes = largest(other.gamma), largest(dynamic_part(other.sigma))
        ratios = [largest(x) / (size + floor + 1e-300) for x, size in zip(self, sizes, strict=True)]
        return jnp.maximum(*ratios)


class Problem(eqx.Module):
    """A model with its mesh and weights. In a flow, G₀ is the regulator's at Λ = `lam`."""

    model: Model
    space: Workspace
    rest: Blocks | None = None  # R − Γ₀, for a given irreducible vertex R
    regulator: Regulator | None = None
    lam: Scalar = 0.0

    @property
    def current_model(self) -> Model:
        """The model with its parameters at Λ."""
        if self.regulator is None:
            return self.model
        return self.regulator.model_at(self.model, self.lam)

    @property
    def rpa_limit(self) -> Float[Array, ""]:
        """Roughly the factor on U with which a ladder of bare lines diverges, 1/|UΠ(0)|."""
        model, U = self.model, self.model.U
        if self.regulator is not None:
            U = self.regulator.layer_model(model, self.lam).U
            model = self.regulator.grid_model(model, self.lam)
        damped = jnp.pi * width(model) + 2 * model.T
        return jnp.where(model.typical_delta() > 0, damped, 4 * model.T) / (strength(U) + 1e-300)

    def propagator(self, sigma: Sigma) -> Propagator:
        """G = (G₀⁻¹ − Σ)⁻¹, the Dyson equation of Sec. I B."""
        formalism, mesh = self.space.packing.formalism, self.space.mesh
        return propagator(formalism, self.model, mesh, sigma, self.regulator, self.lam)

    def objects(self, state: State) -> tuple[SelfEnergy, Vertex]:
        """The state with its mesh, whole on every device."""
        mesh, packing = self.space.mesh, self.space.packing
        gamma, rest, sigma = self.space.setup.devices.share((state.gamma, self.rest, state.sigma))
        gamma, rest = (x and tuple(block[: mesh.slabs] for block in x) for x in (gamma, rest))
        self_energy = SelfEnergy(sigma, mesh, packing.formalism, packing.orbitals.count)
        return self_energy, Vertex(self.model.U, gamma, rest, mesh, packing)


@compiled("the tables")
def prepare(
    model: Model,
    setup: Setup,
    scales: Scales | None,
    regulator: Regulator | None = None,
    lam: Scalar = 0.0,
) -> Problem:
    """Build the mesh and the tables that suit the model, or its flow at Λ."""
    formalism = setup.packing.formalism
    current = model if regulator is None else regulator.model_at(model, lam)
    guide = model if regulator is None else regulator.grid_model(model, lam)
    resonances = setup.pilot(guide)
    off_centre = setup.features.biased or setup.has_resonances(model)
    widening = width(guide) / width(model)
    mesh = mesh_for(guide, formalism, setup.resolution, resonances, off_centre, scales, widening)
    # The regulator's `grid_model` may have broader peaks than G has at Λ, which the panels resolve.
    resonances = resonances._replace(width=jnp.minimum(resonances.width, width(current)))
    space = Workspace(current, mesh, setup, resonances, stretch(formalism, model, current))
    return Problem(model, space, None, regulator, jnp.asarray(lam, float))


@compiled("the change of grid")
def moved(problem: Problem, sigma: SelfEnergy, vertex: Vertex) -> tuple[State, Blocks | None]:
    """Σ and γ, and R − Γ₀, interpolated onto the problem's mesh."""
    space = problem.space
    gamma, rest = vertex.on(space.mesh, space.packing, space.setup.devices)
    state = State(gamma, sigma.on(space.mesh, space.packing.spin.spins))
    return state.placed(space.setup.devices), rest
