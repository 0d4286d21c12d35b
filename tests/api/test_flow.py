import warnings

import numpy as np
import pytest

import keldysh_jax as kj
from experiments.studies.common import chi
from keldysh_jax.options.solvers import CommonOptions, FlowOptions
from keldysh_jax.solvers.diagrammatic.accuracy.plan import make_plan

MATSUBARA = {"formalism": "matsubara", "accuracy": "draft"}
MODEL = kj.Anderson(U=1.2, T=0.1, eps_d=-0.1)


def gap(a, b):
    """The largest difference in Σ(iν) and χ_m."""
    nu = np.pi * b.model.T * np.array([1, 3, 9, 31])
    return max(abs(a.self_energy(nu) - b.self_energy(nu)).max(), abs(chi(a) - chi(b)))


def parquet(model):
    return kj.parquet(model, tolerance=1e-6, **MATSUBARA)


def test_the_keldysh_delta_flow_reaches_parquet(standard):
    # At `draft` the grid's own error in Z is twice the 0.1% that is asked here.
    grid = kj.Grid(n_omega=33, n_nu=29, order="quintic")
    options = {"accuracy": "draft", "grid": grid, "tolerance": 2e-3}
    run = kj.flow(standard.model, loops=8, save_at=[2, 4, 1], **options)
    assert [float(x.model.delta) for x in run.layers] == [4, 2, 1]
    assert float(run.final.Z) == pytest.approx(float(standard.Z), rel=1e-3)
    assert chi(run.final) == pytest.approx(chi(standard), rel=1e-3)
    direct = kj.parquet(kj.Anderson(U=standard.model.U, delta=2.0, T=standard.model.T))
    assert float(run.layers[1].Z) == pytest.approx(float(direct.Z), rel=1e-3)
    assert chi(run.layers[1]) == pytest.approx(chi(direct), rel=1e-3)
    assert run.final.checks["fdt_K1"].value < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("regulator", "lam", "changed"),
    [
        (kj.InteractionFlow(), 0.5, {"U": 0.3, "eps_d": 0.35}),
        (kj.TemperatureFlow(), 0.5, {"T": 0.5}),
    ],
)
def test_layers_are_a_sweep(regulator, lam, changed):
    run = kj.flow(MODEL, regulator, loops=6, save_at=[lam], tolerance=1e-4, **MATSUBARA)
    for name, value in changed.items():
        assert getattr(run.layers[0].model, name) == pytest.approx(value)
    for layer in run.layers:
        assert gap(layer, parquet(layer.model)) < 5e-4


@pytest.mark.slow
def test_a_flow_starts_from_a_given_state():
    options = {"loops": 6, "tolerance": 1e-4} | MATSUBARA
    halfway = parquet(kj.Anderson(U=0.3, T=0.1, eps_d=0.35))

    def vertex(a, b, c, d):
        return halfway.vertex(d - a, (a + d) / 2, (b + c) / 2)

    for initial in halfway, kj.GivenState(halfway.self_energy, vertex):
        run = kj.flow(MODEL, kj.InteractionFlow(start=0.5), initial=initial, **options)
        assert gap(run.final, parquet(MODEL)) < 5e-4


@pytest.mark.parametrize(
    ("formalism", "options", "n_nu"),
    [
        ("keldysh", {"loops": 2}, 47),
        ("keldysh", {"loops": 1}, 39),
        ("keldysh", {"loops": "inf"}, 39),
        ("keldysh", {"approximation": "K2"}, 39),
        ("matsubara", {"loops": 2}, 61),
    ],
)
def test_only_flows_that_multiply_two_ridges_get_more_nodes(formalism, options, n_nu):
    common = CommonOptions(formalism=formalism, accuracy="draft")
    plan = make_plan(MODEL, common, regulator=kj.DeltaFlow(), flow=FlowOptions(**options))
    assert plan.higher().higher().setup.resolution.sizes.nu == n_nu


class Damping(kj.Regulator):
    """A user's regulator: an extra width Λ."""

    def span(self, model):
        return 10.0, 0.0

    def bare_propagator(self, g0, z, lam):
        return 1 / (1 / g0 + 1j * lam)


def test_the_second_order_flow_is_pt2():
    run = kj.flow(MODEL, Damping(), approximation="second_order", tolerance=1e-6, **MATSUBARA)
    assert gap(run.final, kj.pt2(MODEL, **MATSUBARA)) < 1e-5


@pytest.mark.slow
def test_a_flow_that_fails_keeps_its_layers():
    with pytest.raises(kj.ConvergenceError, match="max_steps") as failure:
        kj.flow(
            MODEL,
            kj.InteractionFlow(),
            loops=6,
            save_at=[0.11],
            max_steps=2,
            tolerance=1e-4,
            **MATSUBARA,
        )
    assert [float(x.figures["lambda"]) for x in failure.value.layers] == [0.11]


@pytest.mark.parametrize(
    ("regulator", "options", "message"),
    [
        (kj.DeltaFlow(), {"save_at": [0.5]}, "outside the flow"),
        (kj.DeltaFlow(start=0.5), {}, "raise start"),
        (kj.FrequencyFlow(shape="quadratic"), {}, "not causal"),
        (kj.DeltaFlow(), {"approximation": "static", "loops": 2}, "has one loop"),
        ("delta", {}, "DeltaFlow"),
    ],
)
def test_senseless_flows_are_refused(regulator, options, message):
    with pytest.raises(kj.InputError, match=message):
        kj.flow(MODEL, regulator, **options)


def test_the_matsubara_temperature_flow_warns_of_the_error_that_no_check_sees():
    with warnings.catch_warnings(), pytest.raises(kj.ResolutionWarning, match='loops="inf"'):
        warnings.simplefilter("error")  # which ends the call before anything is compiled
        kj.flow(kj.Anderson(U=1.0, T=0.1), kj.TemperatureFlow(), formalism="matsubara")
