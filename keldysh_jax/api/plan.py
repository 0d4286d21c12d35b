"""From a model and the options that all solvers share to a static setup."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from keldysh_jax.diagrams.packing import Packing
from keldysh_jax.diagrams.spin import SU2, U1
from keldysh_jax.diagrams.workspace import Setup
from keldysh_jax.errors import ConvergenceError, InputError
from keldysh_jax.grids.devices import Devices
from keldysh_jax.grids.grid import Grid
from keldysh_jax.grids.mesh import Sizes
from keldysh_jax.models.anderson import Anderson, in_equilibrium, is_particle_hole_symmetric
from keldysh_jax.models.formalisms import FORMALISMS
from keldysh_jax.models.parameters import known
from keldysh_jax.models.resolution import PRESETS, Features, Preset, Resolution, Scales
from keldysh_jax.options.frequency_grid import STENCIL_NODES
from keldysh_jax.options.model import check_formalism
from keldysh_jax.options.solvers import CommonOptions
from keldysh_jax.precision import require_x64


class Plan(NamedTuple):
    """What is settled before a solve: the shapes, the user's own scales, and the tolerances."""

    setup: Setup
    scales: Scales | None
    preset: Preset

    def coarser(self) -> "Plan":
        """The plan of the error estimate."""
        resolution = self.setup.resolution.coarser()
        if resolution.sizes.omega == self.setup.resolution.sizes.omega:
            raise InputError("the grid is too small for an error estimate: raise n_omega")
        packing = replace(self.setup.packing, nodes=resolution.sizes.nu - 1)
        return self._replace(setup=replace(self.setup, packing=packing, resolution=resolution))


def coarse_failure(error: ConvergenceError) -> str:
    """What to say if a solve fails on `Plan.coarser` alone."""
    return f"on the coarser grid of the error estimate, {error}; or turn error_estimate off"


def _devices(count: int | None) -> Devices:
    available = jax.devices()
    if count is not None and count > len(available):
        raise InputError(f"devices is {count}, but JAX sees only {len(available)}")
    if jax.process_count() > 1 and count not in (None, len(available)):
        raise InputError(
            f"a distributed run uses all its {len(available)} devices: leave devices out"
        )
    members = tuple(available[:count])
    return Devices(members if len(members) > 1 else ())


def _resolution(preset: Resolution, grid: Grid, fermionic: bool) -> Resolution:
    omega, nu, sigma, order = preset.sizes
    if not fermionic:  # K₁ alone is so cheap that it gets a much finer axis
        omega, sigma, order = 3 * omega, 2 * sigma - 1, 6
    sizes = Sizes(
        grid.n_omega or omega,
        (grid.n_nu or nu) if fermionic else 2,
        grid.n_sigma or sigma,
        STENCIL_NODES[grid.order] if grid.order else order,
    )
    return Resolution(sizes, preset.panels, grid.shape)


def _could_be_in_equilibrium(model: Anderson) -> bool:
    """A traced bias passes, so that `jax.grad` works on a whole model; `poisoned` checks it."""
    values = [model.bias]
    for lead in model.leads or ():
        values += [lead.mu] + ([] if lead.T is None else [lead.T - model.T])
    return not any(map(known, values))


def _check(model: Anderson, options: CommonOptions) -> None:
    require_x64()
    if not isinstance(model, Anderson):
        raise InputError(f"the model must be a kj.Anderson, not {type(model).__name__}")
    if not isinstance(options.grid, Grid | None):
        raise InputError(
            f"grid must be a kj.Grid, such as kj.Grid(n_nu=31), not {type(options.grid).__name__}"
        )
    check_formalism(
        formalism=options.formalism,
        delta=known(model.delta),
        T=known(model.T),
        equilibrium=_could_be_in_equilibrium(model),
    )


def _packing(model: Anderson, options: CommonOptions, sizes: Sizes, particle_hole: bool) -> Packing:
    """Which parts of the vertex are stored, given the symmetries that may be used."""
    formalism = FORMALISMS[options.formalism]
    symmetries = tuple(formalism.symmetries)
    if particle_hole and is_particle_hole_symmetric(model):
        symmetries += ("particle_hole",)
    spin = SU2() if known(model.field) == 0 else U1()
    return Packing(formalism, spin, symmetries if options.symmetries else (), sizes.nu - 1)


def _features(model: Anderson, formalism: str, regulated: bool) -> Features:
    if formalism == "matsubara":  # nothing is sharp on the imaginary axis
        return Features(biased=False, detuned=False, regulated=False)
    detuned = not is_particle_hole_symmetric(model)
    return Features(biased=not in_equilibrium(model), detuned=detuned, regulated=regulated)


def _scales(grid: Grid) -> Scales | None:
    """The user's scales. If those of one axis are given, they serve both."""
    omega, nu = grid.omega_scales or grid.nu_scales, grid.nu_scales or grid.omega_scales
    return None if omega is None else (np.array(omega), np.array(nu))  # type: ignore[return-value]


def make_plan(
    model: Anderson,
    options: CommonOptions,
    *,
    fermionic: bool = True,
    particle_hole: bool = True,
    regulated: bool = False,
) -> Plan:
    """Check that the model suits the options, and choose the shapes of the calculation.

    Args:
        fermionic: whether the vertex depends on its fermionic frequencies.
        particle_hole: False if anything but the model may break that symmetry.
        regulated: whether a regulator gives G₀ structure at ν = 0 that is finer than T.
    """
    _check(model, options)
    grid, preset = options.grid or Grid(), PRESETS[options.accuracy]
    resolution = _resolution(getattr(preset, options.formalism), grid, fermionic)
    packing = _packing(model, options, resolution.sizes, particle_hole)
    features = _features(model, options.formalism, regulated)
    setup = Setup(packing, resolution, features, _devices(options.devices))
    return Plan(setup, _scales(grid), preset)
