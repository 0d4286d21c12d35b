"""The double occupancy and Gᴿ from QuTiP's HEOM solver, as one line of JSON with their times.

    python experiments/studies/qutip_hierarchy.py PADE_TERMS DEPTH [TABLE]

The model has U = 5, ε_d = −2 and T = 0.2, in a Lorentzian band of half-width 10, with Δ = 1.
TABLE is a file for ν, ReGᴿ and ImGᴿ; without it, Gᴿ is not computed. The steady state comes from
integrating in time, which is several times as fast as the sparse LU of QuTiP's `steady_state`.
"""

import json
import sys
import time

import numpy as np
import qutip
from qutip.solver.heom import HEOMSolver, LorentzianPadeBath
from scipy.integrate import simpson

U, EPS_D, T, HALF_WIDTH, DELTA = 5.0, -2.0, 0.2, 10.0, 1.0
SETTLING, DECAY = 8.0, 16.0  # the times that ρ and Gᴿ(t) take, for errors well below 1e-3
OPTIONS = {"progress_bar": False, "nsteps": 10**6, "atol": 1e-6, "rtol": 1e-4}

UP, DOWN = (qutip.fdestroy(2, spin) for spin in (0, 1))
BOTH = UP.dag() * UP * DOWN.dag() * DOWN


def _solver(terms: int, depth: int, is_odd: bool) -> HEOMSolver:
    baths = [LorentzianPadeBath(c, 2 * DELTA, HALF_WIDTH, 0.0, T, terms) for c in (UP, DOWN)]
    H = EPS_D * (UP.dag() * UP + DOWN.dag() * DOWN) + U * BOTH
    options = OPTIONS | {"store_ados": not is_odd}
    return HEOMSolver(H, baths, depth, odd_parity=is_odd, options=options)


def _propagator(solver: HEOMSolver, state: np.ndarray, nu: np.ndarray) -> np.ndarray:
    """−i∫dt exp(iνt) (⟨c(t) c†⟩ + ⟨c†(t) c⟩*). The two differ in charge, and so share one run."""
    t = np.linspace(0, DECAY, 801)
    start = ((UP + UP.dag()).full() @ state).swapaxes(1, 2)  # QuTiP stacks columns
    particle, hole = solver.run(start, t, e_ops=[UP, UP.dag()]).expect
    return -1j * simpson(np.exp(1j * nu[:, None] * t) * (particle + hole.conj()), x=t)


def main(terms: int, depth: int, table: str | None = None) -> None:
    start = time.perf_counter()
    solver = _solver(terms, depth, is_odd=False)
    steady = solver.run(qutip.qeye([2, 2]) / 4, [0, SETTLING]).ado_states[-1]
    figures = {
        "seconds": time.perf_counter() - start,
        "unknowns": 16 * len(solver.ados.labels),
        "double_occupancy": float(qutip.expect(BOTH, steady.rho).real),
    }
    if table:
        state = np.stack([steady.extract(k).full() for k in range(len(solver.ados.labels))])
        nu = np.linspace(-15, 15, 601)
        g = _propagator(_solver(terms, depth, is_odd=True), state, nu)
        figures["seconds_with_g"] = time.perf_counter() - start
        np.savetxt(table, np.c_[nu, g.real, g.imag])
    print(json.dumps(figures | {"cpu_seconds": time.process_time()}))


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), *sys.argv[3:])
