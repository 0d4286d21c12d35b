import os
import shutil
import subprocess
import sys
from pathlib import Path

import filelock
import numpy as np
import pytest

import keldysh_jax as kj
from keldysh_jax._util.tracing import replaced
from keldysh_jax.api.fit.fit import Fit
from keldysh_jax.cli import runtime
from keldysh_jax.cli.config.identity import identity
from keldysh_jax.cli.config.loading import load_config
from keldysh_jax.cli.session.job import Job
from keldysh_jax.cli.session.report import results_table

ROOT = Path(__file__).parents[2]
GRID = kj.Grid(n_omega=11, n_nu=7, n_sigma=11, order="cubic")


def contents(folder):
    return {p: p.read_bytes() for p in folder.rglob("*") if p.is_file() and p.name != ".lock"}


def test_the_folder_holds_what_python_gives(commands, parquet_folder):
    model = kj.Anderson(U=1.0, T=0.1)
    expected = kj.parquet(model, formalism="matsubara", accuracy="draft", grid=GRID)
    summary = commands.summary(parquet_folder)
    (layer,) = summary["layers"]
    assert (summary["format"], summary["status"], layer["lambda"]) == (1, "done", None)
    assert layer["model"]["eps_d"] == -0.5 and layer["occupation"] == pytest.approx([0.5, 0.5])
    assert layer["Z"] == float(expected.Z) == float(kj.load(parquet_folder).Z)
    assert layer["Z"] == pytest.approx(0.952, abs=0.01)
    assert layer["chi_m"] == float(expected.susceptibility("magnetic").real)
    assert layer["checks"]["causality"]["passed"] is True
    assert (parquet_folder / "overview.png").read_bytes().startswith(b"\x89PNG")


def test_a_flow_has_a_layer_for_each_stop(commands, flow_folder):
    layers = commands.summary(flow_folder)["layers"]
    assert [(x["lambda"], x["model"]["delta"]) for x in layers] == [(2, 2), (1, 1)]
    assert [float(x.Z) for x in kj.load(flow_folder).layers] == [x["Z"] for x in layers]


def test_a_sweep_starts_each_point_from_the_last(commands, sweep_folder, tmp_path):
    first, second = commands.summary(sweep_folder)["layers"]
    assert (first["model"]["eps_d"], second["model"]["eps_d"]) == (-0.5, -0.55)
    assert second["Z"] < first["Z"]
    assert commands.run("parquet", tmp_path, "model.U=[1.0,1.0001]") == 0
    cold, warm = (x["solver"]["iterations"] for x in commands.summary(tmp_path)["layers"])
    assert warm < cold


def test_a_flow_that_fails_keeps_its_layers(commands, tmp_path, capsys):
    more = "flow.save_at=10", "flow.tolerance=1e-9", "flow.max_steps=2"
    assert commands.run("flow", tmp_path, *more) == 3
    assert "raise max_steps" in capsys.readouterr().err
    summary = commands.summary(tmp_path)
    assert summary["status"] == "failed" and summary["layers"][0]["lambda"] == 10
    with pytest.warns(UserWarning, match="not complete"):
        assert kj.load(tmp_path).layers[0].model.delta == 10


def test_parquet_that_does_not_converge_exits_with_3(commands, tmp_path):
    assert commands.run("parquet", tmp_path, "parquet.max_iterations=2") == 3
    assert "did not converge in 2 iterations" in commands.summary(tmp_path)["message"]
    assert not (tmp_path / "result.h5").exists()


def test_a_finished_run_is_not_repeated(commands, parquet_folder, capsys):
    before = contents(parquet_folder)
    assert commands.run("parquet", parquet_folder, "checkpoint_interval=1", "flow.loops=2") == 0
    assert commands.main("parquet", parquet_folder / "config.yaml") == 0
    assert capsys.readouterr().out.count("already holds this run") == 2
    assert contents(parquet_folder) == before


def test_another_run_needs_the_flag(commands, parquet_folder, tmp_path, capsys):
    folder = shutil.copytree(parquet_folder, tmp_path / "run")
    (folder / "notes.txt").write_text("mine")
    before = contents(folder)
    assert commands.run("parquet", folder, "model.U=0.9", "parquet.max_iterations=50") == 2
    message = capsys.readouterr().err
    assert "(differing in model.U)" in message and "--overwrite" in message
    assert commands.run("flow", folder) == 2
    assert commands.run("parquet", folder, "--overwrite", "grid.n_nu=100001") == 2
    assert "would fit" in capsys.readouterr().err
    assert contents(folder) == before
    assert commands.run("parquet", folder, "--overwrite", "model.U=0.9") == 0
    assert "resumed" not in capsys.readouterr().out
    assert kj.load(folder).model.U == 0.9 and (folder / "notes.txt").read_text() == "mine"


def test_files_of_unknown_origin_are_left_alone(commands, tmp_path, capsys):
    (tmp_path / "config.yaml").write_text("# my comments")
    assert commands.run("parquet", tmp_path) == 2
    assert "config.yaml of unknown origin" in capsys.readouterr().err
    assert (tmp_path / "config.yaml").read_text() == "# my comments"


def test_two_runs_cannot_share_a_folder(commands, tmp_path, capsys):
    with filelock.FileLock(tmp_path / ".lock"):
        assert commands.run("parquet", tmp_path, "--overwrite") == 2
    assert "another run is writing" in capsys.readouterr().err
    assert not contents(tmp_path)


def test_an_unwritable_folder_is_one_line(commands, tmp_path, capsys):
    (tmp_path / "file").touch()
    assert commands.run("parquet", tmp_path / "file/run") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "cannot write" in line and "Not a directory" in line


def test_a_table_counts_by_its_content(commands, tmp_path):
    def with_table(name, text):
        (tmp_path / name).write_text(text)
        bath = ["model.bath.shape=table", f"model.bath.file={tmp_path / name}"]
        return identity("pt2", load_config(commands.config, bath, "pt2"))

    first = with_table("a", "-1 1\n1 1\n")
    assert first == with_table("b", "-1 1\n1 1\n") != with_table("a", "-1 1\n1 2\n")


def test_a_dry_run_prints_a_config_and_writes_nothing(commands, tmp_path, capsys):
    assert commands.run("flow", tmp_path / "run", "--dry-run", "devices=64") == 0
    output = capsys.readouterr().out
    assert "GB per device, on 64" in output and not (tmp_path / "run").exists()
    (tmp_path / "full.yaml").write_text(output)
    assert load_config(tmp_path / "full.yaml", [], "flow")["flow"]["start"] == 10


def verdicts(output):
    """The value and the verdict in each row of the printed checks."""
    rows = [line.split() for line in output.splitlines() if line.endswith(("passed", "FAILED"))]
    return {row[0]: (float(row[1]), row[3]) for row in rows if len(row) == 4}


def test_check_prints_every_check_and_fails_with_one(commands, detuned_matsubara, tmp_path, capsys):
    good = detuned_matsubara
    kj.save(good, tmp_path / "good.h5")
    assert commands.main("check", tmp_path / "good.h5") == 0
    expected = {**good.checks, **good.vertex_checks()}
    assert verdicts(capsys.readouterr().out) == {
        name: (pytest.approx(check.value, rel=0.01), "passed") for name, check in expected.items()
    }

    kj.save(kj.Run((good, replaced(good, sigma=-good.sigma))), tmp_path / "spoiled.h5")
    assert commands.main("check", tmp_path / "spoiled.h5", "--layer", "0") == 0
    assert commands.main("check", tmp_path / "spoiled.h5") == 1
    assert verdicts(capsys.readouterr().out)["causality"][1] == "FAILED"
    assert commands.main("check", tmp_path / "nothing") == 2


def test_plot_and_export_read_a_folder(commands, flow_folder, tmp_path, capsys):
    assert commands.main("plot", flow_folder, "-o", tmp_path / "a.pdf") == 0
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")
    capsys.readouterr()
    assert commands.main("export", flow_folder, "-o", tmp_path) == 0
    paths = [Path(path) for path in capsys.readouterr().out.split()]
    names = {"layers", "propagator", "self_energy", "susceptibility", "vertex"}
    assert {path.stem for path in paths} == names
    assert all(np.isfinite(np.loadtxt(path)).all() for path in paths)
    layers = np.genfromtxt(tmp_path / "layers.dat", names=True, skip_header=1)
    for name in ("lambda", "Z", "chi_m"):
        stored = [layer[name] for layer in commands.summary(flow_folder)["layers"]]
        assert layers[name] == pytest.approx(stored, rel=1e-9)
    last_block = (tmp_path / "self_energy.dat").read_text().split("\n\n\n")[-1]
    nu, real, imag, *_ = np.loadtxt(last_block.splitlines()).T
    sigma = kj.load(flow_folder, layer=-1).self_energy(nu)
    np.testing.assert_allclose(real + 1j * imag, sigma, atol=1e-8)


def test_a_fit_gets_the_table_and_reports_its_figures(commands, detuned, tmp_path, monkeypatch):
    def fit(model, nu, values, errors, *, parameters, **options):
        assert (model.U, len(nu), nu[0], errors[0]) == (1.0, 41, -5, 3e-4)
        assert parameters == ("U",) and 0.25 < values.max() < 1 / np.pi
        return Fit(detuned, {"U": 1.2}, {"U": 0.1}, np.array([[0.01]]), 40.0, 3)

    monkeypatch.setattr("keldysh_jax.api.fit.fit.fit", fit)
    monkeypatch.setattr("keldysh_jax.cli.session.pictures.write_overview", lambda *arguments: None)
    words = ROOT / "configs/fit.yaml", f"output={tmp_path}", "fit.parameters=U"
    assert commands.main("fit", *words) == 0
    figures = commands.summary(tmp_path)["fit"]
    assert (figures["parameters"], figures["covariance"]) == ({"U": 1.2}, [[0.01]])
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert kj.load(tmp_path).Z == detuned.Z


def test_the_table_shows_error_bars(commands, parquet_folder):
    (layer,) = commands.summary(parquet_folder)["layers"]
    layer |= {"Z": 0.9, "errors": {"Z": 2e-4, "occupation": [1e-5, 3e-5]}}
    assert "0.9 ± 2.0e-04" in results_table([layer]) and "0.5 ± 3.0e-05" in results_table([layer])
    assert " rung " in results_table([layer])
    layer |= {"rung": None, "solver": {"error": 1e-3, "modes": 6, "depth": 5}}
    assert "modes  depth  error" in results_table([layer]) and "rung" not in results_table([layer])


@pytest.mark.parametrize(
    ("words", "status"),
    [
        ("--help", 0),
        ("--version", 0),
        ("example fit", 0),
        ("flow CONFIG model.T=-1", 2),
        ("flow CONFIG model.bath.shape=flat model.bath.half_width=0", 2),
    ],
)
def test_answers_come_without_jax(commands, words, status):
    words = [str(commands.config) if word == "CONFIG" else word for word in words.split()]
    program = [sys.executable, "-X", "importtime", "-m", "keldysh_jax", *words]
    done = subprocess.run(program, cwd=ROOT, capture_output=True, text=True, timeout=60)
    assert done.returncode == status and "Traceback" not in done.stderr
    assert "jax" not in [line.split()[-1] for line in done.stderr.splitlines()]


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/*.yaml")), ids=lambda path: path.stem)
def test_the_shipped_configs_are_accepted(commands, path, capsys):
    command = path.read_text().split("keldysh-jax ")[1].split()[0]
    if command == "dmft":
        assert commands.main(command, path, "--dry-run") == 0
        assert "3 model(s) on SquareLattice" in capsys.readouterr().out
    else:
        job = Job(command, load_config(path, [], command))
        assert job.demand(job.sample()).peak > 0
    if path.stem in ("flow", "parquet", "pt2", "dmft"):
        assert commands.main("example", command) == 0
        assert capsys.readouterr().out == path.read_text()


def test_configure_respects_the_users_settings(monkeypatch, tmp_path):
    given = {"XLA_FLAGS": "--xla_backend_optimization_level=3", "XDG_CACHE_HOME": str(tmp_path)}
    monkeypatch.setattr(os, "environ", given)
    monkeypatch.delitem(sys.modules, "jax")
    monkeypatch.setattr("importlib.metadata.version", lambda name: "0.11.0")
    runtime.configure()
    assert given["XLA_FLAGS"] == "--xla_backend_optimization_level=3"
    assert given["JAX_COMPILATION_CACHE_DIR"] == str(tmp_path / "keldysh-jax/compiled")
    given["JAX_COMPILATION_CACHE_DIR"] = "mine"
    monkeypatch.setattr("importlib.metadata.version", lambda name: "0.10.2")
    runtime.configure()
    assert given["XLA_FLAGS"] == "--xla_backend_optimization_level=3"
    assert given["JAX_COMPILATION_CACHE_DIR"] == "mine"
    given["XLA_FLAGS"] = "--xla_dump_to=here"
    runtime.configure()
    assert given["XLA_FLAGS"] == "--xla_dump_to=here --xla_backend_optimization_level=1"
