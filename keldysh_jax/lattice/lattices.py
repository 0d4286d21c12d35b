"""Lattices with one orbital on each site."""

import abc
import functools
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from keldysh_jax._util.validation import shown
from keldysh_jax.errors import InputError
from keldysh_jax.lattice.density import Density, histogram, moments_of
from keldysh_jax.options.lattice import LATTICES, BetheOptions, CubicOptions, SquareOptions

Hoppings = tuple[tuple[tuple[int, ...], complex], ...]

_MESH = {1: 2**22, 2: 2**11, 3: 192}  # by dimension, the k points along each axis
_ROUGH_MESH = {1: 2**12, 2: 2**7, 3: 48}  # enough to find the band's ends and its steepest slope
_MARGIN = 1.02  # of the interval of the Chebyshev series, over the band
_MOST_MOMENTS = 4096
_LONGEST = 12  # of a hopping, in sites along one axis; the rough mesh must resolve it


class Densities(NamedTuple):
    """All that local quantities and the bubble of the conductivity need of a lattice."""

    states: Density  # the weight 1
    transport: Density  # the weight v², with v = ∂ε/∂k_x
    curvature: Density  # the weight ∂²ε/∂k_x²


class Lattice(abc.ABC):
    """A band. Two that are equal share their `densities`."""

    kind: ClassVar[str]

    def __post_init__(self) -> None:
        for name, value in vars(LATTICES[self.kind](**vars(self))).items():
            object.__setattr__(self, name, float(value))

    @abc.abstractmethod
    def densities(self) -> Densities: ...

    @property
    def half_width(self) -> float:
        """About half the bandwidth."""
        return self.densities().states.half_width

    @property
    def level(self) -> float:
        """The mean of ε_k, which is the energy of a site."""
        return 0.0

    @property
    def is_symmetric(self) -> bool:
        """Whether the density of states is even about the `level`."""
        return True

    def described(self) -> dict[str, Any]:
        """Its section of a config, which is also what a result file holds."""
        return {"kind": self.kind} | {x.name: getattr(self, x.name) for x in fields(self)}  # type: ignore[arg-type]


@dataclass(frozen=True)
class BetheLattice(Lattice):
    """The density of states ρ(ε) = 2√(D² − ε²)/πD². It has no wave vectors.

    Its transport function is (D² − ε²)ρ(ε)/3, with which the f-sum rule has the form that it has on
    a chain (Chung and Freericks, Phys. Rev. B 57, 11955 (1998)).

    Example:
        >>> lattice = kj.BetheLattice(D=1.0)
    """

    D: float = BetheOptions.D
    kind: ClassVar[str] = "bethe"

    def densities(self) -> Densities:
        D = self.D
        moments = [1.0], [D**2 / 4, 0, -(D**2) / 12], [0, -D / 2]
        return Densities(*(Density(0.0, D, np.array(x, float)) for x in moments))


class Crystal(Lattice):
    """ε_k = Σ_r t_r exp(ik·r), where r counts sites along each of one to three axes."""

    @abc.abstractmethod
    def terms(self) -> Hoppings:
        """Each r with its t_r. With r comes −r."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_band()

    def _require_band(self) -> None:
        if not any(t and any(r) for r, t in self.terms()):
            raise InputError(
                "the lattice has no hopping, and so no band: give a hopping that is not 0"
            )

    @property
    def dimension(self) -> int:
        return len(self.terms()[0][0])

    @property
    def longest(self) -> int:
        """The most sites that a hopping spans along one axis."""
        return max(max(map(abs, r)) for r, t in self.terms() if t)

    @property
    def level(self) -> float:
        return sum(complex(t).real for r, t in self.terms() if not any(r))

    @property
    def is_symmetric(self) -> bool:
        """The rough mesh is taken into itself by any shift k → k + Q that reverses the band."""
        band = np.sort(
            self.on_mesh([even_mesh(_ROUGH_MESH[self.dimension])] * self.dimension), None
        )
        return bool(np.abs(band + band[::-1] - 2 * self.level).max() <= 1e-12 * np.ptp(band))

    def wave_vectors(self, name: str, k: ArrayLike) -> Float[np.ndarray, "... d"]:
        """A user's wave vectors, whose components lie along the last axis."""
        try:
            array = np.atleast_1d(np.asarray(k))
        except ValueError:
            array = np.array([None])
        is_real = array.dtype.kind in "iuf" and np.isfinite(array).all()
        if not is_real or array.shape[-1] != self.dimension:
            raise InputError(
                f"{name} must be {self.dimension} real numbers, or an array with so many along its "
                f"last axis, not {shown(k)}"
            )
        return array.astype(float)

    def dispersion(self, k: ArrayLike) -> Float[np.ndarray, "..."]:
        """ε_k, for one wave vector or for an array with their components along its last axis."""
        r, t = map(np.array, zip(*self.terms(), strict=True))
        return np.asarray((np.exp(1j * self.wave_vectors("k", k) @ r.T) @ t).real)

    def on_mesh(
        self, axes: Sequence[Float[np.ndarray, "..."]], order: int = 0, along: int = 0
    ) -> Float[np.ndarray, "..."]:
        """ε_k, or its derivative of an `order` along one axis, on the product of the `axes`."""
        r, t = map(np.array, zip(*self.terms(), strict=True))
        reach = np.abs(r).max()
        values = np.zeros((2 * reach + 1,) * self.dimension, complex)
        values[tuple(r.T + reach)] = t * (1j * r[:, along]) ** order
        for k in axes:
            values = np.tensordot(
                values, np.exp(1j * np.outer(range(-reach, reach + 1), k)), (0, 0)
            )
        return values.real

    def fastest(self) -> float:
        """The largest component of any velocity."""
        rough = [even_mesh(_ROUGH_MESH[self.dimension])] * self.dimension
        return max(np.abs(self.on_mesh(rough, 1, x)).max() for x in range(self.dimension))

    def densities(self) -> Densities:
        return _densities(self)


def even_mesh(size: int) -> Float[np.ndarray, " k"]:
    return 2 * np.pi * np.arange(size) / size


@functools.lru_cache(maxsize=16)
def _densities(crystal: Crystal) -> Densities:
    """The series ends where the mesh no longer resolves the oscillation of Tₙ(x_k) in k."""
    d = crystal.dimension
    rough, size = [even_mesh(_ROUGH_MESH[d])] * d, _MESH[d]
    band = crystal.on_mesh(rough)
    # The true ends of the band lie beyond those on the mesh by the curvature times this, at most.
    offset = sum(abs(t) * (np.abs(r).sum() * rough[0][1] / 2) ** 2 / 2 for r, t in crystal.terms())
    centre, half_width = (band.max() + band.min()) / 2, _MARGIN * np.ptp(band) / 2 + offset
    sine = np.sqrt(half_width**2 - (band - centre) ** 2)
    steepest = max(np.abs(crystal.on_mesh(rough, 1, x) / sine).max() for x in range(d))
    count = 2 * int(min(size / steepest, _MOST_MOMENTS) / 2)

    k, binned = even_mesh(size) + np.pi / size, 0.0
    for slab in np.split(k, 8):
        eps, v, curvature = (crystal.on_mesh([slab, *[k] * (d - 1)], n).ravel() for n in range(3))
        weights = np.stack([np.ones_like(v), v**2, curvature])
        binned = binned + histogram((eps - centre) / half_width, weights)
    moments = (moments_of(x, count) for x in np.asarray(binned) / size**d)
    return Densities(*(Density(float(centre), float(half_width), x) for x in moments))


def _both_ways(hoppings: Mapping[tuple[int, ...], complex]) -> Hoppings:
    back = {tuple(-x for x in r): t.conjugate() for r, t in hoppings.items()}
    for r, t in back.items():
        if abs(hoppings.get(r, t) - t) > 1e-12 * abs(t):
            raise InputError(
                f"the hopping to {r} is {hoppings[r]:g}, which is not the conjugate of that in the "
                "opposite direction: give only one of the two, and a real energy for the site"
            )
    return tuple(sorted((back | dict(hoppings)).items()))


@dataclass(frozen=True)
class SquareLattice(Crystal):
    """ε_k = −2t (cos k_x + cos k_y) − 4t′ cos k_x cos k_y.

    Example:
        >>> bottom = kj.SquareLattice(t=1.0, t_prime=-0.2).dispersion((0, 0))
    """

    t: float = SquareOptions.t
    t_prime: float = SquareOptions.t_prime
    kind: ClassVar[str] = "square"

    def terms(self) -> Hoppings:
        t, diagonal = -self.t, -self.t_prime
        return _both_ways({(1, 0): t, (0, 1): t, (1, 1): diagonal, (1, -1): diagonal})


@dataclass(frozen=True)
class CubicLattice(Crystal):
    """ε_k = −2t (cos k_x + cos k_y + cos k_z).

    Example:
        >>> lattice = kj.CubicLattice(t=1.0)
    """

    t: float = CubicOptions.t
    kind: ClassVar[str] = "cubic"

    def terms(self) -> Hoppings:
        return _both_ways(dict.fromkeys([(1, 0, 0), (0, 1, 0), (0, 0, 1)], -self.t))


@dataclass(frozen=True)
class TightBinding(Crystal):
    """ε_k = Σ_r t_r exp(ik·r), from a table of hoppings in one, two or three dimensions.

    Args:
        hoppings: t_r by its lattice vector r, which is a tuple of integers. Unless −r is given too,
            it gets the conjugate. The vector of zeros is the energy of a site.

    Example:
        >>> triangular = kj.TightBinding({(1, 0): -1.0, (0, 1): -1.0, (1, 1): -1.0})
    """

    hoppings: Any
    kind: ClassVar[str] = "tight_binding"

    def __post_init__(self) -> None:
        if not isinstance(self.hoppings, Mapping) or not self.hoppings:
            raise InputError(
                "hoppings must give each lattice vector its hopping, as in "
                f"{{(1, 0): -1.0, (0, 1): -1.0}}, not {shown(self.hoppings)}"
            )
        table = {_vector(r): _hopping(r, t) for r, t in self.hoppings.items()}
        if len(set(map(len, table))) > 1:
            raise InputError("the lattice vectors of the hoppings must all have the same length")
        object.__setattr__(self, "hoppings", _both_ways(table))
        self._require_band()

    def terms(self) -> Hoppings:
        return self.hoppings

    def described(self) -> dict[str, Any]:
        return {"kind": self.kind, "hoppings": [[*r, t] for r, t in self.hoppings]}

    def __repr__(self) -> str:
        return f"TightBinding({dict(self.hoppings)})"


def _vector(given: Any) -> tuple[int, ...]:
    r = given if isinstance(given, tuple) else (given,)
    is_whole = all(isinstance(x, numbers.Real) and float(x).is_integer() for x in r)
    if not is_whole or not 1 <= len(r) <= 3 or max(map(abs, r)) > _LONGEST:
        raise InputError(
            f"a lattice vector is one, two or three integers from {-_LONGEST} to {_LONGEST}, "
            f"not {shown(given)}"
        )
    return tuple(map(int, r))


def _hopping(r: Any, t: Any) -> complex:
    if isinstance(t, bool) or not isinstance(t, numbers.Complex) or not np.isfinite(complex(t)):
        raise InputError(f"the hopping to {r} must be a finite number, not {shown(t)}")
    return complex(t) if t.imag else float(t.real)


def build_lattice(description: Mapping[str, Any]) -> Lattice:
    """The inverse of `Lattice.described`."""
    arguments = {name: value for name, value in description.items() if value is not None}
    kinds: tuple[Any, ...] = BetheLattice, SquareLattice, CubicLattice, TightBinding
    kind = {x.kind: x for x in kinds}[arguments.pop("kind")]
    if kind is not TightBinding:
        return kind(**arguments)
    rows = arguments["hoppings"]
    table = {tuple(complex(x).real for x in row[:-1]): complex(row[-1]) for row in rows}
    if len(table) < len(rows):
        raise InputError("the hoppings list a lattice vector twice")
    return TightBinding(table)


def require_crystal(lattice: Lattice, what: str) -> Crystal:
    if not isinstance(lattice, Crystal):
        raise InputError(
            f"{what} needs wave vectors, which the Bethe lattice does not have: use "
            "kj.SquareLattice, kj.CubicLattice or kj.TightBinding"
        )
    return lattice
