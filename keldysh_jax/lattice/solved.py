"""The solved state of a lattice, as plain data."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Complex, Float

from keldysh_jax._util.validation import shown
from keldysh_jax.errors import InputError
from keldysh_jax.lattice.hubbard import Hubbard, Retarded, retarded
from keldysh_jax.observables import scalars
from keldysh_jax.result.solved import Solved
from keldysh_jax.result.sweep_grid import SweepGrid


class LatticeErrors(NamedTuple):
    """Absolute numerical errors, from the loops at lower levels of the hierarchy."""

    mu: float
    filling: float
    Z: float
    double_occupancy: float
    nu: Float[np.ndarray, " n"]
    sigma: Float[np.ndarray, " n"]

    def self_energy(self, nu: ArrayLike) -> Float[np.ndarray, "..."]:
        """The error of Σᴿ(ν)."""
        return np.asarray(np.interp(real_frequencies("nu", nu), self.nu, self.sigma))


@dataclass(frozen=True, eq=False, repr=False)
class LatticeSolved:
    """A fixed point of DMFT. Users get it as a `kj.LatticeState`."""

    model: Hubbard
    impurity: Solved
    mu: float
    filling: float
    figures: dict[str, float]
    errors: LatticeErrors | None

    @property
    def sigma(self) -> Retarded:
        return retarded(self.impurity.sigma, self.model.U)

    def numbers(self) -> dict[str, float]:
        """Those that every table lists."""
        return {
            "mu": self.mu,
            "filling": self.filling,
            "Z": float(scalars.quasiparticle_weight(self.impurity)),
            "double_occupancy": float(scalars.double_occupancy(self.impurity)),
        }

    def zeta(self, nu: Float[np.ndarray, "*n"]) -> Complex[np.ndarray, "*n"]:
        """G_k(ν) = 1/(ζ(ν) − ε_k)."""
        return np.asarray(self.model.zeta(nu, self.mu, self.sigma(nu)))


@dataclass(frozen=True, eq=False, repr=False)
class LatticeSweep:
    """The points of a sweep that were solved. Users get it as a `kj.LatticeRun`."""

    layers: tuple[LatticeSolved, ...]
    grid: SweepGrid


def states_of(result: LatticeSolved | LatticeSweep) -> tuple[LatticeSolved, ...]:
    return result.layers if isinstance(result, LatticeSweep) else (result,)


def real_frequencies(name: str, given: ArrayLike) -> Float[np.ndarray, "..."]:
    array = np.asarray(given)
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise InputError(f"{name} must be finite real frequencies, not {shown(given)}")
    return array.astype(float)
