"""Which columns of a table are read, and in which order: by its header, or as the user chose."""

import re
from collections import Counter
from collections.abc import Container, Iterator, Sequence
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
    is_index,
    is_list_of_names,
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
    width,
)
from keldysh_jax.errors import InputError

Columns = Sequence[int | str]
"""Names, or numbers from 1."""

Readings = dict[int, tuple[str, ...]]
"""What the columns are taken for, by how many there are."""

_HEADER_LINES = 4  # above the data: the names may be followed by units, comments or a rule
_COMMENT_MARK = re.compile(r'^\s*"?(#+|%+|!|//)\s*(columns?\s*:)?', re.IGNORECASE)
_SUMMARY = re.compile(r"((grand |sub)?totals?|summe?|mean|average|avg|median):?", re.IGNORECASE)


class Table(NamedTuple):
    numbers: np.ndarray  # [rows, columns]
    names: list[str]  # empty if there is no header
    columns: list[int]  # the place of each in the file, from 1


def read_table(path: str | Path, columns: Columns | None, readings: Readings) -> Table:
    """The given columns, or else all of them, sorted by frequency."""
    sheet = read_sheet(path)
    table = _whole(sheet, readings) if columns is None else _picked(sheet, columns)
    numbers = table.numbers
    if numbers[0, 0] > numbers[-1, 0]:
        numbers = numbers[::-1]  # so that two rows at one frequency keep their sides of a step
    return table._replace(numbers=numbers[np.argsort(numbers[:, 0], kind="stable")])


def _possible_headers(sheet: Sheet, first: Row) -> Iterator[tuple[Row, int, bool]]:
    """Lines above the data that have a name for each column, from the top down.

    A title or a comment may have as many words by chance. So with each line comes how many of its
    names must be usual ones before it counts as a header unasked, and whether it counts anyway
    because it is set out like one.
    """
    count = width(first.cells)
    above = [n for n in range(1, first.line) if sheet.lines[n - 1].strip()][-_HEADER_LINES:]
    for n in above:
        text, is_comment = _COMMENT_MARK.subn("", sheet.lines[n - 1], count=1)
        if sheet.delimiter != " ":
            names = split(text, sheet.delimiter)
            if len(names) >= count and (sum(map(bool, names)) > 1 or not names[0] and any(names)):
                is_list = len(names) == count and is_list_of_names(text, names)
                yield Row(n, names), 2 * is_comment, is_list
                continue
        # With spaces for a delimiter, a note in the last column may be several words.
        fitting = (
            names
            for names in splittings(text)
            if len(names) == count
            or (1 < len(names) < count and number(first.cells[len(names) - 1]) is None)
        )
        if names := next(fitting, []):
            yield Row(n, names), 1 + is_comment, is_list_of_names(text, names)


def _header(sheet: Sheet, first: Row, at_any_rate: bool = False) -> Row | None:
    """The possible header with the most usual names."""
    best, most = None, (-1, False)
    for header, needed, is_list in _possible_headers(sheet, first):
        usual = sum(meaning(name) is not None for name in header.cells)
        is_just_above = not any(map(str.strip, sheet.lines[header.line : first.line - 1]))
        is_header = usual >= max(needed, 1) or (is_just_above and (at_any_rate or not needed))
        if (is_header or is_list) and (usual, is_header) > most:
            best, most = header, (usual, is_header)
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


def _whole(sheet: Sheet, readings: Readings) -> Table:
    """All columns, in the order that the header gives them, if it does not contradict them."""
    rows = find_data(sheet.path, sheet.rows, is_data)
    first, header = rows[0], _header(sheet, rows[0])
    choose = "choose with columns" + (f", from {listing(header.cells)}" if header else "")
    if header is not None:
        header = _aligned(header, first)
        rows = _without_notes(header, _blanked(rows, range(_label_columns(sheet, header, rows))))
    found = [k for k, cell in enumerate(rows[0].cells) if cell]
    for k in found:
        if all(number(c) is None for row in rows for c in row.cells[k : k + 1]):
            cell = shown(first.cells[k])
            raise sheet.error(first.line, f"{cell} is not a number: remove it, or {choose}")
    numbers = to_numbers(sheet.path, rows)
    _check_count_of_names(sheet, first)
    if header is None:
        _check_not_a_header(sheet, first, numbers)
        _check_no_unnamed_index(sheet, rows)
    if numbers.shape[1] not in readings:
        commas = "; put semicolons between numbers that have decimal commas"
        raise sheet.error(
            first.line,
            f"expected 2 to 3 columns, but found {numbers.shape[1]}: give the frequency and its "
            f"values only, or {choose}{commas if sheet.delimiter == ',' else ''}",
        )
    if header is None:
        return Table(numbers, [], [k + 1 for k in found])
    names, reading = [header.cells[k] for k in found], readings[len(found)]
    order = _order(names, reading)
    if order is None:
        raise sheet.error(
            header.line,
            f"the order of the columns must be {', '.join(reading)}, but the header says "
            f"otherwise: {choose}",
        )
    return Table(numbers[:, order], [names[k] for k in order], [found[k] + 1 for k in order])


def _aligned(header: Row, first: Row) -> Row:
    """A name for each cell. A header that is too short may have left out the empty columns."""
    if len(header.cells) >= width(first.cells):
        return header
    names = iter(header.cells)
    return Row(header.line, [next(names, "") if cell else "" for cell in first.cells])


def _blanked(rows: list[Row], columns: Container[int]) -> list[Row]:
    """The rows with these columns empty, so that the others keep their numbers."""
    return [
        Row(line, ["" if k in columns else cell for k, cell in enumerate(cells)])
        for line, cells in rows
    ]


def _without_notes(header: Row, rows: list[Row]) -> list[Row]:
    """Drop named columns of words, unless frequencies repeat: the words may then name curves."""
    notes = [
        k
        for k, name in enumerate(header.cells)
        if name
        and meaning(name) is None
        and not any(re.search(r"\d", cell) for row in rows for cell in row.cells[k : k + 1])
    ]
    if not notes or any(width(row.cells) > len(header.cells) for row in rows):
        return rows
    kept = _blanked(rows, notes)
    frequencies = {next(filter(None, row.cells), "") for row in kept}
    return kept if len(frequencies) == len(rows) else rows


def _label_columns(sheet: Sheet, header: Row, rows: list[Row]) -> int:
    """How many columns at the left hold the index of a table from pandas, to be dropped.

    An index may also be the frequency. The names of the other columns or its own cells must tell.
    """
    count = width(rows[0].cells)
    names = header.cells[:count]
    labels = next((k for k, name in enumerate(names) if not is_index(name)), 0)
    if not any(rows[0].cells[:labels]):
        return 0
    cells = [cell for row in rows for cell in row.cells[labels - 1 : labels]]
    others = [meaning(name) for name in names[labels:]]
    is_label = all(cell.isdigit() for cell in cells) or all(number(c) is None for c in cells)
    if FREQUENCY in others or len(others) > 2:
        return labels
    needs_frequency = len(others) == 1 or others[0] in (VALUE, REAL, IMAGINARY)
    if is_label != needs_frequency:
        return labels if is_label else labels - 1
    raise sheet.error(
        header.line,
        f"column {labels} could label the rows or be the frequency: choose with columns, such as "
        f"{list(range(labels, count + 1))} if it is the frequency"
        + (f", or {[labels + 1, count]} if not" if len(others) == 2 else ""),
    )


def _check_no_unnamed_index(sheet: Sheet, rows: list[Row]) -> None:
    """Between spaces, the empty name of an index cannot be seen: the header is one name short."""
    first, count = rows[0], width(rows[0].cells)
    above = [row for row in sheet.rows if row.line < first.line]
    if count == 3 and above and width(above[-1].cells) == 2:
        names = above[-1].cells[:2]
        are_names = all(says_nothing(name) or meaning(name) for name in names)
        if are_names or all(row.cells[0].isdigit() for row in rows):
            raise sheet.error(
                above[-1].line,
                "2 names for 3 columns: set columns: [2, 3] if the first labels the rows, "
                "or begin the line with # if it is a title",
            )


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
    if ERROR in reading and names[1].casefold() == "x":  # after an index, or of a lock-in amplifier
        return None
    for name, entry, wanted in zip(names, found, reading, strict=True):
        # Any measured curve could pass for an error, so that one must be called so.
        may_be = (wanted,) if wanted == ERROR else (wanted, None)
        if entry not in may_be and not says_nothing(name):
            return None
    return list(range(len(names)))


def _picked(sheet: Sheet, columns: Columns) -> Table:
    """The given columns. The others may hold anything."""
    usual = Counter(width(row.cells) for row in sheet.rows[-200:]).most_common(1)

    def has_numbers(row: Row) -> bool:
        is_full = width(row.cells) == usual[0][0]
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
    is_named = header is not None and len(header.cells) > max(indices)
    names = [header.cells[k] for k in indices] if header and is_named else []
    return Table(to_numbers(sheet.path, chosen), names, [k + 1 for k in indices])


def _locate(sheet: Sheet, first: Row, columns: Columns) -> tuple[Row | None, list[int]]:
    """The header, and the index of each chosen column."""
    wanted = [column for column in columns if isinstance(column, str)]
    with_all = (
        header
        for header, *_ in _possible_headers(sheet, first)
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
    usual = Counter(width(row.cells) for row in rows).most_common(1)[0][0]
    ends_in_text = any(number(c) is None for row in rows[:1000] for c in row.cells[last + 1 :] if c)
    for row in rows:
        count = width(row.cells)
        if count <= last or not all(row.cells[k] for k in indices):
            raise sheet.error(row.line, "a chosen column is empty: complete or remove the row")
        if count == usual:
            continue
        lacks_the_end = count < usual and sheet.delimiter != " "
        begins_with_numbers = all(number(cell) is not None for cell in row.cells[:last])
        if not (lacks_the_end or (ends_in_text and begins_with_numbers)):
            raise sheet.error(
                row.line,
                f"{count} cells where most rows have {usual}, so the columns are unclear: "
                "complete the row, and put quotes around text with a delimiter in it",
            )
