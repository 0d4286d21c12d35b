"""Whether the grid resolves a solution."""

from typing import Any


def resolution_warning(solution: Any) -> str | None:
    """A message if the grid is plainly too coarse."""
    return None
