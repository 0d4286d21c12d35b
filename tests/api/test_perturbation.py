import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import digamma

import keldysh_jax as kj


def filling(level, T):
    return 0.5 - digamma(0.5 + (1 + 1j * level) / (2 * np.pi * T)).imag / np.pi


@pytest.mark.parametrize("formalism", ["keldysh", "matsubara"])
def test_hartree_is_self_consistent(formalism):
    for U, T, eps_d in (2.0, 0.2, 0.3), (8.0, 0.01, -2.0), (3.0, 0.05, -40.0), (-2.0, 1.0, 25.0):
        solution = kj.hartree(kj.Anderson(U=U, T=T, eps_d=eps_d), formalism=formalism)
        n = float(solution.occupation[0])
        assert n == pytest.approx(filling(eps_d + U * n, T), abs=1e-7)
        assert solution.self_energy(np.pi * T) == pytest.approx(U * n, abs=1e-9)


def test_one_shot_hartree():
    solution = kj.hartree(kj.Anderson(U=2.0, T=0.2, eps_d=0.3), self_consistent=False)
    assert solution.self_energy(0.0) == pytest.approx(2 * filling(1.3, 0.2), abs=1e-7)


def test_pt2_at_half_filling():
    solution = kj.pt2(kj.Anderson(U=np.pi / 4))
    assert pytest.approx(1 + (3 - np.pi**2 / 4) / 16, abs=1e-5) == 1 / solution.Z
    omega = np.array([-2.0, 0.3, 5.0])
    bubble = 2 * np.log(1 - 1j * omega) / (np.pi * omega * (omega + 2j)) * -1
    for kind in "magnetic", "density", "pairing":
        np.testing.assert_allclose(solution.susceptibility(kind, omega), bubble, rtol=1e-4)


def test_pt2_away_from_half_filling_against_the_golden_rule():
    solution = kj.pt2(kj.Anderson(U=1.0, eps_d=0.4))
    level = 0.4 + float(solution.self_energy(np.inf).real)

    def rho(x):
        return 1 / (np.pi * ((x - level) ** 2 + 1))

    def pairs(a):
        return rho(a) * quad(lambda b: rho(b) * rho(a + b - 1.5), 0, 1.5 - a)[0]

    assert solution.self_energy(1.5).imag == pytest.approx(
        -np.pi * quad(pairs, 0, 1.5)[0], rel=1e-4
    )


@pytest.mark.parametrize(("bias", "T"), [(0.5, 0.0), (3.0, 0.01), (0.1, 2.0), (40.0, 0.3)])
def test_exact_currents_without_interaction(bias, T):
    leads = [kj.Lead(1.0), kj.Lead(3.0)]
    solution = kj.hartree(kj.Anderson(U=0.0, T=T, eps_d=0.7, bias=bias, leads=leads))
    n = [filling(0.7 - s * bias / 2, T or 1e-9) for s in (1, -1)]
    exact = 4 * (3 / 16) * (n[0] - n[1])
    for lead in None, "left", "right":
        assert solution.current(lead) == pytest.approx(exact, abs=1e-8)
    heat = solution.heat_current("left") + solution.heat_current("right")
    assert heat == pytest.approx(-bias * exact, abs=1e-7)  # Joule's heat goes into the leads


def test_linear_transport_without_interaction():
    solution = kj.hartree(kj.Anderson(U=0.0, T=0.003, eps_d=0.5))
    assert np.pi * solution.conductance() == pytest.approx(0.8, rel=1e-4)
    assert solution.thermopower() == pytest.approx(-(np.pi**2) / 3 * 0.003 * 0.8, rel=1e-3)  # Mott
    assert solution.distribution(0.003) == pytest.approx(1 / (1 + np.e))
