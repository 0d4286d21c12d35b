"""Short tables for the terminal and for notebooks."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any


def cell(value: Any) -> str:
    """A number to six digits, or anything else as it prints."""
    try:
        return value if isinstance(value, str) else f"{float(value):.6g}"
    except (TypeError, ValueError):  # not one number, or traced
        return str(value)


def one_by_one(values: Mapping[str, Any]) -> dict[str, Any]:
    """Each list, which has a value for each orbital, as entries such as Z_0 and Z_1."""
    flat: dict[str, Any] = {}
    for name, x in values.items():
        flat |= {f"{name}_{k}": y for k, y in enumerate(x)} if isinstance(x, list) else {name: x}
    return flat


def table(title: str, rows: Iterable[Sequence[Any]]) -> str:
    """A title above indented, left-aligned columns."""
    cells = [[cell(value) for value in row] for row in rows]
    columns = max(map(len, cells), default=0)
    widths = [max(len(row[k]) for row in cells if k < len(row)) for k in range(columns)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
    return "\n  ".join([title, *lines])


def counted(count: int | str, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
