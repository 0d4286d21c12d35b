"""Sweeps, against the same points solved one by one."""

from importlib.util import find_spec

import numpy as np
import pytest
import xarray
from matplotlib.figure import Figure

import keldysh_jax as kj
from keldysh_jax.api.mirrors import images, mirrored
from keldysh_jax.api.sweep_order import tasks

pytestmark = pytest.mark.xdist_group("test_perturbation")  # for its biased Hartree

GATES, BIASES = [-2.5, -0.5, 1.5], [-2.0, -1.0, 1.0, 2.0]
LEADS = kj.Lead(1.0), kj.Lead(3.0)


@pytest.fixture(scope="module")
def free():
    """Two of its three gates are mirror images."""
    model, grid = kj.Anderson(U=0.0, leads=LEADS), {"eps_d": [-0.5, 0.5, 2.0], "bias": BIASES}
    return kj.sweep(model, grid, solver=kj.hartree, observables=["magnetisation", "current"])


def landauer(eps_d, bias):
    return 0.75 / np.pi * (np.arctan(bias / 2 - eps_d) + np.arctan(bias / 2 + eps_d))


def test_a_quarter_of_a_stability_diagram_is_solved_from_neighbour_to_neighbour():
    gates, biases = np.linspace(-7, 5, 21), np.linspace(-12, 12, 21)
    models = [kj.Anderson(U=2.0, eps_d=x, bias=V) for x in gates for V in biases]
    found = tasks(models, (21, 21), images)
    places = np.transpose(np.unravel_index([task.point for task in found], (21, 21)))
    assert len(found) == 121 and (abs(np.diff(places, axis=0)).sum(1) == 1).all()
    assert sorted(k for task in found for k in (task.point, *task.images)) == list(range(441))


@pytest.mark.parametrize(
    ("changes", "count"),
    [
        ({"leads": LEADS}, 6),
        ({"field": 0.3}, 6),
        ({"leads": (kj.Lead(mu=0.2), kj.Lead(mu=0.1))}, 12),
        ({"bath": kj.TabulatedBath([-3, 2], [1, 1])}, 6),
    ],
)
def test_only_a_true_symmetry_saves_a_solve(changes, count):
    models = [kj.Anderson(U=1.0, eps_d=x, bias=V, **changes) for x in GATES for V in BIASES]
    assert len(tasks(models, (3, 4), images)) == count


@pytest.mark.xdist_group("solutions")
@pytest.mark.parametrize("name", ["detuned", "detuned_matsubara"])
def test_a_mirror_image_is_the_solution_of_its_model(name, request):
    solution = request.getfixturevalue(name)
    image = mirrored(solution, next(x for x in images(solution.model) if x.of_holes))
    solved = kj.parquet(image.model, **dict(solution.recipe.options))
    assert image.model.eps_d == pytest.approx(-1.1)
    np.testing.assert_allclose(image.sigma.values, solved.sigma.values, atol=1e-6)
    for ours, theirs in zip(image.gamma.blocks, solved.gamma.blocks, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)


def test_the_parameters_are_the_dimensions(free):
    data = free.to_xarray(nu=[0.0], omega=[0.0])
    assert data.current.dims == ("eps_d", "bias") and not data.failed.any() and data.U == 0
    np.testing.assert_allclose(data.current, landauer(data.eps_d, data.bias).T, atol=1e-7)
    assert (data.magnetisation == 0).all()
    assert data.spectral_function.dims == ("eps_d", "bias", "spin", "nu")


@pytest.mark.skipif(find_spec("netCDF4") is not None, reason="xarray would prefer it to h5netcdf")
def test_a_sweep_survives_netcdf_without_any_option(free, tmp_path):
    data = free.to_xarray(nu=[0.0], omega=[0.0])
    data.to_netcdf(tmp_path / "a.nc")
    read = xarray.load_dataset(tmp_path / "a.nc")
    assert read.identical(data) and (read.propagator.dtype, read.failed.dtype) == (complex, bool)


def test_a_map_shows_each_value_at_its_point(free):
    ax = kj.plot.map(free, "current", x="bias", ax=Figure().subplots())
    expected = landauer(np.array([[-0.5], [0.5], [2.0]]), np.array(BIASES))
    np.testing.assert_allclose(ax.collections[0].get_array(), expected, atol=1e-7)
    assert ax.get_xlabel().startswith("$V") and len(kj.plot.overview(free).axes) == 8
    with pytest.raises(kj.InputError, match="two swept parameters"):
        kj.plot.map(free, at={"bias": 1.0})


def test_a_point_that_fails_is_marked_and_stored(tmp_path):
    def solver(model):
        if model.bias == 1.0:
            raise kj.ConvergenceError("it ran away")
        return kj.hartree(model)

    model = kj.Anderson(U=0.0, eps_d=0.5, leads=LEADS)
    with pytest.warns(UserWarning, match="1 of 4 points failed; at bias = 1, it ran away"):
        run = kj.sweep(model, {"bias": BIASES}, solver=solver)
    kj.save(run, tmp_path)
    loaded = kj.load(tmp_path)
    assert loaded.failures == [({"bias": 1.0}, "it ran away")] and len(loaded.layers) == 3
    data = loaded.to_xarray(nu=[0.0], omega=[0.0])
    assert data.failed.values.tolist() == np.isnan(data.current).values.tolist() == [0, 0, 1, 0]
    with pytest.raises(kj.ConvergenceError, match="1 of 1 points failed"):
        kj.sweep(model, {"bias": [1.0]}, solver=solver)


@pytest.mark.xdist_group("solutions")
def test_without_its_vertex_a_layer_is_small_and_keeps_chi(half_filled):
    options = {"accuracy": "draft", "tolerance": 1e-6, "save_vertex": "none"}
    run = kj.sweep(half_filled.model, {"U": [1.5, np.pi / 2]}, **options)
    assert run.layers[0].model.eps_d == -0.75
    assert run.final.figures["iterations"] < half_filled.figures["iterations"]
    sizes = [sum(block.size for block in x.gamma.blocks) for x in (run.final, half_filled)]
    assert sizes[0] < sizes[1] / 50
    for kind in "magnetic", "pairing":
        ours, whole = (x.susceptibility(kind, [-1.0, 0.4]) for x in (run.final, half_filled))
        np.testing.assert_allclose(ours, whole, atol=1e-5)
    for needs_more in run.final.noise, run.final.vertex_norms, run.final.vertex_checks:
        with pytest.raises(kj.InputError, match="save_vertex: none"):
            needs_more()


@pytest.mark.parametrize(
    ("parameters", "options", "message"),
    [
        ({}, {}, "name the parameters"),
        ({"beta": [1, 2]}, {}, "1/β|1/beta"),
        ({"U": []}, {}, "no values"),
        ({"U": 2.0}, {}, "must be a list"),
        ({"U": [1, np.nan]}, {}, "finite"),
        ({"T": [0.1, -0.1]}, {}, "T must be at least 0"),
        ({"U": range(1000), "T": range(1000)}, {}, "1,000,000 points"),
        ({"U": [1]}, {"observables": ["nois"]}, "did you mean 'noise'"),
        ({"U": [1]}, {"solver": "pt2"}, "such as kj.parquet"),
        ({"U": [1]}, {"solver": kj.flow, "save_at": [2]}, "leave save_at out"),
    ],
)
def test_bad_input_is_refused_before_anything_is_solved(parameters, options, message):
    with pytest.raises(kj.InputError, match=message):
        kj.sweep(kj.Anderson(U=1.0), parameters, **options)
