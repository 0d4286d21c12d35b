"""What can be said before solving: whether the hierarchy takes the model, and where to begin."""

import math
from typing import NamedTuple

import jax
import numpy as np

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax._util.memory import gigabytes, process_memory
from keldysh_jax._util.precision import require_x64
from keldysh_jax._util.tracing import as_arrays, is_traced, is_tracer, known
from keldysh_jax.errors import ConvergenceError, InputError
from keldysh_jax.models.facts import check_baths
from keldysh_jax.models.impurity import require_damping
from keldysh_jax.models.model import Model, has_edges, strength, width
from keldysh_jax.options.solvers import HeomOptions
from keldysh_jax.result.solved import Solved
from keldysh_jax.solvers.hierarchy.bath.fit import fit_bath
from keldysh_jax.solvers.hierarchy.bath.scales import lowest_scale
from keldysh_jax.solvers.hierarchy.size import memory, unknowns

MOST_MODES = 12
"""Beyond these the fit is limited by rounding."""

MOST_UNKNOWNS = 4_000_000
"""The refinement takes no larger level by itself, since one takes minutes."""

_PROGRAM = 0.8e9  # bytes of Python, JAX and the compiler
_LOWEST_SCALE = 5e-3  # of Δ; below it, the error is still gross at the most unknowns
_KONDO_REGIME = 0.3  # of Δ; with a lowest scale below it, four tiers are seldom enough
_IN_THE_KONDO_REGIME = 5e-3  # their error where that regime begins
_STRONG = 5.0  # in Δ; beyond this U, the lowest scale alone sets that error
_SENSITIVITY = 3.0  # a typical ratio of the fit's error to the misfit with fewer modes
_SPARE = 0.05  # an error this far below the aim suggests that the level below would have done


class Level(NamedTuple):
    """The two numbers that set the hierarchy's size, N and L."""

    modes: int
    depth: int

    def __str__(self) -> str:
        return f"{self.modes} modes and depth {self.depth}"


def fewer_modes(model: Model, modes: int) -> int:
    """The fit with which one of `modes` is compared. The two ends of a band take a mode each."""
    return max(modes - (2 if has_edges(model) else 1), 1)


def check_model(model: Model) -> None:
    require_x64()
    if not isinstance(model, Model):
        raise InputError(
            f"the model must be a kj.Anderson or a kj.Impurity, not {type(model).__name__}"
        )
    if model.orbitals > 2:
        raise InputError(
            f"heom takes one or two orbitals, not {model.orbitals}: use parquet or a flow"
        )
    if (delta := known(model.typical_delta())) is not None and delta <= 0:
        raise InputError(
            "heom needs delta > 0, since an isolated atom has no unique steady state: raise delta, "
            "or use another solver with formalism matsubara"
        )
    if not is_tracer(model.delta) and np.ndim(model.delta) == 2 and np.triu(model.delta, 1).any():
        raise InputError(
            "heom needs a bath of its own for each orbital, but delta joins the two: write the "
            "model in the basis in which delta is diagonal"
        )
    check_baths(model, "keldysh")
    require_damping(model)


def check_initial(initial: Solved | None) -> None:
    if not isinstance(initial, Solved | None):
        raise InputError(
            f"initial must be a solution, such as run.final, not {type(initial).__name__}"
        )


_lowest_scale = compiled("the bath")(lowest_scale)


def require_within_reach(model: Model) -> None:
    """Refuse a Kondo effect whose temperature, and every scale that would cut it off, is tiny."""
    if (scale := float(_lowest_scale(as_arrays(model)))) < _LOWEST_SCALE:
        raise ConvergenceError(
            "this model is out of the hierarchy's reach: the Kondo temperature, πT, the field and "
            f"the bias's decoherence come to about {scale:.0e} Δ, and it needs {_LOWEST_SCALE:.0e} "
            "Δ. Raise T or lower |U|, or use the numerical renormalisation group."
        )


def bytes_needed(orbitals: int, level: Level, noise: bool = False) -> float:
    return _PROGRAM + memory(orbitals, *level, noise=noise)


def lack_of_memory(orbitals: int, level: Level, noise: bool = False) -> str | None:
    """Why the level does not fit on the device; None if it does."""
    device, available = jax.local_devices()[0], process_memory()
    if device.platform != "cpu":
        available = _PROGRAM + (device.memory_stats() or {}).get("bytes_limit", math.inf)
    if (needed := bytes_needed(orbitals, level, noise)) <= available:
        return None
    return f"{level} need about {gigabytes(needed)}, and there are {gigabytes(available)}"


def is_affordable(orbitals: int, level: Level) -> bool:
    """Whether the refinement may take this level by itself."""
    return level.modes <= MOST_MODES and unknowns(orbitals, *level) <= MOST_UNKNOWNS


def _after(initial: Solved, aim: float) -> Level:
    """The level of a nearby solution, less what it had to spare."""
    level = Level(**initial.recipe.level)
    if is_traced(initial.figures):
        return level
    spare = [bool(initial.figures[name] < _SPARE * aim) for name in ("fit_error", "depth_error")]
    return Level(*(x - (has_spare and x > 4) for x, has_spare in zip(level, spare, strict=True)))


def least_level(model: Model) -> Level:
    """No refinement begins lower."""
    return Level(3, 4 if model.orbitals == 1 else 3)


def _error_of_four_tiers(model: Model, scale: float) -> float:
    """A rule of thumb, mostly good to a factor of three for U from Δ to 20Δ and T up to Δ."""
    coupling = min(float(strength(model.U) / width(model)) / _STRONG, 1.0)
    return _IN_THE_KONDO_REGIME * coupling**3 * (_KONDO_REGIME / scale) ** 2


def _expected(model: Model, aim: float) -> Level:
    """A level that is seldom too high. Under jit and vmap it is one that is usually enough."""
    decades = max(round(math.log10(1e-2 / aim)), 0)
    if is_traced(model):
        return Level(5 + decades, 5 + min(decades, 1)) if model.orbitals == 1 else Level(3, 4)
    scale, (modes, depth) = float(_lowest_scale(as_arrays(model))), least_level(model)
    is_kondo = scale < _KONDO_REGIME
    depth += is_kondo or (model.orbitals == 1 and _error_of_four_tiers(model, scale) > aim / 2)
    allowed = aim / 2 if is_kondo else aim  # the depth then has its share of the error
    while _SENSITIVITY * fit_bath(model, fewer_modes(model, modes)).misfit > allowed and modes < 7:
        modes += 1
    return Level(modes, depth)


def first_level(model: Model, options: HeomOptions, aim: float, initial: Solved | None) -> Level:
    """What the options give, and for the rest the level of `initial` or the one to be expected."""
    if options.modes and options.depth:
        return Level(options.modes, options.depth)
    is_alike = (
        initial and initial.recipe.solver == "heom" and initial.sigma.orbitals == model.orbitals
    )
    level = _after(initial, aim) if initial and is_alike else _expected(model, aim)
    return Level(options.modes or level.modes, options.depth or level.depth)
