"""One attempt at the command `dmft`."""

import math
from dataclasses import replace

import keldysh_jax as kj
from keldysh_jax._util.checkpoint_folder import open_folder
from keldysh_jax.api.dmft import Calculation, checked_method
from keldysh_jax.api.lattice_state import LatticeRun, LatticeState
from keldysh_jax.cli.cluster.processes import say
from keldysh_jax.cli.config.loading import Config, solver_of
from keldysh_jax.cli.config.sweeps import swept_parameters
from keldysh_jax.cli.session import pictures
from keldysh_jax.cli.session.folder import OVERVIEW, OutputFolder
from keldysh_jax.cli.session.job import keywords_for
from keldysh_jax.cli.session.monitors import Checkpointer
from keldysh_jax.cli.session.report import results_table
from keldysh_jax.cli.session.session import Attempt
from keldysh_jax.errors import ConvergenceError, InputError, warn
from keldysh_jax.lattice.lattices import build_lattice
from keldysh_jax.options.lattice import DmftOptions
from keldysh_jax.solvers.progress import watching
from keldysh_jax.storage.lattice_file import summary_layers, write_lattice
from keldysh_jax.storage.summary import RESULT


def calculation_of(config: Config) -> Calculation:
    solver, loop = solver_of("dmft", config), DmftOptions.among(config["dmft"])
    method = checked_method(getattr(kj, solver.name), keywords_for(solver, config), loop)
    parameters = config["model"] | swept_parameters(config["model"])
    return Calculation(build_lattice(config["lattice"]), parameters, method)


class LatticeSession(Attempt):
    """Each iteration leaves a record. A resumed run passes through the settled loops at once."""

    def __init__(self, command: str, config: Config, folder: OutputFolder) -> None:
        super().__init__(command, config, folder)
        self._calculation = calculation_of(config)

    @staticmethod
    def preview(command: str, config: Config) -> None:
        calculation = calculation_of(config)
        say(f"# {math.prod(calculation.grid.shape)} model(s) on {calculation.lattice!r}")

    def _observed(self, state: LatticeState) -> LatticeState:
        """An observable that does not exist is NaN, with a warning."""
        figures = dict(state.figures)
        for name in self._config["observables"]:
            try:
                figures[name] = getattr(state, name)()
            except InputError as error:
                warn(f"{name} is NaN: {error}", UserWarning)
                figures[name] = math.nan
        return replace(state, figures=figures)

    def _write(self, result: LatticeState | LatticeRun, status: str, **entries: str) -> None:
        """The summary comes last, so "done" means that all else is there."""
        if isinstance(result, LatticeRun):
            result = replace(result, layers=tuple(map(self._observed, result.layers)))
        else:
            result = self._observed(result)
        folder, figures = self._folder, summary_layers(result)
        write_lattice(result, folder.path / RESULT, self._config["save_vertex"])
        pictures.write_overview(result, folder.path / OVERVIEW)
        folder.record(status, layers=figures, **entries)
        say(f"\n{results_table(figures)}\n\nSaved in {folder.path}")

    def _solve_and_write(self) -> None:
        open_folder(self._checkpoints)
        monitor = Checkpointer(self._checkpoints, None, 0.0)
        try:
            with monitor.listening(), watching(monitor):
                result = self._calculation.run(None, monitor)
            if isinstance(result, LatticeRun) and (message := result.grid.verdict()):
                raise ConvergenceError(message, (result,) if result.layers else ())
        except ConvergenceError as error:
            if error.layers:
                self._write(error.layers[0], "failed", message=str(error))
            else:
                self._folder.abandon("failed", str(error))
            raise
        self._write(result, "done")
