"""The Hartree–Fock equations, and their solution as a pilot that shows the grid the peaks."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from keldysh_jax.green.formalisms import FORMALISMS, Formalism
from keldysh_jax.green.panels import Axis, line_rule, peaks_of_a_mode, resonances_of
from keldysh_jax.green.propagator import Propagator, Sigma, density, retarded_part
from keldysh_jax.green.resonances import Resonances, along_modes, static_modes
from keldysh_jax.models.facts import is_wide, may_be_narrow
from keldysh_jax.models.interactions import mean_field
from keldysh_jax.models.model import (
    NARROWEST,
    Model,
    Tensor,
    bare_propagator,
    has_edges,
    signed_strength,
    strength,
    width,
)
from keldysh_jax.numerics import lines
from keldysh_jax.numerics.quadrature import Rule

System = TypeVar("System")

Excess = Float[Array, " line"]
"""n − ½ of each spin. For several orbitals it is the real matrix Re ρ + Im ρ − ½, which holds all
of the Hermitian ρ."""

_MOST_STEPS = 1000  # most models take ten, but the flow crawls where a solution has just vanished
_UNSETTLED = 1e-2  # a larger residual after the last step is a failure
_NO_PUSH = 1e-12  # a smaller change of n is rounding, and must not break a symmetry
_SHORTER, _LONGER = 0.5, 1.2
"""The factors on the stride after a step that ended against the flow, and after any other. Their
product is well below 1, so that the steps close in on a steep root as a bisection does."""


def static_sigma(formalism: Formalism, U: Tensor, excess: Inexact[Array, " line"], n: int) -> Sigma:
    """The Hartree and Fock terms of a `density`, as [line, 1, d, d]."""
    return mean_field(U, excess, n)[:, None, None, None] * formalism.identity + 0j


def sigma_of(formalism: Formalism, U: Tensor, excess: Excess, n: int) -> Sigma:
    """The same terms of an `Excess`. For one orbital, Σ_σ = U(n_σ̄ − ½)."""
    return static_sigma(formalism, U, lines.real_part((1 + 1j) * excess, n), n)


def _peaks(model: Model, axis: Axis, sigma: Sigma, g: Propagator) -> Resonances:
    modes = along_modes(model, sigma[:, 0, 0, 1], retarded_part(g))
    return resonances_of(model, axis, modes, peaks_of_a_mode(model))


def excess_of(
    formalism: Formalism, model: Model, axis: Axis, line: Rule, sigma: Sigma, g: Propagator
) -> Excess:
    """n − ½ of the propagator g that holds Σ. Narrow peaks move with Σ, and get their own rule."""
    if may_be_narrow(model) and not axis.imaginary:
        line = line_rule(model, axis, _peaks(model, axis, sigma, g))
    rho = density(formalism, line, g, model.orbitals)
    return rho.real + rho.imag


def _linearised(filling: Callable[[Excess], Excess], x: Excess) -> tuple[Array, Excess]:
    """The Jacobian of the residual filling(x) − x, and the residual."""
    return jax.jacfwd(lambda y: (filling(y) - y,) * 2, has_aux=True)(x)


def _start(filling: Callable[[Excess], Excess], model: Model, spins: int) -> Excess:
    """The most ordered state on the side to which the model pushes half-filled orbitals.

    A repulsion orders the spin, and an attraction the charge. Without a push it is half filling.
    """
    n = model.orbitals
    by_spin = lines.trace(filling(jnp.zeros(spins * n**2)), n)
    push = jnp.where(signed_strength(model.U) < 0, by_spin.mean(), by_spin - by_spin.mean())
    return jnp.outer(jnp.sign(push) * (jnp.abs(push) > _NO_PUSH), jnp.eye(n) / 2).ravel()


def _relaxed(filling: Callable[[Excess], Excess], model: Model, spins: int, goal: float) -> Excess:
    """x = filling(x) by implicit steps of dx/dt = filling(x) − x, each at most a stride long.

    They turn into Newton's as the residual falls (pseudo-transient continuation), and they keep
    the model's symmetries. The result is NaN if they do not settle.
    """

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, last_change, _, stride, count = state
        slope, residual = _linearised(filling, x)
        stride = jnp.minimum(stride * jnp.where(residual @ last_change < 0, _SHORTER, _LONGER), 0.5)
        damping = jnp.abs(residual).max() / stride
        change = jnp.linalg.solve(damping * jnp.eye(len(x)) - slope, residual)
        change /= jnp.maximum(jnp.abs(change).max() / stride, 1)
        return x + change, change, jnp.abs(residual).max(), stride, count + 1

    def goes_on(state: tuple[Any, ...]) -> Array:
        _, _, residual, _, count = state
        return (residual > goal) & (count < _MOST_STEPS)

    # The first step moves no level by much more than half its width.
    stride = width(model) / (width(model) + model.orbitals * strength(model.U)) / 2
    x = _start(filling, model, spins)
    x, _, residual, *_ = jax.lax.while_loop(goes_on, step, (x, 0 * x, 1.0, stride, 0))
    return jnp.where(residual < _UNSETTLED, x, jnp.nan)


def self_consistent(
    filling: Callable[[System, Excess], Excess],
    system: System,
    model: Model,
    spins: int,
    *,
    exact: bool,
) -> Excess:
    """The solution of the Hartree–Fock equations n − ½ = filling(system, n − ½) (Sec. III A 1).

    Of several solutions it is the one on the side of the field, or for U < 0 of the level.

    Args:
        filling: n − ½ in the mean field of the given n − ½.
        exact: all digits and the derivatives with respect to `system`, or else three digits.
    """
    frozen, model = jax.lax.stop_gradient((system, model))
    excess = _relaxed(partial(filling, frozen), model, spins, goal=1e-6 if exact else 1e-3)
    if not exact:
        return excess

    def newton_step(_: Array, x: Excess) -> Excess:
        return x - jnp.linalg.solve(*_linearised(partial(filling, system), x))

    # Three steps give the last digits, and the first and second derivatives.
    return jax.lax.fori_loop(0, 3, newton_step, excess)


def _on_real_axis(model: Model, excess: Excess) -> tuple[Axis, Sigma, Propagator]:
    """The mean field and its propagator, before there is any grid."""
    keldysh, n = FORMALISMS["keldysh"], model.orbitals
    sigma = sigma_of(keldysh, model.U, excess, n)
    bare = partial(bare_propagator, model, spins=len(excess) // n**2)
    axis = Axis(width(model), spacing=0.0, extent=8.0, imaginary=False)
    return axis, sigma, lambda nu: keldysh.dyson(bare, model, nu, sigma)


def _pilot_filling(model: Model, excess: Excess) -> Excess:
    axis, sigma, g = _on_real_axis(model, excess)
    return excess_of(FORMALISMS["keldysh"], model, axis, line_rule(model, axis, None), sigma, g)


def pilot(model: Model, spins: int, half_filled: bool) -> Resonances:
    """The resonances of the Hartree–Fock propagator on the real axis.

    `half_filled` says that a symmetry fixes n, so that nothing needs solving. If the band has
    edges the positions are exact and carry derivatives, since they may be those of bound states.
    """
    excess, exact = jnp.zeros(spins * model.orbitals**2), has_edges(model)
    if not exact:
        model = jax.lax.stop_gradient(model)
    if not half_filled:
        excess = self_consistent(_pilot_filling, model, model, spins, exact=exact)
    axis, sigma, g = _on_real_axis(model, excess)
    if not is_wide(model):
        return _peaks(model, axis, sigma, g)
    poles = static_modes(model, sigma[:, 0, 0, 1])[0].reshape(-1, 1)
    return Resonances(
        poles.real, jnp.maximum(-poles.imag, NARROWEST * width(model)), jnp.ones(poles.shape)
    )
