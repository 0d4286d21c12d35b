"""`format1.h5` is a one-loop Matsubara flow on a tiny grid. It must never be written again."""

import errno
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import equinox as eqx
import h5py
import jax
import numpy as np
import pytest

import keldysh_jax as kj
from keldysh_jax._util.hdf5 import write_tree
from keldysh_jax._util.tracing import replaced
from keldysh_jax.green.spin import U1
from keldysh_jax.models.baths.bath import Broadened, WideBand
from keldysh_jax.models.description import describe_model
from keldysh_jax.result.error_bars import ErrorBars
from keldysh_jax.solvers.diagrammatic.packing.packing import Packing
from keldysh_jax.solvers.diagrammatic.vertex import stored
from keldysh_jax.storage import parts

FORMAT_1 = Path(__file__).with_name("format1.h5")


@pytest.fixture(scope="module")
def run():
    return kj.load(FORMAT_1)


@pytest.fixture
def copy(tmp_path):
    return shutil.copy(FORMAT_1, tmp_path / "copy.h5")


@pytest.fixture
def group(tmp_path):
    with h5py.File(tmp_path / "part.h5", "w") as file:
        yield file


def assert_equal(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_array_equal(x, y)


def test_format_1_still_loads(run):
    assert [layer.model.delta for layer in run.layers] == [2, 1]
    assert [float(layer.Z) for layer in run.layers] == pytest.approx([0.9868, 0.951053], abs=1e-6)
    assert float(run.final.susceptibility("magnetic").real) == pytest.approx(0.425265, abs=1e-6)
    assert complex(run.final.vertex(0.7, 0.3, -1.0, "p")) == pytest.approx(-1.0371236517, abs=1e-9)
    assert run.final.regulator == kj.DeltaFlow() and run.final.recipe.repeatable
    assert run.final.recipe.option("grid") == kj.Grid(11, 7, 11, "cubic")


def test_format_1_gets_its_error_from_the_checks(run):
    assert run.final.recipe.rung is None and run.final.figures["error"] > 5e-3
    assert not run.final.resolved  # 11 × 7 nodes are far from `draft`
    assert "rung" not in repr(run.final)


def test_a_run_comes_back_with_its_errors(run, tmp_path):
    errors = ErrorBars(*map(np.array, (1e-3, [2e-3, 3e-3], 4e-3, 5e-3, [0.0, 1.0], [0.1, 0.2])))
    original = kj.Run((run.layers[0], replaced(run.final, errors=errors)))
    kj.save(original, tmp_path)
    assert_equal(kj.load(tmp_path), original)
    assert_equal(kj.load(tmp_path / "result.h5", layer=-1), original.final)
    assert '"chi_d": 0.005' in (tmp_path / "summary.json").read_text()


def test_keldysh_comes_back_and_is_readable_with_h5py_alone(detuned, tmp_path):
    kj.save(detuned, tmp_path / "a.h5")
    loaded = kj.load(tmp_path / "a.h5")
    assert_equal(loaded, detuned)
    assert loaded.recipe.repeatable
    with h5py.File(tmp_path / "a.h5") as file:
        layer = file["layers/0"]
        assert [axis.label for axis in layer["self_energy"].dims] == ["spin", "nu"]
        nu = layer["self_energy"].dims[1][0][:]
        np.testing.assert_allclose(layer["self_energy"][1], detuned.self_energy(nu), atol=1e-10)
        np.testing.assert_allclose(layer["spectral_function"][0], detuned.spectral_function(nu))
        omega, nodes = layer["vertex/omega"][:], layer["vertex/nu"][:]
        for channel, name, part in (("t", "K2", "K2"), ("p", "K2_prime", "K2'")):
            expected = detuned.vertex(omega[3], nodes[3], nodes[3], channel, "uddu", part=part)
            found = layer[f"vertex/{channel}/{name}"][1, 3]
            np.testing.assert_allclose(found, expected.reshape(-1, 16), atol=1e-10)

        # The recipe of docs/output.md, for K₃ of the a channel at one negative ω.
        block, slab = layer["state/vertex/M"], 2
        values = block["values"][slab].ravel()[block["index"][:]]
        gamma = values.real * block["real_sign"] + 1j * values.imag * block["imag_sign"]
        K3 = gamma[:, 1:, 1:] - gamma[:, 1:, :1] - gamma[:, :1, 1:] + gamma[:, :1, :1]
    k = len(omega) // 2 - slab
    expected = detuned.vertex(omega[k], nodes[k][:, None], nodes[k], part="K3")
    assert np.abs(K3).max() > 1e-3
    np.testing.assert_allclose(K3[1], expected.reshape(K3[1].shape), atol=1e-10)


@pytest.mark.parametrize(
    "bath",
    [
        lambda: kj.FlatBand(3.0),
        lambda: kj.Lorentzian(4.0),
        lambda: Broadened(kj.Semicircle(2.0), 0.25),
        lambda: Broadened(kj.TabulatedBath([-2.0, 0.0, 3.0], [0.0, 1.0, 0.5]), 0.5),
    ],
)
def test_baths_and_leads_come_back(bath, group):
    leads = kj.Lead(2.0, 0.3), kj.Lead(1.0, -0.1, 0.2)
    model = kj.Anderson(1.0, 0.5, 0.1, -0.2, 0.3, 0.4, bath(), leads)
    write_tree(group, describe_model(model))
    assert_equal(parts.read_model(group), model)


@pytest.mark.parametrize(
    "regulator",
    [kj.DeltaFlow(5, "T/delta"), kj.FrequencyFlow(3, "quadratic"), kj.InteractionFlow(0.2)],
)
def test_regulators_come_back(regulator, group):
    write_tree(group, parts.describe_regulator(regulator))
    assert eqx.tree_equal(parts.read_regulator(group), regulator)


def test_spin_blocks_and_the_rest_come_back(run, group):
    old, random = run.final.gamma, np.random.default_rng(0)
    packing = Packing(old.packing.formalism, U1(), (), old.packing.nodes)
    shapes = [(old.mesh.slabs, b.points.shape[1], b.components) for b in packing.blocks]
    blocks, rest = (tuple(unit * random.normal(size=s) for s in shapes) for unit in (1j, 1 + 1j))
    vertex = kj.Vertex(old.U, blocks, rest, old.mesh, packing)
    stored.write_vertex(group, vertex, True)
    assert_equal(stored.read_vertex(group, old.mesh, packing.formalism), vertex)


def test_code_is_never_passed_off_as_something_else(run, tmp_path):
    class Mine(kj.DeltaFlow):
        pass

    class MyBath(WideBand):
        pass

    path, final = tmp_path / "a.h5", run.final
    kj.save(replaced(final, regulator=Mine()), path)
    loaded = kj.load(path)
    assert loaded.regulator is None and not loaded.recipe.repeatable and loaded.Z == final.Z
    with pytest.raises(kj.InputError, match="MyBath is code"):
        kj.save(replaced(final, model=replaced(final.model, bath=MyBath())), path)
    mesh = replaced(final.gamma.mesh, nu_map=replace(final.gamma.mesh.nu_map, shape=np.tanh))
    with pytest.raises(kj.InputError, match="map is code"):
        kj.save(replaced(final, gamma=replaced(final.gamma, mesh=mesh)), path)
    assert list(tmp_path.iterdir()) == [path] and kj.load(path).Z == final.Z


def test_a_layer_without_k3_says_so(run, tmp_path):
    kj.save(run, tmp_path / "a.h5", save_vertex="last")
    first, last = kj.load(tmp_path / "a.h5").layers
    whole = run.layers[0]
    assert_equal(last, run.final)
    assert first.Z == whole.Z and first.susceptibility("density") == whole.susceptibility("density")
    assert dict(first.checks) == dict(whole.checks)
    k2 = [x.vertex(0.7, 0.3, -1.0, "p", part="K2") for x in (first, whole)]
    assert complex(k2[0]) == pytest.approx(complex(k2[1]), abs=1e-12) and abs(k2[0]) > 1e-4
    with pytest.warns(UserWarning, match="saved without K3"):
        assert np.isnan(first.vertex(0.7, 0.3, -1.0, "p"))
    with pytest.raises(kj.InputError, match="nothing can start from it"):
        first.gamma.on(whole.gamma.mesh, whole.gamma.packing, None)
    kj.save(first, tmp_path / "b.h5")
    assert_equal(kj.load(tmp_path / "b.h5"), first)


def test_a_layer_loads_without_the_others(run, copy):
    with h5py.File(copy, "r+") as file:
        del file["layers/0/state"]
    assert_equal(kj.load(copy, layer=1), run.final)
    with pytest.raises(kj.InputError, match="damaged"):
        kj.load(copy)
    with pytest.raises(kj.InputError, match="from -2 to 1, not 2"):
        kj.load(copy, layer=2)


def test_a_parameter_that_is_younger_than_the_file_takes_its_default(run, copy):
    with h5py.File(copy, "r+") as file:
        del file["layers/1/model"].attrs["field"], file["layers/1/model"].attrs["bias"]
    assert_equal(kj.load(copy, layer=1), run.final)


def test_a_newer_file_is_refused(copy):
    with h5py.File(copy, "r+") as file:
        file.attrs["format"] = 4
    with pytest.raises(kj.InputError, match="has format 4.*upgrade"):
        kj.load(copy)


def test_another_point_table_is_refused(copy):
    with h5py.File(copy, "r+") as file:
        points = file["layers/1/state/vertex/D/points"]
        points[...] = points[:][:, ::-1]
    with pytest.raises(kj.InputError, match="points of block D"):
        kj.load(copy)


@pytest.mark.parametrize("damage", ["cut", "bit"])
def test_a_damaged_file_is_refused(copy, damage):
    with h5py.File(copy) as file:
        offset = file["layers/1/state/vertex/M/values"].id.get_chunk_info(0).byte_offset
    data = bytearray(copy.read_bytes())
    data[offset + 3] ^= 1
    copy.write_bytes({"cut": data[:20_000], "bit": data}[damage])
    with pytest.raises(kj.InputError, match="is damaged"):
        kj.load(copy)


@pytest.mark.parametrize("mode", ["r", "r+"])
@pytest.mark.parametrize("locking", [None, True, False, "best-effort"])
def test_a_file_that_h5py_has_open_loads(run, copy, mode, locking):
    with h5py.File(copy, mode, locking=locking) as file:
        assert_equal(kj.load(copy, layer=1), run.final)
        assert file.attrs["layers"] == 2  # the user's handle stays open


def test_other_obstacles_are_not_called_damage(copy, tmp_path):
    holder = f"import h5py; file = h5py.File({str(copy)!r}, 'r+'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", holder], **pipes) as other:
        other.stdout.readline()
        with pytest.raises(kj.InputError, match="^another program has .* open for writing"):
            kj.load(copy)
        other.communicate(b"\n")
    copy.write_text("Z = 0.9")
    with pytest.raises(kj.InputError, match="is no HDF5 file"):
        kj.load(copy)
    (tmp_path / "folder/result.h5").mkdir(parents=True)
    with pytest.raises(kj.InputError, match="^cannot read .*directory"):
        kj.load(tmp_path / "folder")


def test_a_full_disk_leaves_the_old_file(run, copy, monkeypatch):
    def fail(path, data):
        with open(path, "wb") as file:
            file.write(data[:1000])
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(kj.InputError, match="No space left"):
        patch.setattr(Path, "write_bytes", fail)
        kj.save(run.final, copy)
    assert copy.read_bytes() == FORMAT_1.read_bytes() and list(copy.parent.iterdir()) == [copy]
