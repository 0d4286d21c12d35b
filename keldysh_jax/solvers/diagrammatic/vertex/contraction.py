"""What takes one more bubble: χ from the full vertex, and the Bethe–Salpeter eigenvalues."""

import weakref
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax._util.devices import Devices
from keldysh_jax._util.memory import gigabytes
from keldysh_jax._util.tracing import is_traced
from keldysh_jax.errors import InputError
from keldysh_jax.green.panels import Features
from keldysh_jax.green.spin import Block
from keldysh_jax.models.interactions import DensityDensity
from keldysh_jax.models.model import strength
from keldysh_jax.observables.one_particle import Green
from keldysh_jax.observables.samples import on_omega_axis
from keldysh_jax.result.solved import Solved
from keldysh_jax.solvers.diagrammatic.diagrams.memory import capacity, estimate
from keldysh_jax.solvers.diagrammatic.diagrams.workspace import Setup, Workspace
from keldysh_jax.solvers.diagrammatic.grid.mesh import Mesh, build_mesh
from keldysh_jax.solvers.diagrammatic.grid.resolution import Resolution
from keldysh_jax.solvers.diagrammatic.grid.rungs import PRESETS, RUNGS
from keldysh_jax.solvers.diagrammatic.packing.matrices import Matrices
from keldysh_jax.solvers.diagrammatic.packing.packing import Packing
from keldysh_jax.solvers.diagrammatic.packing.unpacking import Unpacking
from keldysh_jax.solvers.diagrammatic.vertex.algebra import workspace
from keldysh_jax.solvers.diagrammatic.vertex.partial_vertex import require_whole
from keldysh_jax.solvers.diagrammatic.vertex.vertex import RESPONSES, Vertex, response

CHANNELS = {
    "SU(2)": ("magnetic", "density", "pairing"),
    "U(1)": ("transverse", "longitudinal", "pairing", "pairing_up", "pairing_down"),
}
"""The physical name of each block of a spin symmetry."""


class _Ladders(NamedTuple):
    mesh: Mesh
    contracted: dict[str, Complex[Array, "slab side n*n"]]  # χ = Π + ΠΓΠ
    k1: dict[str, Complex[Array, "slab side entry"]]  # U²χ
    kernels: list[Complex[Array, "rows columns"]]  # IΠ of each block at ω = 0


def _resolution_for_k1(packing: Packing) -> Resolution:
    """A vertex that is K₁ alone has no ν nodes, but its other channels depend on ν."""
    preset = PRESETS["standard" if packing.orbitals.count == 1 else "draft"]
    return getattr(RUNGS[preset.rung], packing.formalism.name)


def _with_fermionic_axis(gamma: Vertex) -> Vertex:
    mesh = gamma.mesh
    if mesh.n_nu > 2:
        return gamma
    sizes = _resolution_for_k1(gamma.packing).sizes
    maps = mesh.omega_map, mesh.nu_map, mesh.sigma_map
    mesh = build_mesh(sizes, maps, mesh.unit, mesh.spacing, mesh.imaginary)
    packing = replace(gamma.packing, nodes=sizes.nu - 1)
    return Vertex(gamma.U, *gamma.on(mesh, packing, Devices()), mesh, packing)


def _contracted(space: Workspace, Gamma: Matrices, g: Green) -> dict[str, Array]:
    """χ_ab = Π + ΠΓΠ, between a pair of legs on orbital a and a pair on orbital b.

    A unit interaction on each orbital closes the two ends, so χ is read as K₁ would be.
    """
    packing, n = space.packing, space.packing.orbitals.count
    local = replace(packing, nodes=1, orbitals=packing.orbitals.local())
    sampled = space.bubble.sampled(g)

    def bubble(rows: Block, columns: Block, sides: int) -> Complex[Array, "slab side node k l"]:
        between = space.bubble.between(
            [(sampled, sampled)], rows.channel, rows.lines, columns.lines, sides
        )
        return rows.weight * between

    totals = []
    for k, (ends, stored) in enumerate(zip(local.flavours.blocks, local.blocks, strict=True)):
        total = bubble(ends, ends, stored.sides).sum(2)
        for m, block in enumerate(packing.flavours.blocks):
            if packing.flavours.spin_block(m) == k:
                left, right = bubble(ends, block, stored.sides), bubble(block, ends, stored.sides)
                left = left.swapaxes(2, 3).reshape(*total.shape[:3], -1)
                total += (
                    left @ Gamma.blocks[m] @ right.reshape(*total.shape[:2], left.shape[-1], -1)
                )
        totals.append(total)
    closing = Unpacking(local).bare_corner(DensityDensity(np.eye(n)).tensor(n))
    chi = Unpacking(local).pack(closing @ Matrices(tuple(totals), closing.layout) @ closing)
    entries = [((a, a), (b, b)) for a in range(n) for b in range(n)]
    return {kind: response(local, chi, kind, entries) for kind in RESPONSES}


@compiled("the contracted vertex")
def _ladders(g: Green, gamma: Vertex) -> _Ladders:
    """With I = R + the crossed γ and Γ = I + γ: χ = Π + ΠΓΠ, and IΠ."""
    gamma = _with_fermionic_axis(gamma)
    space, packing, slabs = (
        workspace(g.model, gamma, gamma.packing),
        gamma.packing,
        gamma.mesh.slabs,
    )
    blocks = tuple(x[:slabs] for x in gamma.blocks)
    rest = None if gamma.rest is None else tuple(x[:slabs] for x in gamma.rest)
    irreducible = space.unpack(space.bare(gamma.U), rest, space.crossing(blocks))
    return _Ladders(
        gamma.mesh,
        _contracted(space, irreducible + space.unpack(blocks), g),
        {kind: response(packing, blocks, kind) for kind in RESPONSES},
        [x[0, 0] for x in (irreducible @ space.bubble(g)).blocks],
    )


def _require_room(gamma: Vertex) -> None:
    """Of several orbitals, K₁ may fit where the whole vertex does not."""
    require_whole(gamma, "the χ of several orbitals")
    if gamma.packing.nodes == 1:
        resolution = _resolution_for_k1(gamma.packing)
        packing = replace(gamma.packing, nodes=resolution.sizes.nu - 1)
        setup = Setup(packing, resolution, Features(True, True))
        if (needed := estimate(setup, "pt2")) > capacity(setup, 0):
            raise InputError(f"the χ of these orbitals needs {gigabytes(needed)}: use fewer")


_latest: tuple[Callable[[], Solved | None], Any] = (lambda: None, None)
"""The last solution that was asked about, with its ladders. One kind of χ seldom comes alone."""


def _of(solution: Solved) -> _Ladders:
    global _latest
    if _latest[0]() is solution:
        return _latest[1]
    if solution.model.orbitals > 1:
        _require_room(solution.gamma)
    found = _ladders(solution.g, solution.gamma)
    if not is_traced(found):
        _latest = weakref.ref(solution), found
    return found


_interpolated = eqx.filter_jit(jax.vmap(on_omega_axis, (None, -1, None), -1))


def susceptibility(
    solution: Solved, kind: str, omega: Float[Array, "*m"]
) -> Complex[Array, "*m n n"]:
    """χ = Π + ΠΓΠ, the full vertex closed with two bubbles (paper, Sec. II E 5)."""
    found, n = _of(solution), solution.model.orbitals
    return _interpolated(found.mesh, found.contracted[kind], omega).reshape(*omega.shape, n, n)


def k1_mismatch(solution: Solved) -> tuple[np.ndarray, np.ndarray]:
    """K₁ − U²χ with the contracted χ, and K₁, for all kinds of one orbital on the ω nodes."""
    found = _of(solution)
    k1, chi = (np.array([x[kind] for kind in RESPONSES]) for x in (found.k1, found.contracted))
    return k1 - float(strength(solution.model.U)) ** 2 * chi, k1


def eigenvalues(solution: Solved) -> dict[str, float]:
    """The largest real part among the eigenvalues of IΠ at ω = 0, for each block of the spin."""
    flavours = solution.gamma.packing.flavours
    names, found = CHANNELS[flavours.spin.name], {}  # type: ignore[var-annotated]
    for k, kernel in enumerate(map(np.asarray, _of(solution).kernels)):
        largest = np.linalg.eigvals(kernel).real.max() if np.isfinite(kernel).all() else np.nan
        found.setdefault(names[flavours.spin_block(k)], []).append(largest)
    return {name: float(np.max(values)) for name, values in found.items()}
