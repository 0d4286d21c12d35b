"""An approximation says how far off it may be, and warns beyond the range that was validated."""

import dataclasses
import warnings

import numpy as np
import pytest

import keldysh_jax as kj
from keldysh_jax._util.tracing import as_arrays, replaced
from keldysh_jax.solvers.diagrammatic.accuracy.method_error import coupling, method_error
from keldysh_jax.solvers.validated_range import warn_beyond_range

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_pt2_deep_in_the_kondo_regime_warns_and_prints_both_errors():
    with pytest.warns(kj.ValidityWarning, match="pt2 was validated.*any amount.*kj.heom"):
        solution = kj.pt2(kj.Anderson(U=20.0), accuracy="draft")
    rows = {line.split("  ")[1]: line for line in repr(solution).splitlines()[1:]}
    assert "MISSED" not in rows["numerical error"] and "NOT VALIDATED" in rows["method's error"]
    assert "bubble alone" in rows["chi_m"]


def test_the_stated_error_covers_the_true_one():
    """At infinite T and half filling, the exact Σᴿ is U/2 + U²/4(ν + 3iΔ)."""
    U, nu = 0.5, np.linspace(-5, 5, 41)
    solution = kj.hartree(kj.Anderson(U=U, T=1e3), accuracy="draft")
    true = np.abs(solution.self_energy(nu) - U / 2 - U**2 / 4 / (nu + 3j)).max()
    assert 0.99 * true < method_error(solution) < 2 * true


@pytest.mark.parametrize(
    ("name", "u", "warns"),
    [
        ("detuned", 0.5, False),
        ("detuned", 0.75, True),
        ("detuned_matsubara", 0.75, False),
        ("detuned_matsubara", 3, True),
    ],
)
def test_parquet_reaches_further_in_matsubara(name, u, warns, request):
    solution = replaced(request.getfixturevalue(name), model=kj.Anderson(U=np.pi * u, T=0.1))
    with warnings.catch_warnings(record=True, action="always") as caught:
        warn_beyond_range(solution)
    assert len(caught) == warns


def test_each_truncation_narrows_the_range(detuned):
    def stated(**changes):
        options = tuple((dict(detuned.recipe.options) | changes).items())
        return method_error(
            replaced(detuned, recipe=dataclasses.replace(detuned.recipe, options=options))
        )

    assert (
        stated()
        == stated(loops="inf")
        < stated(loops=3)
        < stated(loops=1)
        < stated(approximation="K1")
    )


@pytest.mark.parametrize(
    ("model", "imaginary", "expected"),
    [
        (kj.Anderson(U=-3.0, delta=2.0, T=5.0), False, 1.5),
        (kj.Anderson(U=3.0, delta=2.0, T=4.0), True, 0.5),
        (kj.Anderson(U=3.0, delta=0.0, T=2.0), True, 1.5),
        (kj.Anderson(U=3.0, eps_d=20.0, bias=50.0), False, 3.0),
        # Σ's weight at second order is U² + U′² + (U′ − J)² + 2J², with U′ = U − 2J.
        (kj.Impurity([-1, -1], kj.Kanamori(U=1.0, J=0.2)), False, 1.6**0.5),
    ],
)
def test_the_coupling(model, imaginary, expected):
    assert coupling(as_arrays(model), imaginary) == pytest.approx(expected, rel=2e-3)
