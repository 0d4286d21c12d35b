"""Baths. The hybridisation function is `model.delta` times a bath's `shape`."""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex

from keldysh_jax._util.tracing import Scalar
from keldysh_jax.errors import InputError


class Bath(eqx.Module):
    """A hybridisation function in units of Δ. A subclass gives `shape`, and `features` if any.

    A solver first probes the subclass. It finds out whether it is symmetric, refuses a wrong sign,
    and warns if it is not analytic, or has a `height` or an edge that it does not state.

    A result file cannot hold a subclass of your own; it can hold a `TabulatedBath`.

    Example:
        >>> class Resonance(kj.Bath):
        ...     centre: float
        ...     def shape(self, z):
        ...         return 1 / (z - self.centre + 1j)
        >>> model = kj.Anderson(U=1.0, bath=Resonance(0.5))
    """

    symmetric: ClassVar[bool] = True
    """Whether −Im shape may be even in ν. Particle–hole symmetry is used if probes confirm it."""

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


def checked_bath(bath: Bath | None) -> Bath:
    if not isinstance(bath, Bath | None):
        raise InputError(
            "bath must be a Bath, such as a FlatBand, Semicircle, Lorentzian or TabulatedBath; "
            "for a function use TabulatedBath.from_function(function, lowest, highest)"
        )
    return WideBand() if bath is None else bath
