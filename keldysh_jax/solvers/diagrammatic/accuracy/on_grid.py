"""Any solution's vertex on the grid that parquet would take for its model."""

import numpy as np

from keldysh_jax._util.tracing import as_arrays
from keldysh_jax.errors import ResolutionWarning, warn
from keldysh_jax.green.spin import DOWN, UP, direct
from keldysh_jax.observables.checks import require_values
from keldysh_jax.observables.samples import samples_of
from keldysh_jax.observables.vertex_identities import typical_points
from keldysh_jax.options.solvers import GROSS, CommonOptions
from keldysh_jax.result.solved import Solved
from keldysh_jax.solvers.diagrammatic.accuracy.plan import make_plan
from keldysh_jax.solvers.diagrammatic.methods.problem import prepare
from keldysh_jax.solvers.diagrammatic.vertex.given import sampled_vertex
from keldysh_jax.solvers.diagrammatic.vertex.vertex import Vertex


def vertex_on_grid(solved: Solved, options: CommonOptions) -> Vertex:
    """It is compared with the original between the nodes, and warns if it is far from that."""
    require_values(solved)
    plan = make_plan(solved.model, options, particle_hole=False)
    mesh = prepare(as_arrays(solved.model), plan.setup, plan.scales).space.mesh
    vertex = sampled_vertex(solved, mesh, plan.setup.packing)
    if mesh.imaginary:
        return vertex
    where = list(typical_points(samples_of(solved), 1000))
    wanted, found, bare = (
        np.asarray(x.evaluate("t", direct(UP, DOWN), where))
        for x in (solved.gamma, vertex, vertex.bare())
    )
    if (error := abs(found - wanted).max()) > GROSS * (size := abs(wanted - bare).max()):
        message = f"between its nodes the grid misses the vertex by {error / size:.0%}"
        warn(f"{message}: ask for a finer accuracy, or a higher rung", ResolutionWarning)
    return vertex
