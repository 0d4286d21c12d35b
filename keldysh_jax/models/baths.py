"""Baths. The hybridisation function is `model.delta` times a bath's `shape`."""

import abc
import math
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from keldysh_jax import validation
from keldysh_jax.errors import InputError
from keldysh_jax.models.bands import BANDS
from keldysh_jax.models.parameters import Scalar, is_traced, known, parameter


class Bath(eqx.Module):
    """A hybridisation function in units of Δ. A subclass gives `shape`, and `features` if any.

    A result file cannot hold a subclass of your own; it can hold a `TabulatedBath`.

    Example:
        >>> class Resonance(kj.Bath):
        ...     centre: float
        ...     symmetric = False
        ...     def shape(self, z):
        ...         return 1 / (z - self.centre + 1j)
        >>> model = kj.Anderson(U=1.0, bath=Resonance(0.5))
    """

    symmetric: ClassVar[bool] = True
    """Whether −Im shape is even in ν, which particle–hole symmetry needs."""

    @abc.abstractmethod
    def shape(self, z: Complex[Array, "*n"]) -> Complex[Array, "*n"]:
        """The retarded function at real z, or its continuation to z = iν with ν > 0."""

    def height(self) -> Scalar:
        """The largest value of −Im shape."""
        return 1.0

    def features(self) -> list[Scalar]:
        """Band edges and other frequencies that the fine rule must follow."""
        return []

    def extent(self) -> Scalar:
        """About where the band ends, for the grid's scales; 0 if it has no edge."""
        return next(iter(self.features()), 0.0)


class WideBand(Bath):
    """A flat band without edges: Δᴿ(ν) = −iΔ."""

    def shape(self, z: Complex[Array, "*n"]) -> Complex[Array, "*n"]:
        return jnp.full(z.shape, -1j)


class Band(Bath):
    """A band with a formula, by the name that a config gives it.

    Args:
        shape: "flat", "semicircle", "lorentzian", or any other entry of `models/bands.py`.
        half_width: D.
        others: the shape's further parameters, if it has any.

    Example:
        >>> model = kj.Anderson(U=1.0, bath=kj.Band("semicircle", half_width=5.0))
    """

    half_width: Scalar
    _others: tuple[Scalar, ...]
    name: str = eqx.field(static=True)

    def __init__(self, shape: str, half_width: Scalar, **others: Scalar) -> None:
        self.name = validation.choice("shape", shape, tuple(BANDS))
        options = BANDS[self.name].options
        given = {"half_width": half_width} | others
        checked = options(**{name: known(value) for name, value in given.items()})
        numbers = {name: parameter(value) for name, value in (vars(checked) | given).items()}
        self.half_width = numbers.pop("half_width")
        self._others = tuple(numbers.values())

    @property
    def parameters(self) -> dict[str, Scalar]:
        """The half-width and any further parameters, by name."""
        names = BANDS[self.name].options.declared()
        return dict(zip(names, (self.half_width, *self._others), strict=True))

    @property
    def symmetric(self) -> bool:  # type: ignore[override]
        return BANDS[self.name].symmetric

    def shape(self, z: Complex[Array, "*n"]) -> Complex[Array, "*n"]:
        others = self.parameters
        x = z / others.pop("half_width") + 1e-14j  # just above the cut, and off its ends
        return BANDS[self.name].formula(x, jnp, **others)

    def features(self) -> list[Scalar]:
        return [self.half_width] if BANDS[self.name].has_edges else []


class FlatBand(Band):
    """−ImΔᴿ(ν) = Δ for |ν| < D, with D = `half_width`.

    Example:
        >>> model = kj.Anderson(U=1.0, bath=kj.FlatBand(10.0))
    """

    def __init__(self, half_width: Scalar) -> None:
        super().__init__("flat", half_width)


class Semicircle(Band):
    """−ImΔᴿ(ν) = Δ√(1 − ν²/D²), with D = `half_width`.

    Example:
        >>> model = kj.Anderson(U=1.0, bath=kj.Semicircle(4.0))
    """

    def __init__(self, half_width: Scalar) -> None:
        super().__init__("semicircle", half_width)


class Lorentzian(Band):
    """−ImΔᴿ(ν) = Δ/(1 + ν²/D²), with D = `half_width`.

    Example:
        >>> model = kj.Anderson(U=1.0, bath=kj.Lorentzian(4.0))
    """

    def __init__(self, half_width: Scalar) -> None:
        super().__init__("lorentzian", half_width)


class Broadened(Bath):
    """A bath that makes up a `share` of Δ, beside a wide band. The Δ-flow passes through these."""

    bath: Bath
    share: Scalar

    @property
    def symmetric(self) -> bool:  # type: ignore[override]
        return self.bath.symmetric

    def shape(self, z: Complex[Array, "*n"]) -> Complex[Array, "*n"]:
        return self.share * self.bath.shape(z) - 1j * (1 - self.share)

    def height(self) -> Scalar:
        return self.share * self.bath.height() + 1 - self.share

    def features(self) -> list[Scalar]:
        return self.bath.features()

    def extent(self) -> Scalar:
        return self.bath.extent()


class TabulatedBath(Bath):
    """A bath from a table of −ImΔᴿ(ν)/Δ, linear between the rows and zero outside them.

    The real part follows from Kramers–Kronig. Rows may come in any order. With the model's
    `delta` left at 1, the values are −ImΔᴿ(ν) itself.
    """

    nu: Float[Array, " n"]
    values: Float[Array, " n"]
    _real_axis: Float[Array, "2 m"]
    _imaginary_axis: tuple[Float[Array, " k"], Complex[Array, " k"]]
    symmetric: ClassVar[bool] = False

    def __init__(self, nu: ArrayLike, values: ArrayLike) -> None:
        if not is_traced((nu, values)):
            _check_table(np.asarray(nu), np.asarray(values))
        self.nu, self.values, self._real_axis, self._imaginary_axis = _continued(
            jnp.asarray(nu, float), jnp.asarray(values, float)
        )

    @classmethod
    def from_function(
        cls, function: Callable, lowest: float, highest: float, rows: int = 1001
    ) -> "TabulatedBath":
        """Tabulate a function ν → −ImΔᴿ(ν)/Δ of a band, more densely at the band's edges."""
        validation.number("lowest", known(lowest))
        validation.number("highest", known(highest), above=known(lowest))
        validation.integer("rows", rows, minimum=2)
        nu = lowest + (highest - lowest) * (1 - np.cos(np.linspace(0, np.pi, rows))) / 2
        return cls(nu, function(nu) + 0 * nu)

    def shape(self, z: Complex[Array, "*n"]) -> Complex[Array, "*n"]:
        def on_real_axis() -> Array:
            weight = jnp.interp(z.real, self.nu, self.values, left=0.0, right=0.0)
            return jnp.interp(z.real, *self._real_axis) - 1j * weight

        def on_imaginary_axis() -> Array:
            return jnp.interp(jnp.log(jnp.maximum(z.imag, 1e-100)), *self._imaginary_axis)

        return jax.lax.cond(jnp.any(z.imag > 0), on_imaginary_axis, on_real_axis)

    def height(self) -> Scalar:
        return self.values.max()

    def extent(self) -> Scalar:
        moments = [jnp.trapezoid(self.nu**k * self.values, self.nu) for k in (2, 0)]
        return jnp.sqrt(3 * moments[0] / moments[1])

    def features(self) -> list[Scalar]:
        """The ends of the band, and the four rows where the table bends most."""
        bend = jnp.abs(jnp.diff(jnp.pad(self.values, 1, mode="edge"), 2))
        inside = jnp.pad(jnp.ones(len(self.nu) - 2), 1)
        rows = jnp.argsort(-bend * inside)[:4]
        return [self.nu[0], self.nu[-1], *self.nu[rows]]


def _check_table(nu: np.ndarray, values: np.ndarray) -> None:
    if np.iscomplexobj(values) or np.iscomplexobj(nu):
        raise InputError("a bath table is real: pass -Im Δ(ν); Kramers–Kronig gives the real part")
    if nu.ndim != 1 or nu.shape != values.shape or len(nu) < 2:
        raise InputError(
            "a bath table needs two columns of the same length, at least 2; "
            f"got shapes {nu.shape} and {values.shape}"
        )
    if not (np.isfinite(nu).all() and np.isfinite(values).all()):
        raise InputError("the bath table holds a NaN or an infinite value")
    frequencies, counts = np.unique(nu, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"the bath table lists ν = {frequencies[counts.argmax()]:g} twice")
    if values.max() <= 0 or values.min() < -1e-8 * values.max():
        raise InputError(
            f"the bath table is {values.min():g} at ν = {nu[values.argmin()]:g}: it holds "
            "-Im Δ(ν), which is never negative and somewhere positive; "
            "flip the sign if you gave Im Δ(ν)"
        )


@jax.jit
def _continued(nu: Array, values: Array) -> tuple[Array, Array, Array, tuple[Array, Array]]:
    """The sorted table, ReΔᴿ on the real axis, and Δ(iν) against ln ν."""
    order = jnp.argsort(nu)
    nu, values = nu[order], jnp.maximum(values[order], 0)
    span = nu[-1] - nu[0]
    slope = jnp.diff(values) / jnp.diff(nu)

    def transform(z: Array) -> Array:
        """∫dε/π values(ε)/(z − ε), exact for each linear piece."""
        z = z + 1e-13j * span
        ratio = jnp.diff(nu) / (z - nu[1:])
        near = jnp.log(z - nu[:-1]) - jnp.log(z - nu[1:])
        log = jnp.where(jnp.abs(ratio) < 0.1, jnp.log1p(ratio), near)
        return ((values[:-1] + slope * (z - nu[:-1])) * log - jnp.diff(values)).sum() / math.pi

    offsets = span * np.geomspace(1e-9, 1e6, 1500)
    inside = jnp.concatenate(
        [nu[1:-1], (nu[1:] + nu[:-1]) / 2, jnp.linspace(nu[0], nu[-1], 1002)[1:-1]]
    )
    x = jnp.sort(
        jnp.concatenate([inside, *(end + s * offsets for end in (nu[0], nu[-1]) for s in (1, -1))])
    )
    y = span * np.geomspace(1e-9, 1e6, 4000)
    real, imaginary = (jax.lax.map(transform, z, batch_size=64) for z in (x + 0j, 1j * y))
    return nu, values, jnp.stack([x, real.real]), (jnp.log(y), imaginary)
