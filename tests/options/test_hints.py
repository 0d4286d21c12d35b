import pytest

import keldysh_jax as kj


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: kj.Anderson(U=1, mu=0.5), "Anderson has no argument 'mu': .*eps_d = -mu"),
        (lambda: kj.Anderson(U=1, beta=20), "T = 1/beta"),
        (lambda: kj.Anderson(U=1, Gamma=2), "Gamma/2 if Gamma is the full width"),
        (lambda: kj.Anderson(U=1, B=2), "half the Zeeman splitting"),
        (lambda: kj.Anderson(U=1, Delta=2), "did you mean 'delta'"),
        (lambda: kj.Anderson(U=1, J=2), "it takes U, delta, T"),
        (lambda: kj.Lead(beta=20), "T = 1/beta"),
        (lambda: kj.FlatBand(bandwidth=4), "half_width = W/2"),
    ],
)
def test_python_spells_out_the_conversion(make, message):
    with pytest.raises(kj.InputError, match=message) as error:
        make()
    assert isinstance(error.value, TypeError)
