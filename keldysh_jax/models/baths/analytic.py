"""The baths that follow the formulas of `bands.py`."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex

from keldysh_jax._util import validation
from keldysh_jax._util.tracing import Scalar, known, parameter
from keldysh_jax.models.baths.bands import ABOVE_THE_CUT, BANDS
from keldysh_jax.models.baths.bath import Bath
from keldysh_jax.options.hints import explains_names


class Band(Bath):
    """A band with a formula, by the name that a config gives it.

    Args:
        shape: "flat", "semicircle", "lorentzian", or any other entry of `models/baths/bands.py`.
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
        half_width = others.pop("half_width")
        # XLA may divide by multiplying with the inverse, which would miss the edge by a digit.
        on_an_edge = (jnp.abs(jnp.real(z)) == half_width) & (jnp.imag(z) == 0)
        x = jnp.where(on_an_edge, jnp.sign(jnp.real(z)), z / half_width) + 1j * ABOVE_THE_CUT
        return BANDS[self.name].formula(x, jnp, **others)

    def features(self) -> list[Scalar]:
        return [self.half_width] if BANDS[self.name].has_edges else []


class FlatBand(Band):
    """−ImΔᴿ(ν) = Δ for |ν| < D, with D = `half_width`.

    Example:
        >>> model = kj.Anderson(U=1.0, bath=kj.FlatBand(10.0))
    """

    @explains_names
    def __init__(self, half_width: Scalar) -> None:
        super().__init__("flat", half_width)


class Semicircle(Band):
    """−ImΔᴿ(ν) = Δ√(1 − ν²/D²), with D = `half_width`.

    Example:
        >>> model = kj.Anderson(U=1.0, bath=kj.Semicircle(4.0))
    """

    @explains_names
    def __init__(self, half_width: Scalar) -> None:
        super().__init__("semicircle", half_width)


class Lorentzian(Band):
    """−ImΔᴿ(ν) = Δ/(1 + ν²/D²), with D = `half_width`.

    Example:
        >>> model = kj.Anderson(U=1.0, bath=kj.Lorentzian(4.0))
    """

    @explains_names
    def __init__(self, half_width: Scalar) -> None:
        super().__init__("lorentzian", half_width)


def bath_name(bath: Bath) -> str:
    return bath.name if type(bath) is Band else type(bath).__name__
