"""Spectra and hybridisations from text files: which columns are read, and as what."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from keldysh_jax._util.validation import shown
from keldysh_jax.cli.tables.column_names import (
    ERROR,
    FREQUENCY,
    IMAGINARY,
    REAL,
    VALUE,
    listing,
    meaning,
    places,
    says_nothing,
    splittings,
)
from keldysh_jax.cli.tables.table_cells import (
    Row,
    Sheet,
    find_data,
    is_data,
    number,
    read_sheet,
    split,
    to_numbers,
)
from keldysh_jax.errors import InputError

Columns = Sequence[int | str]
"""Names, or numbers from 1."""

Readings = dict[int, tuple[str, ...]]
"""What the columns are taken for, by how many there are."""

_SPECTRUM: Readings = {2: (FREQUENCY, VALUE), 3: (FREQUENCY, VALUE, ERROR)}
_HYBRIDISATION: Readings = {2: (FREQUENCY, VALUE), 3: (FREQUENCY, REAL, IMAGINARY)}

_HEADER_LINES = 4  # above the data: the names may be followed by units, comments or a rule
_COMMENT_MARK = re.compile(r'^\s*"?(#+|%+|!|//)\s*(columns?\s*:)?', re.IGNORECASE)
_ROW_NUMBER = re.compile(r"|index|idx|row|id|no\.?|unnamed: 0", re.IGNORECASE)
_SUMMARY = re.compile(r"((grand |sub)?totals?|summe?|mean|average|avg|median):?", re.IGNORECASE)


class _Table(NamedTuple):
    numbers: np.ndarray  # [rows, columns]
    names: list[str]  # empty if there is no header


def read_spectrum(path: str | Path, columns: Columns | None = None) -> np.ndarray:
    """The frequency, the value and any error, as [rows, 2 or 3] and sorted by frequency."""
    return _read(path, columns, _SPECTRUM).numbers


def read_hybridisation(
    path: str | Path, columns: Columns | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The sorted frequencies, and −ImΔ from two columns or the complex Δ from three."""
    numbers, names = _read(path, columns, _HYBRIDISATION)
    nu, *values = numbers.T
    if len(values) == 2:
        return nu, values[0] + 1j * values[1]
    is_imaginary_part = bool(names) and meaning(names[1]) == IMAGINARY
    return nu, -values[0] if is_imaginary_part and values[0].sum() < 0 else values[0]


def _read(path: str | Path, columns: Columns | None, readings: Readings) -> _Table:
    sheet = read_sheet(path)
    numbers, names = _whole(sheet, readings) if columns is None else _picked(sheet, columns)
    if numbers[0, 0] > numbers[-1, 0]:
        numbers = numbers[::-1]  # so that two rows at one frequency keep their sides of a step
    return _Table(numbers[np.argsort(numbers[:, 0], kind="stable")], names)


def _width(cells: list[str]) -> int:
    """The number of cells, without empty ones at the end."""
    return max((k for k, cell in enumerate(cells, start=1) if cell), default=0)


def _possible_headers(sheet: Sheet, first: Row) -> Iterator[tuple[Row, int]]:
    """Lines above the data that have a name for each column, from the top down.

    With each comes how many of its names must be usual ones before it counts as a header
    unasked: a title or a comment may have as many words by chance.
    """
    width = _width(first.cells)
    above = [n for n in range(1, first.line) if sheet.lines[n - 1].strip()][-_HEADER_LINES:]
    for n in above:
        text, is_comment = _COMMENT_MARK.subn("", sheet.lines[n - 1], count=1)
        if sheet.delimiter != " ":
            names = split(text, sheet.delimiter)
            if len(names) >= width and sum(map(bool, names)) > 1:
                yield Row(n, names), 2 * is_comment
                continue
        # With spaces for a delimiter, a note in the last column may be several words.
        fitting = (
            names
            for names in splittings(text)
            if len(names) == width
            or (1 < len(names) < width and number(first.cells[len(names) - 1]) is None)
        )
        if names := next(fitting, []):
            yield Row(n, names), 1 + is_comment


def _header(sheet: Sheet, first: Row, at_any_rate: bool = False) -> Row | None:
    """The possible header with the most usual names."""
    best, most = None, -1
    for header, needed in _possible_headers(sheet, first):
        usual = sum(meaning(name) is not None for name in header.cells)
        is_just_above = not any(map(str.strip, sheet.lines[header.line : first.line - 1]))
        is_header = usual >= max(needed, 1) or (is_just_above and (at_any_rate or not needed))
        if is_header and usual > most:
            best, most = header, usual
    return best


def _check_count_of_names(sheet: Sheet, first: Row) -> None:
    """More numbers than names come from row numbers, or from commas in and between numbers."""
    above = [row for row in sheet.rows[: sheet.rows.index(first)] if row.line < first.line]
    count = sum(number(cell) is not None for cell in first.cells)
    if above and 2 <= len(above[-1].cells) < count and meaning(above[-1].cells[0]) == FREQUENCY:
        raise sheet.error(
            above[-1].line,
            f"{len(above[-1].cells)} names for {count} columns: name every column, and remove "
            "row numbers and decimal commas",
        )


def _whole(sheet: Sheet, readings: Readings) -> _Table:
    """All columns, in the order that the header gives them, if it does not contradict them."""
    rows = find_data(sheet.path, sheet.rows, is_data)
    first, header = rows[0], _header(sheet, rows[0])
    choose = "choose with columns" + (f", from {listing(header.cells)}" if header else "")
    for k, cell in enumerate(first.cells):
        if cell and all(number(c) is None for row in rows for c in row.cells[k : k + 1]):
            raise sheet.error(first.line, f"{shown(cell)} is not a number: remove it, or {choose}")
    numbers = to_numbers(sheet.path, rows)
    _check_count_of_names(sheet, first)
    names = []
    if header is None:
        _check_not_a_header(sheet, first, numbers)
    else:
        names = [name for name, cell in zip(header.cells, first.cells, strict=False) if cell]
        counts_rows = numbers[0, 0] in (0, 1) and np.all(np.diff(numbers[:, 0]) == 1)
        if len(names) > 2 and counts_rows and _ROW_NUMBER.fullmatch(names[0]):
            numbers, names = numbers[:, 1:], names[1:]
    if numbers.shape[1] not in readings:
        commas = "; put semicolons between numbers that have decimal commas"
        raise sheet.error(
            first.line,
            f"expected 2 to 3 columns, but found {numbers.shape[1]}: give the frequency and its "
            f"values only, or {choose}{commas if sheet.delimiter == ',' else ''}",
        )
    if header is None:
        return _Table(numbers, names)
    reading = readings[len(names)]
    order = _order(names, reading)
    if order is None:
        raise sheet.error(
            header.line,
            f"the order of the columns must be {', '.join(reading)}, but the header says "
            f"otherwise: {choose}",
        )
    return _Table(numbers[:, order], [names[k] for k in order])


def _check_not_a_header(sheet: Sheet, first: Row, numbers: np.ndarray) -> None:
    """pandas names columns 0, 1, ...: such a row stands out by breaking the order."""
    with_it, without_it = (len(set(np.sign(np.diff(numbers[i:, 0])))) == 1 for i in (0, 1))
    if first.cells == [str(j) for j in range(numbers.shape[1])] and without_it and not with_it:
        raise sheet.error(
            first.line,
            "this could be a header or data: "
            "begin the line with #, or write its numbers with decimal points",
        )


def _order(names: list[str], reading: tuple[str, ...]) -> list[int] | None:
    """Where each column of the reading is, or None if the names contradict it."""
    found = [meaning(name) for name in names]
    if VALUE in reading:  # a spectrum and a bath's weight are both imaginary parts
        found = [VALUE if entry == IMAGINARY else entry for entry in found]
    if set(found) == set(reading):
        return [found.index(entry) for entry in reading]
    for name, entry, wanted in zip(names, found, reading, strict=True):
        # Any measured curve could pass for an error, so that one must be called so.
        may_be = (wanted,) if wanted == ERROR else (wanted, None)
        if entry not in may_be and not says_nothing(name):
            return None
    return list(range(len(names)))


def _picked(sheet: Sheet, columns: Columns) -> _Table:
    """The given columns. The others may hold anything."""
    width = Counter(_width(row.cells) for row in sheet.rows[-200:]).most_common(1)

    def has_numbers(row: Row) -> bool:
        is_full = _width(row.cells) == width[0][0]
        return is_data(row) or (is_full and sum(number(c) is not None for c in row.cells) >= 2)

    rows = find_data(sheet.path, sheet.rows, has_numbers)
    _check_count_of_names(sheet, rows[0])
    header, indices = _locate(sheet, rows[0], columns)

    def is_damaged(row: Row) -> bool:
        """A row next to the data with a number in a chosen column is no title and no footer."""
        cells = [row.cells[k] for k in indices if k < len(row.cells)]
        return len(cells) == len(indices) and any(number(cell) is not None for cell in cells)

    below = [row for row in sheet.rows if header is None or row.line > header.line]
    rows = find_data(sheet.path, below, lambda row: has_numbers(row) or is_damaged(row))
    _check_aligned(sheet, rows, indices)
    _check_no_summary(sheet, rows)
    chosen = [Row(row.line, [row.cells[k] for k in indices]) for row in rows]
    names = header.cells if header and len(header.cells) > max(indices) else None
    return _Table(to_numbers(sheet.path, chosen), [names[k] for k in indices] if names else [])


def _locate(sheet: Sheet, first: Row, columns: Columns) -> tuple[Row | None, list[int]]:
    """The header, and the index of each chosen column."""
    wanted = [column for column in columns if isinstance(column, str)]
    with_all = (
        header
        for header, _ in _possible_headers(sheet, first)
        if wanted and all(places(name, header.cells) for name in wanted)
    )
    header = next(with_all, None) or _header(sheet, first, at_any_rate=bool(wanted))
    names = header.cells if header else []
    there = f"the columns are {listing(names or first.cells)}"
    indices = []
    for column in columns:
        found = places(column, names) if isinstance(column, str) else [column - 1]
        if len(found) != 1 or found[0] >= len(first.cells):
            count = "more than one column" if len(found) > 1 else "no column"
            raise InputError(f"{sheet.path} has {count} {shown(column)}: {there}")
        indices += found
    if len(set(indices)) < len(indices):
        raise InputError(f"{sheet.path}: columns names one column twice: {there}")
    return header, indices


def _check_no_summary(sheet: Sheet, rows: list[Row]) -> None:
    """A spreadsheet's row of totals has numbers in the chosen columns too."""
    for row in rows[1:][-3:]:
        for cell in row.cells:
            if _SUMMARY.fullmatch(cell) and cell not in rows[0].cells:
                raise sheet.error(
                    row.line, f"{shown(cell)} looks like a summary: begin the line with #"
                )


def _check_aligned(sheet: Sheet, rows: list[Row], indices: list[int]) -> None:
    """Every row has the chosen cells, and a row of another length cannot have shifted them."""
    last = max(indices)
    usual = Counter(_width(row.cells) for row in rows).most_common(1)[0][0]
    ends_in_text = any(number(c) is None for row in rows[:1000] for c in row.cells[last + 1 :] if c)
    for row in rows:
        width = _width(row.cells)
        if width <= last or not all(row.cells[k] for k in indices):
            raise sheet.error(row.line, "a chosen column is empty: complete or remove the row")
        if width == usual:
            continue
        lacks_the_end = width < usual and sheet.delimiter != " "
        begins_with_numbers = all(number(cell) is not None for cell in row.cells[:last])
        if not (lacks_the_end or (ends_in_text and begins_with_numbers)):
            raise sheet.error(
                row.line,
                f"{width} cells where most rows have {usual}, so the columns are unclear: "
                "complete the row, and put quotes around text with a delimiter in it",
            )
