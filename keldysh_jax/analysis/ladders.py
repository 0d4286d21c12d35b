"""What takes one more bubble: χ from the full vertex, and the Bethe–Salpeter eigenvalues."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from keldysh_jax.analysis.observables import Green
from keldysh_jax.analysis.solved import Solved
from keldysh_jax.diagrams.algebra import workspace
from keldysh_jax.diagrams.matrices import pack
from keldysh_jax.diagrams.vertex import RESPONSES, Vertex, response
from keldysh_jax.grids.devices import Devices
from keldysh_jax.grids.mesh import Mesh, build_mesh
from keldysh_jax.models.rungs import PRESETS, RUNGS
from keldysh_jax.solvers.samples import on_omega_axis

CHANNELS = {
    "SU(2)": ("magnetic", "density", "pairing"),
    "U(1)": ("transverse", "longitudinal", "pairing", "pairing_up", "pairing_down"),
}
"""The physical name of each block of a spin symmetry."""


class _Ladders(NamedTuple):
    mesh: Mesh
    contracted: dict[str, Complex[Array, "slab side"]]  # χ = Π + ΠΓΠ
    k1: dict[str, Complex[Array, "slab side"]]  # U²χ
    kernels: list[Complex[Array, "rows columns"]]  # IΠ of each block at ω = 0


def _with_fermionic_axis(gamma: Vertex) -> Vertex:
    """A vertex that is K₁ alone has no ν nodes, but its other channels depend on ν."""
    mesh = gamma.mesh
    if mesh.n_nu > 2:
        return gamma
    sizes = getattr(RUNGS[PRESETS["standard"].rung], gamma.packing.formalism.name).sizes
    maps = mesh.omega_map, mesh.nu_map, mesh.sigma_map
    mesh = build_mesh(sizes, maps, mesh.unit, mesh.spacing, mesh.imaginary)
    packing = replace(gamma.packing, nodes=sizes.nu - 1)
    return Vertex(gamma.U, *gamma.on(mesh, packing, Devices()), mesh, packing)


@eqx.filter_jit
def _ladders(g: Green, gamma: Vertex) -> _Ladders:
    """With I = R + the crossed γ and Γ = I + γ: U²χ = Γ₀(Π + ΠΓΠ)Γ₀ at U = 1, and IΠ."""
    gamma = _with_fermionic_axis(gamma)
    space, packing, slabs = (
        workspace(g.model, gamma, gamma.packing),
        gamma.packing,
        gamma.mesh.slabs,
    )
    blocks = tuple(x[:slabs] for x in gamma.blocks)
    rest = None if gamma.rest is None else tuple(x[:slabs] for x in gamma.rest)
    irreducible = space.unpack(space.bare(gamma.U), rest, space.crossing(blocks))
    Gamma, Pi = irreducible + space.unpack(blocks), space.bubble(g)

    ends = space.unpack(space.bare(1.0))
    left, right = ends.first_rows(packing.nodes) @ Pi, ends.first_columns(packing.nodes)
    corners = replace(packing, nodes=1)
    chi = pack(corners, left @ right + left @ Gamma @ Pi @ right)
    return _Ladders(
        gamma.mesh,
        {kind: response(corners, chi, kind) for kind in RESPONSES},
        {kind: response(packing, blocks, kind) for kind in RESPONSES},
        [x[0, 0] for x in (irreducible @ Pi).blocks],
    )


def _of(solution: Solved) -> _Ladders:
    return _ladders(solution.g, solution.gamma)


_interpolated = eqx.filter_jit(on_omega_axis)


def susceptibility(solution: Solved, kind: str, omega: Float[Array, "*n"]) -> Complex[Array, "*n"]:
    """χ = Π + ΠΓΠ, the full vertex closed with two bubbles (paper, Sec. II E 5)."""
    found = _of(solution)
    return _interpolated(found.mesh, found.contracted[kind], jnp.asarray(omega))


def k1_mismatch(solution: Solved) -> tuple[np.ndarray, np.ndarray]:
    """K₁ − U²χ with the contracted χ, and K₁ itself, for all kinds on the ω nodes."""
    found = _of(solution)
    k1, chi = (np.array([x[kind] for kind in RESPONSES]) for x in (found.k1, found.contracted))
    return k1 - float(solution.model.U) ** 2 * chi, k1


def eigenvalues(solution: Solved) -> dict[str, float]:
    """The largest real part among the eigenvalues of IΠ at ω = 0, for each block."""
    names = CHANNELS[solution.gamma.packing.spin.name]
    return {
        name: float(np.linalg.eigvals(kernel).real.max()) if np.isfinite(kernel).all() else np.nan
        for name, kernel in zip(names, map(np.asarray, _of(solution).kernels), strict=True)
    }
