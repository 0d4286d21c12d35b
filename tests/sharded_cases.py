"""Small calculations on the real axis, whose results must not depend on where they run.

    python -m tests.sharded_cases OUTPUT [PORT RANK]

It uses all the devices that JAX sees, of two processes if it is given a port.
"""

import sys
import warnings

import jax
import numpy as np

import keldysh_jax as kj
from keldysh_jax.cli.cluster import launchers

GRID = kj.Grid(n_omega=11, n_nu=7, n_sigma=21, order="cubic")  # 5 slabs, which 4 does not divide


def numbers(solution):
    return np.concatenate([x.ravel() for x in (solution.sigma.values, *solution.gamma.blocks)])


def results():
    def solve(U):
        return kj.parquet(kj.Anderson(U=U, T=0.5), grid=GRID, tolerance=1e-6)

    hund = kj.Impurity([-0.3, -0.3], kj.Kanamori(0.3, 0.06), T=0.5)
    return {
        "parquet": numbers(solve(0.5)),
        "gradient": jax.grad(lambda U: solve(U).Z)(0.5),
        "flow": numbers(kj.flow(kj.Anderson(U=0.5, T=0.5), loops=3, grid=GRID).final),
        "orbitals": numbers(kj.parquet(hund, grid=GRID, tolerance=1e-6)),
    }


if __name__ == "__main__":
    output, *cluster = sys.argv[1:]
    warnings.simplefilter("ignore", kj.ResolutionWarning)
    jax.config.update("jax_disable_most_optimizations", True)
    if cluster:
        port, rank = cluster
        settings = {"coordinator": f"127.0.0.1:{port}", "processes": 2, "process_id": int(rank)}
        jax.distributed.initialize(**launchers.cluster(settings | {"launcher": None}))
    np.savez(output, devices=jax.device_count(), **results())
