"""The double occupancy from QuTiP's HEOM solver, as one line of JSON with its time.

    python experiments/studies/qutip_hierarchy.py PADE_TERMS DEPTH

The model has U = 5, ε_d = −2 and T = 0.2, in a Lorentzian band of half-width 10, with Δ = 1.
"""

import json
import sys
import time

import qutip
from qutip.solver.heom import HEOMSolver, LorentzianPadeBath

U, EPS_D, T, HALF_WIDTH, DELTA = 5.0, -2.0, 0.2, 10.0, 1.0


def main(terms: int, depth: int) -> None:
    start = time.perf_counter()
    annihilators = [qutip.fdestroy(2, spin) for spin in (0, 1)]
    up, down = (c.dag() * c for c in annihilators)
    baths = [LorentzianPadeBath(c, 2 * DELTA, HALF_WIDTH, 0.0, T, terms) for c in annihilators]
    solver = HEOMSolver(EPS_D * (up + down) + U * up * down, baths, depth)
    rho, _ = solver.steady_state()
    figures = {
        "seconds": time.perf_counter() - start,
        "unknowns": 16 * len(solver.ados.labels),
        "double_occupancy": float(qutip.expect(up * down, rho).real),
    }
    print(json.dumps(figures))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
