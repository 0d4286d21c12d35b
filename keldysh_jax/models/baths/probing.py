"""What the solvers assume of a bath, and how a user's class is probed for it."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex

from keldysh_jax._util.tracing import is_tracer, known
from keldysh_jax.errors import InputError, ResolutionWarning, ValidityWarning, warn
from keldysh_jax.models.baths.bath import Bath, Broadened
from keldysh_jax.models.baths.table import ONLY_IMAGINARY, TabulatedBath

_SIZES = np.geomspace(1.0123e-8, 1.0123e8, 5301)
"""The probes lie 0.7% apart, off the round numbers. They span any unit of energy."""
_NU = np.concatenate([-_SIZES[::-1], _SIZES])
_HEIGHTS = _SIZES[1000:-1000:50]  # on the imaginary axis, well within the span of the real probes

_ROUNDING = 1e-8  # of the largest value
_NOT_ANALYTIC = 0.05  # of the same: well above the probes' own error at a band's edge
_SHARP = 0.03  # a second difference, as of a square-root edge or a peak 6% as wide as it is far
_NEAR = 0.1  # of its frequency: the panels around a feature follow what lies this close
_WRONG_HEIGHT = 4.0  # the factor up to which the grids' scales still fit
_NEARLY_ZERO = 0.02  # of the level's width: a table that begins below it serves any temperature
_ROUNDED_FREQUENCY = 1e-3  # by which a printed table's first row may lie above πT


def _own(bath: Bath) -> Bath:
    """The bath without the wide band that a Δ-flow has added."""
    return _own(bath.bath) if isinstance(bath, Broadened) else bath


def is_users(bath: Bath) -> bool:
    """Whether the bath is of a class that a user wrote."""
    return not type(_own(bath)).__module__.startswith("keldysh_jax.")


def _probed(bath: Bath, z: np.ndarray) -> Complex[np.ndarray, " n"] | None:
    """The shape at the probes, or None if the bath's parameters are traced."""
    with jax.ensure_compile_time_eval():
        values = bath.shape(jnp.asarray(z, complex))
    if np.shape(values) != z.shape:
        raise InputError(
            f"{type(bath).__name__}.shape must give one value for each z, not an array of the "
            f"shape {np.shape(values)} for {len(z)} of them"
        )
    return None if is_tracer(values) else np.asarray(values, complex)


def is_even(bath: Bath) -> bool:
    """Whether Δ(−z*) = −Δ(z)* is known to hold. A user's class must also pass the probes."""
    if not bath.symmetric or not is_users(bath):
        return bath.symmetric
    real, imaginary = _probed(bath, _NU), _probed(bath, 1j * _HEIGHTS)
    if real is None or imaginary is None:
        return False
    odd_parts = np.concatenate([real + real[::-1].conj(), imaginary.real])
    return bool(np.abs(odd_parts).max() <= _ROUNDING * np.abs(imaginary).max())


def require_real_frequencies(bath: Bath) -> None:
    if isinstance(table := _own(bath), TabulatedBath) and table.axis == "imaginary":
        raise InputError(ONLY_IMAGINARY)


def _require_low_enough(bath: Bath, T: float | None, width: float | None) -> None:
    """A table of Δ(iν) must reach down to the first Matsubara frequency."""
    if not (isinstance(bath, TabulatedBath) and bath.axis == "imaginary"):
        return
    if T is None or width is None or is_tracer(bath.nu):
        return
    first = float(np.asarray(bath.nu)[0])
    if first > max(np.pi * T * (1 + _ROUNDED_FREQUENCY), _NEARLY_ZERO * width):
        raise InputError(
            f"the table of Δ(iν) begins at ν = {first:g}, above the first Matsubara frequency "
            f"πT = {np.pi * T:g}: set T to at least {first / np.pi:.6g}, or extend the table"
        )


def _require_causal(name: str, z: np.ndarray, values: np.ndarray) -> None:
    def place(k: np.intp) -> str:
        return f"z = {z[k].imag:.3g}i" if z[k].imag else f"z = {z[k].real:.3g}"

    if not np.isfinite(values).all():
        raise InputError(f"{name}.shape is not finite at {place(np.isfinite(values).argmin())}")
    if values.imag.max() > _ROUNDING * np.abs(values.imag).max():
        raise InputError(
            f"Im {name}.shape is {values.imag.max():.3g} at {place(values.imag.argmax())}, but "
            "that of a retarded function is never positive: check its sign, and the branch of "
            "any root or logarithm"
        )


def _warn_unless_analytic(name: str, real: np.ndarray, imaginary: np.ndarray) -> None:
    """Poisson's formula, f(iy) = ∫dν/π f(ν) y/(ν² + y²), holds for a retarded function alone."""
    kernel = np.abs(_NU) / (_NU**2 + _HEIGHTS[:, None] ** 2)  # the probes are even in ln |ν|
    misfit = np.abs(kernel @ real / kernel.sum(1) - imaginary).max() / np.abs(imaginary).max()
    if not misfit <= _NOT_ANALYTIC:
        warn(
            f"{name}.shape at z = iν is not the continuation of its values at real z (they differ "
            f"by {misfit:.0%}): give its real part too, on the right branch, or use "
            "TabulatedBath.from_function, which finds that from −Im Δ(ν)",
            ValidityWarning,
        )


def _warn_of_unstated_scales(name: str, bath: Bath, real: np.ndarray) -> None:
    """The grids and the panels learn of a bath through `height` and `features` alone."""
    with jax.ensure_compile_time_eval():
        stated, features = known(bath.height()), np.abs([known(x) for x in bath.features()])
    height = -real.imag.min()
    if not 1 / _WRONG_HEIGHT <= height / stated <= _WRONG_HEIGHT:
        warn(
            f"−Im {name}.shape reaches {height:.3g}, but its height() is {stated:.3g}, so the grid "
            "has the wrong scale: define height(), or move the factor into the model's delta",
            ResolutionWarning,
        )
    sizes = np.abs(_NU[1:-1])
    followed = (np.abs(sizes[:, None] - features) <= _NEAR * features).any(1) | (
        sizes < _HEIGHTS[0]
    )
    sharpness = np.where(followed, 0, np.abs(np.diff(real, 2))) / height
    if sharpness.max() > _SHARP:
        warn(
            f"{name}.shape has an edge or a sharp peak near ν = {_NU[1 + sharpness.argmax()]:.3g}, "
            "which the integrals will miss: list its exact frequency in features(), or use "
            "TabulatedBath.from_function",
            ResolutionWarning,
        )


def check_bath(bath: Bath, formalism: str, T: float | None, width: float | None) -> None:
    """Refuse a bath that the formalism cannot take, and warn of one that misleads the grids.

    A user's class must be right on the formalism's own axis. Traced numbers pass.
    """
    bath, on_real_axis = _own(bath), formalism == "keldysh"
    if on_real_axis:
        require_real_frequencies(bath)
    _require_low_enough(bath, T, width)
    if not is_users(bath):
        return
    name, real, imaginary = type(bath).__name__, _probed(bath, _NU), _probed(bath, 1j * _HEIGHTS)
    if real is None or imaginary is None:
        return
    _require_causal(name, *((_NU, real) if on_real_axis else (1j * _HEIGHTS, imaginary)))
    # Discrete levels have no weight at any probe, and serve Matsubara as they are.
    if np.abs(real.imag).max() > _ROUNDING * np.median(np.abs(real)):
        _warn_unless_analytic(name, real, imaginary)
    elif on_real_axis:
        raise InputError(f"{name}.shape has no imaginary part at real z, so it damps nothing")
    if on_real_axis:
        _warn_of_unstated_scales(name, bath, real)
