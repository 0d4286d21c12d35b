"""Saying when an approximation is used beyond the couplings at which it was validated."""

from keldysh_jax.errors import ValidityWarning, warn
from keldysh_jax.options.solvers import VALIDATED
from keldysh_jax.result.solved import Solved
from keldysh_jax.solvers.family import family_of


def warn_beyond_range(solved: Solved) -> None:
    """Warn if the error of the method, as opposed to that of its grid, may exceed `VALIDATED`."""
    if not solved.recipe.physical or (error := family_of(solved).method_error(solved)) <= VALIDATED:
        return
    size = f"{error:.0%}" if error < 0.5 else "any amount"
    warn(
        f"the coupling is beyond the range in which {solved.recipe.solver} was validated: Σ and G "
        f"may be off by {size}, on any grid. kj.heom is exact for one or two orbitals.",
        ValidityWarning,
    )
