"""`dmft`: validate, and solve one Hubbard model or a sweep."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from keldysh_jax._util.monitor import Monitor
from keldysh_jax._util.tracing import is_traced
from keldysh_jax._util.validation import nearest, shown
from keldysh_jax.api import public
from keldysh_jax.api.lattice_state import LatticeRun, LatticeState
from keldysh_jax.errors import ConvergenceError, InputError, warn
from keldysh_jax.lattice.calls import Method
from keldysh_jax.lattice.dmft import solve
from keldysh_jax.lattice.hubbard import Hubbard
from keldysh_jax.lattice.lattices import Lattice
from keldysh_jax.lattice.solved import LatticeSolved
from keldysh_jax.lattice.sweep import run_sweep
from keldysh_jax.options.commands import check_sweep_size
from keldysh_jax.options.hints import UnknownArgument, conversion
from keldysh_jax.options.kinds import ListOf, Number
from keldysh_jax.options.lattice import HUBBARD_PARAMETERS, DmftOptions, HubbardOptions
from keldysh_jax.options.solver_table import SOLVERS
from keldysh_jax.result.sweep_grid import SweepGrid
from keldysh_jax.solvers.progress import watching


def _grid(parameters: Mapping[str, Any]) -> SweepGrid:
    axes = {}
    for name, values in parameters.items():
        if isinstance(values, list | tuple | range) or np.ndim(values):
            axes[name] = tuple(map(float, ListOf(Number()).checked(name, values)))
            if not axes[name]:
                raise InputError(f"{name} has no values to sweep over")
    check_sweep_size(math.prod(map(len, axes.values())))
    return SweepGrid(tuple(axes.items()))


def checked_method(
    solver: Callable[..., Any], keywords: dict[str, Any], options: DmftOptions
) -> Method:
    if not callable(solver):
        raise InputError(f"solver must be a function such as kj.heom, not {shown(solver)}")
    row = next((x for x in SOLVERS.values() if getattr(public, x.name) is solver), None)
    if keywords.get("formalism", "keldysh") != "keldysh":
        raise InputError("DMFT runs on the real axis: use formalism keldysh")
    if row is not None:
        _, *taken = inspect.signature(solver).parameters
        names = [*HUBBARD_PARAMETERS, *DmftOptions.declared(), *taken]
        for typed in keywords.keys() - set(taken):
            guess = nearest(typed, names)
            hint = f"did you mean {guess!r}?" if guess else f"they take {', '.join(names)}"
            raise UnknownArgument(
                f"neither dmft nor {row.name} has the argument {typed!r}: "
                f"{conversion(typed, ['T']) or hint}"
            )
    return Method(solver, row, keywords, options)


@dataclass(frozen=True)
class Calculation:
    """A lattice with its parameters, of which any may be a list. Making one checks them all."""

    lattice: Lattice
    parameters: Mapping[str, Any]
    method: Method

    def __post_init__(self) -> None:
        if not isinstance(self.lattice, Lattice):
            raise InputError(
                "the lattice must be a kj.BetheLattice(), kj.SquareLattice(), kj.CubicLattice() or "
                f"kj.TightBinding(hoppings), not {shown(self.lattice)}"
            )
        if is_traced(dict(self.parameters)):
            raise InputError("dmft takes plain numbers, and does not run under jit, vmap or grad")
        axes = dict(self.grid.axes)
        for end in min, max:
            self._model({name: end(values) for name, values in axes.items()})

    @property
    def grid(self) -> SweepGrid:
        return _grid(self.parameters)

    def _model(self, point: Mapping[str, float]) -> Hubbard:
        given = vars(HubbardOptions(**{**self.parameters, **point}))
        numbers: dict[str, Any] = {name: x if x is None else float(x) for name, x in given.items()}
        if numbers["mu"] is None:
            numbers["filling"] = numbers["filling"] or 1.0
        return Hubbard(self.lattice, **numbers)

    def run(self, initial: LatticeSolved | None, monitor: Monitor) -> LatticeState | LatticeRun:
        """A sweep's grid names its failures. Those of one model are raised."""
        if (grid := self.grid).axes:
            sweep = run_sweep(
                grid, lambda k: self._model(grid.values_at(k)), self.method, initial, monitor
            )
            return LatticeRun.of(sweep)
        try:
            return LatticeState.of(solve(self._model({}), self.method, initial, monitor))
        except ConvergenceError as error:
            error.layers = tuple(map(LatticeState.of, error.layers))
            raise


def dmft(
    lattice: Lattice,
    U: ArrayLike | Sequence[float],
    T: ArrayLike | Sequence[float],
    *,
    mu: ArrayLike | Sequence[float] | None = None,
    filling: ArrayLike | Sequence[float] | None = None,
    damping: ArrayLike | Sequence[float] = HubbardOptions.damping,
    solver: Callable[..., Any] = public.heom,  # type: ignore[has-type]
    initial: LatticeSolved | str | None = None,
    mixing: float = DmftOptions.mixing,
    residual: float | None = None,
    iterations: int = DmftOptions.iterations,
    progress: bool | Monitor | None = None,
    **options: Any,
) -> Any:
    """Solve the paramagnetic Hubbard model by dynamical mean-field theory, on the real axis.

        H = Σ_kσ (ε_k − μ) n_kσ + U Σ_i n_i↑ n_i↓

    Args:
        lattice: a `BetheLattice`, `SquareLattice`, `CubicLattice` or `TightBinding`.
        U, T: the interaction and the temperature. These two, and the next three, may each be a
            list of values to sweep over. Each point then starts from the one before.
        mu: the chemical potential.
        filling: the electrons of both spins on each site, in place of `mu`; 1 unless given.
        damping: the half-width η that a wide band on every site adds to −ImΣ.
        solver: `heom`, `hartree`, `pt2`, `parquet`, `flow`, or a function like them.
        initial: a state to start from, or "metal" or "insulator". Where the two coexist, it
            decides which is found. Unless given it is the metal, wherever one can exist.
        mixing: the share of the new hybridisation in each step, before Anderson's acceleration.
        residual: the relative distance from the fixed point at which a loop stops; unless given,
            0.15 times the accuracy.
        iterations: the most iterations of one loop.
        progress: whether to show a progress bar; by default, in a terminal or a notebook.
        options: the solver's keywords. With `heom`, `accuracy` is the error of the local G,
            relative to max|G|, and DMFT raises `modes` and `depth` to reach it unless both are
            given. Any other solver is held to its own accuracy.

    Returns:
        A `LatticeState`, or for a sweep a `LatticeRun`.

    Raises:
        ConvergenceError: if the loop does not settle, if the solver fails, or if the levels end
            with an error of 5% or more. In a sweep that is a warning, unless all points fail.

    Warns:
        ResolutionWarning: if the accuracy was not reached.

    Example:
        >>> state = kj.dmft(kj.BetheLattice(), U=1.0, T=0.05, solver=kj.pt2, accuracy="draft")
        >>> state.Z, state.double_occupancy, state.spectral_function(0.0)
    """
    if not isinstance(initial, LatticeSolved | str | None):
        raise InputError(
            "initial must be a state from kj.dmft, such as run.final, or 'metal' or 'insulator', "
            f"not {type(initial).__name__}"
        )
    start = initial if isinstance(initial, LatticeSolved) else None
    guess = initial if isinstance(initial, str) else None
    loop = DmftOptions(initial=guess, mixing=mixing, residual=residual, iterations=iterations)
    parameters = {"U": U, "T": T, "mu": mu, "filling": filling, "damping": damping}
    calculation = Calculation(lattice, parameters, checked_method(solver, options, loop))
    with watching(progress) as monitor:
        result = calculation.run(start, monitor)
    if isinstance(result, LatticeRun) and (message := result.grid.verdict()):
        if not result.layers:
            raise ConvergenceError(message)
        warn(message, UserWarning)
    return result
