"""The misfit of a bath with given poles, which is linear in their amplitudes.

With poles pₖ below the real axis, of the widths γₖ = −Im pₖ, each lead is written as

    Δᴿ(z) = −iδ + Σₖ γₖ rₖ/(z − pₖ),    Δᴷ(ν) = 2i Im Σₖ γₖ qₖ/(ν − pₖ).

The first sum is fitted to the lead's band, and the second to C[FΓ]. Here F = tanh((ν − μ)/2T), and
Γ = −ImΔᴿ is the *fitted* band: an error in the distribution heats the orbital, which does far more
harm than an error in the band's shape.

All functions serve NumPy arrays, for the search, and traced ones, for the derivative.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact

from keldysh_jax._util.tracing import library
from keldysh_jax.solvers.hierarchy.bath.probes import Probes

_SUM_AND_DIFFERENCE = np.array([[1.0, 1.0], [0.1, -0.1]])
"""G feels the sum of the leads alone. Their difference matters for the noise."""

_RECURRENCES = 6  # beyond these, the asymptotic series of ψ is good to 1e-9
_LEAST_PENALTY = 1e-14  # keeps the normal equations clear of rounding


class Solution(NamedTuple):
    """The best amplitudes for some poles. A column is (pole, lead, q or r, real or imaginary)."""

    cost: Float[Any, ""]
    amplitudes: Float[Any, "spin column"]
    residual: Float[Any, "spin row"]
    basis: Float[Any, "column row"]
    normal: Float[Any, "column column"]  # the matrix of the normal equations


def fermi_transform(z: Complex[Any, " m"], probes: Probes) -> Complex[Any, "lead m"]:
    """C[F](z) = (2/π) ψ(½ − i(z − μ)/2πT) + a real constant, in a form that holds at T = 0 too."""
    step = 2 * np.pi * probes.T[:, None]
    x = step / 2 - 1j * (z - probes.mu[:, None])
    far = x + _RECURRENCES * step
    ratio = step / far
    square = ratio * ratio
    series = ratio / 2 + square * (1 / 12 - square * (1 / 120 - square / 252))
    recurrence = sum(step / (x + k * step) for k in range(_RECURRENCES))
    return 2 / np.pi * (library(x).log(far) - series - recurrence)


def moved(poles: Complex[Any, " pole"], step: Float[Any, "2 pole"]) -> Complex[Any, " pole"]:
    """The poles, shifted by step[0] times their widths, and widened by the factor exp(step[1])."""
    return poles.real - poles.imag * step[0] + 1j * poles.imag * library(step).exp(step[1])


class Misfit:
    """The weighted least-squares problem of one orbital."""

    def __init__(self, probes: Probes) -> None:
        self.probes, self._xp = probes, library(probes.z)
        self._mixing = _SUM_AND_DIFFERENCE if len(probes.mu) == 2 else np.ones((1, 1))
        self._fermi = fermi_transform(probes.z, probes)
        parts = [probes.flat[..., None] * self._fermi]
        parts += [] if probes.rest is None else [probes.rest]
        by_lead = self._rows(self._xp.stack(parts, 2))
        self.target = (self._mixing @ by_lead.reshape(*by_lead.shape[:2], -1)).reshape(
            len(by_lead), -1
        )

    def _rows(self, values: Inexact[Any, "*m probe"]) -> Float[Any, "*m 2*probe"]:
        """The weighted real and imaginary parts, less the mean of the real part.

        A real constant drops out of Δᴷ, and in Δᴿ it is restored as a shift of the level.
        """
        weight = self.probes.weight
        real = values.real - (values.real @ weight**2)[..., None]
        return self._xp.concatenate([real * weight, values.imag * weight], -1)

    def _filled(self, poles: Complex[Any, " pole"]) -> Complex[Any, "pole lead 2 probe"]:
        """C[FΓ] for r = 1 and for r = i, from C[F/(ν − p)] = (C[F](z) − C[F](p))/(z − p)."""
        z, p, width = self.probes.z, poles[:, None, None], -poles.imag[:, None, None]
        at_mirror_image = fermi_transform(poles.conj(), self.probes).T[..., None]
        below = (self._fermi - at_mirror_image.conj()) * (width / (z - p))
        above = (self._fermi - at_mirror_image) * (width / (z - p.conj()))
        return self._xp.stack([0.5j * (below - above), -0.5 * (below + above)], 2)

    def basis(self, poles: Complex[Any, " pole"]) -> Float[Any, "column row"]:
        """What each amplitude adds to the residual."""
        xp = self._xp
        lorentzian = -poles.imag[:, None] / (self.probes.z - poles[:, None])
        rows = self._rows(xp.stack([lorentzian, 1j * lorentzian], 1))[:, None]
        if self.probes.rest is not None:
            filled = self._rows(self._filled(poles))
            rows = xp.broadcast_to(rows, filled.shape)
            of_q, of_r = xp.concatenate([rows, 0 * rows], -1), xp.concatenate([-filled, rows], -1)
            rows = xp.concatenate([of_q, of_r], 2)
        mixed = rows[..., None, :] * self._mixing.T[:, None, :, None]
        return mixed.reshape(-1, self.target.shape[-1])

    def solve(self, poles: Complex[Any, " pole"]) -> Solution:
        """Linear least squares.

        A small penalty on the amplitudes keeps two poles from merging with large and opposite
        amplitudes, which would slow the hierarchy's solves. It falls as the misfit does: by about
        four for each pole, or by two if the band has edges.
        """
        scale, gain = (4e-3, 2.0) if len(self.probes.edges) else (0.01, 4.0)
        basis, penalty = self.basis(poles), (scale * gain ** -len(poles)) ** 2 + _LEAST_PENALTY
        normal = basis @ basis.T + penalty * np.eye(len(basis))
        amplitudes = self._xp.linalg.solve(normal, basis @ self.target.T).T
        residual = amplitudes @ basis - self.target
        cost = (residual**2).sum() + penalty * (amplitudes**2).sum()
        return Solution(cost, amplitudes, residual, basis, normal)
