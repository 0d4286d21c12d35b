import numpy as np
import pytest

from keldysh_jax._util import validation
from keldysh_jax.errors import InputError


def test_choice():
    assert validation.choice("approximation", "k2", ("full", "K2")) == "K2"
    assert validation.choice("scheme", "Second-Order", ("second_order",)) == "second_order"
    with pytest.raises(InputError, match="did you mean 'keldysh'"):
        validation.choice("formalism", "keldish", ("keldysh", "matsubara"))


def test_numpy_scalars_are_numbers():
    validation.number("U", np.array(1.5), above=1)
    validation.integer("n", np.int32(3), minimum=3)
    with pytest.raises(InputError, match="U must be greater than 2, not 1.5"):
        validation.number("U", np.array(1.5), above=2)
    with pytest.raises(InputError, match="n must be at least 4, not 3"):
        validation.integer("n", np.int32(3), minimum=4)
