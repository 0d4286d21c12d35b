"""From a model and the options that all solvers share to a static setup."""

from dataclasses import dataclass, replace

import jax
import numpy as np

from keldysh_jax._util import compilation_cache
from keldysh_jax._util.devices import Devices, platform
from keldysh_jax._util.precision import require_x64
from keldysh_jax._util.tracing import is_traced, known
from keldysh_jax.errors import InputError
from keldysh_jax.green.formalisms import FORMALISMS
from keldysh_jax.green.panels import Features
from keldysh_jax.green.spin import SU2, U1
from keldysh_jax.models.facts import Facts, check_baths, facts_of
from keldysh_jax.models.impurity import require_damping
from keldysh_jax.models.model import Model
from keldysh_jax.models.regulators import Regulator, facts_along
from keldysh_jax.numerics.grid import Grid
from keldysh_jax.options.frequency_grid import STENCIL_NODES
from keldysh_jax.options.model import check_formalism
from keldysh_jax.options.solvers import CommonOptions, FlowOptions
from keldysh_jax.result.solved import Solved
from keldysh_jax.solvers.diagrammatic.diagrams.workspace import Setup
from keldysh_jax.solvers.diagrammatic.grid.mesh import Sizes
from keldysh_jax.solvers.diagrammatic.grid.resolution import Resolution, Scales
from keldysh_jax.solvers.diagrammatic.grid.rungs import (
    FIRST_FOR_MULTILOOP,
    PRESETS,
    RUNGS,
    Promise,
    for_multiloop,
    promise,
    promise_of_error,
    without_fermionic_axis,
)
from keldysh_jax.solvers.diagrammatic.packing.packing import Packing


@dataclass(frozen=True)
class Plan:
    """What is settled before a solve: the rung with its shapes, and what is asked of it."""

    setup: Setup
    rung: int
    options: CommonOptions
    multiloop: bool = False  # whether it is a real-axis flow with K₃ and several loops

    @property
    def grid(self) -> Grid:
        return self.options.grid or Grid()

    @property
    def scales(self) -> Scales | None:
        """The user's scales. If those of one axis are given, they serve both."""
        omega, nu = self.grid.omega_scales, self.grid.nu_scales
        if omega is None and nu is None:
            return None
        return np.array(omega or nu), np.array(nu or omega)  # type: ignore[return-value]

    @property
    def promise(self) -> Promise:
        """The error to reach, and the tolerances. A preset's own hold on its own rung."""
        asked = promise(self.options.accuracy)
        return asked if asked.rung == self.rung else promise_of_error(asked.error, self.rung)

    @property
    def climbs(self) -> bool:
        return _climbs(self.options)

    @property
    def own_grid(self) -> bool:
        """Whether the user has chosen any part of the grid."""
        return self.options.rung is not None or self.grid != Grid()

    @property
    def compares_rungs(self) -> bool:
        """Whether a rung must agree with the one below it to count as good."""
        return self.climbs and not isinstance(self.options.accuracy, str)

    @property
    def has_error_bars(self) -> bool:
        numeric = not isinstance(self.options.accuracy, str)
        return self.options.error_estimate or (numeric and self.options.rung is None)

    def _with(self, resolution: Resolution) -> "Plan":
        packing = replace(self.setup.packing, nodes=resolution.sizes.nu - 1)
        return replace(self, setup=replace(self.setup, packing=packing, resolution=resolution))

    def higher(self) -> "Plan":
        """The plan of the next rung."""
        return self.on_rung(self.rung + 1)

    def on_rung(self, rung: int) -> "Plan":
        fermionic = self.setup.packing.nodes > 1
        resolution = _resolution(rung, self.options, fermionic, self.multiloop)
        return replace(self._with(resolution), rung=rung)

    def coarser(self) -> "Plan":
        """The plan of the error estimate, where there is no rung below to compare with."""
        resolution = self.setup.resolution.coarser()
        if resolution.sizes.omega == self.setup.resolution.sizes.omega:
            raise InputError("the grid is too small for an error estimate: raise n_omega")
        return self._with(resolution)


def _climbs(options: CommonOptions) -> bool:
    """Node counts and a rung that the user gives are never changed."""
    grid = options.grid or Grid()
    return options.rung is None and not (grid.n_omega or grid.n_nu or grid.n_sigma)


def _first_rung(model: Model, options: CommonOptions) -> int:
    if options.rung is not None:
        if options.rung >= len(RUNGS):
            raise InputError(f"rung must be from 0 to {len(RUNGS) - 1}, not {options.rung}")
        return options.rung
    expected = promise(options.accuracy).rung
    if isinstance(options.accuracy, str) or not _climbs(options):
        return expected
    # A number takes two rungs. From a modest one the climb can stop where the memory ends.
    return expected - 1 if is_traced(model) else min(expected - 1, PRESETS["standard"].rung)


def _rung_after(start: Solved, options: CommonOptions, first: int) -> int:
    """The lowest rung on which a nearby solution would have kept a preset's promise."""
    rung, error = start.recipe.rung, known(start.figures.get("error"))
    if rung is None or error is None or not _climbs(options) or options.accuracy not in PRESETS:
        return first
    spare = PRESETS[str(options.accuracy)].error / (error + 1e-300)
    enough = (k for k in range(rung) if RUNGS[k].error <= spare * RUNGS[rung].error)
    return max(first, next(enough, rung))


def _devices(count: int | None) -> Devices:
    available = jax.devices(platform())
    if count is not None and count > len(available):
        raise InputError(f"devices is {count}, but JAX sees only {len(available)}")
    if jax.process_count() > 1 and count not in (None, len(available)):
        raise InputError(
            f"a distributed run uses all its {len(available)} devices: leave devices out"
        )
    members = tuple(available[:count])
    return Devices(members if len(members) > 1 else ())


def _resolution(rung: int, options: CommonOptions, fermionic: bool, multiloop: bool) -> Resolution:
    """The rung's grid, with the parts that the user has chosen."""
    grid, preset = options.grid or Grid(), getattr(RUNGS[rung], options.formalism)
    if multiloop and rung >= FIRST_FOR_MULTILOOP:
        preset = for_multiloop(preset)
    omega, nu, sigma, order = preset.sizes if fermionic else without_fermionic_axis(preset.sizes)
    sizes = Sizes(
        grid.n_omega or omega,
        (grid.n_nu or nu) if fermionic else 2,
        grid.n_sigma or sigma,
        STENCIL_NODES[grid.order] if grid.order else order,
    )
    return replace(preset, sizes=sizes, shape=grid.shape)


def _is_multiloop(options: CommonOptions, flow: FlowOptions | None) -> bool:
    """All loops at once are a derivative of parquet, and need only its nodes."""
    if flow is None or options.formalism != "keldysh":
        return False
    return flow.approximation in ("full", "sbe") and flow.loops not in (1, "inf")


def _checked_facts(model: Model, options: CommonOptions, regulator: Regulator | None) -> Facts:
    """A traced bias passes in Matsubara, so that `jax.grad` works on a whole model."""
    require_x64()
    if not isinstance(model, Model):
        raise InputError(
            f"the model must be a kj.Anderson or a kj.Impurity, not {type(model).__name__}"
        )
    if not isinstance(options.grid, Grid | None):
        raise InputError(
            f"grid must be a kj.Grid, such as kj.Grid(n_nu=31), not {type(options.grid).__name__}"
        )
    facts = facts_of(model)
    check_formalism(
        formalism=options.formalism,
        delta=known(model.typical_delta()),
        T=known(model.T),
        equilibrium=not facts.driven,
    )
    check_baths(model, options.formalism)
    if options.formalism == "keldysh":
        require_damping(model)
    if regulator is None:
        return facts
    regulator.check_model(model, options.formalism)
    return facts_along(regulator, model, facts, options.formalism)


def _packing(facts: Facts, options: CommonOptions, sizes: Sizes, particle_hole: bool) -> Packing:
    """Which parts of the vertex are stored, given the symmetries that may be used."""
    formalism = FORMALISMS[options.formalism]
    symmetries = formalism.symmetries_of(facts.real)
    if particle_hole and facts.particle_hole:
        symmetries += ("particle_hole",)
    spin = SU2() if facts.spin_symmetric else U1()
    used = symmetries if options.symmetries else ()
    return Packing(formalism, spin, used, sizes.nu - 1, facts.pattern)


def _features(facts: Facts, formalism: str, regulated: bool) -> Features:
    if formalism == "matsubara":  # nothing is sharp on the imaginary axis
        return Features(biased=False, detuned=False, regulated=False)
    moving = facts.traced and (facts.narrow or not facts.equilibrium)
    return Features(not facts.equilibrium, not facts.particle_hole, regulated, moving)


def make_plan(
    model: Model,
    options: CommonOptions,
    *,
    fermionic: bool = True,
    particle_hole: bool = True,
    regulator: Regulator | None = None,
    flow: FlowOptions | None = None,
    start: Solved | None = None,
) -> Plan:
    """Check that the model suits the options, and choose the shapes of its first rung.

    Args:
        fermionic: whether the vertex depends on its fermionic frequencies.
        particle_hole: False if anything but the model may break that symmetry.
        regulator: that of a flow, which may break the model's symmetries on the way.
        flow: the options of that flow.
        start: the solution from which the solver begins.
    """
    facts = _checked_facts(model, options, regulator)
    compilation_cache.turn_on()
    rung = _first_rung(model, options)
    if start is not None and not is_traced((model, start)):
        rung = _rung_after(start, options, rung)
    multiloop = _is_multiloop(options, flow)
    resolution = _resolution(rung, options, fermionic, multiloop)
    packing = _packing(facts, options, resolution.sizes, particle_hole)
    regulated = regulator is not None and regulator.sharp_at_zero
    features = _features(facts, options.formalism, regulated)
    setup = Setup(packing, resolution, features, _devices(options.devices))
    plan = Plan(setup, rung, options, multiloop)
    if plan.has_error_bars and not plan.climbs:
        plan.coarser()  # refuses a grid that is too small, before any work is done
    return plan
