"""Vertices and self-energies that the user supplies, as functions or arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex

from keldysh_jax._util import validation
from keldysh_jax._util.devices import Devices
from keldysh_jax._util.tracing import as_arrays, is_traced
from keldysh_jax.errors import InputError
from keldysh_jax.green.channels import LEGS, combine, conversion
from keldysh_jax.green.contour import BASES, from_contour
from keldysh_jax.green.self_energy import SelfEnergy
from keldysh_jax.green.spin import Mixture
from keldysh_jax.models.model import Tensor
from keldysh_jax.numerics.maps import FAR
from keldysh_jax.result.solved import Solved
from keldysh_jax.result.two_particle import Frequencies
from keldysh_jax.solvers.diagrammatic.grid.mesh import Mesh
from keldysh_jax.solvers.diagrammatic.packing.packing import Blocks, Packing
from keldysh_jax.solvers.diagrammatic.vertex.packed import tabulate
from keldysh_jax.solvers.diagrammatic.vertex.vertex import Vertex

_LARGE = 1e7, 3.7e6
"""Where a function is asked for ν = ∞ and ν′ = ∞, in the mesh's units. Both are integers."""


def _checked(values: ArrayLike, shape: tuple, legs: int, packing: Packing, basis: str) -> Array:
    """A user's values with their Keldysh indices, in the Keldysh basis."""
    values, d = jnp.asarray(values, complex), packing.formalism.dimension
    expected = shape + (2,) * legs * (d - 1)
    if values.shape != expected:
        raise InputError(f"the given function must return the shape {expected}, not {values.shape}")
    if not is_traced(values) and not jnp.isfinite(values).all():
        raise InputError("the given function returned a NaN or an infinite value")
    values = values.reshape(shape + (d,) * legs)
    return from_contour(values, legs) if basis == "contour" and d > 1 else values


@dataclass(frozen=True)
class GivenVertex:
    """A vertex Γ↑↓|↑↓ with SU(2), crossing and conjugation symmetry, bare part included.

    Args:
        function: (ν₁′, ν₂′, ν₁, ν₂), each of shape [*n] → [*n, 2, 2, 2, 2], or [*n] in Matsubara.
        basis: "keldysh" or "contour".
        window: if given, the vertex is the bare one wherever a leg is outside this range.

    Example:
        >>> bare = kj.GivenVertex(lambda *legs: np.full(legs[0].shape, -1.5))
        >>> model = kj.Anderson(U=1.5, T=0.1)
        >>> sol = kj.parquet(model, formalism="matsubara", accuracy="draft", irreducible=bare)
    """

    function: Callable[..., ArrayLike]
    basis: str = "keldysh"
    window: tuple[float, float] = (-np.inf, np.inf)

    def __post_init__(self) -> None:
        object.__setattr__(self, "basis", validation.choice("basis", self.basis, BASES))

    @classmethod
    def from_arrays(cls, nu: ArrayLike, values: ArrayLike, basis: str = "keldysh") -> "GivenVertex":
        """Interpolate values[ν₁′, ν₂′, ν₁, ...] linearly, with all three legs on the axis `nu`."""
        from scipy.interpolate import RegularGridInterpolator  # slow to import, and seldom needed

        axis, table = np.asarray(nu, float), np.asarray(values, complex)
        if axis.ndim != 1 or table.shape[:3] != (len(axis),) * 3 or (np.diff(axis) <= 0).any():
            raise InputError(
                "values must have three axes of the length of nu, and nu must increase"
            )
        interpolator = RegularGridInterpolator((axis,) * 3, table)
        slack = 1e-9 * (axis[-1] - axis[0])

        def function(*legs: Array) -> np.ndarray:
            return interpolator(np.stack(legs[:3], -1).clip(axis[0], axis[-1]))

        return cls(function, basis, (axis[0] - slack, axis[-1] + slack))


class _Sampler:
    """Γ − Γ₀ of a given vertex, at the frequencies that a mesh asks for."""

    def __init__(self, given: GivenVertex, U: Tensor, mesh: Mesh, packing: Packing) -> None:
        if packing.orbitals.count > 1:
            raise InputError("a given vertex has no orbital indices, so it needs a single orbital")
        if packing.spin.spins > 1:
            raise InputError("a given vertex has SU(2) symmetry, so the model's field must be 0")
        self.given, self.U, self.mesh, self.packing = given, jnp.reshape(U, ()), mesh, packing

    def _up_down(self, legs: list[Array]) -> Array:
        given, stacked = self.given, jnp.stack(legs)
        values = _checked(given.function(*legs), legs[0].shape, 4, self.packing, given.basis)
        inside = ((stacked >= given.window[0]) & (stacked <= given.window[1])).all(0)
        return (values - self.U * self.packing.formalism.bare_vertex) * inside[
            ..., None, None, None, None
        ]

    def whole(self, channel: str, mixture: Mixture, where: Frequencies) -> Complex[Array, "*n k"]:
        a, b, c, d = combine(LEGS[channel], where)
        total = sum(x * (s[0] == s[2]) for x, s in mixture) * self._up_down([a, b, c, d])
        if swapped := sum(x * (s[0] == s[3]) for x, s in mixture):
            total -= swapped * self._up_down([a, b, d, c]).swapaxes(-1, -2)
        return total.reshape(*a.shape, -1)

    def _large(self, omega: Array, which: int) -> Array:
        return (_LARGE[which] + self.mesh.spacing / 2) * self.mesh.unit + omega / 2

    def asymptotic(self, channel: str, mixture: Mixture, where: Frequencies) -> Array:
        """K₁ + K₂ + K₂′ of a channel: what remains as ν, ν′ or both grow."""
        omega, nu, nu_prime = where
        far, far_prime = self._large(omega, 0), self._large(omega, 1)
        corners = ((1, nu, far_prime), (1, far, nu_prime), (-1, far, far_prime))
        return jnp.stack(
            [s * self.whole(channel, mixture, [omega, a, b]) for s, a, b in corners]
        ).sum(0)

    def beyond_asymptotic(self, channel: str, mixture: Mixture, where: Frequencies) -> Array:
        parts = (self.asymptotic(r, mixture, combine(conversion(channel, r), where)) for r in LEGS)
        return self.whole(channel, mixture, where) - sum(parts)

    def packed(self, evaluate: Callable, decays: bool, devices: Devices) -> Blocks:
        """Tabulate at Matsubara frequencies alone: a node between two takes their mean."""
        half = self.mesh.spacing * self.mesh.unit / 2

        def on_sites(channel: str, mixture: Mixture, where: Frequencies) -> Array:
            omega, *nus = jnp.broadcast_arrays(*where)
            infinite: list[Bool[Array, "..."]] = [
                jnp.abs(x) > FAR * self.mesh.unit / 2 for x in nus
            ]
            nus = [
                jnp.where(far, self._large(omega, k), x)
                for k, (x, far) in enumerate(zip(nus, infinite, strict=True))
            ]
            shifts = [
                half * (jnp.cos(2 * jnp.pi * (x + omega / 2) / self.mesh.unit) > 0) for x in nus
            ]
            signs = (1, -1) if self.mesh.imaginary else (1,)
            values = [
                evaluate(channel, mixture, [omega, nus[0] + s * shifts[0], nus[1] + s * shifts[1]])
                for s in signs
            ]
            return jnp.where(
                (decays & (infinite[0] | infinite[1]))[..., None], 0, sum(values) / len(values)
            )

        def one_by_one(channel: str, mixtures: Sequence[Mixture], where: Frequencies) -> Array:
            return jnp.concatenate([on_sites(channel, x, where) for x in mixtures], -1)

        blocks = tabulate(one_by_one, self.mesh, self.packing, Devices())
        return tuple(devices.deal(x, "constant") for x in blocks)


def irreducible_rest(
    given: GivenVertex, U: Tensor, mesh: Mesh, packing: Packing, devices: Devices
) -> Blocks:
    """R − Γ₀, which is taken to vanish as any frequency grows."""
    sampler = _Sampler(given, U, mesh, packing)
    return sampler.packed(sampler.whole, True, devices)


@dataclass(frozen=True)
class GivenState:
    """A self-energy and a full vertex from which a flow starts, as in DMF²RG.

    Args:
        self_energy: ν [n] → Σ(1′|1) [n, 2, 2], or [n] in Matsubara, with the Hartree term Un.
        vertex: the full Γ. Its K₁ and K₂ are read off at large frequencies; what remains is held
            fixed, as an irreducible vertex is.
        basis: that of the self-energy, "keldysh" or "contour".

    Example:
        >>> start = kj.GivenState(lambda nu: 0.75 + 0 * nu, lambda *legs: -1.5 + 0 * legs[0])
    """

    self_energy: Callable[[Array], ArrayLike]
    vertex: GivenVertex
    basis: str = "keldysh"

    def __post_init__(self) -> None:
        object.__setattr__(self, "basis", validation.choice("basis", self.basis, BASES))
        if not isinstance(self.vertex, GivenVertex):
            object.__setattr__(self, "vertex", GivenVertex(self.vertex, self.basis))


def sampled_state(
    given: GivenState, U: Tensor, mesh: Mesh, packing: Packing
) -> tuple[SelfEnergy, Vertex]:
    sampler, formalism = _Sampler(given.vertex, U, mesh, packing), packing.formalism
    gamma = sampler.packed(sampler.asymptotic, False, Devices())
    rest = sampler.packed(sampler.beyond_asymptotic, True, Devices())
    reach = _LARGE[0] + mesh.spacing / 2
    nu = jnp.where(mesh.sigma == 0, mesh.spacing / 2, mesh.sigma.clip(-reach, reach)) * mesh.unit
    sigma = (
        _checked(given.self_energy(nu), nu.shape, 2, packing, given.basis)
        - sampler.U / 2 * formalism.identity
    )
    return SelfEnergy(formalism.complete(sigma[None, :, 0], 1), mesh, formalism), Vertex(
        U, gamma, rest, mesh, packing
    )


def sampled_vertex(solved: Solved, mesh: Mesh, packing: Packing) -> Vertex:
    """The vertex of any solver's solution, on a mesh."""
    gamma, U = solved.gamma, as_arrays(solved.model).U
    if isinstance(gamma, Vertex):
        return Vertex(U, *gamma.on(mesh, packing, Devices()), mesh, packing)
    return Vertex(U, tabulate(gamma.by_channel, mesh, packing, Devices()), None, mesh, packing)
