"""Tables of numbers, such as spectra and baths, as people and spreadsheets save them."""

import csv
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from keldysh_jax.cli.text_files import parse_number, read_text
from keldysh_jax.errors import InputError
from keldysh_jax.validation import shown

MAX_BYTES = 20_000_000

# In order of preference. A space stands for any run of white space.
_DELIMITERS = ("\t", ";", ",", "|", " ")
# A spreadsheet's #N/A or #DIV/0! is a broken cell, not a comment.
_COMMENT = re.compile(r'^\s*"?(%|!|//).*|"?#(?!N/A|[A-Z][A-Z/0]*[!?]).*')
_BROKEN_NUMBER = re.compile(r"[^a-z]*|[^a-z\d]*\d.*|.*[-+−.]\d+|#.*|n/?a|null|none", re.IGNORECASE)
_COULD_BE_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2},\d{3}")
# What headers call the frequency, the value and the error, before any unit in brackets.
_COLUMN_NAMES = (
    ("nu", "ν", "omega", "ω", "freq", "frequency", "energy"),
    ("a", "spectrum", "spectral function", "delta", "δ", "value"),
    ("err", "error", "errors", "sigma", "σ", "std", "uncertainty"),
)
_ROW_NUMBER = re.compile(r"|index|idx|row|id|no\.?|unnamed: 0", re.IGNORECASE)


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_table(path: str | Path, *, columns: tuple[int, int]) -> np.ndarray:
    """The finite numbers of a table, as [rows, n], sorted by the first column.

    `columns` is the smallest and the largest n. Rows with the same frequency are all kept.
    """
    text = read_text(path, kind="table", max_bytes=MAX_BYTES)
    lines = [_COMMENT.sub("", line) for line in text.split("\n")]
    sample = lines[:: 1 + len(lines) // 500]
    delimiter = max(_DELIMITERS, key=lambda d: _score(sample, d))
    rows = [_Row(n, _split(line, delimiter)) for n, line in enumerate(lines, start=1)]
    header, rows = _find_data(path, [row for row in rows if any(row.cells)])
    table = _numbers(path, rows)
    table = _apply_header(path, header, table, rows)
    if not columns[0] <= table.shape[1] <= columns[1]:
        wanted = f"{columns[0]}" if columns[0] == columns[1] else f"{columns[0]} to {columns[1]}"
        hint = ", with semicolons between them if they have decimal commas"
        raise InputError(
            f"{path}, line {rows[0].line}: expected {wanted} columns, but found {table.shape[1]}: "
            f"give the frequency and its values only{hint if delimiter == ',' else ''}"
        )
    if table[0, 0] > table[-1, 0]:
        table = table[::-1]  # so that two rows at one frequency keep their sides of a step
    return table[np.argsort(table[:, 0], kind="stable")]


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        cells = line.split()
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = (line.strip().strip("|") if delimiter == "|" else line).split(delimiter)
    return [cell.strip().strip("\"'").strip() for cell in cells]


def _number(cell: str) -> float | None:
    """The cell's value, with a decimal point or comma."""
    return None if cell.endswith(",") else parse_number(cell.replace(",", "."))


def _score(lines: list[str], delimiter: str) -> tuple[int, int]:
    """How many lines the delimiter splits into numbers alone, and into at least two numbers."""
    rows = [[_number(c) is not None for c in _split(line, delimiter) if c] for line in lines]
    rows = [row for row in rows if sum(row) >= 2]
    return sum(map(all, rows)), len(rows)


def _is_data(row: _Row) -> bool:
    """Whether a row is meant as data. One with a typing error must not pass for a title."""
    first, *rest = (cell for cell in row.cells if cell)
    numbers = sum(_number(cell) is not None for cell in rest)
    if _number(first) is not None:
        return numbers > 0 or len(rest) <= 1
    if not rest:  # numbers with another delimiter than the other rows?
        return any(_score([first], delimiter)[0] for delimiter in _DELIMITERS)
    return numbers == len(rest) and (numbers > 1 or bool(_BROKEN_NUMBER.fullmatch(first)))


def _find_data(path: str | Path, rows: list[_Row]) -> tuple[_Row | None, list[_Row]]:
    """The row above the data, and the data: all from the first row of numbers to the last."""
    start = next((i for i, row in enumerate(rows) if _is_data(row)), len(rows))
    end = len(rows)
    while end > start and not _is_data(rows[end - 1]):
        end -= 1
    if end - start < 2:
        raise InputError(
            f"{path} has fewer than two rows of numbers: write one row for each frequency, with "
            "plain numbers separated by commas, semicolons, tabs or spaces"
        )
    return rows[start - 1] if start else None, rows[start:end]


def _numbers(path: str | Path, rows: list[_Row]) -> np.ndarray:
    """The values of the cells, once it is clear what their commas and points mean."""
    values = []
    marks: dict[str, tuple[int, str]] = {}  # the first cell with each decimal mark
    comma_is_decimal = False
    for line, cells in rows:
        for cell in filter(None, cells):
            value = _number(cell)
            if value is None:
                raise InputError(
                    f"{path}, line {line}: {shown(cell)} is not a number: remove text, units and "
                    "thousands separators, or begin the line with # to skip it"
                )
            if not math.isfinite(value):
                raise InputError(
                    f"{path}, line {line}: {shown(cell)} is not finite: remove the row"
                )
            if "," in cell:
                marks.setdefault(",", (line, cell))
                comma_is_decimal |= not _COULD_BE_THOUSANDS.fullmatch(cell)
            elif "." in cell:
                marks.setdefault(".", (line, cell))
            values.append(value)
    _check_rectangular(path, rows)
    if len(marks) == 2:
        (line, cell), (other_line, other) = sorted(marks.values(), reverse=True)
        raise InputError(
            f"{path}, line {line}: {shown(cell)} and {shown(other)} (line {other_line}) mix commas "
            "and points: use one decimal mark, and no thousands separators"
        )
    if "," in marks and not comma_is_decimal:
        line, cell = marks[","]
        raise InputError(
            f"{path}, line {line}: {shown(cell)} is ambiguous: "
            f"write {cell.replace(',', '.')} or {cell.replace(',', '')}"
        )
    return np.array(values).reshape(len(rows), -1)


def _check_rectangular(path: str | Path, rows: list[_Row]) -> None:
    """Every row has as many numbers as the others. Empty cells are padding."""
    counts = [sum(map(bool, row.cells)) for row in rows]
    usual = int(np.bincount(counts).argmax())
    for row, count in zip(rows, counts, strict=True):
        if count != usual:
            raise InputError(
                f"{path}, line {row.line}: expected {usual} numbers, as on line "
                f"{rows[counts.index(usual)].line}, but found {count}: complete or remove the row, "
                "and do not use commas both in and between numbers"
            )


def _apply_header(
    path: str | Path, header: _Row | None, table: np.ndarray, rows: list[_Row]
) -> np.ndarray:
    """Drop a column of row numbers, and put the columns in order if the header names them."""
    n = table.shape[1]
    if header is None:
        # pandas names columns 0, 1, ...: such a row stands out by breaking the order.
        ordered = [len(set(np.sign(np.diff(table[i:, 0])))) == 1 for i in (0, 1)]
        if rows[0].cells == [str(j) for j in range(n)] and ordered == [False, True]:
            raise InputError(
                f"{path}, line {rows[0].line}: this could be a header or data: "
                "begin the line with #, or write its numbers with decimal points"
            )
        return table
    if 2 <= len(header.cells) < n and _role(header.cells[0]) == 0:
        raise InputError(
            f"{path}, line {header.line}: {len(header.cells)} names for {n} columns: name every "
            "column, and remove row numbers and decimal commas"
        )
    if len(header.cells) != len(rows[0].cells):
        return table
    names = [name for name, cell in zip(header.cells, rows[0].cells, strict=True) if cell]
    counts_rows = table[0, 0] in (0, 1) and np.all(np.diff(table[:, 0]) == 1)
    if n > 2 and counts_rows and _ROW_NUMBER.fullmatch(names[0]):
        table, names = table[:, 1:], names[1:]
    roles = [_role(name) for name in names]
    if set(roles) == set(range(len(roles))):
        return table[:, [roles.index(role) for role in range(len(roles))]]
    if len(roles) <= 3 and any(role not in (None, j) for j, role in enumerate(roles)):
        raise InputError(
            f"{path}, line {header.line}: the order of the columns {shown(', '.join(names))} is "
            "unclear: name them nu, value and, for any third, error"
        )
    return table


def _role(name: str) -> int | None:
    """Where the column with this name belongs, if the name is a usual one."""
    word = re.split(r"[(\[/]", name)[0].strip().casefold()
    for role, words in enumerate(_COLUMN_NAMES):
        if word in words or (role != 1 and word.partition(" ")[0] in words):
            return role
    return None
