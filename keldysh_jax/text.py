"""Short tables for the terminal and for notebooks."""

from collections.abc import Iterable, Sequence
from typing import Any


def cell(value: Any) -> str:
    """A number to six digits, or anything else as it prints."""
    try:
        return value if isinstance(value, str) else f"{float(value):.6g}"
    except (TypeError, ValueError):  # not one number, or traced
        return str(value)


def table(title: str, rows: Iterable[Sequence[Any]]) -> str:
    """A title above indented, left-aligned columns."""
    cells = [[cell(value) for value in row] for row in rows]
    columns = max(map(len, cells), default=0)
    widths = [max(len(row[k]) for row in cells if k < len(row)) for k in range(columns)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
    return "\n  ".join([title, *lines])
