"""Σ(iπT) of the half-filled Anderson model, from TRIQS/cthyb. Run it with a Python that has TRIQS.

    python experiments/studies/monte_carlo.py U T HALF_WIDTH RUNS CYCLES

The band is flat, with Δ = 1. It prints one line of JSON, from independent runs on one core.
"""

import json
import sys
import time

import numpy as np
from triqs.gf import Gf, inverse, iOmega_n
from triqs.operators import n
from triqs_cthyb import Solver


def self_energy(U: float, T: float, half_width: float, cycles: int, seed: int) -> float:
    """ImΣ(iπT) of one run, averaged over the spins."""
    solver = Solver(beta=1 / T, gf_struct=[("up", 1), ("down", 1)], n_iw=1000, n_tau=10001)
    nu = np.array([complex(x).imag for x in solver.G0_iw.mesh])
    hybridisation = Gf(mesh=solver.G0_iw.mesh, target_shape=[1, 1])
    hybridisation.data[:, 0, 0] = -2j / np.pi * np.arctan(half_width / nu)
    solver.G0_iw << inverse(iOmega_n + U / 2 - hybridisation)
    solver.solve(
        h_int=U * n("up", 0) * n("down", 0),
        n_cycles=cycles,
        length_cycle=50,
        n_warmup_cycles=1000,
        random_seed=seed,
        verbosity=0,
    )
    return float(np.mean([block(0)[0, 0].imag for _, block in solver.Sigma_iw]))


if __name__ == "__main__":
    (U, T, half_width), (runs, cycles) = map(float, sys.argv[1:4]), map(int, sys.argv[4:])
    began = time.perf_counter()
    values = np.array([self_energy(U, T, half_width, cycles, 17 + 101 * k) for k in range(runs)])
    figures = {"sigma": values.mean(), "error": values.std(ddof=1) / np.sqrt(runs)}
    print(json.dumps(figures | {"seconds": time.perf_counter() - began}))
