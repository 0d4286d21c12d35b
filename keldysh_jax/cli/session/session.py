"""One attempt at a run: solve or resume, and write what was reached."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax

from keldysh_jax._util.checkpoint_folder import open_folder
from keldysh_jax._util.devices import Devices
from keldysh_jax._util.memory import gigabytes
from keldysh_jax.api.solution import Run, Solution
from keldysh_jax.cli.cluster import processes
from keldysh_jax.cli.config.loading import Config
from keldysh_jax.cli.session import pictures
from keldysh_jax.cli.session.dealing import dealt_sweep
from keldysh_jax.cli.session.folder import CHECKPOINTS, FIT_PLOT, OVERVIEW, OutputFolder
from keldysh_jax.cli.session.job import Demand, Job
from keldysh_jax.cli.session.monitors import Checkpointer, Printer, Stopped
from keldysh_jax.cli.session.point_store import PointFiles
from keldysh_jax.cli.session.report import results_table
from keldysh_jax.errors import ConvergenceError, InputError
from keldysh_jax.models.anderson import Anderson
from keldysh_jax.result.solved import layers_of
from keldysh_jax.solvers.diagrammatic.checkpoints.checkpoints import Checkpoints
from keldysh_jax.solvers.diagrammatic.checkpoints.release1_nodes import Release1Run
from keldysh_jax.solvers.diagrammatic.diagrams.memory import estimate, require_memory
from keldysh_jax.storage.figures import summary_layers
from keldysh_jax.storage.result_file import write_result
from keldysh_jax.storage.summary import RESULT


def _largest(job: Job) -> Demand:
    return max(job.demands(), key=lambda demand: estimate(*demand))


def _described(demand: Demand) -> str:
    sizes, count = demand.setup.resolution.sizes, demand.setup.devices.count
    return (
        f"n_omega {sizes.omega}, n_nu {sizes.nu}, n_sigma {sizes.sigma}; estimated memory "
        f"{gigabytes(estimate(*demand))} per device, on {count} {jax.default_backend()} "
        f"device{'s' * (count > 1)}"
    )


def preview(command: str, config: Config) -> None:
    """The memory estimate, as a YAML comment. A distributed config is not connected for this."""
    job = Job(command, config | {"devices": None})
    demand, distributed = _largest(job), {} if job.deals_points else config["distributed"] or {}
    count = config["devices"] or (distributed.get("processes") or 1) * jax.local_device_count()
    here = count <= jax.local_device_count() and not config["distributed"]
    members = tuple(jax.devices()[:count] if here else range(count))
    demand = demand._replace(setup=replace(demand.setup, devices=Devices(members)))
    processes.say(f"# {_described(demand)}")
    if here:
        require_memory(*demand)


class Session:
    """Making one reads the input and checks the memory, and leaves the folder as it is."""

    def __init__(self, command: str, config: Config, folder: OutputFolder) -> None:
        self._job, self._config, self._folder = Job(command, config), config, folder
        self._demand = _largest(self._job)
        require_memory(*self._demand)

    def _checkpointer(self) -> Checkpointer:
        folder = self._folder.path / CHECKPOINTS
        arrays = Checkpoints(folder)
        release_1 = Release1Run(
            self._config, [x for x in self._job.models if isinstance(x, Anderson)]
        )
        processes.on_first(lambda: arrays.upgrade(release_1.layout))
        processes.on_first(lambda: open_folder(folder))
        return Checkpointer(folder, arrays, self._config["checkpoint_interval"])

    def _solve(self) -> Solution | Run:
        if self._job.command == "pt2" and not self._job.swept:
            return self._job.solve(Printer())
        monitor = self._checkpointer()
        with monitor.listening():
            if not self._job.swept:
                return self._job.solve(monitor)
            folder = self._folder.path / CHECKPOINTS
            store = partial(PointFiles, folder, self._job.method.keeps_vertex)
            if self._job.deals_points:
                return dealt_sweep(self._job, monitor, store)
            return self._job.sweep(monitor, store())

    def _fit(self) -> Any:
        monitor = self._checkpointer()
        with monitor.listening():
            return self._job.fit(monitor)

    def _write(self, result: Solution | Run, status: str, **entries: Any) -> None:
        """The summary comes last, so "done" means that all else is there."""
        folder, layers = self._folder, layers_of(result)
        write_result(result, folder.path / RESULT, self._config["save_vertex"])
        figures = summary_layers(result)
        pictures.write_overview(result, folder.path / OVERVIEW)
        folder.record(status, layers=figures, **entries)
        if status == "done" and self._config["save_vertex"] != "all":
            folder.remove_checkpoints()  # they hold the vertices that were to be left out
        processes.say(
            f"\n{results_table(figures)}\n\n{layers[-1].checks}\n\nSaved in {folder.path}"
        )

    def _write_fit(self, fit: Any) -> None:
        assert self._job.spectrum is not None
        names = ("parameters", "uncertainties", "covariance", "chi_squared", "steps")
        pictures.write_fit(fit.curve, self._job.spectrum, self._folder.path / FIT_PLOT)
        processes.say(f"\n{fit!r}")
        figures = {name: getattr(fit, name) for name in names}
        self._write(self._job.observed(fit.solution), "done", fit=figures)

    def _write_failure(self, error: ConvergenceError, sweep: Run | None) -> None:
        if not error.layers:
            self._folder.abandon("failed", str(error))
            return
        reached = Run(error.layers) if self._job.command == "flow" else error.layers[0]
        self._write(sweep or reached, "failed", message=str(error))

    def run(self) -> int:
        """Return the exit status, or raise the error that decides it."""
        folder = self._folder
        processes.on_first(folder.begin)
        processes.say(f"{self._job.command}: {_described(self._demand)}")
        sweep = None
        try:
            if self._job.command == "fit":
                fit = self._fit()
                processes.on_first(lambda: self._write_fit(fit))
            else:
                result = self._solve()
                if isinstance(result, Run) and result.grid and (message := result.grid.verdict()):
                    sweep = result
                    raise ConvergenceError(message, result.layers)
                processes.on_first(lambda: self._write(result, "done"))
        except ConvergenceError as error:
            failure = error
            processes.on_first(lambda: self._write_failure(failure, sweep))
            raise
        except Stopped as stop:
            message = f"{stop} after a checkpoint: the same command resumes"
            processes.on_first(lambda: folder.abandon("interrupted", message))
            processes.say(message, error=True)
            return 128 + stop.number
        except (InputError, KeyboardInterrupt) as error:
            if processes.is_first():
                folder.abandon("interrupted", str(error) or "stopped by Ctrl-C")
            raise
        return 0
