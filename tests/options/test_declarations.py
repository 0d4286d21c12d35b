import inspect
import math

import numpy as np
import pytest

import keldysh_jax as kj
from keldysh_jax.errors import InputError
from keldysh_jax.green.formalisms import FORMALISMS
from keldysh_jax.models import regulators
from keldysh_jax.numerics.maps import SHAPES
from keldysh_jax.options.declaration import REQUIRED
from keldysh_jax.options.fit import FitOptions
from keldysh_jax.options.frequency_grid import GridOptions
from keldysh_jax.options.model import AndersonOptions, LeadOptions, check_formalism
from keldysh_jax.options.regulators import (
    REGULATORS,
    RegulatorOptions,
    check_regulator,
    check_span,
    flow_span,
)
from keldysh_jax.options.solvers import CommonOptions, FlowOptions, ParquetOptions
from keldysh_jax.solvers.diagrammatic.grid.rungs import PRESETS
from keldysh_jax.solvers.diagrammatic.methods.schemes import APPROXIMATIONS


def check_named_regulator(formalism, T, **options):
    check_regulator(RegulatorOptions(**options), formalism=formalism, delta=1.0, T=T)


VALID = {
    AndersonOptions: dict(U=-1.5, delta=1.0, T=0.0, eps_d=None, field=0, bias=0),
    LeadOptions: dict(coupling=1.0, mu=-0.5, T=None),
    check_formalism: dict(formalism="matsubara", delta=0.0, T=0.1, equilibrium=True),
    GridOptions: dict(n_omega=11, n_nu=5, n_sigma=11, omega_scales=(1, 2), nu_scales=np.ones(2)),
    ParquetOptions: dict(approximation="k2", tolerance=None, max_iterations=1),
    FlowOptions: dict(loops="inf", self_energy_iterations=10, self_energy_atol=1e-9),
    check_named_regulator: dict(
        regulator="frequency", formalism="matsubara", start=10, shape="quadratic", T=0
    ),
    check_span: dict(first=15.0, last=1.0, save_at=[1, 15, 4, 4], descending=True),
}


@pytest.mark.parametrize("check", VALID)
def test_valid_and_unknown_numbers_pass(check):
    check(**VALID[check])
    check(**{k: None if type(x) in (int, float) else x for k, x in VALID[check].items()})


@pytest.mark.parametrize(
    "check, change, message",
    [
        (AndersonOptions, dict(T=-0.1), "T must be at least 0, not -0.1"),
        (AndersonOptions, dict(delta=-1), "delta must be at least 0"),
        (AndersonOptions, dict(U=math.nan), "U must be a finite number, not nan"),
        (AndersonOptions, dict(U=10**400), "U must be a finite number"),
        (AndersonOptions, dict(U="1.5"), "U must be a real number, not '1.5'"),
        (AndersonOptions, dict(field=True), "field must be a real number"),
        (AndersonOptions, dict(bias=1j), "bias must be a real number"),
        (AndersonOptions, dict(eps_d=np.eye(2)), "eps_d must be a real number"),
        (LeadOptions, dict(coupling=0), "coupling must be greater than 0"),
        (check_formalism, dict(formalism="keldysh"), "needs delta > 0"),
        (check_formalism, dict(T=0), "raise delta or T"),
        (check_formalism, dict(equilibrium=False), "needs equilibrium"),
        (GridOptions, dict(n_omega=12), "n_omega must be odd.*use 13"),
        (GridOptions, dict(n_sigma=9), "n_sigma must be at least 11"),
        (GridOptions, dict(n_nu=3), "n_nu must be at least 5"),
        (GridOptions, dict(n_nu=5.0), "n_nu must be an integer"),
        (GridOptions, dict(order="quintic"), "n_omega must be at least 15"),
        (GridOptions, dict(nu_scales=[]), "nu_scales is empty"),
        (GridOptions, dict(nu_scales=[1, 0]), "greater than 0"),
        (GridOptions, dict(nu_scales=1.0), "must be a list"),
        (ParquetOptions, dict(approximation="sbe"), "only for flows"),
        (ParquetOptions, dict(tolerance=0), "greater than 0"),
        (FlowOptions, dict(loops=0), "loops must be an integer"),
        (FlowOptions, dict(loops=True), "loops must be an integer"),
        (FlowOptions, dict(katanin="no"), "true or false"),
        (FlowOptions, dict(approximation="static", loops=2), "set loops to 1"),
        (FlowOptions, dict(approximation="sbe"), "needs approximation full"),
        (FlowOptions, dict(self_energy_corrections=False), "includes the self-energy"),
        (FlowOptions, dict(katanin=False, loops=2), "full derivative"),
        (FlowOptions, dict(katanin=False, loops=1, approximation="second_order"), "second_order"),
        (check_named_regulator, dict(formalism="keldysh"), "use shape linear"),
        (check_named_regulator, dict(regulator="interaction", shape=None, start=1), "below 1"),
        (check_named_regulator, dict(regulator="temperature", shape=None), "needs T > 0"),
        (check_span, dict(save_at=[0.5]), "save_at 0.5 is outside.*from 15 to 1"),
        (check_span, dict(first=0.5), "more than a factor 2"),
        (check_span, dict(first=0.5, start=10), "raise start above 20"),
        (check_span, dict(first=0.0), "U = 0"),
    ],
)
def test_refusals_are_one_line(check, change, message):
    with pytest.raises(InputError, match=message) as error:
        check(**VALID[check] | change)
    assert "\n" not in str(error.value)


def test_values_become_canonical():
    options = FlowOptions(approximation="k2", loops=math.inf, save_at=np.float64(2), max_steps=None)
    assert (options.approximation, options.loops) == ("K2", "inf")
    assert (options.save_at, options.max_steps) == ((2.0,), 200)
    assert [FlowOptions().loops, FlowOptions(katanin=False).loops] == [3, 1]
    assert "save_at" not in options.recorded() and options.recorded()["loops"] == "inf"


@pytest.mark.parametrize(
    "name, groups",
    [
        ("Anderson", [AndersonOptions]),
        ("Lead", [LeadOptions]),
        ("Grid", [GridOptions]),
        ("pt2", [CommonOptions]),
        ("parquet", [CommonOptions, ParquetOptions]),
        ("flow", [CommonOptions, FlowOptions]),
        ("fit", [FitOptions]),
    ],
)
def test_each_option_is_a_documented_argument_with_its_default(name, groups):
    function = getattr(kj, name)
    arguments = inspect.signature(function).parameters
    for group in groups:
        for key, option in group.declared().items():
            default = inspect.Parameter.empty if option.default is REQUIRED else option.default
            assert arguments[key].default == default, key
            assert key in function.__doc__.partition("Args:")[2], key


def test_each_choice_has_an_implementation():
    for group, key, implemented in [
        (CommonOptions, "formalism", FORMALISMS),
        (CommonOptions, "accuracy", PRESETS),
        (FlowOptions, "approximation", APPROXIMATIONS),
        (GridOptions, "map", SHAPES),
        (RegulatorOptions, "regulator", regulators.REGULATORS),
    ]:
        assert set(group.declared()[key].kind.words) == set(implemented)


@pytest.mark.parametrize("name", REGULATORS)
def test_a_config_knows_the_span_of_each_regulator(name):
    given = RegulatorOptions(regulator=name, start=REGULATORS[name].start)
    regulator = regulators.REGULATORS[name]()
    assert regulator == regulators.REGULATORS[name](**given.arguments())
    span = regulator.span(kj.Anderson(U=-8, delta=2, T=0.1))
    assert flow_span(given, U=-8, delta=2, T=0.1) == tuple(map(float, span))


def test_a_span_may_be_unknown():
    assert flow_span(RegulatorOptions(start=10), U=None, delta=2, T=0) == (None, 2)


def test_save_at_the_start_survives_rounding():
    check_span(first=3 * 0.7, last=1.0, save_at=[2.1], descending=True)
    with pytest.raises(InputError, match="outside the flow"):
        check_span(first=3 * 0.7, last=1.0, save_at=[2.1 + 1e-9], descending=True)
