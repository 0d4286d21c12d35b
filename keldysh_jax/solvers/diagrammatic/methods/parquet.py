"""The parquet equations (Sec. III B), as a map whose fixed point is the solution."""

from dataclasses import dataclass

import jax

from keldysh_jax._util.tracing import Scalar
from keldysh_jax.solvers.diagrammatic.diagrams import schwinger_dyson
from keldysh_jax.solvers.diagrammatic.methods.approximations import Approximation
from keldysh_jax.solvers.diagrammatic.methods.problem import Problem, State


@dataclass(frozen=True)
class ParquetEquations:
    """The map y → F(y). `sde` is the channel of the Schwinger–Dyson bubble, or "average".

    "average" closes each channel's γ with that channel's own bubble. With K₁ alone the three forms
    differ on any grid, and "average" is their mean.
    """

    approximation: Approximation = Approximation()
    sde: str = "average"

    def __call__(self, problem: Problem, state: State, coupling: Scalar = 1.0) -> State:
        """One iteration, with R multiplied by `coupling`.

        I = R + (the other channels' γ)
        γ = IΠ(I + γ)
        Σ = Hartree − ∫(Γ₀ΠΓ)G
        """
        space, U = problem.space, coupling * problem.model.U
        g = problem.propagator(state.sigma)
        rest = jax.tree.map(lambda x: coupling * x, problem.rest)
        irreducible = space.unpack(space.bare(U), rest, space.crossing(state.gamma))
        Pi = space.bubble(g)
        reducible = self.approximation.bethe_salpeter(space, irreducible, Pi, state.gamma)
        gamma = space.pack(reducible)
        if self.sde == "average" and self.approximation.fermionic:
            dynamic = schwinger_dyson.channel_by_channel(space, U, rest, reducible, Pi, g)
        else:
            dynamic = schwinger_dyson.in_one_form(space, gamma, g, self.sde)
        sigma = space.hartree(U, g) + dynamic
        return State(gamma, sigma).placed(space.setup.devices)
