"""DMFT on the half-filled Bethe lattice, with TRIQS/cthyb. Run it with a Python that has TRIQS.

    python experiments/studies/dmft_monte_carlo.py U T ITERATIONS CYCLES

The half-width is D = 1. It prints one line of JSON, with the means of the second half of the
iterations. Their error bars neglect that successive iterations are correlated.
"""

import json
import sys

import numpy as np
from triqs.atom_diag import trace_rho_op
from triqs.gf import LegendreToMatsubara, SemiCircular, inverse, iOmega_n
from triqs.operators import n
from triqs_cthyb import Solver


def iterate(U: float, T: float, iterations: int, cycles: int) -> list[tuple[float, float]]:
    """ImΣ(iπT) and the double occupancy of each iteration of Δ = G/4."""
    solver = Solver(beta=1 / T, gf_struct=[("up", 1), ("down", 1)], n_iw=200, n_tau=4001, n_l=22)
    g, both, found = solver.G0_iw["up"].copy(), n("up", 0) * n("down", 0), []
    g << SemiCircular(1.0)
    for k in range(iterations):
        solver.G0_iw << inverse(iOmega_n + U / 2 - g / 4)
        solver.solve(
            h_int=U * both,
            n_cycles=cycles,
            length_cycle=20,
            n_warmup_cycles=1000,
            random_seed=17 + 101 * k,
            measure_G_tau=False,
            measure_G_l=True,
            measure_density_matrix=True,
            use_norm_as_weight=True,
            verbosity=0,
        )
        # Few Legendre polynomials keep the noise out of Δ(τ), which in an insulator is tiny.
        g << LegendreToMatsubara((solver.G_l["up"] + solver.G_l["down"]) / 2)
        g.data[:] = 1j * g.data.imag  # particle–hole symmetry
        sigma = 1 / solver.G0_iw["up"](0)[0, 0] - 1 / g(0)[0, 0]
        occupancy = trace_rho_op(solver.density_matrix, both, solver.h_loc_diagonalization)
        found.append((sigma.imag, np.real(occupancy)))
    return found


if __name__ == "__main__":
    (U, T), (iterations, cycles) = map(float, sys.argv[1:3]), map(int, sys.argv[3:])
    values = np.array(iterate(U, T, iterations, cycles))[iterations // 2 :]
    errors = values.std(0, ddof=1) / np.sqrt(len(values))
    names = "sigma", "double_occupancy"
    print(json.dumps(dict(zip(names, zip(values.mean(0), errors, strict=True), strict=True))))
