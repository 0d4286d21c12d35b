"""A program for release 2 prints what it printed then."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.release2 import program

PRINTED = json.loads(Path(__file__).with_name("program.json").read_text())
COARSE = pytest.mark.filterwarnings("ignore::keldysh_jax.ResolutionWarning")
SLOW = [pytest.mark.slow, pytest.mark.compile_bound]
MARKS = {"sweep": [COARSE, pytest.mark.xdist_group("commands")]}
# Where an optimiser stops is no part of a fit's result. The slope is zero within its σ of 0.015.
RTOL_OF_A_FIT, ATOL_OF_THE_SLOPE = 1e-4, 5e-4
# The program ends DMFT at a tolerance of 1e-2, where release 2 was 3e-4 from the fixed point.
ATOL_OF_A_LOOP = 5e-4


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=MARKS.get(name, SLOW)) for name in PRINTED]
)
def test_a_part_prints_its_numbers(name):
    found = program.numbers(getattr(program, name))
    assert list(found) == list(PRINTED[name])
    for key, expected in PRINTED[name].items():
        rtol = RTOL_OF_A_FIT if name == "fit" else 1e-6
        atol = ATOL_OF_THE_SLOPE if key == "slope" else 1e-9
        atol = ATOL_OF_A_LOOP if name == "bethe_lattice" else atol
        np.testing.assert_allclose(found[key], expected, rtol=rtol, atol=atol, err_msg=key)
