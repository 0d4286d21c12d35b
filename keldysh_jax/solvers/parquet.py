"""The parquet equations (Sec. III B), as a map whose fixed point is the solution."""

from dataclasses import dataclass

import jax

from keldysh_jax.models.parameters import Scalar
from keldysh_jax.solvers.approximations import Approximation
from keldysh_jax.solvers.problem import Problem, State


@dataclass(frozen=True)
class ParquetEquations:
    """`sde` is the channel of the Schwinger–Dyson bubble, or the "average" of all three."""

    approximation: Approximation = Approximation()
    sde: str = "average"

    def __call__(self, problem: Problem, state: State, coupling: Scalar = 1.0) -> State:
        """One sweep, with R multiplied by `coupling`.

        I = R + (the other channels' γ)
        γ = IΠ(I + γ)
        Σ = Hartree − ∫(Γ₀ΠΓ)G
        """
        space, U = problem.space, coupling * problem.model.U
        g = problem.propagator(state.sigma)
        rest = jax.tree.map(lambda x: coupling * x, problem.rest)
        irreducible = space.unpack(space.bare(U), rest, space.crossing(state.gamma))
        gamma = space.pack(
            self.approximation.bethe_salpeter(space, irreducible, space.bubble(g), state.gamma)
        )
        sigma = space.hartree(U, g) + space.loop.schwinger_dyson(gamma, g, self.sde)
        return State(gamma, sigma).placed(space.setup.devices)
