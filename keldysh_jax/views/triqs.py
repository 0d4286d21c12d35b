"""Σ and G as the Green's functions of TRIQS, which is optional and imported only here."""

import importlib
from typing import Any

import numpy as np

from keldysh_jax._util import validation
from keldysh_jax.errors import InputError
from keldysh_jax.models.baths.table import is_real_triqs_mesh
from keldysh_jax.observables import correlators
from keldysh_jax.result.solved import Solved, require_real_axis

_FUNCTIONS = {"self_energy": correlators.self_energy, "propagator": correlators.propagator}
_SPINS = ["up", "down"]
_IMAGINARY_MESHES = ("MeshImFreq", "MeshDLRImFreq")


def _library() -> Any:
    for name in "triqs.gfs", "triqs.gf":  # from TRIQS 4 on, and before
        try:
            return importlib.import_module(name)
        except ModuleNotFoundError as error:
            if error.name not in ("triqs", name):  # it is there, but lacks something
                raise
    raise ImportError(
        "to_triqs needs TRIQS, which is not on PyPI: install it from conda-forge, or see "
        "https://triqs.github.io"
    )


def _check_matsubara(solved: Solved, mesh: Any) -> None:
    if mesh.statistic != "Fermion":
        raise InputError("the mesh must be fermionic")
    T = float(solved.model.T)
    if T > 0 and not np.isclose(mesh.beta * T, 1):
        raise InputError(f"the mesh has beta = {mesh.beta:g}, but the model has 1/T = {1 / T:g}")


def block_gf(solved: Solved, quantity: str, mesh: Any) -> Any:
    """The `BlockGf` of `Solution.to_triqs`."""
    name, gf = validation.choice("quantity", quantity, tuple(_FUNCTIONS)), _library()
    imaginary = type(mesh).__name__ in _IMAGINARY_MESHES
    if imaginary:
        _check_matsubara(solved, mesh)
    elif is_real_triqs_mesh(mesh):
        require_real_axis(solved, "a MeshReFreq")
    else:
        raise InputError(
            f"mesh must be of frequencies, such as a MeshReFreq, not {type(mesh).__name__}"
        )
    points = np.array([complex(point.value) for point in mesh])
    nu = points.imag if imaginary else points.real
    blocks = [gf.Gf(mesh=mesh, target_shape=[solved.model.orbitals] * 2) for _ in _SPINS]
    for block, spin in zip(blocks, _SPINS, strict=True):
        values = _FUNCTIONS[name](solved, nu, spin=spin, imaginary=imaginary)
        block.data[:] = np.reshape(values, block.data.shape)
    return gf.BlockGf(name_list=_SPINS, block_list=blocks, name=name)
