from pathlib import Path

import pytest

import keldysh_jax as kj
from keldysh_jax.cli.config.loading import load_config
from keldysh_jax.cli.session.lattice_session import calculation_of

CONFIG = Path(__file__).parents[2] / "configs/dmft.yaml"


def calculation(*overrides):
    return calculation_of(load_config(CONFIG, overrides, "dmft"))


def test_a_config_becomes_a_calculation():
    shipped = calculation()
    assert shipped.lattice == kj.SquareLattice() and shipped.method.solver is kj.heom
    assert shipped.grid.axes == (("T", (1.0, 0.7, 0.5)),) and shipped.method.aim == 0.02
    table = "lattice={kind: tight_binding, hoppings: [[1, 0, -1], [0, 1, -0.5]]}"
    other = calculation(
        table, "solver=parquet", "accuracy=null", "model.U={from: 1, to: 2, points: 3}"
    )
    assert other.lattice == kj.TightBinding({(1, 0): -1, (0, 1): -0.5})
    assert other.grid.shape == (3, 3) and other.method.aim == 5e-4
    assert calculation("solver=flow", "flow.loops=1").method.keywords["loops"] == 1


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("lattice.D=2", "a square lattice has no D: remove lattice.D"),
        ("lattice={kind: tight_binding}", "needs a hoppings"),
        ("lattice={kind: tight_binding, hoppings: [1, 0, -1]}", "must be rows"),
        ("lattice={kind: tight_binding, hoppings: [[1, -1], [1, -2]]}", "twice"),
        ("lattice=null", "needs the key lattice"),
        ("model.mu=1", "either mu or filling"),
        ("model.filling=[1, 2]", "below 2"),
        ("model.beta=2", "T = 1/beta"),
        ("filling=1", "put filling under model"),
        ("rung=2", "heom cannot use the key rung"),
        ("observables=[current]", "resistivity, thermopower"),
        ("dmft.mixing=3", "at most 1"),
    ],
)
def test_a_bad_config_is_refused(override, message):
    with pytest.raises(kj.InputError, match=message):
        calculation(override)


def test_an_impurity_command_names_the_right_one():
    with pytest.raises(kj.InputError, match="for the command dmft"):
        load_config(CONFIG, [], "heom")
