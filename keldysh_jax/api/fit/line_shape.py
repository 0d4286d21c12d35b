"""The line shape of a measured spectrum, and its best parameters for a given propagator.

    y(ν) = background + slope·ν − amplitude·Im[exp(i·fano) Gᴿ(ν − shift)]/π

The defaults make it A(ν). Fano's q is cot(fano/2).
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy.optimize import least_squares

Column = Float[np.ndarray, " n"]
Retarded = Callable[[Column], Complex[np.ndarray, " n"]]

_LINEAR = ("amplitude", "background", "slope")
_SHIFTS, _ANGLES = 41, 12  # of the scan that stands in for starting values
_NUDGE = 1e-4  # in the level's width, for dG/dν


class LineShape(NamedTuple):
    amplitude: float = 1.0
    background: float = 0.0
    slope: float = 0.0
    shift: float = 0.0
    fano: float = 0.0

    def resonance(self, g: Complex[np.ndarray, " n"]) -> Column:
        """The term of y that holds G, from G(ν − shift). It is linear in G."""
        return -self.amplitude * np.imag(np.exp(1j * self.fano) * g) / np.pi

    def curve(self, nu: Column, g: Complex[np.ndarray, " n"]) -> Column:
        """y(ν), from G(ν − shift)."""
        return self.background + self.slope * nu + self.resonance(g)


class Spectrum(NamedTuple):
    """The data. Where their errors are not known, any one number stands for them."""

    nu: Column
    values: Column
    errors: Column

    def residual(self, shape: LineShape, g: Complex[np.ndarray, " n"]) -> Column:
        return (shape.curve(self.nu, g) - self.values) / self.errors

    @property
    def height(self) -> float:
        return float(np.ptp(self.values) or np.abs(self.values).max() or 1.0)

    def units(self, width: float) -> LineShape:
        """A change of each parameter that changes the curve by about its own height."""
        height, span = self.height, float(np.ptp(self.nu)) or width
        return LineShape(np.pi * width * height, height, height / span, width, 1.0)


def _linear_terms(shape: LineShape, nu: Column, g: np.ndarray) -> dict[str, Column]:
    resonance = shape._replace(amplitude=1.0).resonance(g)
    return {"amplitude": resonance, "background": np.ones_like(nu), "slope": nu}


def jacobian(
    shape: LineShape, free: Sequence[str], retarded: Retarded, data: Spectrum, width: float
) -> Float[np.ndarray, "n free"]:
    """The derivatives of the residual in the `free` parameters, each in its `Spectrum.units`."""
    x, nudge = data.nu - shape.shift, _NUDGE * width
    g = retarded(x)
    terms = _linear_terms(shape, data.nu, g) | {"fano": shape.resonance(1j * g)}
    if "shift" in free:
        terms["shift"] = shape.resonance(retarded(x - nudge) - retarded(x + nudge)) / (2 * nudge)
    units = data.units(width)._asdict()
    columns = [terms[name] * units[name] / data.errors for name in free]
    return np.reshape(columns, (len(free), len(x))).T


def _with_best_linear(
    shape: LineShape, free: Sequence[str], g: np.ndarray, data: Spectrum, units: LineShape
) -> LineShape:
    """The shape with the best values of the free parameters that enter linearly."""
    names = [name for name in _LINEAR if name in free]
    if not names:
        return shape
    shape, terms = shape._replace(**dict.fromkeys(names, 0.0)), _linear_terms(shape, data.nu, g)
    scales = np.array([getattr(units, name) for name in names])
    matrix = np.stack([terms[name] / data.errors for name in names], 1) * scales
    best = scales * np.linalg.lstsq(matrix, -data.residual(shape, g))[0]
    return shape._replace(**dict(zip(names, best.tolist(), strict=True)))


def _canonical(shape: LineShape, free: Sequence[str]) -> LineShape:
    """A positive amplitude, if the angle can take its sign, and an angle between −π and π."""
    if "fano" in free and shape.amplitude < 0:
        shape = shape._replace(amplitude=-shape.amplitude, fano=shape.fano + np.pi)
    return shape._replace(fano=float(np.angle(np.exp(1j * shape.fano))))


def best_line_shape(
    free: Sequence[str], retarded: Retarded, data: Spectrum, width: float
) -> LineShape:
    """The `free` parameters with the least χ². It takes no starting values.

    A scan of the shift and the angle, with the linear parameters solved for at each point, finds
    the valley, and least squares its bottom.
    """
    if not free:
        return LineShape()
    units = data.units(width)
    shifted = functools.cache(lambda shift: retarded(data.nu - shift))

    def residual(shape: LineShape) -> Column:
        return data.residual(shape, shifted(shape.shift))

    shifts = [0.0]
    if "shift" in free:
        shifts += np.quantile(data.nu, np.linspace(0, 1, _SHIFTS)).tolist()
    angles = np.linspace(-np.pi, np.pi, _ANGLES, endpoint=False) if "fano" in free else [0.0]
    scan = (
        _with_best_linear(LineShape(shift=shift, fano=fano), free, shifted(shift), data, units)
        for shift, fano in itertools.product(shifts, angles)
    )
    start = min(scan, key=lambda shape: np.linalg.norm(residual(shape)))

    def moved(steps: np.ndarray) -> LineShape:
        pairs = zip(free, steps.tolist(), strict=True)
        return start._replace(**{k: getattr(start, k) + getattr(units, k) * x for k, x in pairs})

    found = least_squares(
        lambda steps: residual(moved(steps)),
        np.zeros(len(free)),
        lambda steps: jacobian(moved(steps), free, retarded, data, width),
        gtol=None,  # it is absolute
    )
    return _canonical(moved(found.x), free)
