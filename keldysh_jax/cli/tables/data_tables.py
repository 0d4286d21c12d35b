"""Spectra and hybridisations from text files."""

from pathlib import Path

import numpy as np

from keldysh_jax.cli.tables import column_values
from keldysh_jax.cli.tables.column_choice import Columns, Readings, read_table
from keldysh_jax.cli.tables.column_names import (
    ERROR,
    FREQUENCY,
    IMAGINARY,
    REAL,
    VALUE,
    is_matsubara,
    meaning,
)
from keldysh_jax.errors import InputError

_SPECTRUM: Readings = {2: (FREQUENCY, VALUE), 3: (FREQUENCY, VALUE, ERROR)}
_HYBRIDISATION: Readings = {2: (FREQUENCY, VALUE), 3: (FREQUENCY, REAL, IMAGINARY)}


def read_spectrum(path: str | Path, columns: Columns | None = None) -> np.ndarray:
    """The frequency, the value and any error, as [rows, 2 or 3] and sorted by frequency."""
    numbers, _, found = read_table(path, columns, _SPECTRUM)
    if columns is None and len(found) == 3 and column_values.is_derivative(*numbers.T):
        raise InputError(
            f"{path}: column {found[2]} is the derivative of column {found[1]}, as a conductance "
            f"is of a current, but would be read as its error: set columns: {found[::2]} to fit "
            f"it, or columns: {found} if it is the error"
        )
    return numbers


def read_hybridisation(
    path: str | Path, columns: Columns | None = None, axis: str | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The sorted frequencies, and −ImΔ from two columns or the complex Δ from three.

    Unless the `axis` is given it is the real one, and a table that looks otherwise is refused.
    """
    numbers, names, found = read_table(path, columns, _HYBRIDISATION)
    nu, last = numbers[:, 0], numbers[:, -1]
    named_imaginary = bool(names) and is_matsubara(names[0])
    im = -last if len(found) == 2 and last[nu > 0].sum() > 0 else last
    if axis is None and (named_imaginary or column_values.is_on_imaginary_axis(nu, im)):
        raise InputError(
            f"{path} looks like Δ(iν) on the imaginary axis: set axis: imaginary beside the file, "
            "with formalism: matsubara, or axis: real if these are real frequencies"
        )
    is_imaginary = axis == "imaginary"
    if is_imaginary and column_values.counts_rows(nu):
        raise InputError(
            f"{path}: column {found[0]} counts the rows: give the frequencies (2n + 1)πT, not n"
        )
    upper = nu > 0 if is_imaginary else slice(None)  # ImΔ(iν) is odd
    if len(found) == 3:
        _check_real_part_first(path, numbers[upper], found)
        values = numbers[:, 1] + 1j * last
    else:
        is_im = is_imaginary or (bool(names) and meaning(names[1]) == IMAGINARY)
        values = -last if is_im and last[upper].sum() < 0 else last
    return column_values.without_repeats(path, nu, values)


def _check_real_part_first(path: str | Path, numbers: np.ndarray, found: list[int]) -> None:
    """ImΔ keeps its sign. If only the column of ReΔ does, the two have changed places."""
    second, third = (column_values.sign_of(column) for column in numbers.T[1:])
    if second and not third:
        fix = [found[0], found[2], found[1]] if second < 0 else found[:2]
        raise InputError(
            f"{path}: column {found[2]} would be read as Im Δ, but it is column {found[1]} that "
            f"keeps one sign: set columns: {fix} if that is {'Im Δ' if second < 0 else '-Im Δ'}"
        )
