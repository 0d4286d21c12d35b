"""Δ(iν) from a table: interpolated between the rows, and continued beyond them by its tail."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from keldysh_jax._util.tracing import known
from keldysh_jax.errors import InputError, ResolutionWarning, warn
from keldysh_jax.numerics.interpolation import interpolate, irregular

_ORDER = 6  # the rows in a stencil, and so the fewest in a table
_TAIL_FROM = 1 / 3  # of the last frequency: enough rows to average noise, and all in the tail
_FALLING, _FLAT = 0.8, 0.02
"""At its end, −ImΔ falls as 1/ν to some power. Above the first it is taken to be in the tail of a
band, and below the second to be a wide band."""


class ImaginaryTable(eqx.Module):
    """Beyond the last frequency, with u = ν_last/ν,

        1/(−ImΔ) = a/u + b + cu,    ReΔ = d + eu² + fu⁴.

    These are the first terms of the expansion of any band in 1/ν. The first form is also exact for
    a wide band, and for a Lorentzian one or a single level at 0.
    """

    nu: Float[Array, " n"]
    values: Complex[Array, " n"]
    inverse_tail: Float[Array, " 3"]  # a, b, c
    real_tail: Float[Array, " 3"]  # d, e, f

    def on_imaginary_axis(self, nu: Float[Array, "*m"]) -> Complex[Array, "*m"]:
        """Δ(iν) for ν > 0. Below the first row it continues in a straight line."""
        first, second, last = self.nu[0], self.nu[1], self.nu[-1]
        x = jnp.log(jnp.clip(nu, first, last))
        weights = irregular(x, jnp.log(self.nu)[None], 0, _ORDER)
        inside = interpolate(self.values[:, None], weights)[..., 0]
        inside += (self.values[1] - self.values[0]) * jnp.minimum(nu - first, 0) / (second - first)
        u = last / jnp.maximum(nu, last)
        tail = _real_terms(u) @ self.real_tail - 1j / (_inverse_terms(u) @ self.inverse_tail)
        return jnp.where(nu > last, tail, inside)


def _inverse_terms(u: Float[Array, "*m"]) -> Float[Array, "*m 3"]:
    return u[..., None] ** np.array([-1, 0, 1])


def _real_terms(u: Float[Array, "*m"]) -> Float[Array, "*m 3"]:
    return u[..., None] ** np.array([0, 2, 4])


@jax.jit
def _with_tail(nu: Float[Array, " n"], values: Complex[Array, " n"]) -> ImaginaryTable:
    """Least squares, after which the fastest term of each tail is set to meet the last row."""
    u, weight = nu[-1] / nu, -values.imag
    used = (nu >= jnp.minimum(_TAIL_FROM * nu[-1], nu[-_ORDER]))[:, None]

    def fitted(terms: Float[Array, "n 3"], target: Float[Array, " n"]) -> Float[Array, " 3"]:
        terms = jnp.where(used, terms, 0)
        return jnp.linalg.solve(terms.T @ terms, terms.T @ target)

    a, b, _ = fitted(weight[:, None] * _inverse_terms(u), jnp.ones_like(u))
    d, e, _ = fitted(_real_terms(u), values.real)
    a = jnp.maximum(a, 0)  # in a wide band, rounding must not put a pole far out
    inverse_tail = jnp.stack([a, b, 1 / weight[-1] - a - b])
    return ImaginaryTable(nu, values, inverse_tail, jnp.stack([d, e, values[-1].real - d - e]))


def _check_sign(nu: np.ndarray, values: np.ndarray) -> None:
    wrong = np.flatnonzero((np.sign(nu) * values.imag >= 0) & (nu != 0))
    if len(wrong):
        raise InputError(
            f"Im Δ(iν) is {values.imag[wrong[0]]:g} at ν = {nu[wrong[0]]:g}, but its sign must be "
            "opposite to that of ν: give the complex Δ(iν) or the real −Im Δ(iν), and check that "
            "the table is on the imaginary axis"
        )


def imaginary_table(nu: np.ndarray, values: Array | np.ndarray) -> ImaginaryTable:
    """From Δ(iν), or from the real −ImΔ(iν) of an even band. Rows at ν ≤ 0 add nothing."""
    values = values if np.iscomplexobj(values) else -1j * values
    if isinstance(values, np.ndarray):
        _check_sign(nu, values)
    rows = np.argsort(nu)[np.sort(nu) > 0]
    if len(rows) < _ORDER:
        raise InputError(f"a table of Δ(iν) needs at least {_ORDER} rows with ν > 0")
    table = _with_tail(nu[rows], values[rows])
    a, b, c = table.inverse_tail
    power = known((a - c) / (a + b + c))
    if power is not None and not (power > _FALLING or abs(power) < _FLAT):
        warn(
            f"the table of Δ(iν) ends at ν = {nu.max():g}, before it falls as 1/ν, so its tail is "
            "uncertain: give frequencies up to several times the band's width",
            ResolutionWarning,
        )
    return table
