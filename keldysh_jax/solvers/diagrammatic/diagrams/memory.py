"""The memory that a run will need, known before anything is allocated.

The sizes of the large arrays follow from the shapes. How many copies of each are alive at the
peak is XLA's choice, so those counts come from the measurements in `docs/clusters.md`.
"""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import jax

from keldysh_jax._util.memory import gigabytes, limit_in_words, process_memory
from keldysh_jax.errors import InputError
from keldysh_jax.models.orbitals import Orbitals
from keldysh_jax.solvers.diagrammatic.diagrams.workspace import Setup
from keldysh_jax.solvers.diagrammatic.grid.rungs import PRESETS, RUNGS, without_fermionic_axis
from keldysh_jax.solvers.diagrammatic.packing.packing import Packing

_COMPLEX = 16


class ArraySizes(NamedTuple):
    """Bytes of one copy, over all devices."""

    packed: float  # the vertex, as it is stored
    matrices: float  # the vertex, as it is multiplied
    stencils: float  # the crossing's tables
    rules: float  # the integrands of the bubble and the loop


class Copies(NamedTuple):
    """What is alive at the peak."""

    program: float  # bytes of Python, JAX and the compiler
    packed: float  # divided among the devices, as are the matrices
    matrices: float
    whole: float  # packed vertices of which each device has all
    code: float  # bytes of compiled code that stay for each coarser rung of a climb


_COPIES = {
    "pt2": Copies(0.25e9, 2, 1, 1, 0.05e9),
    "parquet": Copies(0.7e9, 44, 1, 3, 0.25e9),
    "flow": Copies(1.2e9, 50, 1, 3, 0.6e9),
    "all loops": Copies(1.3e9, 80, 1, 3, 0.6e9),
}


def _points(packing: Packing) -> list[float]:
    """The stored points of each spin block, which are the same in all its sectors of orbitals.

    They are a quadratic in the nodes, so three tiny tables give them.
    """

    def counted(nodes: int) -> list[int]:
        blocks = replace(packing, nodes=nodes, orbitals=Orbitals()).blocks
        return [block.points.shape[1] for block in blocks]

    if packing.nodes <= 8:
        return list(counted(packing.nodes))
    t = (packing.nodes - 4) // 2
    return [
        a + (b - a) * t + (a - 2 * b + c) * t * (t - 1) / 2
        for a, b, c in zip(*map(counted, (4, 6, 8)), strict=True)
    ]


def _entries_in_a_row(packing: Packing) -> int:
    """How many lines of G one line is multiplied with, in a bubble or a loop."""
    inside = packing.orbitals.interacting
    return sum(a in inside and b in inside for a, b in packing.orbitals.lines)


@lru_cache  # the points of a sweep share a few setups
def array_sizes(setup: Setup) -> ArraySizes:
    """The sizes of the large arrays, from the shapes alone."""
    packing, resolution = setup.packing, setup.resolution
    omega, nu, sigma, order = resolution.sizes
    slabs, points = omega // 2, _points(packing)
    keldysh, sectors = packing.formalism.dimension**4, packing.orbitals.sectors
    sizes = [
        keldysh * sum((len(block.lines) * len(sector)) ** 2 for sector in sectors(block.channel))
        for block in packing.spin.blocks
    ]
    packed = sum(count * size for count, size in zip(points, sizes, strict=True))
    of_spin = replace(packing, nodes=min(packing.nodes, 4), orbitals=Orbitals()).blocks
    sides = [block.sides for block in of_spin]
    matrices = packing.nodes**2 * sum(map(operator.mul, sides, sizes))
    # Blocks of one channel that store the same points share their two stencils.
    channels = [block.channel for block in packing.spin.blocks]
    moved = 2 * sum(count for _, count in set(zip(channels, points, strict=True)))
    stencil = 4 * order + 8 * order**2 + 8 * order * (order if packing.formalism.imaginary else 1)
    projection = 16 * slabs * (setup.features.detuned or setup.features.biased)
    edges = resolution.panels * (1 + sum(vars(setup.features).values()))
    lines = len(packing.orbitals.lines) * packing.spin.spins
    components = keldysh * (lines * _entries_in_a_row(packing) + packing.flavours.lines - lines)
    bubble = slabs * 6 * (nu // 2 + 2 * edges) * (8 * nu + 3 * _COMPLEX * components)
    loop = sigma * 6 * (slabs + edges) * (stencil + 3 * _COMPLEX * components)
    return ArraySizes(
        _COMPLEX * slabs * packed,
        _COMPLEX * slabs * matrices,
        slabs * moved * (stencil + projection) * (packing.nodes > 1),
        bubble + loop,
    )


def _copies(solver: str, loops: int | str) -> Copies:
    """The measured counts for a solver."""
    return _COPIES["all loops" if loops == "inf" else solver]


def estimate(
    setup: Setup, solver: str, loops: int | str = 1, layers: int = 1, below: Sequence[Setup] = ()
) -> int:
    """The peak in bytes, for a process with one of the setup's devices.

    `layers` counts the solutions that are kept, each of which is whole in every process. The
    rungs `below`, from which the solver has climbed, leave their code and their layers behind.
    """
    size, copies = array_sizes(setup), _copies(solver, loops)
    slabs = setup.resolution.sizes.omega // 2
    share = math.ceil(slabs / setup.devices.count) / slabs
    tables = (2 if solver == "flow" else 1) * size.stencils + size.rules
    divided = copies.packed * size.packed + copies.matrices * size.matrices + tables
    left = sum(copies.code + layers * array_sizes(x).packed for x in below)
    return round(copies.program + left + share * divided + (copies.whole + layers) * size.packed)


def capacity(setup: Setup, program: float) -> float:
    """The largest `estimate` that fits. The program lives on the host, once for all devices."""
    own = [d for d in setup.devices.members if d.process_index == jax.process_index()]
    device = (own or jax.local_devices())[0]
    spare = process_memory() - program
    if device.platform == "cpu":
        return program + spare / max(len(own), 1)
    # Saving a checkpoint copies up to half of a device's arrays into the host's memory.
    on_device = (device.memory_stats() or {}).get("bytes_limit", math.inf)
    return program + min(on_device, 2 * spare / max(len(own), 1))


def _smaller(setup: Setup) -> Setup:
    """The setup with a tenth fewer nodes, down to what the stencils need."""
    omega, nu, sigma, order = sizes = setup.resolution.sizes

    def fewer(size: int, least: int) -> int:
        """An odd count."""
        return min(size, max(2 * int(0.9 * (size // 2)) + 1, least))

    omega, nu = fewer(omega, 2 * order + 3), fewer(nu, order + 1)
    sizes = sizes._replace(omega=omega, nu=nu, sigma=fewer(sigma, max(3 * omega | 1, 201)))
    packing = replace(setup.packing, nodes=nu - 1)
    return replace(setup, packing=packing, resolution=replace(setup.resolution, sizes=sizes))


def _smaller_grid(setup: Setup, fits: Callable[[Setup], bool]) -> str | None:
    """The largest grid that would fit."""
    while (smaller := _smaller(setup)) != setup:
        if fits(setup := smaller):
            omega, nu, sigma, _ = setup.resolution.sizes
            fermionic = f"n_nu={nu}, " if nu > 2 else ""
            return f"a grid with n_omega={omega}, {fermionic}n_sigma={sigma}"
    return None


def _truncation(setup: Setup, solver: str, room: float) -> str | None:
    """For several orbitals, the best approximation that fits, on this rung or at `draft`."""
    if setup.packing.orbitals.count == 1:
        return None
    draft = getattr(RUNGS[PRESETS["draft"].rung], setup.packing.formalism.name)
    for where, resolution in ("", setup.resolution), (" at accuracy draft", draft):
        if resolution.sizes.nu > 2:
            resolution = replace(resolution, sizes=without_fermionic_axis(resolution.sizes))
        only_k1 = replace(setup, packing=replace(setup.packing, nodes=1), resolution=resolution)
        for name, its_solver in ("approximation K1", solver), ("pt2", "pt2"):
            if estimate(only_k1, its_solver) <= room:
                return (name if solver != "pt2" else "pt2") + where
    return None


def require_memory(
    setup: Setup, solver: str, loops: int | str = 1, layers: int = 1, below: Sequence[Setup] = ()
) -> None:
    """Refuse a run that cannot fit, and name a truncation or a grid that would."""
    needed = estimate(setup, solver, loops, layers, below)
    available = capacity(setup, _copies(solver, loops).program)
    if needed <= available:
        return
    room = 0.8 * available
    grid = _smaller_grid(setup, lambda x: estimate(x, solver, loops, layers) <= room)
    remedies = " or ".join(filter(None, (_truncation(setup, solver, room), grid)))
    fix = f"{remedies} would fit" if remedies else "use a machine with more memory"
    raise InputError(
        f"this run needs about {gigabytes(needed)} per device, and there are "
        f"{gigabytes(available)}{limit_in_words()}: {fix}"
    )
