"""From a model and the options that all solvers share to a static setup."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from keldysh_jax import validation
from keldysh_jax.diagrams.packing import Packing
from keldysh_jax.diagrams.spin import SU2, U1
from keldysh_jax.diagrams.workspace import Setup
from keldysh_jax.errors import InputError
from keldysh_jax.grids.devices import Devices
from keldysh_jax.grids.grid import Grid
from keldysh_jax.grids.mesh import Sizes
from keldysh_jax.models.anderson import Anderson, in_equilibrium, is_particle_hole_symmetric
from keldysh_jax.models.formalisms import FORMALISMS
from keldysh_jax.models.parameters import known
from keldysh_jax.models.resolution import PRESETS, Features, Preset, Resolution, Scales


class Plan(NamedTuple):
    setup: Setup
    scales: Scales | None
    preset: Preset

    def coarser(self) -> "Plan":
        resolution = self.setup.resolution.coarser()
        if resolution.sizes.omega == self.setup.resolution.sizes.omega:
            raise InputError("the grid is too small for an error estimate: raise n_omega")
        packing = replace(self.setup.packing, nodes=resolution.sizes.nu - 1)
        return self._replace(setup=replace(self.setup, packing=packing, resolution=resolution))


def _devices(count: int | None) -> Devices:
    validation.integer("devices", count, minimum=1)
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
        validation.STENCIL_NODES[grid.order] if grid.order else order,
    )
    return Resolution(sizes, preset.panels, grid.shape)


def _could_be_in_equilibrium(model: Anderson) -> bool:
    """A traced bias passes, so that `jax.grad` works on a whole model; `poisoned` checks it."""
    values = [model.bias]
    for lead in model.leads or ():
        values += [lead.mu] + ([] if lead.T is None else [lead.T - model.T])
    return not any(map(known, values))


def make_plan(
    model: Anderson,
    *,
    formalism: str,
    accuracy: str,
    grid: Grid | None,
    symmetries: bool,
    devices: int | None,
    fermionic: bool = True,
    particle_hole: bool = True,
    regulated: bool = False,
) -> Plan:
    """`particle_hole` is False if anything but the model may break that symmetry."""
    if not isinstance(model, Anderson):
        raise InputError(f"the model must be a kj.Anderson, not {type(model).__name__}")
    if not isinstance(grid, Grid | None):
        raise InputError(
            f"grid must be a kj.Grid, such as kj.Grid(n_nu=31), not {type(grid).__name__}"
        )
    grid = grid or Grid()
    name = validation.choice("formalism", formalism, validation.FORMALISMS)
    preset = PRESETS[validation.choice("accuracy", accuracy, validation.ACCURACIES)]
    validation.check_formalism(
        formalism=name,
        delta=known(model.delta),
        T=known(model.T),
        equilibrium=_could_be_in_equilibrium(model),
    )
    resolution = _resolution(getattr(preset, name), grid, fermionic)
    symmetric = is_particle_hole_symmetric(model)
    names = (*FORMALISMS[name].symmetries, *["particle_hole"] * (symmetric and particle_hole))
    spin = SU2() if known(model.field) == 0 else U1()
    packing = Packing(FORMALISMS[name], spin, names if symmetries else (), resolution.sizes.nu - 1)
    real = name == "keldysh"
    features = Features(
        real and not in_equilibrium(model), real and not symmetric, real and regulated
    )
    omega, nu = grid.omega_scales or grid.nu_scales, grid.nu_scales or grid.omega_scales
    scales: Any = None if omega is None else (np.array(omega), np.array(nu))
    return Plan(Setup(packing, resolution, features, _devices(devices)), scales, preset)
