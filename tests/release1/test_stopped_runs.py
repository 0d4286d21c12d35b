"""Runs that release 1 left halfway go on, wherever the nodes have moved since."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import keldysh_jax as kj
from keldysh_jax.cli.config.identity import changed_keys, identity
from keldysh_jax.cli.config.loading import load_config
from keldysh_jax.solvers.diagrammatic.checkpoints.checkpoints import Layout
from keldysh_jax.solvers.diagrammatic.checkpoints.release1_nodes import Release1Run
from tests.commands import interrupting

HERE = Path(__file__).parent
NU = 0.1 * np.pi * np.array([1, 3, 9])  # the first Matsubara frequencies are nodes of any grid
FINE_STEPS = "flow.tolerance=1e-7"
OTHER_SCALES = "grid.omega_scales=[1,4,9]", "grid.nu_scales=[2,6,14]"


def counts(output):
    """The numbers of the iterations and steps that a command has printed, for each stage."""
    found = {}
    for stage, count in re.findall(r"s  (\S+) +(?:iteration|step) (\d+)", output):
        found.setdefault(stage, []).append(int(count))
    return found


def gap(folder, expected):
    """The difference in Σ − U/2 of the last layers, relative to its size."""
    ours, theirs = (kj.load(x, layer=-1).self_energy(NU).imag for x in (folder, expected))
    return abs(ours - theirs).max() / abs(theirs).max()


def pretend_grid(folder, **grid):
    """Let a stopped run pass for one on another grid, as if the rule or a preset had changed."""
    summary = json.loads((folder / "summary.json").read_text())
    summary["identity"]["grid"] |= grid
    (folder / "summary.json").write_text(json.dumps(summary))


def stopped(command, tmp_path):
    return shutil.copytree(HERE / f"stopped_{command}", tmp_path / "run")


def test_parquet_goes_on(commands, parquet_folder, tmp_path, capsys):
    folder = stopped("parquet", tmp_path)
    capsys.readouterr()
    assert commands.run("parquet", folder) == 0
    assert counts(capsys.readouterr().out)["parquet"][0] == 4
    assert gap(folder, parquet_folder) < 1e-2  # the tolerance of the iteration
    assert json.loads((folder / "checkpoints/format.json").read_text())["format"] == 3


def test_a_flow_goes_on_within_its_segment(commands, flow_folder, tmp_path, capsys):
    folder = stopped("flow", tmp_path)
    capsys.readouterr()
    assert commands.run("flow", folder, FINE_STEPS) == 0
    steps = counts(capsys.readouterr().out)
    assert "flow-0" not in steps and steps["flow-1"][0] == 6
    # About an eighth of Σ was made on the old nodes, which are too few to be good to 10%.
    assert gap(folder, flow_folder) < 0.1


@pytest.mark.slow
@pytest.mark.compile_bound
def test_parquet_goes_on_with_more_nodes(commands, tmp_path, capsys):
    folder, sizes = stopped("parquet", tmp_path), {"n_omega": 15, "n_nu": 9, "n_sigma": 13}
    pretend_grid(folder, **sizes)
    words = [f"grid.{name}={size}" for name, size in sizes.items()]
    assert commands.run("parquet", folder, *words) == 0
    output = capsys.readouterr().out
    assert "interpolated" in output and counts(output)["parquet"][0] == 4
    assert commands.run("parquet", tmp_path / "fresh", *words) == 0
    assert gap(folder, tmp_path / "fresh") < 1e-2


def test_a_finished_search_is_converged_again_on_moved_nodes(commands, tmp_path, capsys):
    moved, fresh, tight = tmp_path / "moved", tmp_path / "fresh", "parquet.tolerance=1e-9"
    assert commands.run("parquet", moved, tight, *OTHER_SCALES) == 0
    assert commands.run("parquet", fresh, tight) == 0
    assert gap(moved, fresh) > 1e-5
    (moved / "result.h5").unlink()
    pretend_grid(moved, omega_scales=None, nu_scales=None)
    capsys.readouterr()
    assert commands.run("parquet", moved, tight) == 0
    first_residual = float(re.search(r"residual (\S+)", capsys.readouterr().out)[1])
    assert first_residual < 0.5  # from nothing it is 1
    assert gap(moved, fresh) < 1e-8


@pytest.mark.slow
@pytest.mark.compile_bound
def test_a_flow_goes_on_from_moved_nodes(commands, flow_folder, tmp_path, capsys):
    moved, old = tmp_path / "moved", tmp_path / "old"
    with interrupting("flow-2", 3):  # which ends at the first layer
        assert commands.run("flow", moved, *OTHER_SCALES) == 143
    assert commands.run("flow", shutil.copytree(moved, old), *OTHER_SCALES) == 0
    pretend_grid(moved, omega_scales=None, nu_scales=None)
    capsys.readouterr()
    assert commands.run("flow", moved) == 0
    output = capsys.readouterr().out
    assert "interpolated" in output and list(counts(output)) == ["start", "flow-3"]

    here, there = (kj.load(folder, layer=0) for folder in (moved, old))
    assert not np.allclose(here.sigma.nodes, there.sigma.nodes)
    nodes = here.sigma.nodes[here.sigma.nodes > 0]
    np.testing.assert_allclose(*(x.self_energy(nodes) for x in (here, there)))
    mesh = here.gamma.mesh
    omega, nu = mesh.unit * mesh.omega[2], mesh.unit * mesh.nu[2, 1:-1]
    pair = (x.vertex(omega, nu[:, None], nu, part="reducible") for x in (here, there))
    np.testing.assert_allclose(*pair, atol=1e-12)

    # The last segment is that of a flow on today's nodes which starts from that layer.
    final, stayed = (kj.load(folder, layer=-1) for folder in (moved, old))
    options = dict(final.recipe.options)
    onward = kj.flow(final.model, kj.DeltaFlow(start=2), initial=here, **options).final
    gaps = [abs(x.self_energy(NU) - onward.self_energy(NU)).max() for x in (final, stayed)]
    assert gaps[0] < gaps[1] / 2


@pytest.mark.parametrize(
    ("name", "stages"),
    [
        ("flow", ["flow-1", "flow-3"]),
        ("field_sweep", ["0-parquet", "1-parquet"]),
        ("two_leads", ["parquet"]),
    ],
)
def test_the_frozen_rule_gives_the_meshes_that_release_1_stored(name, stages):
    result = kj.load(HERE / name)
    layers = getattr(result, "layers", [result])
    config = json.loads((HERE / name / "summary.json").read_text())["identity"]
    run = Release1Run(config, [result.final.model] if name == "flow" else [x.model for x in layers])
    for stage, layer in zip(stages, layers, strict=True):
        stored = Layout(layer.gamma.mesh, layer.gamma.packing)
        assert run.layout(stage, stored.mesh.sizes).has_points_of(stored)


def test_a_key_that_a_run_did_not_know_counts_only_away_from_its_default(commands):
    def config(*overrides):
        return load_config(commands.config, ["model.leads=[{}, {}]", *overrides], "flow")

    older = identity("flow", config())
    del older["symmetries"], older["flow"]["katanin"], older["model"]["leads"][1]["coupling"]
    assert changed_keys(older, "flow", config()) == []
    assert changed_keys(older, "flow", config("flow.katanin=false")) == ["flow.katanin"]
    assert changed_keys(older, "flow", config("model.leads.1.coupling=2")) == ["model.leads"]
    both = config("model.U=2", "symmetries=false")
    assert changed_keys(older, "flow", both) == ["model.U", "symmetries"]
