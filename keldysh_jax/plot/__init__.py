"""Figures of solutions and runs. Energies are shown in units of the last layer's Δ.

`spectral_function`, `self_energy`, `susceptibility`, `along` and `overview` also take what `dmft`
gives, and then show energies in the user's own units.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from keldysh_jax.plot import curves, lattices, page, series
from keldysh_jax.plot.lattices import bands, fermi_surface, optical_conductivity
from keldysh_jax.plot.maps import map
from keldysh_jax.plot.series import convergence
from keldysh_jax.plot.slices import vertex

Drawn = TypeVar("Drawn")


def _also_for_lattices(of_impurity: Callable[..., Drawn]) -> Callable[..., Drawn]:
    @functools.wraps(of_impurity)
    def draw(result: Any, *arguments: Any, **keywords: Any) -> Drawn:
        is_lattice = lattices.is_lattice(result)
        function = getattr(lattices, of_impurity.__name__) if is_lattice else of_impurity
        return function(result, *arguments, **keywords)

    return draw


spectral_function = _also_for_lattices(curves.spectral_function)
self_energy = _also_for_lattices(curves.self_energy)
susceptibility = _also_for_lattices(curves.susceptibility)
along = _also_for_lattices(series.along)
overview = _also_for_lattices(page.overview)

__all__ = [
    "along",
    "bands",
    "convergence",
    "fermi_surface",
    "map",
    "optical_conductivity",
    "overview",
    "self_energy",
    "spectral_function",
    "susceptibility",
    "vertex",
]
