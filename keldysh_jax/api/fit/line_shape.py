"""The line shape of a measured spectrum, and its best parameters for a given propagator.

    y(ν) = background + slope·ν − amplitude·Im[exp(i·fano) Gᴿ(ν − shift)]/π

Gᴿ is folded with a Gaussian whose root-mean-square width is `broadening`.
The defaults make it A(ν). Fano's q is cot(fano/2).
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from keldysh_jax._util.tracing import Scalar
from keldysh_jax.api.fit.broadening import Retarded

Column = Float[Array | np.ndarray, " n"]

_LINEAR = ("amplitude", "background", "slope")
_SHIFTS, _ANGLES = 41, 12  # of the scan that stands in for starting values
_LEAST_GAIN = 1e-12  # of χ² in one step, relative to χ²; less is near its rounding
_LEAST_BROADENING = 0.1  # its gain in χ², in variances of one point, below which it counts as 0
_MOST_STEPS = 100  # about ten are needed


class LineShape(NamedTuple):
    amplitude: Scalar = 1.0
    background: Scalar = 0.0
    slope: Scalar = 0.0
    shift: Scalar = 0.0
    fano: Scalar = 0.0
    broadening: Scalar = 0.0

    def curve(self, nu: Float[Array | np.ndarray, "*n"], retarded: Retarded) -> Float[Array, "*n"]:
        g = retarded(jnp.subtract(nu, self.shift), self.broadening)
        resonance = -jnp.imag(jnp.exp(1j * self.fano) * g)
        return self.background + self.slope * nu + self.amplitude * resonance / jnp.pi

    def moved(self, names: tuple[str, ...], steps: Array, units: "LineShape") -> "LineShape":
        pairs = zip(names, steps, strict=True)
        return self._replace(**{k: getattr(self, k) + getattr(units, k) * x for k, x in pairs})


class Spectrum(NamedTuple):
    """The data. Where their errors are not known, any one number stands for them."""

    nu: Column
    values: Column
    errors: Float[Array | np.ndarray, "..."]

    @eqx.filter_jit
    def residual(self, shape: LineShape, retarded: Retarded) -> Float[Array, " n"]:
        return (shape.curve(self.nu, retarded) - self.values) / self.errors

    @eqx.filter_jit
    def jacobian(
        self, shape: LineShape, free: tuple[str, ...], retarded: Retarded, units: LineShape
    ) -> Float[Array, "n free"]:
        """The residual's derivatives in the `free` parameters, each in its unit."""
        return jax.jacfwd(lambda steps: self.residual(shape.moved(free, steps, units), retarded))(
            jnp.zeros(len(free))
        )

    def units(self, width: float) -> LineShape:
        """A change of each parameter that changes the curve by about its own height."""
        height = float(np.ptp(self.values) or np.abs(self.values).max() or 1.0)
        span = float(np.ptp(self.nu)) or width
        return LineShape(np.pi * width * height, height, height / span, width, 1.0, width)


def _descend(objective: Callable[[Array], Array], x: Float[Array, " p"]) -> Float[Array, " p"]:
    """The bottom of the valley in which x lies, by L-BFGS.

    While the model is still wrong the residual is large, and Gauss–Newton steps would be poor.
    """
    optimiser, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(objective)

    def step(carry: tuple) -> tuple:
        x, state, _, count = carry
        value, grad = value_and_grad(x, state=state)
        change, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=objective)
        has_gained = optax.tree_utils.tree_get(state, "value") < (1 - _LEAST_GAIN) * value
        return jnp.where(has_gained, x + change, x), state, has_gained, count + 1

    start = x, optimiser.init(x), jnp.array(True), 0
    return jax.lax.while_loop(lambda carry: carry[2] & (carry[3] < _MOST_STEPS), step, start)[0]


@eqx.filter_jit
def best_line_shape(
    free: tuple[str, ...], retarded: Retarded, data: Spectrum, units: LineShape, broadening: Scalar
) -> LineShape:
    """The `free` parameters with the least χ². Only the broadening is held, or begins, as given.

    Those that enter linearly are solved for wherever χ² is taken. A scan of the shift and the angle
    finds the valley, and a descent its bottom.
    """
    linear = tuple(name for name in free if name in _LINEAR)
    others = tuple(name for name in free if name not in _LINEAR)

    def completed(shape: LineShape) -> tuple[LineShape, Array]:
        """The shape with the best linear parameters, and its χ²."""
        g = retarded(jnp.subtract(data.nu, shape.shift), shape.broadening)
        shape = shape._replace(**dict.fromkeys(linear, 0.0))
        residual = data.residual(shape, lambda *_: g)
        if linear:
            matrix = data.jacobian(shape, linear, lambda *_: g, units)
            # χ² is stationary in these parameters, so its gradient needs none of theirs.
            steps = jnp.linalg.lstsq(*jax.lax.stop_gradient((matrix, -residual)))[0]
            shape, residual = shape.moved(linear, steps, units), residual + matrix @ steps
        return shape, residual @ residual

    if "broadening" in free:  # χ² is even in it, so that a descent could not leave 0
        broadening = jnp.where(broadening > 0, broadening, jnp.ptp(data.nu) / len(data.nu))
    plain = LineShape(broadening=broadening)
    if not others:
        return completed(plain)[0]
    shifts, angles = jnp.zeros(1), jnp.zeros(1)
    if "shift" in free:
        shifts = jnp.append(shifts, jnp.quantile(data.nu, jnp.linspace(0, 1, _SHIFTS)))
    if "fano" in free:
        angles = jnp.linspace(-jnp.pi, jnp.pi, _ANGLES, endpoint=False)
    at_angles = jax.vmap(
        lambda x, fano: completed(plain._replace(shift=x, fano=fano))[1], (None, 0)
    )
    scan = jax.lax.map(lambda shift: at_angles(shift, angles), shifts)
    row, column = jnp.unravel_index(scan.argmin(), scan.shape)
    start = plain._replace(shift=shifts[row], fano=angles[column])

    def relative_chi_squared(steps: Array) -> Array:
        return completed(start.moved(others, steps, units))[1] / scan.min()

    steps = _descend(relative_chi_squared, jnp.zeros(len(others)))
    shape, chi_squared = completed(start.moved(others, steps, units))
    if "broadening" in free:
        sharp = data.residual(shape._replace(broadening=0.0), retarded)
        is_seen = sharp @ sharp > chi_squared * (1 + _LEAST_BROADENING / len(data.nu))
        shape = shape._replace(broadening=jnp.where(is_seen, jnp.abs(shape.broadening), 0.0))
    if "fano" not in free:
        return shape
    phasor = shape.amplitude * jnp.exp(1j * shape.fano)  # the angle takes the amplitude's sign
    return shape._replace(amplitude=jnp.abs(shape.amplitude), fano=jnp.angle(phasor))
