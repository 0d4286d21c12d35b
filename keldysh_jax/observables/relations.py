"""How far Σ and G are from their exact relations. Each function returns 0 if one holds.

Callers hand in NumPy arrays, so that nothing is compiled. The relations from which the error is
estimated also take traced ones.
"""

from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from keldysh_jax._util.tracing import library
from keldysh_jax.green.self_energy import SelfEnergy
from keldysh_jax.models.model import Model, damping_by_spin, levels_by_spin, strength
from keldysh_jax.models.reservoirs import step_width
from keldysh_jax.numerics import lines
from keldysh_jax.observables.nodes import dynamic_sigma
from keldysh_jax.observables.samples import Samples

TINY = 1e-300


def is_interacting(model: Model, sigma: SelfEnergy) -> Any:
    """Whether Σ and K₁ depend on frequency, by more than rounding. True for a NaN."""
    return ~(abs(dynamic_sigma(sigma)).max() <= 1e-10 * strength(model.U))


def thermal_factor(model: Model, energy: Float[Any, "*n"]) -> Float[Any, "*n"]:
    """tanh(E/2T), with the same step at T = 0 as the leads have."""
    return library(energy).tanh(energy / (2 * step_width(model, model.T)))


def relative(deviation: Any, reference: Any) -> Any:
    """max|deviation| / max|reference|."""
    xp = library(deviation)
    return xp.abs(deviation).max() / (xp.abs(reference).max() + TINY)


def fdt_sigma(model: Model, sigma: SelfEnergy) -> Any:
    """Σᴷ = 2i tanh(ν/2T) ImΣᴿ, the fluctuation–dissipation relation (paper, Sec. II E 2)."""
    nu, row = (
        sigma.mesh.sigma * sigma.mesh.unit,
        lines.imaginary_part(sigma.values[:, :, 0], sigma.orbitals),
    )
    keldysh, retarded = row[..., 0], row[..., 1]
    return relative(keldysh - 2 * thermal_factor(model, nu) * retarded, 2 * retarded)


def spectral_sum(samples: Samples, n: int) -> Any:
    """∫dν A(ν) = 1 for each spin, as a matrix of n orbitals (paper, Sec. II E 4)."""
    integral = -(lines.imaginary_part(samples.g, n) * samples.weights).sum(1) / np.pi
    return abs(integral - lines.one_like(integral, n)).max()


def kramers_kronig(
    samples: Samples,
    curves: Complex[np.ndarray, "k n"],
    nodes: Float[Any, " m"],
    values: Complex[np.ndarray, "k m"],
) -> Any:
    """Re f(x) = P∫dy/π Im f(y)/(y − x) at the nodes x (paper, Sec. II E 3).

    Im f(x) times a Lorentzian around x, whose principal value is 0, takes the pole out.
    """
    gap = samples.nu - nodes[:, None]
    kernel = samples.weights * gap / (gap**2 + (1e-9 * samples.width) ** 2) / np.pi
    lorentzian = 1 / (1 + gap**2 / (samples.width**2 + nodes[:, None] ** 2))
    real = curves.imag @ kernel.T - values.imag * (kernel * lorentzian).sum(1)
    return relative(real - values.real, values)


def kramers_kronig_sigma(samples: Samples, sigma: SelfEnergy) -> Any:
    """Kramers–Kronig for Σᴿ − Σ(∞), relative to its largest value."""
    nodes = sigma.mesh.sigma[1:-1] * sigma.mesh.unit
    return kramers_kronig(samples, samples.sigma, nodes, dynamic_sigma(sigma)[:, 1:-1])


def variance(samples: Samples) -> Float[np.ndarray, " spins"]:
    return samples.occupation * (1 - samples.occupation)


def integral_with_tail(
    samples: Samples,
    x: Float[np.ndarray, " n"],
    curve: Float[np.ndarray, " n"],
    nodes: Float[np.ndarray, "2"],
    values: Float[np.ndarray, "2 side"],
) -> float:
    """The integral of a curve that beyond the last two nodes is (a + b ln|x|)/x².

    The interpolation has a small 1/|x| term out there, whose integral would not converge.
    """
    inner, outer = (values * nodes[:, None] ** 2)[:, (x < 0).astype(int)]
    size = np.maximum(np.abs(x), nodes[1])
    tail = outer + (outer - inner) * np.log(size / nodes[1]) / np.log(nodes[1] / nodes[0])
    return float(samples.weights @ np.where(size > nodes[1], tail / size**2, curve))


def sigma_tail(model: Model, samples: Samples, sigma: SelfEnergy) -> float:
    """Σ(ν) − Σ(∞) → U²n(1 − n)/ν, with the other spin's n."""
    if sigma.mesh.imaginary:
        # −ν ImΣ(iν) at the outermost nodes, extrapolated in 1/ν.
        nu = np.asarray(sigma.mesh.sigma)[-5:-1] * float(sigma.mesh.unit)
        moments = -nu * dynamic_sigma(sigma)[:, -5:-1].imag
        weight = np.polynomial.polynomial.polyfit(nu[0] / nu, moments.T, 2)[0]
    else:
        nu = np.asarray(sigma.mesh.sigma)[-3:-1] * float(sigma.mesh.unit)
        ends = dynamic_sigma(sigma).imag[:, [[-3, 2], [-2, 1]]]
        pairs = zip(samples.sigma.imag, ends, strict=True)
        weight = (
            np.array([integral_with_tail(samples, samples.nu, a, nu, b) for a, b in pairs]) / -np.pi
        )
    exact = float(strength(model.U)) ** 2 * variance(samples)[::-1]
    return relative(weight - exact, exact)


def friedel(model: Model, samples: Samples, sigma: SelfEnergy) -> float:
    """πn_σ is the phase shift at the Fermi level, summed over the orbitals."""
    n, middle = sigma.orbitals, len(sigma.mesh.sigma) // 2
    at_zero = lines.real_part(np.asarray(sigma.values)[:, middle, 0, sigma.formalism.retarded], n)
    static = lines.as_matrices(np.asarray(levels_by_spin(model, sigma.spins)) + at_zero, n)
    poles = np.linalg.eigvals(static - 1j * np.asarray(damping_by_spin(model)))
    phase = np.arctan2(np.abs(poles.imag), poles.real).sum(1)
    return float(np.abs(phase / np.pi - samples.occupation.reshape(-1, n).sum(1)).max())
