"""The bubble and the loop as pure functions, for building diagrams of one's own."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp

from keldysh_jax._util.tracing import as_arrays
from keldysh_jax.errors import InputError
from keldysh_jax.green.propagator import Propagator
from keldysh_jax.green.self_energy import SelfEnergy
from keldysh_jax.models.model import Model
from keldysh_jax.solvers.diagrammatic.diagrams.workspace import Workspace
from keldysh_jax.solvers.diagrammatic.packing.packing import Packing
from keldysh_jax.solvers.diagrammatic.vertex.packed import workspace
from keldysh_jax.solvers.diagrammatic.vertex.vertex import Vertex


def _require_grid(*vertices: Vertex) -> None:
    if not all(isinstance(x, Vertex) for x in vertices):
        raise InputError(
            "this needs a kj.Vertex: the gamma of a diagrammatic solution, or the "
            "vertex_on_grid() of any solution that has a vertex"
        )


def _unreduced(vertex: Vertex) -> Packing:
    return replace(vertex.packing, symmetries=())


def bubble(
    model: Model, left: Vertex, right: Vertex, g: Propagator, other: Propagator | None = None
) -> Vertex:
    """γ_r = left ∘ Π_r ∘ right, in each channel r = a, p, t (Sec. II D 1).

    Args:
        model: tells the quadrature where the propagators are sharp.
        left, right: whole vertices, with their bare part and all channels.
        g: a function ν [*n] → G(1|1′) [line, *n, d, d], such as `Solution.g`.
        other: a second propagator, which makes Π the sum of both orders, as in Π̇ = ĠG + GĠ.

    Returns:
        The three reducible vertices, with no bare part, on the mesh of `left`.

    Example:
        >>> bare = sol.gamma.bare()
        >>> second_order = kj.bubble(sol.model, bare, bare, sol.g)
    """
    _require_grid(left, right)
    if (left.packing.formalism, left.packing.flavours) != (
        right.packing.formalism,
        right.packing.flavours,
    ):
        raise InputError(
            "the two vertices must have the same formalism, orbitals and spin symmetry"
        )
    space = workspace(as_arrays(model), left, _unreduced(left))
    return _bubble(space, left, right, g, other)


@eqx.filter_jit
def _bubble(
    space: Workspace, left: Vertex, right: Vertex, g: Propagator, other: Propagator | None
) -> Vertex:
    matrices = []
    for vertex in left, right:
        gamma, rest = vertex.on(space.mesh, space.packing, space.setup.devices)
        matrices.append(space.unpack(space.bare(vertex.U), rest, space.crossing(gamma), gamma))
    blocks = space.pack(matrices[0] @ space.bubble(g, other) @ matrices[1])
    return Vertex(jnp.zeros_like(left.U), blocks, None, space.mesh, space.packing)


def loop(model: Model, vertex: Vertex, g: Propagator) -> SelfEnergy:
    """Σ(1′|1) = −∫ Γ(1′2′|12) G(2|2′), summed over the line's spin (Sec. II D 2).

    The vertex must have the conjugation symmetry, since Σᴬ is taken as the conjugate of Σᴿ. So
    close a sum such as `bubble(model, A, B, g) + bubble(model, B, A, g)`, not one of its terms.

    Args:
        model: tells the quadrature where the propagator is sharp.
        vertex: a whole vertex, or the result of `bubble`.
        g: a propagator, as for `bubble`.

    Returns:
        The self-energy on the vertex's mesh.

    Example:
        >>> hartree_term = kj.loop(sol.model, sol.gamma.bare(), sol.g)
    """
    _require_grid(vertex)
    return _loop(workspace(as_arrays(model), vertex, vertex.packing), vertex, g)


@eqx.filter_jit
def _loop(space: Workspace, vertex: Vertex, g: Propagator) -> SelfEnergy:
    values = space.full_loop(vertex.U, vertex.blocks, vertex.rest, g)
    return SelfEnergy(values, space.mesh, space.packing.formalism, space.packing.orbitals.count)
