"""Self-consistent Hartree, and second-order perturbation theory around it (Sec. III A)."""

import equinox as eqx
import jax.numpy as jnp

from keldysh_jax.diagrams.loop import density
from keldysh_jax.diagrams.propagator import Sigma, retarded_part
from keldysh_jax.diagrams.schwinger_dyson import second_order_term
from keldysh_jax.models.anderson import has_edges
from keldysh_jax.models.mean_field import Excess, self_consistent
from keldysh_jax.models.panels import Axis, line_rule_following
from keldysh_jax.models.parameters import Scalar
from keldysh_jax.solvers.problem import Problem, State


def _static(problem: Problem, U: Scalar, excess: Excess) -> Sigma:
    """Σ_σ = U(n_σ̄ − ½) as [spin, 1, d, d]."""
    return U * excess[::-1, None, None, None] * problem.space.packing.formalism.identity + 0j


def _excess(problem: Problem, sigma: Sigma) -> Excess:
    """n − ½ of each spin, from the G that holds this Σ."""
    g, mesh, line = problem.propagator(sigma), problem.space.mesh, problem.space.line
    if has_edges(problem.model) and not mesh.imaginary:  # Σ moves the bound states
        line = line_rule_following(problem.current_model, Axis.of(mesh), retarded_part(g))
    return density(problem.space.packing.formalism, line, g)


def _filling(system: tuple[Problem, Scalar], excess: Excess) -> Excess:
    """n − ½ of each spin in the Hartree potential of the given n − ½."""
    problem, U = system
    return _excess(problem, _static(problem, U, excess))


def _solved(problem: Problem, U: Scalar, exact: bool) -> Sigma:
    packing = problem.space.packing
    if "particle_hole" in packing.symmetries:
        return _static(problem, U, jnp.zeros(1))
    spins, field = packing.spin.spins, problem.model.field
    return _static(problem, U, self_consistent(_filling, (problem, U), spins, field, exact=exact))


def rough_hartree(problem: Problem, U: Scalar) -> Sigma:
    """The Hartree term to three digits, as a first guess."""
    return _solved(problem, U, exact=False)


def hartree(problem: Problem) -> Sigma:
    """Σ_σ = U(n_σ̄ − ½), with n from the G that holds this Σ (Sec. III A 1)."""
    return _solved(problem, problem.model.U, exact=True)


def static_state(problem: Problem, sigma: Sigma) -> State:
    """No reducible vertex, and a constant Σ."""
    shape = (len(sigma), len(problem.space.mesh.sigma), *sigma.shape[2:])
    return State(problem.space.zeros(), jnp.broadcast_to(sigma, shape))


@eqx.filter_jit
def first_order(problem: Problem, given: Sigma | None = None) -> State:
    """The self-consistent Hartree state, or the Hartree term of the G with a given Σ."""
    if given is None:
        return static_state(problem, hartree(problem))
    return static_state(problem, _static(problem, problem.model.U, _excess(problem, given)))


@eqx.filter_jit
def second_order(problem: Problem) -> State:
    """γ = Γ₀ΠΓ₀ and its loop, both with the Hartree propagator (Sec. III A 2)."""
    space, static = problem.space, hartree(problem)
    g, bare = problem.propagator(static), space.unpack(space.bare(problem.model.U))
    gamma = space.pack(bare @ space.bubble(g) @ bare)
    return State(gamma, static + second_order_term(space, gamma, g))
