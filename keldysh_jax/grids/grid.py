"""The user's choice of grid."""

from collections.abc import Sequence
from dataclasses import dataclass

from keldysh_jax import validation
from keldysh_jax.grids.maps import SHAPES, Shape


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
        if self.order is not None:
            object.__setattr__(
                self, "order", validation.choice("order", self.order, validation.ORDERS)
            )
        if not callable(self.map):
            object.__setattr__(self, "map", validation.choice("map", self.map, validation.MAPS))
        validation.check_grid(**{key: value for key, value in vars(self).items() if key != "map"})
        for name in ("omega_scales", "nu_scales"):
            if (scales := getattr(self, name)) is not None:
                object.__setattr__(self, name, tuple(sorted(map(float, scales))))

    @property
    def shape(self) -> Shape:
        return self.map if callable(self.map) else SHAPES[self.map]
