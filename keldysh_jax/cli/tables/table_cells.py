"""The cells of a table, as people and spreadsheets save it, and the numbers in them."""

import csv
import math
import re
from collections.abc import Callable
from itertools import dropwhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from keldysh_jax._util.validation import shown
from keldysh_jax.cli.tables.column_names import is_index
from keldysh_jax.cli.tables.text_files import parse_number, read_text
from keldysh_jax.errors import InputError

MAX_BYTES = 20_000_000
MAX_COLUMNS = 1000

# In order of preference. A space stands for any run of white space.
_DELIMITERS = ("\t", ";", ",", "|", " ")
# A spreadsheet's #N/A or #DIV/0! is a broken cell, not a comment.
_COMMENT = re.compile(r'^\s*"?(%|!|//).*|"?#(?!N/A|[A-Z][A-Z/0]*[!?]).*')
_BROKEN_NUMBER = re.compile(r"[^a-z]*|[^a-z\d]*\d.*|.*[-+−.]\d+|#.*|n/?a|null|none", re.IGNORECASE)
_ACCOUNTING_NEGATIVE = re.compile(r"\(\d[\d.,]*\)|\d[\d.,]*-")
_COULD_BE_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2},\d{3}")


class Row(NamedTuple):
    line: int  # from 1
    cells: list[str]


class Sheet(NamedTuple):
    """A file in cells."""

    path: str | Path
    lines: list[str]  # as they were written, with their comments
    delimiter: str
    rows: list[Row]  # without comments and blank lines

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {message}")


def read_sheet(path: str | Path) -> Sheet:
    """Split a file at the delimiter that gives the most rows of numbers."""
    written = read_text(path, kind="table", max_bytes=MAX_BYTES).split("\n")
    _check_width(path, written)
    lines = [_COMMENT.sub("", line) for line in written]
    sample = [line[:1000] for line in lines[:: 1 + len(lines) // 500]]
    sample = [line for line in sample if "Unnamed: " not in line]  # names from pandas, not numbers
    delimiter = max(_DELIMITERS, key=lambda d: _score(sample, d))
    rows = [Row(n, split(line, delimiter)) for n, line in enumerate(lines, start=1)]
    rows = [row for row in rows if any(row.cells)]
    sheet = Sheet(path, written, delimiter, rows)
    return sheet._replace(rows=_without_numbered_header(_below_settings(sheet)))


def width(cells: list[str]) -> int:
    """The number of cells, without empty ones at the end."""
    return max((k for k, cell in enumerate(cells, start=1) if cell), default=0)


def _below_settings(sheet: Sheet) -> list[Row]:
    """Instruments write settings above a line DATA, and some write the count of rows below it."""
    marks = (
        k
        for k, (_, cells) in enumerate(sheet.rows)
        if cells[0].casefold() == "[data]" or cells[: width(cells)] == ["DATA"]
    )
    if (mark := next(marks, None)) is None:
        return sheet.rows
    rows = sheet.rows[mark + 1 :]
    if len(rows) < 3 or rows[0].cells[0].split()[:1] != [str(len(rows) - 1)]:
        return rows
    if width(rows[0].cells) != width(rows[1].cells):
        return rows[1:]
    if number(rows[1].cells[0]) != len(rows) - 2:
        raise sheet.error(
            rows[0].line,
            "this could be the count of the rows or a row: "
            "begin the line with #, or write its first number with a decimal point",
        )
    return rows


def _without_numbered_header(rows: list[Row]) -> list[Row]:
    """pandas heads an index and columns without names by `,0,1`, which is no row of data."""
    if len(rows) < 2 or not rows[1].cells[0]:
        return rows
    names = list(dropwhile(is_index, rows[0].cells))
    is_header = names != rows[0].cells and names == [str(k) for k in range(len(names))]
    return rows[1:] if is_header else rows


def _check_width(path: str | Path, lines: list[str]) -> None:
    for n, line in enumerate(lines, start=1):
        if len(line) > MAX_COLUMNS and not line.lstrip().startswith("#"):
            words = len(line.split(maxsplit=MAX_COLUMNS))
            if max(words, *(line.count(d) + 1 for d in _DELIMITERS if d != " ")) > MAX_COLUMNS:
                raise InputError(
                    f"{path}, line {n}: more than {MAX_COLUMNS} columns, the limit for a table: "
                    "write one row for each frequency"
                )


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        cells = line.split()
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = (line.strip().strip("|") if delimiter == "|" else line).split(delimiter)
    return [cell.strip().strip("\"'").strip() for cell in cells]


def number(cell: str) -> float | None:
    """The cell's value, with a decimal point or comma."""
    return None if cell.endswith(",") else parse_number(cell.replace(",", "."))


def _score(lines: list[str], delimiter: str) -> tuple[int, int]:
    """How many lines the delimiter splits into numbers alone, and into at least two numbers."""
    rows = [[number(c) is not None for c in split(line, delimiter) if c] for line in lines]
    rows = [row for row in rows if sum(row) >= 2]
    return sum(map(all, rows)), len(rows)


def is_data(row: Row) -> bool:
    """Whether a row is meant as data. One with a typing error must not pass for a title."""
    first, *rest = (cell for cell in row.cells if cell)
    numbers = sum(number(cell) is not None for cell in rest)
    if number(first) is not None:
        return numbers > 0 or len(rest) <= 1
    if _ACCOUNTING_NEGATIVE.fullmatch(first) and all(re.search(r"\d", cell) for cell in rest):
        return bool(rest)
    if not rest:  # numbers with another delimiter than the other rows?
        return any(_score([first], delimiter)[0] for delimiter in _DELIMITERS)
    return numbers == len(rest) and (numbers > 1 or bool(_BROKEN_NUMBER.fullmatch(first)))


def find_data(path: str | Path, rows: list[Row], is_data: Callable[[Row], bool]) -> list[Row]:
    """All rows from the first that is data to the last."""
    start = next((i for i, row in enumerate(rows) if is_data(row)), len(rows))
    end = len(rows)
    while end > start and not is_data(rows[end - 1]):
        end -= 1
    if end - start < 2:
        raise InputError(
            f"{path} has fewer than two rows of numbers: write one row for each frequency, with "
            "plain numbers separated by commas, semicolons, tabs or spaces"
        )
    return rows[start:end]


def to_numbers(path: str | Path, rows: list[Row]) -> np.ndarray:
    """The values of the cells, once it is clear what their commas and points mean."""
    values = []
    marks: dict[str, tuple[int, str]] = {}  # the first cell with each decimal mark
    comma_is_decimal = False
    for line, cells in rows:
        for cell in filter(None, cells):
            value = number(cell)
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


def _check_rectangular(path: str | Path, rows: list[Row]) -> None:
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
