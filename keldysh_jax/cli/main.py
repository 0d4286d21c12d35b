"""The `keldysh-jax` command. JAX is imported only once the input has been accepted."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from keldysh_jax import __version__
from keldysh_jax.cli import runtime
from keldysh_jax.cli.cluster import processes
from keldysh_jax.errors import ConvergenceError, InputError
from keldysh_jax.options.solver_table import SOLVERS

_SOLVERS = {name: row.summary for name, row in SOLVERS.items()}
_SOLVERS["fit"] = "fit the model to a spectral function"
_SOLVERS["dmft"] = "solve a Hubbard model by dynamical mean-field theory, or a sweep of them"
_READERS = {
    "check": "print the results and all checks of a saved run",
    "plot": "draw the overview of a saved run",
    "export": "write a saved run as text columns",
}
_STATUSES = (
    "exit status: 0 done, 1 a check failed (check only), 2 bad input or output folder, "
    "3 not converged or diverged, 128 + n stopped by signal n"
)


def _parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    parser = argparse.ArgumentParser(
        prog="keldysh-jax",
        description="Solvers for quantum impurity models, on the real and the imaginary axis. "
        "Start with: keldysh-jax example flow > config.yaml; keldysh-jax flow config.yaml",
        epilog=_STATUSES,
    )
    parser.add_argument("--version", action="version", version=f"keldysh-jax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, text in _SOLVERS.items():
        command = commands.add_parser(name, help=text, description=text, epilog=_STATUSES)
        command.add_argument("config", help=f"a YAML file; see: keldysh-jax example {name}")
        command.add_argument(
            "overrides", nargs="*", default=[], metavar="key=value", help="such as model.U=2"
        )
        command.add_argument(
            "--dry-run", action="store_true", help="print the full config and the memory estimate"
        )
        command.add_argument(
            "--overwrite", action="store_true", help="discard the run in the output folder"
        )
    example = commands.add_parser("example", help="print a commented config")
    example.add_argument("solver", nargs="?", default="flow", choices=_SOLVERS, type=str.lower)
    for name, text in _READERS.items():
        command = commands.add_parser(name, help=text, description=text)
        command.add_argument("folder", type=Path, help="an output folder, or a result file")
        command.add_argument("--layer", type=int, help="only this layer; -1 is the last")
        if name != "check":
            command.add_argument("-o", "--output", type=Path, help="where to write")
    return parser, dict(commands.choices)


def _parse(words: list[str]) -> argparse.Namespace:
    parser, commands = _parsers()
    if not words or words[0] not in commands:
        return parser.parse_args(words or ["--help"])
    # Flags may stand between overrides, which only a parser without subcommands can take.
    return commands[words[0]].parse_intermixed_args(words[1:], argparse.Namespace(command=words[0]))


def _example(command: str) -> str:
    """A file of `configs/`, which a wheel has within the package, or else the least config."""
    packaged = Path(__file__).parent / "examples"
    folder = packaged if packaged.is_dir() else Path(__file__).parents[2] / "configs"
    if (path := folder / f"{command}.yaml").is_file():
        return path.read_text()
    return (
        f"# Run it with:  keldysh-jax {command} config.yaml [key=value ...]\n"
        "# With --dry-run, that prints all other keys. Energies are in any one unit.\n"
        "model: {U: 1.5, delta: 1.0, T: 0.1}\n"
    )


def _dispatch(arguments: argparse.Namespace) -> int:
    if arguments.command == "example":
        print(_example(arguments.solver), end="")
        return 0
    if arguments.command in _READERS:
        runtime.configure()
        from keldysh_jax.cli import saved

        return getattr(saved, arguments.command)(arguments)
    from keldysh_jax.cli.config.loading import load_config
    from keldysh_jax.cli.run import run

    config = load_config(arguments.config, arguments.overrides, arguments.command)
    runtime.configure()
    return run(arguments.command, config, arguments.dry_run, arguments.overwrite)


def _show_warning(message: Warning | str, *details: object, **more: object) -> None:
    processes.say(f"warning: {message}", error=True)


def main(words: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # for terminals without Greek letters
    arguments = _parse(list(sys.argv[1:] if words is None else words))
    # orbax abandons its other writes if one fails. Python notices that as late as at its exit.
    warnings.filterwarnings("ignore", "coroutine .* was never awaited", RuntimeWarning)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            return _dispatch(arguments)
        except (InputError, ConvergenceError) as error:
            processes.report_failure(error)
            return 2 if isinstance(error, InputError) else 3
        except KeyboardInterrupt:
            processes.say("interrupted", error=True)
            return 130
