"""Tables, labelled arrays and plain columns."""

import jax
import numpy as np
import pytest
import xarray
from IPython.lib.pretty import pretty

import keldysh_jax as kj
from keldysh_jax._util.tracing import replaced
from keldysh_jax.solvers.diagrammatic.accuracy.comparison import error_bars
from keldysh_jax.views.columns import write_columns


@pytest.fixture(scope="module")
def run(detuned):
    def at(lam):
        return detuned.figures | {"lambda": lam}

    wider = replaced(detuned, model=replaced(detuned.model, delta=2.0), figures=at(2.0))
    return kj.Run((wider, replaced(detuned, figures=at(1.0))))


def test_a_solution_prints_its_numbers(detuned):
    rows = dict(line.split(maxsplit=1) for line in repr(detuned).splitlines())
    assert rows["model"] == "U = 1.2, delta = 1, T = 0.1, eps_d = -0.1"
    assert float(rows["Z"]) == pytest.approx(float(detuned.Z), rel=1e-5)
    assert pretty(detuned) == str(detuned) == repr(detuned)
    assert pretty(detuned.checks) == repr(detuned.checks)

    errors = error_bars(detuned, replaced(detuned, sigma=1.01 * detuned.sigma), 0.0)
    assert f"{detuned.Z:.6g} ± {errors.Z:.1e}" in repr(replaced(detuned, errors=errors))


def test_an_error_that_is_even_in_the_frequency_does_not_widen_the_bar_of_z(detuned):
    sigma, shift = detuned.sigma, 1e-3
    shifted = replaced(detuned, sigma=replaced(sigma, values=sigma.values + shift * (1 + 1j)))
    errors = error_bars(detuned, shifted, 0.0)
    assert float(errors.Z) < 1e-9 and errors.self_energy(0.0) > shift / 2


def test_a_run_prints_a_row_for_each_layer(run):
    header, *rows = (line.split() for line in pretty(run).splitlines()[1:])
    assert header[:2] == ["lambda", "Z"]
    assert [float(row[0]) for row in rows] == [2, 1]


def test_traced_and_batched_solutions_print(detuned):
    texts = []
    jax.eval_shape(lambda x: texts.extend([repr(x), repr(kj.Run((x,)))]), detuned)
    texts.append(repr(jax.tree.map(lambda x: np.stack([x, x]), detuned)))
    assert all("traced or batched" in text for text in texts)


def test_xarray_on_the_nodes_holds_the_stored_values(detuned):
    data = detuned.to_xarray()
    stored = detuned.sigma.values[0, 1:-1, 0, 1] + detuned.model.U / 2
    np.testing.assert_allclose(data.self_energy.sel(component="R", spin="up"), stored, atol=1e-9)
    chi = data.susceptibility.sel(kind="density", omega=0.0)
    assert chi.item() == pytest.approx(detuned.susceptibility("density"))
    assert data.U == 1.2


def test_xarray_of_a_run_on_a_given_mesh(run):
    data = run.to_xarray(nu=[-1.0, 0.5], omega=[0.3], vertex="p")
    assert list(data["lambda"]) == list(data.delta) == [2, 1]
    assert data.spectral_function.dims == ("layer", "spin", "nu")
    found = data.vertex.sel(layer=1, omega=0.3, vertex_nu=-1.0, vertex_nu_prime=0.5)
    expected = run.final.vertex(0.3, np.array([[-1.0], [0.5]]), np.array([-1.0, 0.5]), "p")
    np.testing.assert_allclose(found, expected[0, 1])


def test_a_dataset_survives_netcdf(run, detuned_matsubara, tmp_path):
    with_vertex = run.to_xarray(nu=[-1.0, 0.5], omega=[0.3], vertex="p")
    for data in with_vertex, run.final.to_xarray(), detuned_matsubara.to_xarray():
        data.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
        read = xarray.load_dataset(tmp_path / "a.nc", engine="h5netcdf")
        assert read.identical(data) and read.self_energy.dtype == complex


def test_matsubara_nodes_are_matsubara_frequencies(detuned_matsubara):
    data = detuned_matsubara.to_xarray()
    np.testing.assert_allclose(np.cos(data.nu / 0.1), -1)
    np.testing.assert_allclose(np.cos(data.omega / 0.1), 1)
    assert "spectral_function" not in data


def test_columns_read_back_as_the_functions(run, tmp_path):
    paths = write_columns(run, tmp_path / "new")
    assert sorted(paths) == sorted((tmp_path / "new").iterdir())
    blocks = (tmp_path / "new" / "self_energy.dat").read_text().split("\n\n\n")
    assert len(blocks) == 2
    table = np.genfromtxt(blocks[1].splitlines()[1:], names=True)
    sigma = table["Re_SigmaR_up"] + 1j * table["Im_SigmaR_up"]
    np.testing.assert_allclose(sigma, run.final.self_energy(table["nu"]), atol=1e-8)
    layers = np.genfromtxt(tmp_path / "new" / "layers.dat", names=True, skip_header=1)
    assert list(layers["delta"]) == [2, 1]


def test_matsubara_columns_are_at_matsubara_frequencies(detuned_matsubara, tmp_path):
    write_columns(detuned_matsubara, tmp_path)
    nu, nu_prime, real, _ = np.loadtxt(tmp_path / "vertex.dat").T
    np.testing.assert_allclose(np.cos(np.array([nu, nu_prime]) / 0.1), -1)
    assert len(set(zip(nu, nu_prime, strict=True))) == len(nu)
    assert real[0] == pytest.approx(detuned_matsubara.vertex(0.0, nu[0], nu_prime[0], "t").real)
