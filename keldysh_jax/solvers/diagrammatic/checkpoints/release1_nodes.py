"""Where release 1 put its nodes, which checkpoints of format 1 do not record.

This is a frozen copy of that release's rule, and must never follow `grid/resolution.py`. It
covers what a config could ask for. `tests/release1` holds it to meshes that release 1 has stored.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from keldysh_jax.errors import InputError
from keldysh_jax.green.formalisms import FORMALISMS
from keldysh_jax.green.spin import SU2, U1
from keldysh_jax.models.anderson import Anderson
from keldysh_jax.models.facts import is_particle_hole_symmetric
from keldysh_jax.models.reservoirs import reservoirs
from keldysh_jax.numerics.grid import Grid
from keldysh_jax.numerics.maps import Map
from keldysh_jax.solvers.diagrammatic.checkpoints.checkpoints import Layout
from keldysh_jax.solvers.diagrammatic.grid.mesh import Mesh, Sizes, build_mesh
from keldysh_jax.solvers.diagrammatic.packing.packing import Packing

_STAGE = re.compile(r"((?P<point>\d+)-)?(?P<coarse>coarse-)?(parquet|start|flow-(?P<segment>\d+))")
_SEGMENTS = {"delta": 3, "interaction": 1, "temperature": 5, "frequency": 5}


class _Energies(NamedTuple):
    """All that the rule took from a model."""

    U: float
    detuning: float  # |ε_d + U/2| + |h|
    window: float  # the largest |μ|
    T: float
    delta: float
    height: float  # of the bath's shape
    edge: float  # of the band

    @property
    def width(self) -> float:
        return self.delta * self.height if self.delta > 0 else math.pi * self.T


def _energies(model: Anderson, bath_shape: str) -> _Energies:
    bath: Any = model.bath
    height, edge = 1.0, float(bath.half_width) if bath_shape in ("flat", "semicircle") else 0.0
    if bath_shape == "table":
        nu, values = np.asarray(bath.nu), np.asarray(bath.values)
        height = values.max()
        edge = math.sqrt(3 * np.trapezoid(nu**2 * values, nu) / np.trapezoid(values, nu))
    return _Energies(
        U=abs(float(model.U)),
        detuning=abs(float(model.eps_d + model.U / 2)) + abs(float(model.field)),
        window=max(abs(float(mu)) for _, mu, _ in reservoirs(model)),
        T=float(model.T),
        delta=float(model.delta),
        height=height,
        edge=edge,
    )


def _segment_ends(model: _Energies, flow: dict[str, Any]) -> list[float]:
    """The Λ at which each segment ended, and for which its mesh was made."""
    name = flow["regulator"]
    first = flow["start"] * (1 if name == "interaction" else model.U)
    last = {"delta": model.delta, "interaction": 1.0, "temperature": model.T, "frequency": 0}[name]
    low, high = sorted((first, last))
    offset = 0.0 if low > 0 else 0.02 * model.width + model.T - low
    cuts = np.geomspace(first + offset, last + offset, _SEGMENTS[name] + 1)[1:-1] - offset
    saved = {x for x in flow["save_at"] if not math.isclose(x, last, rel_tol=1e-12)}
    return [*sorted([*np.clip(list(saved), low, high), *cuts], reverse=last < first), last]


def _along_flow(model: _Energies, flow: dict[str, Any], lam: float) -> _Energies:
    """The model whose grid a flow used at Λ."""
    if flow["regulator"] == "delta":
        T = model.T * (lam / model.delta) if flow["fixed"] == "T/delta" else model.T
        share = model.delta / lam if lam > 0 else 1.0
        return model._replace(delta=lam, T=T, height=share * model.height + 1 - share)
    if flow["regulator"] == "temperature":
        return model._replace(T=lam)
    if flow["regulator"] == "frequency":
        return model._replace(delta=model.delta + lam / 2)
    return model


def _coarser(sizes: Sizes) -> Sizes:
    """The grid of the error estimate."""
    omega, nu, sigma, order = sizes

    def fewer(size: int, least: int) -> int:
        return min(size, max(2 * round(0.75 * (size // 2)) + 1, least))

    return Sizes(
        fewer(omega, 2 * order + 1), fewer(nu, order + 1), fewer(sigma, 2 * order + 1), order
    )


def _scales(model: _Energies, sizes: Sizes, imaginary: bool) -> tuple[np.ndarray, np.ndarray]:
    """The scales of the bosonic and the fermionic axis, in units of the model's width."""
    U, detuning, window, edge = (
        x / model.width for x in (model.U, model.detuning, model.window, model.edge)
    )
    thermal = math.pi * model.T / model.width
    peak = 1 / (1 + (U / (4 + 2 * thermal + 2 * detuning)) ** 2)
    inner = min(1 + 4 * thermal + 4 * window + (detuning / 1.5) ** 2, 3.0)
    middle = math.sqrt(
        0.8 + (U / 3.5) ** 2 + (detuning / 2) ** 2 + window**2 + min(thermal, 3) ** 2 / 9
    )
    outer = math.sqrt(
        0.93
        + (edge / 8) ** 2 / (1 + (edge / 25) ** 4)
        + (U / 6) ** 2
        + (detuning / 5) ** 2
        + (window / 2) ** 2
        + min(thermal, 9) ** 2 / 36
    )
    growth = 1.0 if imaginary else max(sizes.nu / 21, 1) ** 0.6
    inner *= 0.6 if imaginary else growth**-0.5
    shoulder = 0.0 if imaginary else min((U / (3.1 + detuning)) ** 6, 1.1)
    omega = [
        0.19 * peak * inner,
        1.08 * middle * (1 + shoulder),
        4.2 * growth**0.6 * outer * (1 + 0.4 * shoulder),
    ]
    nu = [
        0.49 * (peak if imaginary else 1) * inner,
        2.1 * growth**0.3 * middle * (1 + 0.25 * shoulder),
        5.5 * growth * outer,
    ]
    return np.array(omega), np.array(nu)


def _stepped(x: np.ndarray) -> np.ndarray:
    return np.exp2(np.round(4 * np.log2(x)) / 4)


def _mesh(final: _Energies, guide: _Energies, sizes: Sizes, grid: Grid, imaginary: bool) -> Mesh:
    """The mesh that suited `guide`, on the way to the model `final`."""
    stretch, step = guide.width / final.width, 2 * math.pi * guide.T if imaginary else 0.0
    given = grid.omega_scales or grid.nu_scales
    if given:
        omega, nu, unit = np.array(given), np.array(grid.nu_scales or given), stretch
    else:
        (omega, nu), unit = _scales(guide, sizes, imaginary), guide.width
        if grid.map == "keldyshqft":
            omega, nu = 8 * omega, 8 * nu
        if not imaginary:
            omega[0] /= stretch
    sigma = np.append(min(omega[0], nu[0]), nu / np.linspace(1, 1.5, len(nu)))

    def axis(values: Any, size: int) -> Map:
        if step > 0:
            floor = size * np.geomspace(0.45, 0.03, len(values))[::-1]
            values = _stepped(np.hypot(values * unit / step, floor))
        elif not given:
            values = _stepped(values)
        return Map(values, grid.shape)

    maps = axis(omega, sizes.omega), axis(nu, sizes.nu), axis(sigma, sizes.sigma)
    # A flow keeps the Matsubara frequencies of its final model.
    unit, spacing = jnp.array([2 * math.pi * final.T, 1.0] if step > 0 else [unit, 0.0])
    return eqx.filter_jit(build_mesh)(sizes, maps, unit, spacing, imaginary)


@dataclass(frozen=True)
class Release1Run:
    """A config, and the model at each point of its sweep, as release 1 would have run them."""

    config: dict[str, Any]
    models: Sequence[Anderson]

    def _packing(self, model: Anderson, sizes: Sizes) -> Packing:
        formalism = FORMALISMS[self.config["formalism"]]
        names = (*formalism.symmetries, *["particle_hole"] * is_particle_hole_symmetric(model))
        spin = SU2() if model.field == 0 else U1()
        return Packing(formalism, spin, names if self.config["symmetries"] else (), sizes.nu - 1)

    def layout(self, stage: str, sizes: Sizes) -> Layout:
        """The mesh and the packing of a stage. `sizes` are those of the run's main grid."""
        config, parts = self.config, _STAGE.fullmatch(stage)
        if parts is None:
            raise InputError(f"the checkpoints have no stage {stage}: move that folder away")
        model = self.models[int(parts["point"] or 0)]
        sizes = _coarser(sizes) if parts["coarse"] else sizes
        guide = final = _energies(model, (config["model"]["bath"] or {}).get("shape", "wide"))
        if not stage.endswith("parquet"):  # the start was solved on the first segment's mesh
            lam = _segment_ends(final, config["flow"])[int(parts["segment"] or 0)]
            guide = _along_flow(final, config["flow"], lam)
        grid, imaginary = Grid(**config["grid"] or {}), config["formalism"] == "matsubara"
        return Layout(_mesh(final, guide, sizes, grid, imaginary), self._packing(model, sizes))
