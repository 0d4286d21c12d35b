"""The vertex's errors, from the same two smaller levels as those of Σ."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float

from keldysh_jax._util.compiled_code import make_room
from keldysh_jax._util.devices import on_device
from keldysh_jax._util.memory import gigabytes, process_memory
from keldysh_jax._util.monitor import Monitor
from keldysh_jax._util.tracing import as_arrays, is_traced, replaced
from keldysh_jax.errors import InputError
from keldysh_jax.green.dressed import Green
from keldysh_jax.green.formalisms import Keldysh
from keldysh_jax.green.spin import Mixture, bare_amplitudes
from keldysh_jax.models.model import Model
from keldysh_jax.observables.relations import TINY
from keldysh_jax.observables.samples import sample
from keldysh_jax.observables.vertex_identities import typical_points
from keldysh_jax.result.solved import Solved
from keldysh_jax.solvers.hierarchy.accuracy.estimate import MEANINGS, Estimate, shares
from keldysh_jax.solvers.hierarchy.accuracy.plan import Level
from keldysh_jax.solvers.hierarchy.accuracy.refinement import Judged, Levels, Obstacle
from keldysh_jax.solvers.hierarchy.responses import steady_state_for
from keldysh_jax.solvers.hierarchy.size import unknowns
from keldysh_jax.solvers.hierarchy.vertex import building
from keldysh_jax.solvers.hierarchy.vertex.reduced_vertex import ReducedVertex, independent_spins
from keldysh_jax.solvers.hierarchy.vertex.responses import ResponsesWithVertex

MOST_UNKNOWNS = 500_000
"""The refinement takes no larger level for the vertex by itself, since one takes many minutes."""

VERTEX_MEANINGS = MEANINGS | {
    "fit": "Σ or the vertex still changes with the number of modes",
    "depth": "Σ or the vertex still changes with the depth",
    "solves": "the linear solves, or the projections for Σ and the vertex, have not converged",
}

_POINTS = 1200


class _Sampled(NamedTuple):
    vertex: ReducedVertex
    values: Complex[np.ndarray, "point 16"]  # Γ − Γ₀, of one spin component after another


class VertexLevels(Levels):
    """Levels whose error is that of Σ or that of the vertex, whichever is larger."""

    def __init__(self, levels: Levels, first: Level, monitor: Monitor) -> None:
        super().__init__(levels.model, levels.aim)
        self.solved, self._monitor = levels.solved, monitor
        self._vertices: dict[Level, _Sampled] = {}
        g = Green(as_arrays(self.model), self.at(first).sigma)
        self._points = list(typical_points(jax.device_get(sample(g)), _POINTS))

    def _vertex(self, level: Level, as_many_as: int = 0) -> _Sampled:
        if level not in self._vertices:
            make_room()
            modes = self.at(level, as_many_as).responses.modes
            state = steady_state_for(self.model, modes, level.depth, self.aim, as_many_as)
            stage = f"vertex-{level.modes}-{level.depth}"
            vertex = building.reduced_vertex(state, self.aim, self._monitor, stage)
            spins: list[Mixture] = [
                ((1.0, x),) for x in independent_spins(vertex.is_spin_symmetric)
            ]
            bare = np.outer(bare_amplitudes(spins, vertex.U), Keldysh.bare_vertex).ravel()
            values = (vertex("t", spins, self._points) - bare).reshape(-1, 16)
            self._vertices[level] = _Sampled(vertex, values)
        return self._vertices[level]

    def _of_fit(self, level: Level) -> Float[np.ndarray, " 16"]:
        shallower, fewer = self.compared(level)
        change = self._vertex(shallower).values - self._vertex(fewer, level.modes).values
        return shares(self.model, *self.below(level))[0] * abs(change).max(0)

    def _size(self, level: Level) -> float:
        return abs(self._vertex(level).values).max() + TINY

    def _errors(self, level: Level) -> dict[str, Float[np.ndarray, " 16"]]:
        """The absolute errors of each Keldysh component."""
        of_fit, top = self._of_fit(level), self._vertex(level)
        change = top.values - self._vertex(self.compared(level)[0]).values
        return {
            "fit": of_fit,
            "depth": shares(self.model, *self.below(level))[1] * abs(change).max(0),
            "solves": np.full(16, building.reduction_error(top.vertex) * self._size(level)),
        }

    def fit_error(self, level: Level) -> float:
        own = self._of_fit(level).max() / self._size(self.compared(level)[0])
        return max(super().fit_error(level), own)

    def judged(self, level: Level) -> Judged:
        _, outcome, (parts, bars) = super().judged(level)
        own = {name: x.max() / self._size(level) for name, x in self._errors(level).items()}
        parts = parts | {name: np.maximum(parts[name], x) for name, x in own.items()}
        return Judged(level, outcome, Estimate(parts, bars))

    def obstacle(self, level: Level) -> Obstacle | None:
        if lack := lack_of_memory(level):
            return Obstacle(f"The next level does not fit into memory: {lack}.", is_memory=True)
        if unknowns(1, *level) > MOST_UNKNOWNS:
            return Obstacle(
                f"The next level, {level}, is beyond what the refinement takes by itself for the "
                f"vertex (about {MOST_UNKNOWNS:,} unknowns): ask for it by modes and depth."
            )
        return super().obstacle(level)

    def with_vertex(self, solved: Solved, level: Level) -> Solved:
        """The level's solution with its vertex, and with that vertex's errors."""
        errors = sum(self._errors(level).values())
        return replaced(
            solved,
            gamma=ResponsesWithVertex.of(self.at(level).responses, self._vertex(level).vertex),
            errors=replaced(solved.errors, vertex=on_device(np.reshape(errors, (2, 2, 2, 2)))),
            figures=solved.figures
            | {"vertex_error": on_device(np.max(errors) / self._size(level))},
        )


def lack_of_memory(level: Level) -> str | None:
    """Why the level's vertex does not fit into the host's memory; None if it does."""
    if (needed := building.bytes_needed(*level)) <= (available := process_memory()):
        return None
    sizes = f"about {gigabytes(needed)}, and there are {gigabytes(available)}"
    return f"the vertex of {level} needs {sizes}"


def check_vertex(model: Model) -> None:
    if model.orbitals > 1:
        raise InputError("heom has the vertex of one orbital alone: for two, use parquet or a flow")
    if is_traced(model):
        raise InputError(
            "heom's vertex grows its bases as it goes, so it cannot be computed under jit, vmap or "
            "grad: leave vertex out there"
        )
