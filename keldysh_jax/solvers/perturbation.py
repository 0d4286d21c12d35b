"""Self-consistent Hartree, and second-order perturbation theory around it (Sec. III A)."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from keldysh_jax.diagrams.loop import density
from keldysh_jax.diagrams.propagator import Sigma
from keldysh_jax.models.parameters import Scalar
from keldysh_jax.solvers.problem import Problem, State


def _bisect(excess: Callable[[Array], Array], low: Array, high: Array, steps: int) -> Array:
    """A root of a function that is positive at `low` and negative at `high`."""

    def halve(step: Array, x: Array) -> Array:
        """From the middle of the bracket to the middle of the half that holds the root."""
        return x + jnp.sign(excess(x)) * (high - low) * 0.5 ** (step + 2)

    return jax.lax.fori_loop(0, steps, halve, (low + high) / 2)


def _static(problem: Problem, U: Scalar, n: Float[Array, " spins"]) -> Sigma:
    """Σ_σ = U(n_σ̄ − ½) as [spin, 1, d, d], from the given n − ½."""
    return U * n[::-1, None, None, None] * problem.space.packing.formalism.identity + 0j


def _filling(problem: Problem, U: Scalar, n: Float[Array, " spins"]) -> Float[Array, " spins"]:
    """n − ½ of each spin in the Hartree potential of the given n − ½."""
    g = problem.propagator(_static(problem, U, n))
    return density(problem.space.packing.formalism, problem.space.line, g)


def _bracketed(problem: Problem, U: Scalar, steps: int) -> Float[Array, " spins"]:
    """n − ½ by bisection, which finds it however far the level is from the Fermi energy.

    In a field it takes the solution on the field's side of the unpolarised one.
    """
    spins, half = problem.space.packing.spin.spins, jnp.asarray(0.5)
    mean = _bisect(
        lambda x: _filling(problem, U, jnp.full(spins, x)).mean() - x, -half, half, steps
    )
    if spins == 1:
        return mean[None]

    def other(x: Array, spin: int) -> Array:
        """n − ½ of one spin, if that of the other is x."""
        return _filling(problem, U, jnp.full(2, x))[spin]

    def excess(up: Array) -> Array:
        """By how much n↑ grows on the way n↑ → n↓ → n↑."""
        return other(other(up, 1), 0) - up

    rising = excess(mean) > 0
    up = _bisect(excess, jnp.where(rising, mean, -half), jnp.where(rising, half, mean), steps)
    up = jnp.where(problem.model.field == 0, mean, up)
    return jnp.stack([up, other(up, 1)])


def rough_hartree(problem: Problem, U: Scalar) -> Sigma:
    """The Hartree term to three digits, as a first guess."""
    if "particle_hole" in problem.space.packing.symmetries:
        return _static(problem, U, jnp.zeros(1))
    return _static(problem, U, _bracketed(problem, U, 10))


def hartree(problem: Problem) -> Sigma:
    """Σ_σ = U(n_σ̄ − ½), with n from the G that holds this Σ (Sec. III A 1)."""
    U = problem.model.U
    if "particle_hole" in problem.space.packing.symmetries:
        return _static(problem, U, jnp.zeros(1))

    def newton(_: Array, n: Array) -> Array:
        """One step of Newton's method for n = filling(n)."""
        slope = jax.jacfwd(lambda n: _filling(problem, U, n))(n)
        return n + jnp.linalg.solve(jnp.eye(len(n)) - slope, _filling(problem, U, n) - n)

    # Newton's steps give the last digits, and the first and second derivatives.
    start = _bracketed(*jax.lax.stop_gradient((problem, U)), 24)
    return _static(problem, U, jax.lax.fori_loop(0, 3, newton, start))


def static_state(problem: Problem, sigma: Sigma) -> State:
    """No reducible vertex, and a constant Σ."""
    shape = (len(sigma), len(problem.space.mesh.sigma), *sigma.shape[2:])
    return State(problem.space.zeros(), jnp.broadcast_to(sigma, shape))


@eqx.filter_jit
def first_order(problem: Problem, given: Sigma | None = None) -> State:
    """The self-consistent Hartree state, or the Hartree term of the G with a given Σ."""
    if given is None:
        return static_state(problem, hartree(problem))
    return static_state(problem, problem.space.hartree(problem.model.U, problem.propagator(given)))


@eqx.filter_jit
def second_order(problem: Problem) -> State:
    """γ = Γ₀ΠΓ₀ and its loop, both with the Hartree propagator (Sec. III A 2)."""
    space, static = problem.space, hartree(problem)
    g, bare = problem.propagator(static), space.unpack(space.bare(problem.model.U))
    gamma = space.pack(bare @ space.bubble(g) @ bare)
    return State(gamma, static + space.loop.schwinger_dyson(gamma, g, "average"))
