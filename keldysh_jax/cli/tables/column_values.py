"""What the numbers of a table say about its columns. The frequencies are sorted."""

from pathlib import Path

import numpy as np

from keldysh_jax.errors import InputError

_LEAST_ROWS = 8  # fewer show a pattern by chance
_ROUNDING = 1e-3  # relative to a column's largest value: what four written digits can differ by
_FINE_SPACING = 1e-2  # relative to the largest spacing: where a mesh may outrun its written digits
_BETTER_FIT = 0.2  # of a straight line's residual; a peak's own error bars leave nearly all of it


def sign_of(column: np.ndarray) -> int:
    """1 or −1 if the column has that sign alone, to within rounding; otherwise 0."""
    floor = _ROUNDING * np.abs(column).max(initial=0)
    return int((column > floor).any()) - int((column < -floor).any())


def counts_rows(column: np.ndarray) -> bool:
    """Whether the column holds consecutive integers."""
    return len(column) >= _LEAST_ROWS and column[0] % 1 == 0 and bool(np.all(np.diff(column) == 1))


def is_derivative(x: np.ndarray, y: np.ndarray, slope: np.ndarray) -> bool:
    """Whether y = a + b ∫ slope dx, in any units, fits far better than a straight line."""
    if len(x) < _LEAST_ROWS or not np.ptp(y):
        return False
    integral = np.append(0, np.cumsum(np.diff(x) * (slope[1:] + slope[:-1]) / 2))

    def residual(curve: np.ndarray) -> float:
        centred, size = curve - curve.mean(), curve.var()
        return float(np.std(y - centred * np.mean(centred * y) / size if size else y))

    return _ROUNDING * y.std() < residual(x) and residual(integral) < _BETTER_FIT * residual(x)


def is_on_imaginary_axis(nu: np.ndarray, im: np.ndarray) -> bool:
    """Whether a column of ImΔ looks like that of Δ(iν) = ∫ dε ρ(ε)/(iν − ε).

    That has the sign of −ν. For ν > 0, |ImΔ|ν never falls and |ImΔ|/ν never rises, since ρ ≥ 0.
    Noise may hide this, but then the frequencies are odd multiples of the first.
    """
    is_two_sided = nu[0] < 0
    if sign_of(im[nu > 0]) >= 0 or (is_two_sided and sign_of(im[nu < 0]) <= 0):
        return False
    if len(nu) < _LEAST_ROWS:
        return False
    nu, size = nu[nu > 0], np.abs(im[nu > 0])
    n = (nu / nu[0] - 1) / 2
    if n[-1] >= 1 and np.all(np.abs(n - n.round()) < np.minimum(_ROUNDING * (n + 1), 0.2)):
        return True
    slack = _ROUNDING * size.max()
    ratio = nu[1:] / nu[:-1]
    is_bounded = (size[1:] >= size[:-1] / ratio - slack) & (size[1:] <= size[:-1] * ratio + slack)
    has_tail = size[-1] < size.max() / 2  # unlike a flat band above the Fermi energy
    keeps_weight = size[-1] * nu[-1] >= (size * nu).max() / 2  # the slack must not add up
    return bool(is_bounded.all() and keeps_weight and (has_tail or is_two_sided))


def without_repeats(
    path: str | Path, nu: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One row for each frequency, with the mean of those that rounding has made equal.

    Rows that differ where the mesh is coarse are a step or a second curve, and are refused.
    """
    distinct, starts, counts = np.unique(nu, return_index=True, return_counts=True)
    if len(distinct) in (1, len(nu)):
        return nu, values
    means = np.add.reduceat(values, starts) / counts
    spread = np.maximum.reduceat(np.abs(values - np.repeat(means, counts)), starts)
    spacing = np.gradient(distinct)
    differs = spread > _ROUNDING * np.abs(values).max()
    if (unclear := differs & (spacing > _FINE_SPACING * spacing.max())).any():
        raise InputError(
            f"{path} lists ν = {distinct[unclear.argmax()]:g} with different values: write the "
            "frequencies with more digits, draw a step with two close frequencies, and give one "
            "curve only"
        )
    return distinct, means
