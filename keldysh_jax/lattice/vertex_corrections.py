"""The ladders' corrections to σ(Ω), on grids that are refined one after another."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from keldysh_jax._util.monitor import Monitor
from keldysh_jax.errors import InputError, ValidityWarning, warn
from keldysh_jax.lattice import ladder, optics
from keldysh_jax.lattice.axis import bosonic_axis
from keldysh_jax.lattice.bubble import Lines
from keldysh_jax.lattice.crossed_ladders import CrossedLadders, Grids
from keldysh_jax.lattice.lattices import Crystal, require_crystal
from keldysh_jax.lattice.solved import LatticeSolved
from keldysh_jax.lattice.susceptibility import KINDS, static_susceptibility
from keldysh_jax.result.solved import Solved

_LEAST_AIM = 1e-2
_BOSONIC = (25, 37, 55, 83, 125, 187, 281)
_MESHES = {1: (8, 12, 16, 24, 32, 48, 64, 96, 128), 2: (4, 6, 8, 12, 16, 24), 3: (4, 6, 8, 12)}
_MOST_POINTS = 135  # of ν; the time grows with their third power
_TURNS = ("nu", "Omega", "omega", "q", "omega")  # a finer mesh of q has sharper modes
_TABLE = 2001  # points of the bosonic axis, between which the result is linear

_FINER = {
    "nu": "frequencies ν, since the vertex has a sharp ridge",
    "Omega": "frequencies Ω, since σ has a sharp peak",
    "omega": "frequencies of the ladders, since these have a sharp mode",
    "q": "wave vectors, since the mean free path or a correlation length is long",
}


class VertexCorrections(NamedTuple):
    """σ(Ω) by its parts.

    Attributes:
        bubble: σ without the corrections.
        magnetic: what the magnetic ladder adds to it.
        density: what the density ladder adds.
        pairing: what the particle–particle ladder adds.
        error: the numerical error of each of these three and of their sum, without the vertex's.
        sum_rule: the weight that they add over all Ω, relative to the f-sum rule's. The bubble
            alone fulfils that rule, so a conserving approximation would give 0.
    """

    bubble: Float[np.ndarray, "..."]
    magnetic: Float[np.ndarray, "..."]
    density: Float[np.ndarray, "..."]
    pairing: Float[np.ndarray, "..."]
    error: Float[np.ndarray, "..."]
    sum_rule: float

    @property
    def total(self) -> Float[np.ndarray, "..."]:
        """The corrected σ."""
        return np.asarray(self.bubble + self.magnetic + self.density + self.pairing)


class Table(NamedTuple):
    """The three corrections and their error at Ω ≥ 0. They serve any later frequency."""

    omega: Float[np.ndarray, " n"]
    values: Float[np.ndarray, "4 n"]
    sum_rule: float
    relative_error: float
    cause: str  # of most of that error


def _aim(state: LatticeSolved) -> float:
    return max(state.figures["aim"], _LEAST_AIM)


def _meshes(crystal: Crystal) -> list[int]:
    """Those that tell all hoppings apart."""
    return [size for size in _MESHES[crystal.dimension] if size > 2 * crystal.longest]


def _require_ladders(state: LatticeSolved) -> Crystal:
    crystal = require_crystal(state.model.lattice, "a vertex correction")
    if any(complex(t).imag for _, t in crystal.terms()):
        raise InputError(
            "the vertex corrections need real hoppings: with complex ones the velocity is not odd "
            "in k, and further diagrams contribute"
        )
    if len(_meshes(crystal)) < 2:
        raise InputError(
            f"a hopping over {crystal.longest} sites needs more wave vectors than the vertex "
            f"corrections take, which is {_MESHES[crystal.dimension][-1]} along each axis"
        )
    if state.model.T == 0:
        raise InputError("the vertex corrections need T > 0")
    if not any(t and r[0] for r, t in crystal.terms()):
        raise InputError("no current flows along x: the lattice has no hopping along that axis")
    optics.require_scattering(state)
    return crystal


def _stable_points(
    state: LatticeSolved, crystal: Crystal, with_vertex: Callable[[], Solved]
) -> int:
    """The points of ν that the static ladders need, none of which may have diverged."""
    origin = np.zeros((1, crystal.dimension))
    corners = np.r_[origin, origin + np.pi]
    size = max(static_susceptibility(state, crystal, with_vertex, x, corners).enough for x in KINDS)
    lines = Lines.of(state, "p", 0.0)
    kernel = ladder.kernel(with_vertex().gamma, "pairing", lines, size)
    ladder.require_stable(lines, crystal, "pairing", kernel, origin)
    return size


def _largest(changes: Float[np.ndarray, "kind n"]) -> Float[np.ndarray, " n"]:
    """That of one ladder, or of all together."""
    return np.maximum(np.abs(changes).max(0), np.abs(changes.sum(0)))


def _refined(
    on: Callable[[Grids], Float[np.ndarray, "kind n"]],
    sizes: dict[str, Sequence[int]],
    tolerance: float,
) -> tuple[Float[np.ndarray, "kind n"], dict[str, Float[np.ndarray, " n"]]]:
    """One channel's corrections, and the error that each grid leaves in them.

    Each grid in turn is refined until the next finer one changes less than the tolerance, and the
    others go on with the coarser of the two. That last change is added, and also counts as error.
    """
    grids, changes = _coarsest(sizes), {}
    for name in _TURNS:
        for size in (x for x in sizes[name] if x > getattr(grids, name)):
            finer = grids._replace(**{name: size})
            changes[name] = on(finer) - on(grids)
            if _largest(changes[name]).max() <= tolerance or size == sizes[name][-1]:
                break
            grids = finer
    return on(grids) + sum(changes.values()), {name: _largest(x) for name, x in changes.items()}


def _coarsest(sizes: dict[str, Sequence[int]]) -> Grids:
    return Grids(**{name: x[0] for name, x in sizes.items()})


def tabulate(state: LatticeSolved, with_vertex: Callable[[], Solved], monitor: Monitor) -> Table:
    """The errors of all grids add in quadrature.

    The aim is relative to the largest correction of any ladder, or to the bubble's peak if that is
    lower.
    """
    crystal, (omega, weights) = _require_ladders(state), bosonic_axis(state, "t").rule(_TABLE)
    omega, weights = omega[_TABLE // 2 :], weights[_TABLE // 2 :]
    if state.model.U == 0:
        return Table(omega, np.zeros((4, len(omega))), 0.0, 0.0, "")
    enough = min(_stable_points(state, crystal, with_vertex), _MOST_POINTS)
    points = [x for x in ladder.POINTS if x <= _MOST_POINTS]
    sizes: dict[str, Sequence[int]] = {
        "nu": points[max(points.index(enough) - 1, 0) :],
        "q": _meshes(crystal),
        "Omega": _BOSONIC,
        "omega": _BOSONIC[1:],
    }
    ladders = CrossedLadders(state, crystal, with_vertex().gamma, monitor)
    channels = [cache(partial(ladders.conductivities, x, Omega=omega)) for x in ("a", "p")]
    peak = optics.optical_conductivity(state, omega[:: _TABLE // 50]).max()
    scale = min(peak, max(np.abs(on(_coarsest(sizes))).max() for on in channels))
    tolerance = _aim(state) * scale / math.sqrt(len(channels) * len(sizes))
    found = [_refined(on, sizes, tolerance) for on in channels]

    corrections = np.concatenate([values for values, _ in found])
    errors = {name: np.hypot(*(x[name] for _, x in found)) for name in sizes}
    error, worst = np.hypot.reduce([*errors.values()]), max(errors, key=lambda x: errors[x].max())
    return Table(
        omega,
        np.r_[corrections, [error]],
        float(corrections.sum(0) @ weights / optics.optical_weight(state)),
        float(error.max() / scale),
        f"They need more {_FINER[worst]}. Raise T or the damping.",
    )


def at(state: LatticeSolved, table: Table, omega: Float[np.ndarray, "*m"]) -> VertexCorrections:
    """The table at the user's frequencies, with a warning or a refusal if it is not good."""
    ladder.require_aim(
        table.relative_error,
        _aim(state),
        f"the vertex corrections are uncertain by {table.relative_error:.1e}, where the aim is "
        f"{_aim(state):g}. {table.cause}",
    )
    magnetic, density, pairing, error = (
        np.asarray(np.interp(abs(omega), table.omega, x, right=0)) for x in table.values
    )
    bubble = optics.optical_conductivity(state, omega)
    found = VertexCorrections(bubble, magnetic, density, pairing, error, table.sum_rule)
    if (found.total < -_aim(state) * np.abs(table.values[:3]).max()).any():
        warn(
            f"the corrected σ is negative at Ω = {omega.flat[found.total.argmin()]:.3g}, which no "
            "conductivity can be: the ladders are too large a correction here. Raise T.",
            ValidityWarning,
        )
    return found
