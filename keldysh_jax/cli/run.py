"""The commands that solve: one for each solver, `fit` and `dmft`."""

from typing import Any

from keldysh_jax.cli.cluster import processes
from keldysh_jax.cli.config.loading import Config, dump_config
from keldysh_jax.cli.session.folder import OutputFolder
from keldysh_jax.cli.session.report import results_table
from keldysh_jax.storage.summary import read_summary


def _report_finished(folder: OutputFolder) -> None:
    processes.say(results_table((read_summary(folder.path) or {})["layers"]))
    processes.say(f"{folder.path} already holds this run, finished; --overwrite repeats it")


def _session(command: str) -> Any:
    """The class of the command's attempts. Importing it loads JAX."""
    if command == "dmft":
        from keldysh_jax.cli.session.lattice_session import LatticeSession

        return LatticeSession
    from keldysh_jax.cli.session.session import Session

    return Session


def run(command: str, config: Config, dry_run: bool, overwrite: bool) -> int:
    """Run or resume a config, and return the exit status. JAX is imported as late as can be."""
    if dry_run:
        processes.require_platform()
        processes.say(dump_config(config).rstrip())
        _session(command).preview(command, config)
        return 0
    folder = OutputFolder(command, config, overwrite)
    if config.get("distributed"):
        processes.connect(config["distributed"])
    try:
        # Reading needs no lock. The second look, under the lock, is the one that counts.
        if not processes.on_first(folder.is_finished):
            processes.require_platform()
            session = processes.on_all(lambda: _session(command)(command, config, folder))
            processes.on_first(folder.lock)
            if not processes.on_first(folder.is_finished):
                return session.run()
        processes.on_first(lambda: _report_finished(folder))
        return 0
    finally:
        folder.unlock()
