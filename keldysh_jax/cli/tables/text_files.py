"""Text files as editors and spreadsheets save them, and numbers as people type them."""

import codecs
import math
import re
import warnings
from pathlib import Path

from keldysh_jax.errors import InputError

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
# Instruments fill their settings up to a fixed size. Zero bytes anywhere else mean lost rows.
_PADDING = re.compile(r"(?<!\x00)\x00++(?=\s*(DATA|\[DATA\])\s)")
_NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)(e[-+]?[0-9]+)?")
_NOT_FINITE = re.compile(r"[-+]?\.?(nan|inf|infinity)")
_SPELLINGS = {
    **{code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)},  # full-width ASCII
    **dict.fromkeys(map(ord, "\u2212\u2010\u2011\u2012\u2013"), "-"),
    ord("∞"): "inf",
}


def read_text(path: str | Path, *, kind: str, max_bytes: int, holds_paths: bool = False) -> str:
    """The text of a file in any common encoding, with \\n for every line end.

    `kind` says in messages what the file is meant to be, such as "config". Keys and numbers are
    ASCII, on which all code pages agree; if the file `holds_paths`, a guess gets a warning.
    """
    try:
        with open(path, "rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(
            f"cannot read the {kind} {path} ({error.strerror}): check the path"
        ) from None
    if len(data) > max_bytes:
        raise InputError(
            f"{path} is larger than {max_bytes // 1000} kB, the limit for a {kind}: "
            "check that it is the right file"
        )
    try:
        text, guessed = _decode(data)
    except UnicodeDecodeError:
        raise InputError(f"{path} is cut off or damaged: save it again, as UTF-8") from None
    text = text.translate(_INVISIBLE).rstrip("\x1a")  # DOS ends files with ^Z
    text = _PADDING.sub("", text)
    if _CONTROL.search(text) or text.startswith("{\\rtf"):
        raise InputError(f"{path} is not plain text: save or export the {kind} as a text file")
    for line in guessed if holds_paths else []:
        if not (content := line.partition("#")[0].strip()).isascii():
            warnings.warn(
                f"{path} is not UTF-8, and {content!r} was read as Windows-1252: "
                "save the file as UTF-8 if that is wrong",
                UnicodeWarning,
                stacklevel=2,
            )
    return "\n".join(text.splitlines()) + "\n"


def _decode(data: bytes) -> tuple[str, list[str]]:
    """The text, and those of its lines for which a code page had to be guessed."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return data.decode(encoding), []
    # Without a mark, mostly-ASCII UTF-16 shows as a zero in every other byte.
    even, odd = data[::2].count(0), data[1::2].count(0)
    if abs(even - odd) > len(data) / 4:
        return data.decode("utf-16-be" if even > odd else "utf-16-le"), []
    lines, guessed = [], []
    for raw in data.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True):
        try:
            lines.append(raw.decode("utf-8"))
        except UnicodeDecodeError:
            lines.append(raw.decode("cp1252", errors="replace"))
            guessed.append(lines[-1])
    return "".join(lines), guessed


def parse_number(text: str) -> float | None:
    """The decimal number that `text` spells, or None. NaN and infinities count as numbers.

    Typographic minus signs and Fortran's 1d-3 are understood, and 010 is ten.
    """
    text = text.strip().translate(_SPELLINGS).lower().replace("d", "e")
    if _NUMBER.fullmatch(text):
        return float(text)
    if _NOT_FINITE.fullmatch(text):
        return float(text.replace(".", ""))
    return None


def is_finite_number(text: str) -> bool:
    value = parse_number(text)
    return value is not None and math.isfinite(value)
