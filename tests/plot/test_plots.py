import io
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import keldysh_jax as kj
from keldysh_jax._util.tracing import replaced

matplotlib.use("Agg")


@pytest.fixture
def ax():
    return Figure().subplots()


def in_other_units(solution, factor):
    model, mesh = solution.model, solution.sigma.mesh
    model = kj.Anderson(*(factor * x for x in (model.U, model.delta, model.T, model.eps_d)))
    mesh = replaced(mesh, unit=factor * mesh.unit)
    sigma, gamma = (replaced(factor * x, mesh=mesh) for x in (solution.sigma, solution.gamma))
    return replaced(solution, model=model, sigma=sigma, gamma=gamma)


def test_curves_show_the_solution(detuned):
    first, second, third = Figure().subplots(3)
    nu, spectrum = kj.plot.spectral_function(detuned, ax=first).lines[0].get_data()
    np.testing.assert_allclose(spectrum, detuned.spectral_function(nu))

    imag, real = (x.get_ydata() for x in kj.plot.self_energy(detuned, ax=second).lines)
    hartree = detuned.model.U * detuned.occupation[1]
    np.testing.assert_allclose(real + 1j * imag + hartree, detuned.self_energy(nu), atol=1e-5)

    (line,) = kj.plot.susceptibility(detuned, "pairing", part="imag", ax=third).lines
    np.testing.assert_allclose(line.get_ydata(), detuned.susceptibility("pairing", nu).imag)


@pytest.mark.parametrize("name", ["spectral_function", "self_energy", "susceptibility"])
def test_curves_do_not_depend_on_the_unit(name, detuned):
    lines = [
        getattr(kj.plot, name)(x, ax=Figure().subplots()).lines[0].get_xydata()
        for x in (detuned, in_other_units(detuned, 8.0))
    ]
    np.testing.assert_allclose(*lines, atol=1e-9)


def test_the_vertex_grid_has_all_components_on_one_scale(detuned):
    panels = kj.plot.vertex(detuned)
    assert [x.get_title() for x in panels[[0, 6]]] == ["00|00", "01|10"]
    ((low, high),) = {x.collections[0].get_clim() for x in panels}
    assert low == -high
    image = panels[1].collections[0].get_array()
    nu = np.linspace(-1, 1, len(image)) * panels[1].get_xlim()[1] * (1 - 1 / len(image))
    expected = detuned.vertex(0.0, nu[:, None], nu, "t")[..., 0, 0, 0, 1].real + detuned.model.U / 2
    np.testing.assert_allclose(image, expected.T, atol=1e-8)
    pyplot.close(panels[0].figure)


@pytest.mark.parametrize("name", ["detuned", "detuned_matsubara"])
def test_the_overview_renders_without_pyplot(name, request):
    before = pyplot.get_fignums()
    figure = kj.plot.overview(kj.Run((request.getfixturevalue(name),)))
    figure.savefig(io.BytesIO(), dpi=30)
    assert pyplot.get_fignums() == before
    assert all(r"\Delta" in x.get_xlabel() and r"\Delta" in x.get_ylabel() for x in figure.axes[:4])


def test_along_finds_the_parameter_that_varies(detuned, ax):
    layers = [replaced(detuned, model=replaced(detuned.model, eps_d=x)) for x in (0.0, 0.5)]
    x, y = kj.plot.along(layers, "n_up", ax=ax).lines[0].get_data()
    assert list(x) == [0.0, 0.5]
    assert list(y) == [layer.occupation[0] for layer in layers]
    assert "varepsilon" in ax.get_xlabel()


def test_convergence_shows_the_distance_from_the_last(detuned, ax):
    layers = [replaced(detuned, figures={"x": x}) for x in (1.1, 0.99, 1.0)]
    kj.plot.convergence(layers, lambda s: s.figures["x"], [1, 2, 3], ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[1, 0.1], [2, 0.01]])
    assert ax.get_yscale() == "log"


def test_flows_that_climbed_to_different_rungs_converge_in_loops(detuned, detuned_matsubara, ax):
    def flow(solution, loops, accuracy):
        options = ("loops", loops), ("accuracy", accuracy)
        return replace(solution, recipe=replace(solution.recipe, options=options))

    assert detuned.sigma.mesh.n_nu != detuned_matsubara.sigma.mesh.n_nu
    flows = [flow(detuned, 1, "draft"), flow(detuned_matsubara, 3, "draft")]
    kj.plot.convergence(flows, lambda s: 1.0, reference=0.0, ax=ax)
    assert list(ax.lines[0].get_xdata()) == [1, 3]


def test_bad_arguments_are_refused(detuned, detuned_matsubara, ax):
    for call, message in [
        (lambda: kj.plot.overview(detuned.model), "expected a solution"),
        (lambda: kj.plot.along([detuned], "zz", ax=ax), "quantity must be one of"),
        (lambda: kj.plot.along([detuned], against="lambda", ax=ax), "only the layers of a flow"),
        (lambda: kj.plot.convergence([detuned, detuned], ax=ax), "same grid"),
        (lambda: kj.plot.vertex(detuned, ax=[ax, ax]), "16 axes"),
        (lambda: kj.plot.vertex(detuned_matsubara, component="0001", ax=ax), "no Keldysh"),
    ]:
        with pytest.raises(kj.InputError, match=message):
            call()


@pytest.mark.parametrize("name", ["detuned", "detuned_matsubara"])
def test_each_class_is_drawn_against_its_own_frequencies(name, request):
    solution = request.getfixturevalue(name)
    component = (..., 0, 0, 0, 1) if solution.formalism == "keldysh" else ...

    def drawn(part):
        return kj.plot.vertex(solution, channel="a", part=part, ax=Figure().subplots())

    omega, k1 = drawn("K1").lines[0].get_data()
    assert np.ptp(k1) > 0.05
    np.testing.assert_allclose(
        k1, solution.vertex(omega, 1.0, 2.0, part="K1")[component].real, atol=1e-12
    )
    for part, label in ("K2", r"\nu/"), ("K2'", r"\nu'/"):
        ax = drawn(part)
        assert "omega" in ax.get_xlabel() and label in ax.get_ylabel()
        image = ax.collections[0].get_array()
        assert min(np.ptp(image, axis).max() for axis in (0, 1)) > 0.3 * np.abs(image).max()


def test_an_overlay_is_continued_to_the_axis_of_the_result(detuned, detuned_matsubara, ax):
    kj.plot.self_energy(detuned_matsubara, part="imag", exact=detuned, ax=ax)
    own, overlay = (line.get_xydata() for line in ax.lines)
    assert ax.lines[1].get_color() == "black" and np.abs(own[:, 1]).max() > 0.03
    np.testing.assert_allclose(overlay, own, atol=1e-3)
    with pytest.raises(kj.InputError, match="needs real frequencies"):
        kj.plot.self_energy(detuned, exact=detuned_matsubara, ax=ax)
