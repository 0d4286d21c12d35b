"""Self-consistent Hartree–Fock, and second-order perturbation theory around it (Sec. III A)."""

import jax.numpy as jnp

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax.green.mean_field import Excess, excess_of, self_consistent, sigma_of
from keldysh_jax.green.panels import Axis
from keldysh_jax.green.propagator import Sigma
from keldysh_jax.models.model import Tensor
from keldysh_jax.solvers.diagrammatic.diagrams.schwinger_dyson import second_order_term
from keldysh_jax.solvers.diagrammatic.methods.problem import Problem, State


def _static(problem: Problem, U: Tensor, excess: Excess) -> Sigma:
    return sigma_of(problem.space.packing.formalism, U, excess, problem.model.orbitals)


def _excess(problem: Problem, sigma: Sigma) -> Excess:
    space, model, g = problem.space, problem.current_model, problem.propagator(sigma)
    return excess_of(space.packing.formalism, model, Axis.of(space.mesh), space.line, sigma, g)


def _filling(system: tuple[Problem, Tensor], excess: Excess) -> Excess:
    """n − ½ in the mean field of the given n − ½."""
    problem, U = system
    return _excess(problem, _static(problem, U, excess))


def _solved(problem: Problem, U: Tensor, exact: bool) -> Sigma:
    packing, model = problem.space.packing, problem.current_model
    if "particle_hole" in packing.symmetries:
        return _static(problem, U, jnp.zeros(packing.flavours.lines))
    excess = self_consistent(_filling, (problem, U), model, packing.spin.spins, exact=exact)
    return _static(problem, U, excess)


def rough_hartree(problem: Problem, U: Tensor) -> Sigma:
    """The Hartree term to three digits, as a first guess."""
    return _solved(problem, U, exact=False)


def hartree(problem: Problem) -> Sigma:
    """Σ_σ = U(n_σ̄ − ½), with n from the G that holds this Σ (Sec. III A 1)."""
    return _solved(problem, problem.model.U, exact=True)


def static_state(problem: Problem, sigma: Sigma) -> State:
    """No reducible vertex, and a constant Σ."""
    shape = (len(sigma), len(problem.space.mesh.sigma), *sigma.shape[2:])
    return State(problem.space.zeros(), jnp.broadcast_to(sigma, shape))


@compiled("Hartree")
def first_order(problem: Problem, given: Sigma | None = None) -> State:
    """The self-consistent Hartree state, or the Hartree term of the G with a given Σ."""
    if given is None:
        return static_state(problem, hartree(problem))
    return static_state(problem, _static(problem, problem.model.U, _excess(problem, given)))


@compiled("second order")
def second_order(problem: Problem) -> State:
    """γ = Γ₀ΠΓ₀ and its loop, both with the Hartree propagator (Sec. III A 2)."""
    space, static = problem.space, hartree(problem)
    g, bare = problem.propagator(static), space.unpack(space.bare(problem.model.U))
    gamma = space.pack(bare @ space.bubble(g) @ bare)
    return State(gamma, static + second_order_term(space, gamma, g))
