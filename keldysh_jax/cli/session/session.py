"""One attempt at a run: solve or resume, and write what was reached."""

import abc
from functools import partial
from typing import Any

import jax

from keldysh_jax._util.checkpoint_folder import open_folder
from keldysh_jax._util.devices import Devices, platform
from keldysh_jax._util.memory import gigabytes
from keldysh_jax.api.solution import Run, Solution
from keldysh_jax.cli.cluster import processes
from keldysh_jax.cli.config.loading import Config, saves_checkpoints
from keldysh_jax.cli.session import pictures
from keldysh_jax.cli.session.dealing import dealt_sweep
from keldysh_jax.cli.session.folder import CHECKPOINTS, FIT_PLOT, OVERLAY, OVERVIEW, OutputFolder
from keldysh_jax.cli.session.job import Job
from keldysh_jax.cli.session.monitors import Checkpointer, Printer, Stopped
from keldysh_jax.cli.session.overlay import compared, require_overlay, solve_overlay
from keldysh_jax.cli.session.point_store import PointFiles
from keldysh_jax.cli.session.report import results_table
from keldysh_jax.errors import ConvergenceError, InputError, warn
from keldysh_jax.result.solved import layers_of
from keldysh_jax.solvers.family import Demand
from keldysh_jax.storage.figures import summary_layers
from keldysh_jax.storage.result_file import write_result
from keldysh_jax.storage.summary import RESULT


def _described(demand: Demand) -> str:
    return (
        f"{demand.resolution}; estimated memory {gigabytes(demand.peak)} per device, on "
        f"{demand.devices} {platform()} device{'s' * (demand.devices > 1)}"
    )


class Attempt(abc.ABC):
    """It keeps the folder's status true, however it ends."""

    def __init__(self, command: str, config: Config, folder: OutputFolder) -> None:
        self._command, self._config, self._folder = command, config, folder
        self._checkpoints = folder.path / CHECKPOINTS

    @abc.abstractmethod
    def _solve_and_write(self) -> None:
        """Before it raises a `ConvergenceError`, it writes that into the summary."""

    def run(self) -> int:
        """Return the exit status, or raise the error that decides it."""
        folder = self._folder
        processes.on_first(folder.begin)
        try:
            self._solve_and_write()
        except ConvergenceError:
            raise  # the summary has it
        except Stopped as stop:
            message = f"{stop} after a checkpoint: the same command resumes"
            processes.on_first(lambda: folder.abandon("interrupted", message))
            processes.say(message, error=True)
            return 128 + stop.number
        except BaseException as error:  # whatever it is, the status must not stay "running"
            if processes.is_first():
                cause = "stopped by Ctrl-C" if isinstance(error, KeyboardInterrupt) else str(error)
                folder.abandon("interrupted", cause)
            raise
        return 0


class Session(Attempt):
    """Making one reads the input and checks the memory, and leaves the folder as it is."""

    def __init__(self, command: str, config: Config, folder: OutputFolder) -> None:
        super().__init__(command, config, folder)
        self._job = Job(command, config)
        self._job.demand(self._job.sample()).require()  # a refusal need not wait for all points
        self._demand = self._job.demand(self._job.models)
        self._demand.require()
        if config["overlay"]:
            require_overlay(config, self._job.models[-1])
        self._overlay: Solution | None = None

    @staticmethod
    def preview(command: str, config: Config) -> None:
        """The memory estimate, as a YAML comment. A distributed config is not connected."""
        job = Job(command, config | {"devices": None})
        distributed = {} if job.deals_points else config["distributed"] or {}
        local = jax.local_device_count(platform())
        count = config["devices"] or (distributed.get("processes") or 1) * local
        here = count <= local and not config["distributed"]
        members = tuple(jax.devices(platform())[:count] if here else range(count))
        demand = job.demand(job.sample(), Devices(members))
        processes.say(f"# {_described(demand)}")
        if here:
            demand.require()

    def _checkpointer(self) -> Checkpointer:
        solver, arrays = self._job.solver, None
        if solver.checkpoints == "arrays" and not self._job.is_fit:
            arrays = solver.family.array_store(self._checkpoints, self._config, self._job.models)
            processes.on_first(arrays.upgrade)
        processes.on_first(lambda: open_folder(self._checkpoints))
        return Checkpointer(self._checkpoints, arrays, self._config["checkpoint_interval"])

    def _solve(self) -> Any:
        job = self._job
        if not saves_checkpoints(self._command, self._config):
            return job.solve(Printer())
        monitor = self._checkpointer()
        with monitor.listening():
            if not job.swept:
                return job.fit(monitor) if job.is_fit else job.solve(monitor)
            store = partial(PointFiles, self._checkpoints, job.method.keeps_vertex)
            if job.deals_points:
                return dealt_sweep(job, monitor, store)
            return job.sweep(monitor, store())

    def _solve_overlay(self, result: Any) -> None:
        """Its failure does not cost the run. Of dealt points, only the first process has any."""
        if self._config["overlay"] and (processes.is_first() or not self._job.deals_points):
            last = result.solution if self._job.is_fit else layers_of(result)[-1]
            try:
                self._overlay = solve_overlay(self._config, last.model)
            except ConvergenceError as error:
                warn(
                    f"there is no overlay, as {self._config['overlay']} failed: {error}",
                    UserWarning,
                )

    def _write(self, result: Solution | Run, status: str = "done", **entries: Any) -> None:
        """The summary comes last, so "done" means that all else is there."""
        folder, layers = self._folder, layers_of(result)
        write_result(result, folder.path / RESULT, self._config["save_vertex"])
        figures = summary_layers(result)
        lines = [results_table(figures), str(layers[-1].checks)]
        if self._overlay is not None:
            write_result(self._overlay, folder.path / OVERLAY, self._config["save_vertex"])
            name, found = self._config["overlay"], compared(layers[-1], self._overlay)
            entries["overlay"] = {"solver": name} | found
            lines.append(
                f"The relative difference of the last Σ from that of {name} is "
                f"{found['difference']:.1e}. The error of {name} itself is {found['error']:.1e}."
            )
        pictures.write_overview(result, folder.path / OVERVIEW, self._overlay)
        folder.record(status, layers=figures, **entries)
        if status == "done" and self._config["save_vertex"] != "all":
            folder.remove_checkpoints()  # they hold the vertices that were to be left out
        processes.say("\n" + "\n\n".join([*lines, f"Saved in {folder.path}"]))

    def _write_fit(self, fit: Any) -> None:
        names = ("parameters", "uncertainties", "covariance", "chi_squared", "steps")
        pictures.write_fit(fit.curve, self._job.spectrum, self._folder.path / FIT_PLOT)
        processes.say(f"\n{fit!r}")
        figures = {name: getattr(fit, name) for name in names}
        self._write(self._job.observed(fit.solution), fit=figures)

    def _write_failure(self, error: ConvergenceError, sweep: Run | None) -> None:
        if not error.layers:
            self._folder.abandon("failed", str(error))
            return
        reached = Run(error.layers) if self._job.solver.has_layers else error.layers[0]
        self._write(sweep or reached, "failed", message=str(error))

    def _solve_and_write(self) -> None:
        processes.say(f"{self._command}: {_described(self._demand)}")
        sweep = None
        try:
            result = self._solve()
            if isinstance(result, Run) and result.grid and (message := result.grid.verdict()):
                sweep = result
                raise ConvergenceError(message, result.layers)
            processes.on_all(lambda: self._solve_overlay(result))
            write = self._write_fit if self._job.is_fit else self._write
            processes.on_first(lambda: write(result))
        except ConvergenceError as error:
            processes.on_first(partial(self._write_failure, error, sweep))
            raise
        except (MemoryError, jax.errors.JaxRuntimeError) as error:
            if not isinstance(error, MemoryError) and "out of memory" not in str(error).lower():
                raise
            raise InputError(
                "the memory has run out: with more of it, the same command goes on from the last "
                "checkpoint"
            ) from None
