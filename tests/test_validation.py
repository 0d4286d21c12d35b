import math

import numpy as np
import pytest

from keldysh_jax import validation as v
from keldysh_jax.errors import InputError

VALID = {
    v.check_model: dict(U=-1.5, delta=1.0, T=0.0, eps_d=None, field=0, bias=0),
    v.check_lead: dict(coupling=1.0, mu=-0.5, T=None),
    v.check_formalism: dict(formalism="matsubara", delta=0.0, T=0.1, equilibrium=True),
    v.check_grid: dict(
        n_omega=11, n_nu=5, n_sigma=11, order=None, omega_scales=(1, 2), nu_scales=np.ones(2)
    ),
    v.check_parquet: dict(approximation="k2", tolerance=None, max_iterations=1),
    v.check_flow: dict(
        formalism="keldysh",
        approximation="full",
        loops="inf",
        katanin=True,
        self_energy_corrections=True,
        self_energy_iterations=10,
        self_energy_rtol=None,
        self_energy_atol=1e-9,
        loop_tolerance=None,
        tolerance=None,
        max_steps=200,
    ),
    v.check_regulator: dict(
        regulator="frequency", formalism="matsubara", start=10, shape="quadratic", T=0
    ),
    v.check_span: dict(first=15.0, last=1.0, save_at=[1, 15, 4, 4], descending=True),
}


@pytest.mark.parametrize("check", VALID)
def test_valid_and_unknown_numbers_pass(check):
    check(**VALID[check])
    check(**{k: None if type(x) in (int, float) else x for k, x in VALID[check].items()})


@pytest.mark.parametrize(
    "check, change, message",
    [
        (v.check_model, dict(T=-0.1), "T must be at least 0, not -0.1"),
        (v.check_model, dict(delta=-1), "delta must be at least 0"),
        (v.check_model, dict(U=math.nan), "U must be a finite number, not nan"),
        (v.check_model, dict(U=10**400), "U must be a finite number"),
        (v.check_model, dict(U="1.5"), "U must be a real number, not '1.5'"),
        (v.check_model, dict(field=True), "field must be a real number"),
        (v.check_model, dict(bias=1j), "bias must be a real number"),
        (v.check_model, dict(eps_d=np.eye(2)), "eps_d must be a real number"),
        (v.check_lead, dict(coupling=0), "coupling must be greater than 0"),
        (v.check_formalism, dict(formalism="keldysh"), "needs delta > 0"),
        (v.check_formalism, dict(T=0), "raise delta or T"),
        (v.check_formalism, dict(equilibrium=False), "needs equilibrium"),
        (v.check_grid, dict(n_omega=12), "n_omega must be odd.*use 13"),
        (v.check_grid, dict(n_sigma=9), "n_sigma must be at least 11"),
        (v.check_grid, dict(n_nu=3), "n_nu must be at least 5"),
        (v.check_grid, dict(n_nu=5.0), "n_nu must be an integer"),
        (v.check_grid, dict(order="quintic"), "n_omega must be at least 15"),
        (v.check_grid, dict(nu_scales=[]), "nu_scales is empty"),
        (v.check_grid, dict(nu_scales=[1, 0]), "greater than 0"),
        (v.check_grid, dict(nu_scales=1.0), "must be a list"),
        (v.check_parquet, dict(approximation="sbe"), "only for flows"),
        (v.check_parquet, dict(tolerance=0), "greater than 0"),
        (v.check_flow, dict(loops=0), "loops must be an integer"),
        (v.check_flow, dict(loops=True), "loops must be an integer"),
        (v.check_flow, dict(katanin="no"), "true or false"),
        (v.check_flow, dict(approximation="static", loops=2), "set loops to 1"),
        (v.check_flow, dict(approximation="sbe"), "needs approximation full"),
        (v.check_flow, dict(self_energy_corrections=False), "includes the self-energy"),
        (v.check_flow, dict(katanin=False, loops=2), "full derivative"),
        (v.check_flow, dict(katanin=False, loops=1, approximation="second_order"), "second_order"),
        (v.check_regulator, dict(formalism="keldysh"), "use shape linear"),
        (v.check_regulator, dict(regulator="interaction", start=1), "below 1"),
        (v.check_regulator, dict(regulator="temperature"), "needs T > 0"),
        (v.check_span, dict(save_at=[0.5]), "save_at 0.5 is outside.*from 15 to 1"),
        (v.check_span, dict(first=0.5), "more than a factor 2"),
        (v.check_span, dict(first=0.5, start=10), "raise start above 20"),
        (v.check_span, dict(first=0.0), "U = 0"),
    ],
)
def test_refusals_are_one_line(check, change, message):
    with pytest.raises(InputError, match=message) as error:
        check(**VALID[check] | change)
    assert "\n" not in str(error.value)


def test_choice():
    assert v.choice("approximation", "k2", v.APPROXIMATIONS) == "K2"
    assert v.choice("approximation", "Second-Order", v.APPROXIMATIONS) == "second_order"
    with pytest.raises(InputError, match="did you mean 'keldysh'"):
        v.choice("formalism", "keldish", v.FORMALISMS)


def test_numpy_scalars_are_numbers():
    v.number("U", np.array(1.5), above=1)
    v.integer("n", np.int32(3), minimum=3)


def test_flow_span():
    spans = [v.flow_span(regulator=r, start=0.5, U=-8, delta=2, T=0.1) for r in v.REGULATORS]
    assert spans == [(4, 2), (0.5, 1), (4, 0.1), (4, 0)]
    assert v.flow_span(regulator="delta", start=10, U=None, delta=2, T=0) == (None, 2)


def test_save_at_the_start_survives_rounding():
    v.check_span(first=3 * 0.7, last=1.0, save_at=[2.1], descending=True)
