"""The commands that read a saved run: check, plot and export."""

from argparse import Namespace
from pathlib import Path

from keldysh_jax._util.atomic import write_failure
from keldysh_jax.api.files import load
from keldysh_jax.cli.cluster.processes import say
from keldysh_jax.cli.session import pictures
from keldysh_jax.cli.session.folder import OVERLAY, OVERVIEW, has_overlay
from keldysh_jax.cli.session.report import results_table
from keldysh_jax.lattice.dmft import checks_of
from keldysh_jax.lattice.solved import LatticeSolved, LatticeSweep, states_of
from keldysh_jax.result.solved import layers_of
from keldysh_jax.storage import lattice_file
from keldysh_jax.storage.figures import layer_figures
from keldysh_jax.storage.summary import read_summary


def _target(arguments: Namespace, name: str) -> Path:
    """What --output names, or else a place beside the result that tells files and layers apart."""
    source, default = arguments.folder, Path(name)
    if arguments.layer is not None:
        default = default.with_stem(f"{default.stem}-layer{arguments.layer}")
    beside = source / default if source.is_dir() else source.with_name(f"{source.stem}-{default}")
    return arguments.output or beside


def _check_lattice(result: LatticeSolved | LatticeSweep) -> int:
    say(results_table(lattice_file.summary_layers(result)))
    every = [checks_of(state) for state in states_of(result)]
    for k, checks in enumerate(every):
        say(f"\nLayer {k}\n{checks}")
    return 0 if all(checks.passed for checks in every) else 1


def check(arguments: Namespace) -> int:
    """The exit status is 1 if a check fails."""
    result = load(arguments.folder, arguments.layer)
    if isinstance(result, LatticeSolved | LatticeSweep):
        return _check_lattice(result)
    layers, passed = layers_of(result), True
    say(results_table([layer_figures(layer) for layer in layers]))
    for k, layer in enumerate(layers):
        say(f"\nLayer {k if arguments.layer is None else arguments.layer}")
        whole = {"vertex", "whole"} <= layer.gamma.has
        for checks in (layer.checks, layer.vertex_checks()) if whole else (layer.checks,):
            say(str(checks))
            passed &= all(bool(one.passed) for one in checks.values())
        if "whole" not in layer.gamma.has:
            say("The vertex is not checked: this layer was saved without K3.")
    return 0 if passed else 1


def plot(arguments: Namespace) -> int:
    path = _target(arguments, OVERVIEW)
    file, overlay = arguments.folder / OVERLAY, None
    is_last = arguments.layer in (None, -1)
    if is_last and has_overlay(read_summary(arguments.folder) or {}) and file.is_file():
        overlay = load(file, layer=-1)
    pictures.write_overview(load(arguments.folder, arguments.layer), path, overlay)
    say(str(path))
    return 0


def export(arguments: Namespace) -> int:
    from keldysh_jax.views.columns import write_columns
    from keldysh_jax.views.lattices import write_lattice_columns

    result, folder = load(arguments.folder, arguments.layer), _target(arguments, "columns")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        is_lattice = isinstance(result, LatticeSolved | LatticeSweep)
        write = write_lattice_columns if is_lattice else write_columns
        say("\n".join(map(str, write(result, folder))))
    except OSError as error:
        raise write_failure(folder, error) from None
    return 0
