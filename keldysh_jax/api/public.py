"""The solvers as users call them: each gives a `Solution` or a `Run`.

`Solution` can solve again, so it stands above the solvers, which return plain data. Their
arguments and docstrings are in `static.py` and `flow.py`, and only their results change here.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from keldysh_jax.api.solution import Run, Solution
from keldysh_jax.errors import ConvergenceError
from keldysh_jax.solvers.diagrammatic import static
from keldysh_jax.solvers.diagrammatic.flow import solver as flowing
from keldysh_jax.solvers.hierarchy import solver as hierarchy

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result", Solution, Run)


def _returning(kind: type[Result], solver: Callable[Arguments, Any]) -> Callable[Arguments, Result]:
    @functools.wraps(solver)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        try:
            return kind.of(solver(*arguments, **keywords))
        except ConvergenceError as error:
            error.layers = tuple(map(Solution.of, error.layers))
            raise

    call.__module__ = __name__  # where pickle looks for it
    call.__annotations__["return"] = kind  # shared with the solver, whose signature `help` shows
    return call


hartree = _returning(Solution, static.hartree)
pt2 = _returning(Solution, static.pt2)
parquet = _returning(Solution, static.parquet)
flow = _returning(Run, flowing.flow)
heom = _returning(Solution, hierarchy.heom)
