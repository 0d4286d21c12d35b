"""Every regulator, model and option of a flow, against what does not flow.

The second-order flow must give PT2 whatever the regulator, which tests all but the loop series at
little cost. Tolerances are the presets' aims, or the first order in U/πΔ that is left out.
"""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import keldysh_jax as kj
from experiments.studies import exact

pytestmark = pytest.mark.slow

MATSUBARA = {"formalism": "matsubara", "accuracy": "draft"}
SECOND_ORDER = {"approximation": "second_order", "tolerance": 1e-6}
DRAFT_ERROR = 5e-3
MODEL = kj.Anderson(U=1.2, T=0.1, eps_d=-0.1)


def frequencies(solution):
    if solution.formalism == "keldysh":
        return np.linspace(-6, 6, 25)
    return np.pi * solution.model.T * np.array([1, 3, 9, 31])


def gap(a, b, spin="up"):
    """The difference of two self-energies, relative to the part that is not static."""
    ours, theirs = (x.self_energy(frequencies(b), spin=spin) for x in (a, b))
    return abs(ours - theirs).max() / abs(theirs - b.self_energy(np.inf, spin=spin)).max()


@pytest.mark.parametrize(
    ("formalism", "shape"), [("keldysh", "linear"), ("matsubara", "quadratic")]
)
def test_the_frequency_flow_ends_at_the_model(formalism, shape):
    options = {"formalism": formalism, "accuracy": "draft"}
    run = kj.flow(MODEL, kj.FrequencyFlow(shape=shape), save_at=[1.0], **SECOND_ORDER, **options)
    expected = kj.pt2(MODEL, **options)
    assert gap(run.final, expected) < DRAFT_ERROR
    assert gap(run.layers[0], expected) > 0.3  # at Λ = Δ the regulator still holds much back


def test_a_fixed_ratio_sweeps_the_temperature_too():
    run = kj.flow(MODEL, kj.DeltaFlow(fixed="T/delta"), save_at=[3], **SECOND_ORDER, **MATSUBARA)
    on_the_way = kj.Anderson(U=1.2, delta=3.0, T=0.3, eps_d=-0.1)
    assert float(run.layers[0].model.T) == pytest.approx(0.3)
    for layer, model in zip(run.layers, (on_the_way, MODEL), strict=True):
        assert gap(layer, kj.pt2(model, **MATSUBARA)) < DRAFT_ERROR


@pytest.mark.compile_bound
def test_a_table_gives_what_its_formula_gives():
    """In a flow, whose bath on the way is the table beside a wide band, and on the real axis."""
    table = kj.TabulatedBath.from_function(lambda x: np.sqrt(1 - (x / 5) ** 2), -5, 5, rows=201)
    model, formula = (
        kj.Anderson(U=1.2, T=0.1, eps_d=-0.1, bath=bath) for bath in (table, kj.Semicircle(5))
    )
    expected = kj.pt2(formula, **MATSUBARA)
    assert gap(kj.flow(model, **SECOND_ORDER, **MATSUBARA).final, expected) < DRAFT_ERROR

    nu = frequencies(expected)
    continued = kj.pt2(model, accuracy="draft").self_energy(nu, imaginary=True)
    np.testing.assert_allclose(continued.imag, expected.self_energy(nu).imag, rtol=DRAFT_ERROR)


def test_the_error_estimate_of_a_flow_covers_the_true_error():
    grid = kj.Grid(n_omega=17, n_sigma=17, order="cubic")
    run = kj.flow(MODEL, save_at=[2], grid=grid, error_estimate=True, **SECOND_ORDER, **MATSUBARA)
    for layer in run.layers:
        nu = np.pi * MODEL.T * np.arange(1, 200, 2)
        reference = kj.pt2(kj.Anderson(1.2, float(layer.model.delta), 0.1, -0.1), **MATSUBARA)
        true = abs(layer.self_energy(nu) - reference.self_energy(nu)).max()
        assert true / 2 < layer.errors.self_energy(nu).max() < 10 * true


def test_static_bare_against_its_scalar_equation():
    """At half filling and T = 0 the static vertex stays U, and dK/dΔ = (U + K − K(0))² dΠ/dΔ."""
    U, start, omega = 2.0, 200.0, np.array([0.0, 0.5, 2.0, 8.0])

    def bubble(delta):
        w = np.maximum(omega, 1e-9)
        return 2 * delta / (np.pi * w * (w + 2 * delta)) * np.log1p(w / delta)

    def rate(delta, K):
        return (
            (U + K - K[0]) ** 2 * (bubble(1.0001 * delta) - bubble(0.9999 * delta)) / (2e-4 * delta)
        )

    expected = solve_ivp(rate, (start * U, 1.0), U**2 * bubble(start * U), rtol=1e-8, atol=1e-12)
    options = {"approximation": "static_bare", "tolerance": 1e-5} | MATSUBARA
    final = kj.flow(kj.Anderson(U=U), kj.DeltaFlow(start), **options).final
    found = U**2 * final.susceptibility("magnetic", omega).real
    np.testing.assert_allclose(found, expected.y[:, -1], rtol=DRAFT_ERROR)


@pytest.mark.compile_bound
def test_a_flow_under_bias_has_the_second_order():
    """One loop is exact through U², and at half filling Σ has no term of order U³."""
    model = kj.Anderson(U=0.3, T=0.1, bias=2.0)
    final = kj.flow(model, loops=1, approximation="K1", accuracy="draft", tolerance=1e-5).final
    expected, left_out = kj.pt2(model, accuracy="draft"), 3 * (model.U / np.pi) ** 2
    assert gap(final, expected) < left_out
    free = 2 * np.arctan(1.0) / np.pi  # at T = 0, for the size of the current
    assert abs(final.current() - expected.current()) < left_out * (model.U / np.pi) ** 2 * free
    assert gap(final, kj.pt2(kj.Anderson(U=0.3, T=0.1), accuracy="draft")) > 10 * left_out


def test_a_flow_in_a_field_approaches_parquet():
    """Two loops have the vertex through U³, so Σ − Σ(∞) is off by (U/πΔ)² of itself."""
    model = kj.Anderson(U=0.5, T=0.2, eps_d=0.1, field=0.4)
    options = MATSUBARA | {"grid": kj.Grid(n_omega=21, n_nu=21, n_sigma=41), "tolerance": 1e-5}
    final, expected = kj.flow(model, loops=2, **options).final, kj.parquet(model, **options)
    left_out = 2 * (model.U / np.pi) ** 2
    assert max(gap(final, expected, spin) for spin in ("up", "down")) < left_out
    assert final.magnetisation == pytest.approx(float(expected.magnetisation), rel=left_out**2)


@pytest.mark.compile_bound
def test_a_flow_with_the_atoms_irreducible_vertex_ends_at_its_full_vertex():
    model, nu = kj.Anderson(U=1.0, delta=0, T=1.0), np.pi * np.array([-1.0, 1, 3])
    given = kj.GivenVertex.from_arrays(*exact.atom_irreducible(1.0, 1.0, 6, 40))
    target = exact.atom_vertex(1.0, 1.0)(nu[:, None], nu, nu, nu[:, None])
    options = {"irreducible": given, "loops": 8, "tolerance": 1e-6} | MATSUBARA
    final = kj.flow(model, kj.InteractionFlow(), self_energy_corrections=False, **options).final
    plain = kj.parquet(model, tolerance=1e-6, **MATSUBARA)
    ours, without = (abs(x.vertex(0.0, nu[:, None], nu) - target).max() for x in (final, plain))
    assert ours < without / 5
