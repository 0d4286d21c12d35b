"""The self-energies from which a loop begins."""

from typing import NamedTuple

import numpy as np

from keldysh_jax.lattice.hubbard import Hubbard, Retarded

_BLUR = 0.05  # of the smaller of |U| and the half-width: it keeps poles off the real axis
_IN_HUBBARD_BANDS = (
    0.6  # likewise; without it their edges are sharp, and the loop is slow to forget
)
_NO_METAL = 3.3  # |U| over twice the band's root-mean-square energy; the last metal is at 2.9


class Guess(NamedTuple):
    sigma: Retarded
    mu: float


def metal(model: Hubbard) -> Guess:
    """Hartree's Σ = Un/2."""
    blur = _BLUR * min(abs(model.U), model.lattice.half_width)

    def constant(shift: float) -> Retarded:
        return lambda nu: np.full(np.shape(nu), shift - 1j * blur)

    if model.filling is not None:
        shift = model.U * model.filling / 2
        return Guess(constant(shift), model.lattice.level + shift)
    mu, nu = model.chemical_potential(constant(0), 0), model.rule.points
    shift = model.root(
        lambda x: x - model.U * model.filling_at(mu, constant(x)(nu)) / 2, model.U / 2
    )
    return Guess(constant(shift), mu)


def insulator(model: Hubbard) -> Guess:
    """The half-filled atom's Σ = U/2 + U²/4(ν + μ − U/2), with some scattering in its two bands."""
    mu, width = model.central_mu if model.mu is None else model.mu, model.lattice.half_width

    def sigma(nu: np.ndarray) -> np.ndarray:
        energy = nu + mu - model.central_mu
        x = energy / max(abs(model.U) / 2, width)
        scattering = _IN_HUBBARD_BANDS * min(abs(model.U), width) * x**2 / (1 + x**4)
        return model.U / 2 + model.U**2 / (4 * energy + 0.4j * _BLUR * width) - 1j * scattering

    return Guess(sigma, mu)


def named(name: str | None, model: Hubbard) -> Guess:
    """Without a name it is the metal, unless a half-filled band is too narrow to have one."""
    if name is None:
        states = model.lattice.densities().states
        first, second = np.r_[states.moments, 0, 0][1:3]  # ⟨2x⟩ and ⟨4x² − 1⟩
        is_narrow = abs(model.U) > _NO_METAL * states.half_width * np.sqrt(1 + second - first**2)
        name = "insulator" if is_narrow and (model.filling == 1 or model.is_symmetric) else "metal"
    return metal(model) if name == "metal" else insulator(model)


def nearby(model: Hubbard, other: Hubbard, sigma: Retarded, mu: float, filling: float) -> Guess:
    """Another model's Σ, with the Hartree term of this U."""
    shift = (model.U - other.U) * filling / 2
    return Guess(
        lambda nu: sigma(nu) + shift, mu + shift + model.lattice.level - other.lattice.level
    )
