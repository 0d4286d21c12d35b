"""The bubble of the conductivity along x, with both spins and e = ħ = a = 1.

    σ(Ω) = 2π ∫dν [f(ν) − f(ν + Ω)]/Ω ⟨v_k² A_k(ν) A_k(ν + Ω)⟩_k,      v_k = ∂ε_k/∂k_x

A local vertex adds nothing to it if v is odd in k (Khurana, Phys. Rev. Lett. 64, 1990 (1990)).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from keldysh_jax.errors import InputError, ResolutionWarning, warn
from keldysh_jax.lattice.hubbard import LEAST_DAMPING, Hubbard, Rule, gauss_rule
from keldysh_jax.lattice.solved import LatticeSolved

_WINDOW = 36  # in T: beyond it, the Fermi function is 0 or 1 to all digits
_STATIC = 1e-6  # of T: a lower Ω takes the derivative of f
_UNCERTAIN = 0.25  # a larger relative error of the dc conductivity gives a warning


class Transport(NamedTuple):
    conductivity: float
    thermopower: float  # in k_B/e, for electrons of charge −e


def _window(model: Hubbard, omega: float) -> Rule:
    """A rule for ∫dν [f(ν) − f(ν + Ω)]/Ω that follows Σ at both frequencies."""
    T, edges = model.T, model.edges(every=4)
    if T == omega == 0:
        return Rule(np.zeros(1), np.ones(1))
    edges = np.clip(np.r_[edges, edges - omega], -omega - _WINDOW * T, _WINDOW * T)
    nu, weights = gauss_rule(np.unique(edges))
    if T == 0:
        return Rule(nu, weights / omega)
    x = omega / T
    slope = -np.expm1(-x) / omega if x > _STATIC else 1 / T
    return Rule(nu, weights * slope * expit(-nu / T) * expit(nu / T + x))


def require_scattering(state: LatticeSolved) -> None:
    model = state.model
    sigma = state.sigma(model.nodes)
    if np.abs(sigma.imag).max() + model.damping <= 10 * LEAST_DAMPING * model.lattice.half_width:
        raise InputError(
            "nothing scatters the electrons, so the conductivity is a δ function at Ω = 0: give "
            "kj.dmft a damping, or use a solver beyond Hartree with U ≠ 0"
        )


def optical_conductivity(
    state: LatticeSolved, omega: Float[np.ndarray, "*m"]
) -> Float[np.ndarray, "*m"]:
    """Reσ(Ω), which is even."""
    require_scattering(state)
    transport = state.model.lattice.densities().transport

    def at(omega: float) -> float:
        if omega == 0:
            return dc_transport(state).conductivity
        nu, weights = _window(state.model, omega)
        return 2 * np.pi * weights @ transport.of_spectra(*state.zeta(np.stack([nu, nu + omega])))

    distinct, index = np.unique(np.abs(omega), return_inverse=True)
    return np.asarray(np.array([at(x) for x in distinct])[index].reshape(omega.shape))


def _sigma_error(state: LatticeSolved, nu: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """Without error bars, a wrong sign of ImΣ is the only sign of its error."""
    wrong = np.maximum(state.sigma(nu).imag, 0)
    if bars := state.errors or state.impurity.errors:
        return np.maximum(wrong, np.interp(nu, np.asarray(bars.nu), np.asarray(bars.sigma)))
    return wrong


def dc_transport(state: LatticeSolved) -> Transport:
    """σ = L₀ and S = −L₁/TL₀, with Lₙ = 2π ∫dν (−∂f/∂ν) νⁿ ⟨v_k² A_k(ν)²⟩_k."""
    require_scattering(state)
    model, transport = state.model, state.model.lattice.densities().transport
    if model.T == model.damping == 0:
        raise InputError(
            "at T = 0 the dc conductivity is infinite or 0: raise T, or give a damping"
        )
    nu, weights = _window(model, 0.0)
    zeta = state.zeta(nu)
    spectrum, blurred = (
        2 * np.pi * transport.of_spectra(x, x) for x in (zeta, zeta + 1j * _sigma_error(state, nu))
    )
    conductivity = weights @ spectrum
    if not conductivity > 0:
        raise InputError("no current flows along x: the lattice has no hopping along that axis")
    g = model.local(state.zeta(model.nodes))
    height = weights @ -model.local(zeta).imag / np.abs(g).max()
    if abs(weights @ blurred / conductivity - 1) > _UNCERTAIN:
        warn(
            "the error of Σ near the Fermi level is not small beside the scattering rate, so the "
            "dc transport is uncertain by over a quarter: ask for a finer accuracy, or raise T",
            ResolutionWarning,
        )
    elif height < state.figures["error"]:
        warn(
            "the spectrum near the Fermi level is lower than its own error, as in a gap, so the dc "
            "transport is not resolved: ask for a finer accuracy, or raise T",
            ResolutionWarning,
        )
    heat = weights @ (nu * spectrum) / model.T if model.T else 0.0
    return Transport(float(conductivity), float(-heat / conductivity))


def optical_weight(state: LatticeSolved) -> float:
    """The f-sum rule's ∫₀^∞ σ dΩ = π ⟨n_k ∂²ε_k/∂k_x²⟩_k, where n_k is that of one spin."""
    model, (nu, weights) = state.model, state.model.rule
    spectrum = -model.lattice.densities().curvature(state.zeta(nu)).imag
    return float(-weights @ (model.distribution(nu) * spectrum) / 2)
