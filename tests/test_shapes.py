"""The check of the annotated shapes notices what is wrong."""

import numpy as np
import pytest
from jaxtyping import Array, Complex, Float, jaxtyped

from keldysh_jax.green.propagator import static_part
from tests.shapes import MISMATCHES, check

VECTOR, MATRIX = np.ones(3), np.ones((3, 9), complex)


def noted():
    """The arguments that did not fit, which are then forgotten."""
    new = [place for place, text in MISMATCHES.items() if text]
    for place in new:
        del MISMATCHES[place]
    return [place.split()[-1] for place in new]


@pytest.mark.parametrize(
    ("x", "rest", "output", "wrong"),
    [
        (VECTOR, [VECTOR, None], MATRIX, []),
        (1.0, [], MATRIX, []),
        (1j * VECTOR, [], MATRIX, ["x"]),
        (VECTOR, [VECTOR, np.ones(4)], MATRIX, ["rest"]),
        (VECTOR, [], MATRIX[:, :8], ["return"]),
        (1.0, [], MATRIX[0], ["return"]),
    ],
)
def test_a_wrong_array_is_noted(x, rest, output, wrong):
    @jaxtyped(typechecker=check)
    def function(
        x: Float[Array, " n"] | float, rest: list[Float[Array, " n"] | None]
    ) -> Complex[Array, "m n*n"]:
        return output

    assert function(x, rest) is output
    assert noted() == wrong


def test_the_package_is_checked(request):
    if not request.config.getoption("jaxtyping_packages"):
        pytest.skip("the import hook is off")
    static_part(np.ones((1, 5), int))
    assert noted() == ["sigma", "return"]
