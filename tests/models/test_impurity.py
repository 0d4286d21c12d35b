"""What an `Impurity` accepts, and which blocks its zeros leave. Nothing here compiles a solver."""

import itertools

import numpy as np
import pytest

import keldysh_jax as kj
from experiments.studies import exact, fock_space

HUND = kj.Kanamori(U=1.0, J=0.2)
ON_SITE = kj.DensityDensity(np.eye(2))
HOPPING = [[0.0, 0.5], [0.5, 0.0]]


def _tensor(**entries):
    U = np.zeros((2,) * 4)
    for name, value in entries.items():
        U[tuple(map(int, name[1:]))] = value
    return U


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"levels": [[0, 1], [2, 0]]}, "levels.*not Hermitian"),
        ({"levels": [[0, 1j], [1j, 0]]}, "levels.*not Hermitian"),
        ({"levels": [[0, 1, 2], [1, 0, 2]]}, "N × N matrix"),
        ({"levels": [0, np.nan]}, "levels.*finite"),
        ({"levels": [0, 0, 0], "interaction": ON_SITE}, "for 2 orbitals, but levels has 3"),
        ({"interaction": _tensor(U0101=1.0)}, "U_abcd = U_badc"),
        ({"interaction": _tensor(U0011=1.0)}, "U_abcd = conj U_cdab"),
        ({"interaction": np.eye(2)}, "four equal axes"),
        ({"delta": [1, 1, 1]}, "delta has the shape"),
        ({"delta": [1, -0.5]}, "delta is not positive"),
        ({"delta": [[1, 2], [2, 1]]}, "delta is not positive"),
        ({"bath": [kj.FlatBand(5)] * 3}, "list of baths is for 3"),
        ({"leads": (kj.Lead([1, 0]), kj.Lead([1, 0]))}, "no lead couples to orbital 1"),
    ],
)
def test_bad_input_names_its_cause(arguments, cause):
    with pytest.raises(kj.InputError, match=cause):
        kj.Impurity(**{"levels": [0.0, 0.0], "interaction": HUND} | arguments)


def test_what_has_no_meaning_is_refused_with_the_reason():
    model = kj.Impurity([-1.0, -1.0], HUND, T=0.1)
    for scheme in "static", "static_bare", "sbe", "sbe_a", "sbe_b":
        with pytest.raises(kj.InputError, match="for one orbital, since"):
            kj.flow(model, approximation=scheme)
    with pytest.raises(kj.InputError, match=r"orbitals \[1\] is coupled to no lead"):
        kj.pt2(kj.Impurity([0.0, 0.0], HUND, delta=[1, 0]))


def test_too_many_orbitals_are_refused_with_a_truncation_that_fits():
    with pytest.raises(kj.InputError, match="GB: (approximation K1|pt2).* would fit"):
        kj.parquet(kj.Impurity(np.ones((4, 4)), HUND, T=0.1), rung=6)


@pytest.mark.parametrize(
    ("levels", "interaction", "sizes"),
    [
        (HOPPING, HUND, [4]),
        ([0, 1], HUND, [2, 2]),
        ([0, 1, 2], HUND, [2, 2, 2, 3]),
        ([0, 1], kj.DensityDensity([[1, 0.3], [0.3, 1]]), [2, 2]),
        (np.ones((5, 5)), kj.DensityDensity(np.diag([0, 0, 1, 0, 0])), [1]),
    ],
)
def test_conserved_quantities_split_the_pairs_of_legs(levels, interaction, sizes):
    assert sorted(map(len, kj.Impurity(levels, interaction).pattern().particle_hole)) == sizes


def test_kanamori_is_half_filled_at_the_level_of_its_docstring():
    for n, (U, J) in itertools.product((1, 2, 3), [(1.0, 0.2), (-0.7, 0.1)]):
        level = -U / 2 - (n - 1) * (2 * (U - 2 * J) - J) / 2
        assert kj.Impurity([level] * n, kj.Kanamori(U, J)).is_centred()


def test_the_exact_references_give_the_closed_forms_of_one_orbital():
    nu, U = np.linspace(0.3, 9, 7), np.full((1,) * 4, 1.3)
    atom = fock_space.isolated_self_energy(np.array([[-0.65]]), U, 0.4, nu)
    np.testing.assert_allclose(atom.ravel(), 0.65 + 1.3**2 / (4j * nu), atol=1e-12)
    damped = fock_space.lindblad_self_energy(np.array([[0.4]]), U, 1.0, 0.3, nu)
    np.testing.assert_allclose(damped.ravel(), exact.uniform_filling(1.3, 0.4, 0.3, nu), atol=1e-12)
