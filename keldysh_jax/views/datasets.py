"""Solutions and runs as labelled arrays."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike, Float

from keldysh_jax.errors import InputError
from keldysh_jax.models.description import plain_numbers
from keldysh_jax.observables import correlators, nodes, scalars
from keldysh_jax.result.solved import Solved
from keldysh_jax.result.sweep_grid import SweepGrid
from keldysh_jax.result.two_particle import KINDS
from keldysh_jax.views import printout

if TYPE_CHECKING:
    import xarray

_SPINS = ["up", "down"]
_KELDYSH_LEGS = ["k1_out", "k2_out", "k1_in", "k2_in"]


def _axis(name: str, given: ArrayLike | None, default: np.ndarray) -> Float[np.ndarray, " n"]:
    values = default if given is None else np.atleast_1d(np.asarray(given))
    if values.ndim != 1:
        raise InputError(f"{name} must be a one-dimensional array of frequencies")
    return values


def _orbital_axes(solution: Solved) -> list[str]:
    return ["orbital", "orbital_prime"] if solution.model.has_orbital_axes else []


def _coordinates(
    solution: Solved, nu: ArrayLike | None, omega: ArrayLike | None, vertex: str | None
) -> dict[str, Any]:
    mesh, real = solution.sigma.mesh, solution.formalism == "keldysh"
    coordinates: dict[str, Any] = {
        "spin": _SPINS,
        "kind": list(KINDS),
        "nu": _axis("nu", nu, nodes.sigma_nodes(mesh)),
        "omega": _axis("omega", omega, solution.gamma.omega_nodes()),
    }
    coordinates |= {name: np.arange(solution.model.orbitals) for name in _orbital_axes(solution)}
    if real:
        coordinates["component"] = ["R", "K"]
    if vertex is not None:
        inner = _axis("nu", nu, solution.gamma.nu_nodes())
        coordinates |= {"vertex_nu": inner, "vertex_nu_prime": inner}
        coordinates |= {leg: [0, 1] for leg in _KELDYSH_LEGS if real}
    return coordinates


def _variables(
    solution: Solved, coordinates: dict[str, Any], vertex: str | None
) -> dict[str, tuple[list[str], Any]]:
    nu, omega, real = coordinates["nu"], coordinates["omega"], solution.formalism == "keldysh"
    variables: dict[str, tuple[list[str], Any]] = {}
    pair = _orbital_axes(solution)
    functions = {"self_energy": correlators.self_energy, "propagator": correlators.propagator}
    for name, function in functions.items():
        if real:
            values = [[function(solution, nu, c, spin) for spin in _SPINS] for c in "RK"]
            variables[name] = ["component", "spin", "nu", *pair], np.array(values)
        else:
            by_spin = [function(solution, nu, spin=spin) for spin in _SPINS]
            variables[name] = ["spin", "nu", *pair], np.array(by_spin)
    if real:
        spectra = [correlators.spectral_function(solution, nu, spin) for spin in _SPINS]
        variables["spectral_function"] = ["spin", "nu", *pair], np.array(spectra)
    if "susceptibility" in solution.gamma.has:
        correlators.warn_of_static_scheme(solution)
        chi = correlators.susceptibilities(solution, omega)
        variables["susceptibility"] = ["kind", "omega", *pair], np.array(chi)
    variables["occupation"] = ["spin", *pair[:1]], np.asarray(scalars.occupation(solution))
    if pair:
        variables["density_matrix"] = (
            ["spin", *pair],
            np.asarray(correlators.density_matrix(solution)),
        )
    for name, value in scalars.listed_values(solution).items():
        variables[name] = pair[: np.ndim(value)], value
    if vertex is not None:
        inner = coordinates["vertex_nu"]
        # The legs ν ± ω/2 are Matsubara frequencies only if ν moves by πT at every other ω.
        mesh = solution.sigma.mesh
        shifts = np.round(omega / float(mesh.unit)) % 2 * float(mesh.spacing * mesh.unit) / 2
        slices = [
            correlators.vertex(solution, x, inner[:, None] + shift, inner + shift, vertex)
            for x, shift in zip(omega, shifts, strict=True)
        ]
        dimensions = ["omega", "vertex_nu", "vertex_nu_prime", *(_KELDYSH_LEGS if real else [])]
        variables["vertex"] = dimensions, np.array(slices)
    return variables


def _dataset(solution: Solved, coordinates: dict[str, Any], vertex: str | None) -> "xarray.Dataset":
    import xarray  # slow to import, and rarely needed

    parameters = plain_numbers(solution.model)
    if "lambda" in solution.figures:
        parameters["lambda"] = float(solution.figures["lambda"])
    attributes = {"formalism": solution.formalism, "method": printout.method(solution)}
    attributes |= {} if vertex is None else {"vertex_channel": vertex, "vertex_spin": "udud"}
    variables = _variables(solution, coordinates, vertex)
    return xarray.Dataset(variables, coordinates | parameters, attributes)


def of_solution(
    solution: Solved, nu: ArrayLike | None, omega: ArrayLike | None, vertex: str | None
) -> "xarray.Dataset":
    """The dataset of `Solution.to_xarray`."""
    return _dataset(solution, _coordinates(solution, nu, omega, vertex), vertex)


def of_layers(
    layers: Sequence[Solved], nu: ArrayLike | None, omega: ArrayLike | None, vertex: str | None
) -> "xarray.Dataset":
    """The dataset of `Run.to_xarray`. A scalar is NaN at the layers where it is not listed."""
    import xarray

    coordinates = _coordinates(layers[-1], nu, omega, vertex)
    parts = [_dataset(layer, coordinates, vertex) for layer in layers]
    varying = [name for name, array in parts[-1].coords.items() if array.ndim == 0]
    joined = xarray.concat(
        parts, "layer", data_vars="all", coords=varying, compat="equals", join="exact"
    )
    return joined.assign_coords(layer=np.arange(len(layers)))


def of_sweep(
    layers: Sequence[Solved],
    grid: SweepGrid,
    nu: ArrayLike | None,
    omega: ArrayLike | None,
    vertex: str | None,
) -> "xarray.Dataset":
    """The same with the swept parameters in place of "layer", and NaN where `failed` is true."""
    import xarray

    flat, axes = of_layers(layers, nu, omega, vertex), dict(grid.axes)
    if "current" in flat:  # it is not listed in equilibrium
        flat["current"] = flat["current"].fillna(0.0)

    def spread(array: xarray.DataArray) -> tuple[list[Any], np.ndarray]:
        return [*axes, *array.dims[1:]], grid.spread(array.values)

    coordinates: dict[Any, Any] = {name: list(values) for name, values in axes.items()}
    for name, array in flat.drop_vars(["layer", *axes]).coords.items():
        if "layer" not in array.dims:
            coordinates[name] = array.variable
        else:
            coordinates[name] = spread(array) if np.ptp(array.values) else array.values[0]
    variables = {name: spread(array) for name, array in flat.data_vars.items()}
    variables["failed"] = list(axes), np.isnan(grid.spread(np.zeros(len(layers))))
    return xarray.Dataset(variables, coordinates, flat.attrs)
