"""Figures of solutions and runs. Energies are shown in units of the last layer's Δ."""

from keldysh_jax.plot.curves import self_energy, spectral_function, susceptibility
from keldysh_jax.plot.maps import map
from keldysh_jax.plot.page import overview
from keldysh_jax.plot.series import along, convergence
from keldysh_jax.plot.slices import vertex

__all__ = [
    "along",
    "convergence",
    "map",
    "overview",
    "self_energy",
    "spectral_function",
    "susceptibility",
    "vertex",
]
