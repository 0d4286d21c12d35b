"""Print the public names of the package, as JSON. It is meant for release 2; see README.md."""

import json

import keldysh_jax as kj
from tests.release1.public_names import (
    COMMANDS,
    MODULE_PATHS,
    SPARSE_CONFIG,
    flags,
    loaded,
    python_names,
)

DMFT = [f"experiments.dmft:{name}" for name in ("lattice_propagator", "impurity", "solve", "main")]
ORBITALS = {"levels": [[-1, 0.1], [0.1, -0.8]], "T": 0.1}
SPARSE_CONFIGS = {  # the sections that exclude each other, with as few keys as can be
    "anderson": SPARSE_CONFIG,
    "kanamori": {"model": ORBITALS | {"interaction": {"kind": "kanamori", "U": 1}}},
    "density": {
        "model": ORBITALS
        | {
            "interaction": {"kind": "density", "matrix": [[1, 0.2], [0.2, 1]]},
            "leads": [{"coupling": [1, 0]}, {"coupling": [0, 1]}],
        }
    },
    "tensor": {"model": {"levels": [-0.5], "interaction": {"kind": "tensor", "values": [[[[1]]]]}}},
    "sweep": {
        "model": {"U": [1, 2], "T": {"from": 0.1, "to": 0.4, "points": 3, "log": True}},
        "accuracy": 0.001,
        "rung": 0,
        "observables": [
            *("Z", "n_up", "n_down", "chi_m", "chi_d", "current", "magnetisation", "noise"),
            *("double_occupancy", "wilson_ratio", "differential_conductance", "conductance"),
            "thermopower",
        ],
        "save_vertex": "none",
        "distributed": {"launcher": "openmpi", "divide": "points"},
    },
}

if __name__ == "__main__":
    assert kj.__version__ == "0.2.0"
    released = {
        "python": python_names([*MODULE_PATHS, "keldysh_jax.cli.main:main", *DMFT]),
        "configs": {name: loaded(config) for name, config in SPARSE_CONFIGS.items()},
        "flags": {command: flags(command) for command in COMMANDS},
    }
    print(json.dumps(released, indent=1))
