"""The user's choice of grid."""

from collections.abc import Sequence
from dataclasses import dataclass

from keldysh_jax.numerics.maps import SHAPES, Shape
from keldysh_jax.options.frequency_grid import GridOptions


@dataclass(frozen=True)
class Grid:
    """A frequency grid. What is left as None comes from the accuracy preset and the model.

    Args:
        n_omega, n_nu, n_sigma: odd node counts of the vertex's bosonic and fermionic axes and of
            the self-energy's axis, with the nodes at ±∞.
        order: "linear", "cubic" or "quintic" interpolation.
        omega_scales, nu_scales: energies sₖ, smallest first. Nodes are equidistant in
            Σₖ k·map(ν/sₖ). If only one of the two is given, it serves both axes.
        map: "atan", "keldyshqft", or an odd, increasing JAX function onto (−1, 1).
    """

    n_omega: int | None = None
    n_nu: int | None = None
    n_sigma: int | None = None
    order: str | None = None
    omega_scales: Sequence[float] | None = None
    nu_scales: Sequence[float] | None = None
    map: str | Shape = "atan"

    def __post_init__(self) -> None:
        given = dict(vars(self))
        if callable(self.map):
            del given["map"]
        checked = GridOptions.among(given)
        for name in given:
            object.__setattr__(self, name, getattr(checked, name))

    @property
    def shape(self) -> Shape:
        return self.map if callable(self.map) else SHAPES[self.map]
