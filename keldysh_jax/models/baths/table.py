"""Baths from tables."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from keldysh_jax._util import validation
from keldysh_jax._util.tracing import Scalar, is_tracer, known, parameter
from keldysh_jax.errors import InputError, warn
from keldysh_jax.models.baths.bands import DIVERGENT
from keldysh_jax.models.baths.bath import Bath
from keldysh_jax.models.baths.imaginary_table import ImaginaryTable, imaginary_table
from keldysh_jax.models.baths.sharp_rows import sharp_rows
from keldysh_jax.numerics.hilbert import Hilbert, hilbert

ONLY_IMAGINARY = (
    "the bath is a table of Δ(iν) on the imaginary axis, which does not fix Δ at real frequencies: "
    "use formalism matsubara, or give a table of Δᴿ(ν)"
)


class TabulatedBath(Bath):
    """A bath from a table, linear between the rows and zero outside them.

    The real part follows from Kramers–Kronig. With the model's `delta` left at 1, the values are
    in the units of the frequencies.

    Args:
        nu: the frequencies, in any order and with any spacing.
        values: −ImΔᴿ(ν)/Δ, or the complex Δᴿ(ν)/Δ. A constant by which its real part exceeds
            that of Kramers–Kronig is added to `offset`; any other difference gives a warning.
        offset: a constant in ReΔᴿ/Δ, which shifts the level.
        axis: with "imaginary", the values are Δ(iν)/Δ, or the real −ImΔ(iν)/Δ of an even band. They
            are interpolated smoothly, and continued by a fitted tail. Such a bath serves the
            Matsubara formalism only, at temperatures with πT at or above its first frequency.

    Example:
        >>> gapped = kj.TabulatedBath([-9, -0.5, -0.499, 0.499, 0.5, 9], [1, 1, 0, 0, 1, 1])
        >>> model = kj.Anderson(U=0.5, T=0.05, bath=gapped)
    """

    nu: Float[Array, " n"]
    values: Inexact[Array, " n"]
    offset: Scalar
    _transform: Hilbert | ImaginaryTable
    _features: Float[Array, " k"]
    symmetric: ClassVar[bool] = False

    def __init__(
        self, nu: ArrayLike, values: ArrayLike, *, offset: Scalar = 0.0, axis: str = "real"
    ) -> None:
        axis = validation.choice("axis", axis, ("real", "imaginary"))
        mesh, column = _known_array(nu), _known_array(values)
        validation.number("offset", known(offset))
        _check_shapes(jnp.asarray(nu).shape, jnp.asarray(values).shape)
        if mesh is not None:
            _check_frequencies(mesh)
        if column is not None and not np.isfinite(column).all():
            raise InputError("the bath table holds a NaN or an infinite value")
        self.offset = parameter(offset)
        if axis == "imaginary":
            if mesh is None:
                raise InputError("the frequencies of a table of Δ(iν) must be plain numbers")
            table = imaginary_table(mesh, jnp.asarray(values) if column is None else column)
            self.nu, self.values, self._transform = table.nu, table.values, table
            self._features = jnp.zeros(0)
            return
        if mesh is not None and column is not None:
            _check_values(mesh, column)
        given = jnp.asarray(values)
        self.nu, self.values, real_part, self._features = _in_order(jnp.asarray(nu, float), given)
        self._transform = hilbert(self.nu, self.values, None if mesh is None else np.sort(mesh))
        if jnp.iscomplexobj(given):
            self.offset = parameter(offset + _constant_in(real_part, self.nu, self._transform))

    @classmethod
    def from_function(
        cls, function: Callable, lowest: float, highest: float, rows: int = 1001
    ) -> "TabulatedBath":
        """Tabulate a function ν → −ImΔᴿ(ν)/Δ of a band, more densely at the band's edges.

        Args:
            function: takes an array of frequencies. It may give the complex Δᴿ(ν)/Δ too.
            lowest, highest: the ends of the band.
            rows: the size of the table.

        Example:
            >>> bath = kj.TabulatedBath.from_function(lambda nu: 1 - (nu / 4) ** 2, -4, 4)
        """
        validation.number("lowest", known(lowest))
        validation.number("highest", known(highest), above=known(lowest))
        validation.integer("rows", rows, minimum=2)
        nu = lowest + (highest - lowest) * (1 - np.cos(np.linspace(0, np.pi, rows))) / 2
        return cls(nu, function(nu) + 0 * nu)

    @classmethod
    def from_triqs(cls, gf: Any) -> "TabulatedBath":
        """Δᴿ(ν) from a TRIQS `Gf` on any real mesh, or from a `BlockGf` with equal blocks.

        Example:
            >>> model = kj.Anderson(U=1.0, T=0.05, bath=kj.TabulatedBath.from_triqs(Delta_w))
        """
        if not is_real_triqs_mesh(getattr(gf, "mesh", None)):
            raise InputError("the hybridisation must be a TRIQS Gf on a real mesh, like MeshReFreq")
        first, *others = [gf.data] if hasattr(gf, "data") else [block.data for _, block in gf]
        if first.size != len(first):
            raise InputError(f"the hybridisation must be of one orbital, not {first.shape[1:]}")
        if any(x.shape != first.shape or not np.allclose(x, first, atol=0) for x in others):
            raise InputError("the hybridisation's blocks differ, but both spins share one bath")
        return cls(np.array([float(point.value) for point in gf.mesh]), first.ravel())

    def shape(self, z: Complex[Array, "*n"]) -> Complex[Array, "*n"]:
        """As for any bath, but all of z must lie on one of the two axes."""
        z = jnp.asarray(z, complex)
        if isinstance(self._transform, Hilbert):
            return self.offset + _table_at(self._transform, self.nu, self.values, z)
        if not is_tracer(z) and not np.imag(np.asarray(z)).all():
            raise InputError(ONLY_IMAGINARY)
        return self.offset + jnp.where(
            z.imag > 0, self._transform.on_imaginary_axis(z.imag), jnp.nan
        )

    @property
    def axis(self) -> str:
        """Where the table gives Δ: on the "real" or on the "imaginary" axis."""
        return "real" if isinstance(self._transform, Hilbert) else "imaginary"

    def height(self) -> Scalar:
        return (self.values if self.axis == "real" else -self.values.imag).max()

    def extent(self) -> Scalar:
        if self.axis == "imaginary":
            return 0.0
        moments = [jnp.trapezoid(self.nu**k * self.values, self.nu) for k in (2, 0)]
        return jnp.sqrt(3 * moments[0] / moments[1])

    def features(self) -> list[Scalar]:
        """Eight frequencies: the band's two ends, and then its sharpest places.

        Each gap edge, step or kink comes once. If there are fewer than six, the ends repeat.
        A table on the imaginary axis has none.
        """
        return list(self._features)


@jax.jit
def _table_at(
    transform: Hilbert, nu: Array, weight: Array, z: Complex[Array, "*n"]
) -> Complex[Array, "*n"]:
    def on_real_axis() -> Array:
        value = transform.on_real_axis(z.real)
        for end, sign in (0, -1), (-1, 1):
            jumps = weight[end] > 1e-6 * weight.max()
            value = jnp.where(jumps & (z.real == nu[end]), sign * DIVERGENT, value)
        return value

    def on_imaginary_axis() -> Array:
        return transform.on_imaginary_axis(z.imag)

    return jax.lax.cond(jnp.any(z.imag > 0), on_imaginary_axis, on_real_axis)


def is_real_triqs_mesh(mesh: Any) -> bool:
    """Whether it is a TRIQS mesh of real frequencies. The uneven ones came with TRIQS 4."""
    return type(mesh).__name__ in ("MeshReFreq", "MeshReFreqPts", "MeshReFreqLog")


def _known_array(column: ArrayLike) -> np.ndarray | None:
    """A column as NumPy holds it, or None if JAX is tracing it."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(column)):
        return None
    array = np.asarray(column)
    if array.dtype.kind not in "biufc":
        raise InputError("a bath table holds numbers alone: remove any text or header")
    return array if array.dtype.kind == "c" else array.astype(float)


def _check_shapes(nu: tuple[int, ...], values: tuple[int, ...]) -> None:
    if len(nu) != 1 or nu != values or nu[0] < 2:
        raise InputError(
            "a bath table needs two columns of the same length, at least 2; "
            f"got shapes {nu} and {values}"
        )


def _check_frequencies(nu: np.ndarray) -> None:
    if np.iscomplexobj(nu):
        raise InputError(
            "a bath table's frequencies cannot be complex: for Δ(iν), give ν and axis='imaginary'"
        )
    if not np.isfinite(nu).all():
        raise InputError("the bath table holds a NaN or an infinite frequency")
    frequencies, counts = np.unique(nu, return_counts=True)
    if counts.max() > 1:
        raise InputError(
            f"the bath table lists ν = {frequencies[counts.argmax()]:g} twice: "
            "draw a step with two close frequencies"
        )


def _check_values(nu: np.ndarray, values: np.ndarray) -> None:
    weight = -values.imag if np.iscomplexobj(values) else values
    if weight.max() > 0 and weight.min() >= -1e-8 * weight.max():
        return
    place = f"at ν = {nu[weight.argmin()]:g}"
    if np.iscomplexobj(values):
        raise InputError(
            f"Im Δ is {0 - weight.min():g} {place}, but that of a retarded function is never "
            "positive and somewhere negative: flip its sign if you gave -Im Δ(ν)"
        )
    raise InputError(
        f"the bath table is {weight.min():g} {place}: it holds -Im Δ(ν), which is never negative "
        "and somewhere positive; flip the sign if you gave Im Δ(ν)"
    )


@jax.jit
def _in_order(nu: Array, values: Array) -> tuple[Array, Array, Array, Array]:
    """The sorted frequencies, −ImΔ and the given ReΔ at them, and the sharpest frequencies."""
    order = jnp.argsort(nu)
    nu, values = nu[order], values[order]
    weight = -values.imag if jnp.iscomplexobj(values) else values.astype(float)
    weight = jnp.where(weight < 0, 0.0, weight)  # rounding errors
    return nu, weight, values.real, nu[sharp_rows(nu, weight)]


@jax.jit
def _constant_and_scatter(real_part: Array, nu: Array, transform: Hilbert) -> tuple[Array, Array]:
    """The constant in a real part beside that of Kramers–Kronig, and the size of what is left.

    A table is coarse next to an edge, so a tenth of the rows, and of the axis, may deviate more.
    """
    difference = real_part - transform.on_real_axis(nu).real
    evenly = jnp.interp(jnp.linspace(nu[0], nu[-1], 201), nu, difference)
    constant = jnp.median(difference)
    scatters = [jnp.quantile(jnp.abs(sample - constant), 0.9) for sample in (difference, evenly)]
    return constant, jnp.maximum(*scatters)


def _constant_in(real_part: Array, nu: Array, transform: Hilbert) -> Scalar:
    """The constant, if it stands out from the scatter. Warns if there is more than a constant."""
    constant, scatter = _constant_and_scatter(real_part, nu, transform)
    height = jnp.maximum(transform.segments.left.max(), transform.segments.right.max())
    agrees = scatter <= 0.02 * height
    if known(agrees) is False:
        warn(
            f"the table's Re Δ differs from the Kramers–Kronig transform of its Im Δ by "
            f"{float(scatter):.2g} beside a constant, and is not used: check the columns and their "
            "signs, and that the table covers the whole band",
            UserWarning,
        )
    stands_out = jnp.abs(constant) > jnp.maximum(scatter, 1e-6 * height)
    return jnp.where(agrees & stands_out, constant, 0.0)
