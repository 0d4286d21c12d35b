"""The Hartree–Fock equations, and their solution as a pilot that shows the grid the peaks."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from keldysh_jax._util.tracing import Scalar
from keldysh_jax.green.panels import Axis, line_rule_following, peaks_of_a_mode, resonances_of
from keldysh_jax.green.resonances import Resonances, along_modes, static_modes
from keldysh_jax.models.interactions import mean_field
from keldysh_jax.models.model import (
    NARROWEST,
    Model,
    bare_propagator,
    distribution,
    has_edges,
    has_proportional_leads,
    imbalance,
    is_wide,
    strength,
    width,
)
from keldysh_jax.numerics import lines

System = TypeVar("System")

Excess = Float[Array, " line"]
"""n − ½ of each spin. For several orbitals it is the real matrix Re ρ + Im ρ − ½, which holds all
of the Hermitian ρ."""

_MOST_RELAXATIONS = 300


def folded(hermitian: Inexact[Array, " line"]) -> Excess:
    return hermitian.real + hermitian.imag


def unfolded(excess: Excess, n: int) -> Inexact[Array, " line"]:
    """The inverse of `folded`, for n orbitals."""
    return excess if n == 1 else lines.real_part((1 + 1j) * excess, n)


def _bisect(function: Callable[[Array], Array], low: Array, high: Array, steps: int) -> Array:
    """A root of a function that is positive at `low` and negative at `high`."""

    def halve(step: Array, x: Array) -> Array:
        """From the middle of the bracket to the middle of the half that holds the root."""
        return x + jnp.sign(function(x)) * (high - low) * 0.5 ** (step + 2)

    return jax.lax.fori_loop(0, steps, halve, (low + high) / 2)


def _bracketed(
    filling: Callable[[Excess], Excess], spins: int, field: Scalar, steps: int
) -> Excess:
    """x = filling(x) by bisection, which works however far the level is from the Fermi energy."""
    half = jnp.asarray(0.5)
    mean = _bisect(lambda x: filling(jnp.full(spins, x)).mean() - x, -half, half, steps)
    if spins == 1:
        return mean[None]

    def response(x: Array, spin: int) -> Array:
        """n − ½ of one spin, if that of the other is x."""
        return filling(jnp.full(2, x))[spin]

    def growth(up: Array) -> Array:
        """By how much n↑ grows on the way n↑ → n↓ → n↑."""
        return response(response(up, 1), 0) - up

    rising = growth(mean) > 0
    up = _bisect(growth, jnp.where(rising, mean, -half), jnp.where(rising, half, mean), steps)
    up = jnp.where(field == 0, mean, up)
    return jnp.stack([up, response(up, 1)])


def _newton_step(filling: Callable[[Excess], Excess], x: Excess, damping: Scalar) -> Excess:
    """With a damping, it is an implicit step of dx/dt = filling(x) − x, of the length 1/damping."""
    slope, value = jax.jacfwd(lambda y: (filling(y),) * 2, has_aux=True)(x)
    return jnp.linalg.solve((1 + damping) * jnp.eye(len(x)) - slope, value - x)


def _relaxed(filling: Callable[[Excess], Excess], size: int, stride: Scalar, goal: float) -> Excess:
    """x = filling(x) by relaxing from half filling, in steps of at most about `stride`.

    The steps turn into Newton's as the residual falls (pseudo-transient continuation). They keep
    the model's symmetries. The result is NaN if they do not settle.
    """

    def step(state: tuple[Excess, Array, Array]) -> tuple[Excess, Array, Array]:
        x, _, count = state
        residual = jnp.abs(filling(x) - x).max()
        change = _newton_step(filling, x, residual / stride)
        return x + change / jnp.maximum(jnp.abs(change).max() / stride, 1), residual, count + 1

    start = jnp.zeros(size), jnp.ones(()), jnp.zeros((), int)
    x, residual, _ = jax.lax.while_loop(
        lambda state: (state[1] > goal) & (state[2] < _MOST_RELAXATIONS), step, start
    )
    return jnp.where(residual < 1e-2, x, jnp.nan)


def self_consistent(
    filling: Callable[[System, Excess], Excess],
    system: System,
    model: Model,
    spins: int,
    *,
    exact: bool,
) -> Excess:
    """The solution of the Hartree–Fock equations n − ½ = filling(system, n − ½) (Sec. III A 1).

    In a field it is the solution on the field's side of the unpolarised one.

    Args:
        filling: n − ½ in the mean field of the given n − ½.
        exact: all digits and the derivatives with respect to `system`, or else three digits.
    """
    frozen, model = jax.lax.stop_gradient((system, model))
    if model.orbitals == 1:
        excess = _bracketed(partial(filling, frozen), spins, model.field, 24 if exact else 10)
    else:
        stride = width(model) / (width(model) + model.orbitals * strength(model.U))
        size, goal = spins * model.orbitals**2, 1e-6 if exact else 1e-3
        excess = _relaxed(partial(filling, frozen), size, stride / 2, goal)
    if not exact:
        return excess
    # Three steps give the last digits, and the first and second derivatives.
    return jax.lax.fori_loop(
        0, 3, lambda _, x: x + _newton_step(partial(filling, system), x, 0.0), excess
    )


def _potential(model: Model, excess: Excess) -> Inexact[Array, " line"]:
    return mean_field(model.U, unfolded(excess, model.orbitals), model.orbitals)


def _retarded(model: Model, excess: Excess, nu: Float[Array, " m"]) -> Complex[Array, "line m"]:
    """Gᴿ = (G₀ᴿ⁻¹ − the mean field)⁻¹."""
    n = model.orbitals
    return bare_propagator(model, nu + 0j, len(excess) // n**2, _potential(model, excess))


def _modes(model: Model, excess: Excess) -> Callable:
    return along_modes(model, _potential(model, excess), partial(_retarded, model, excess))


def _real_axis(model: Model) -> Axis:
    return Axis(width(model), spacing=0.0, extent=8.0, imaginary=False)


def _filling(model: Model, excess: Excess) -> Excess:
    """ρ − ½ = ∫dν/4πi Gᴷ, with Gᴷ = 2iF ImGᴿ + iGᴿ (the leads' imbalance) Gᴬ."""
    n = model.orbitals
    nu, weights = line_rule_following(model, _real_axis(model), _modes(model, excess))
    g = _retarded(model, excess, nu)
    keldysh = 2 * distribution(model, nu) * lines.imaginary_part(g, n)
    if not has_proportional_leads(model):
        keldysh += lines.product(n, g, imbalance(model, nu), lines.dagger(g, n))
    return folded(keldysh @ weights) / (4 * jnp.pi)


def pilot(model: Model, spins: int, half_filled: bool) -> Resonances:
    """The resonances of the Hartree–Fock propagator on the real axis.

    `half_filled` says that a symmetry fixes n, so that nothing needs solving. If the band has
    edges the positions are exact and carry derivatives, since they may be those of bound states.
    """
    excess, exact = jnp.zeros(spins * model.orbitals**2), has_edges(model)
    if not exact:
        model = jax.lax.stop_gradient(model)
    if not half_filled:
        excess = self_consistent(_filling, model, model, spins, exact=exact)
    if not is_wide(model):
        return resonances_of(
            model, _real_axis(model), _modes(model, excess), peaks_of_a_mode(model)
        )
    poles = static_modes(model, _potential(model, excess))[0].reshape(-1, 1)
    return Resonances(
        poles.real, jnp.maximum(-poles.imag, NARROWEST * width(model)), jnp.ones(poles.shape)
    )
