"""Solutions and runs as labelled arrays."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike, Float

from keldysh_jax.analysis import nodes, printout
from keldysh_jax.diagrams.vertex import RESPONSES
from keldysh_jax.errors import InputError
from keldysh_jax.models.anderson import PARAMETERS

if TYPE_CHECKING:
    import xarray

    from keldysh_jax.analysis.solution import Solution

_SPINS = ["up", "down"]
_KELDYSH_LEGS = ["k1_out", "k2_out", "k1_in", "k2_in"]


def _axis(name: str, given: ArrayLike | None, default: np.ndarray) -> Float[np.ndarray, " n"]:
    values = default if given is None else np.atleast_1d(np.asarray(given))
    if values.ndim != 1:
        raise InputError(f"{name} must be a one-dimensional array of frequencies")
    return values


def _coordinates(
    solution: "Solution", nu: ArrayLike | None, omega: ArrayLike | None, vertex: str | None
) -> dict[str, Any]:
    mesh, real = solution.sigma.mesh, solution.formalism == "keldysh"
    coordinates: dict[str, Any] = {
        "spin": _SPINS,
        "kind": list(RESPONSES),
        "nu": _axis("nu", nu, nodes.sigma_nodes(mesh)),
        "omega": _axis("omega", omega, nodes.omega_nodes(mesh)),
    }
    if real:
        coordinates["component"] = ["R", "K"]
    if vertex is not None:
        inner = _axis("nu", nu, nodes.nu_nodes(mesh))
        coordinates |= {"vertex_nu": inner, "vertex_nu_prime": inner}
        coordinates |= {leg: [0, 1] for leg in _KELDYSH_LEGS if real}
    return coordinates


def _variables(
    solution: "Solution", coordinates: dict[str, Any], vertex: str | None
) -> dict[str, tuple[list[str], Any]]:
    nu, omega, real = coordinates["nu"], coordinates["omega"], solution.formalism == "keldysh"
    variables: dict[str, tuple[list[str], Any]] = {}
    for name in ("self_energy", "propagator"):
        function = getattr(solution, name)
        values = np.array([[function(nu, c, s) for s in _SPINS] for c in "RK"[: 1 + real]])
        variables[name] = (
            (["component", "spin", "nu"], values) if real else (["spin", "nu"], values[0])
        )
    if real:
        spectra = [solution.spectral_function(nu, spin) for spin in _SPINS]
        variables["spectral_function"] = ["spin", "nu"], np.array(spectra)
    chi = [solution.susceptibility(kind, omega) for kind in RESPONSES]
    variables["susceptibility"] = ["kind", "omega"], np.array(chi)
    variables["occupation"] = ["spin"], np.asarray(solution.occupation)
    variables["Z"] = [], float(solution.Z)
    if vertex is not None:
        inner = coordinates["vertex_nu"]
        # On a lattice the legs ν ± ω/2 are sites only if ν moves by πT at every other ω.
        mesh = solution.sigma.mesh
        shifts = np.round(omega / float(mesh.unit)) % 2 * float(mesh.spacing * mesh.unit) / 2
        slices = [
            solution.vertex(x, inner[:, None] + shift, inner + shift, vertex)
            for x, shift in zip(omega, shifts, strict=True)
        ]
        dimensions = ["omega", "vertex_nu", "vertex_nu_prime", *_KELDYSH_LEGS[: 4 * real]]
        variables["vertex"] = dimensions, np.array(slices)
    return variables


def _dataset(
    solution: "Solution", coordinates: dict[str, Any], vertex: str | None
) -> "xarray.Dataset":
    import xarray  # slow to import, and rarely needed

    scalars = {name: float(getattr(solution.model, name)) for name in PARAMETERS}
    if "lambda" in solution.figures:
        scalars["lambda"] = float(solution.figures["lambda"])
    attributes = {"formalism": solution.formalism, "method": printout.method(solution)}
    attributes |= {} if vertex is None else {"vertex_channel": vertex, "vertex_spin": "udud"}
    variables = _variables(solution, coordinates, vertex)
    return xarray.Dataset(variables, coordinates | scalars, attributes)


def of_solution(
    solution: "Solution", nu: ArrayLike | None, omega: ArrayLike | None, vertex: str | None
) -> "xarray.Dataset":
    return _dataset(solution, _coordinates(solution, nu, omega, vertex), vertex)


def of_layers(
    layers: Sequence["Solution"], nu: ArrayLike | None, omega: ArrayLike | None, vertex: str | None
) -> "xarray.Dataset":
    import xarray

    coordinates = _coordinates(layers[-1], nu, omega, vertex)
    parts = [_dataset(layer, coordinates, vertex) for layer in layers]
    scalars = [name for name in (*PARAMETERS, "lambda") if name in parts[-1].coords]
    joined = xarray.concat(
        parts, "layer", data_vars="all", coords=scalars, compat="equals", join="exact"
    )
    return joined.assign_coords(layer=np.arange(len(layers)))
