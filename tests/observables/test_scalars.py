"""One entry in `SCALARS` is all that a new observable needs."""

import json

import numpy as np
import pytest
from matplotlib.figure import Figure

import keldysh_jax as kj
from keldysh_jax._util.tracing import replaced
from keldysh_jax.cli.session.report import results_table
from keldysh_jax.observables.scalars import SCALARS, Observable
from keldysh_jax.views.columns import write_columns


@pytest.fixture
def run(detuned_matsubara, monkeypatch):
    """Two layers, and an observable U² that is listed for the second alone."""
    square = Observable(lambda x: x.model.U**2, "U^2", 2, listed=lambda x: x.model.delta > 1)
    monkeypatch.setitem(SCALARS, "square", square)
    wider = replaced(detuned_matsubara.model, delta=2.0)
    return kj.Run((detuned_matsubara, replaced(detuned_matsubara, model=wider)))


def column(text, name):
    header, *rows = (line.split() for line in text.splitlines()[1:])
    return [row[header.index(name)] for row in rows]


def test_it_is_printed(run):
    assert column(repr(run), "square") == ["-", "1.44"]
    assert repr(run.final).splitlines()[-1].split() == ["square", "1.44"]
    assert "square" not in repr(run.layers[0])


def test_it_is_in_the_summary_and_the_commands_table(run, tmp_path):
    kj.save(run, tmp_path)
    first, last = layers = json.loads((tmp_path / "summary.json").read_text())["layers"]
    assert "square" not in first and last["square"] == pytest.approx(1.44)
    assert last["occupation"] == [last["n_up"], last["n_down"]]
    assert column(results_table(layers), "square") == ["-", "1.44"]


def test_it_is_exported(run, tmp_path):
    write_columns(run, tmp_path)
    table = np.genfromtxt(tmp_path / "layers.dat", names=True, skip_header=1)
    np.testing.assert_allclose(table["square"], [np.nan, 1.44])
    np.testing.assert_allclose(run.to_xarray()["square"], [np.nan, 1.44])


def test_it_is_plotted_in_units_of_delta(run):
    ax = kj.plot.along(run, "square", ax=Figure().subplots())
    np.testing.assert_allclose(ax.lines[0].get_ydata().astype(float), 1.44 / 4)
    assert ax.get_ylabel() == r"$U^2/\Delta^{2}$"
