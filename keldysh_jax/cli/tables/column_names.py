"""What the names in a table's header say about its columns."""

import re
import unicodedata
from collections.abc import Iterator, Sequence

from keldysh_jax._util.validation import shown

FREQUENCY, VALUE, ERROR = "frequency", "value", "error"
REAL, IMAGINARY, OTHER = "real part", "imaginary part", "another quantity"

# Each matches a whole name, in lower case and without its unit. The first match counts.
_MEANINGS = {
    ERROR: r".*(err(?![a-z])|error|erreur|sigma|σ|std|uncert|incert|fehler|noise|±|\+-).*"
    r"|sd|se|sem|d[ay]|[δ∆]a|a_?sd",
    REAL: r"(re|real)([ _].*|delta|δ|hyb.*|g)?",
    IMAGINARY: r"(im|imag|imaginary)([ _].*|delta|δ|hyb.*|g)?",
    VALUE: r"a|spectrum|spectral.function|delta|δ|gamma|γ|value|l?dos|d\s*i\s*[/_]?\s*d\s*v.*"
    r"|(diff\w*\.? )?conductance|[-−] ?im.*",
    FREQUENCY: r"(nu|ν|omega|ω|freq|frequency|energy|bias|voltage)([ _].*)?"
    r"|w|v|vb|v_?bias|v_?sd|sample bias",
    OTHER: r"i|(current|time|temperature|phase)([ _].*)?",
}
_SAYS_NOTHING = re.compile(r"[xyzcew]?|(col|column|var|v|c|unnamed:)?[ _]?\d+", re.IGNORECASE)
_INDEX = re.compile(r"|index|idx|row|id|no\.?|level_\d|unnamed: \d(\.\d)?", re.IGNORECASE)
_MATSUBARA = re.compile(r"i[ _*]?(w|ω|omega|nu|ν)(_?n)?|(w|ω|omega|nu|ν)_?n|.*matsubara.*")
# What words of a sentence lack: an underscore, a unit, a digit, or a capital within.
_VARIABLE = re.compile(r"[_(\[/]|[a-z][A-Z\d]")
# A name among others with spaces between: it may begin with Re or Im, and end with a unit.
_SPACED_NAME = re.compile(
    r""""[^"]*"|(?:[-−]?(?:re|im|real|imag)\s+(?![-−]?im))?\S+(?:\s+(?:\(.*?\)|\[.*?\]))?""",
    re.IGNORECASE,
)


def _plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _without_unit(name: str) -> str:
    return re.split(r"[(\[]", _plain(name))[0].strip()


def meaning(name: str) -> str | None:
    """What a column of this name holds, if the name is a usual one."""
    word = _without_unit(name)
    for candidate in (word, word.partition("/")[0].strip()):  # as in "energy / meV"
        for found, pattern in _MEANINGS.items():
            if re.fullmatch(pattern, candidate[:100]):
                return found
    return None


def says_nothing(name: str) -> bool:
    """Whether a name is a mere label, such as y or col3."""
    return bool(_SAYS_NOTHING.fullmatch(_without_unit(name)))


def is_index(name: str) -> bool:
    """Whether pandas or a spreadsheet would give this name, or none, to the labels of the rows."""
    return bool(_INDEX.fullmatch(name))


def is_matsubara(name: str) -> bool:
    """Whether a name is that of an imaginary frequency, such as iw or omega_n."""
    return bool(_MATSUBARA.fullmatch(_without_unit(name)))


def is_list_of_names(line: str, names: Sequence[str]) -> bool:
    """Whether a line is set out as a header, unlike a sentence, settings or a row of numbers."""
    if "=" in line or not all(re.match(r"[-−]?[^\W\d].*(?<!:)$", name) for name in names):
        return False
    in_columns = len(re.split(r'\t\s*|\s{2,}|[,;](?=\S)|"\s+"', line.strip())) == len(names)
    return in_columns or sum(bool(_VARIABLE.search(name)) for name in names) >= 2


def splittings(line: str) -> Iterator[list[str]]:
    """The ways in which a line with spaces, such as `omega  Re Delta  Im Delta`, lists names."""
    line = line.strip()
    ways = (re.split(r"\s*[\t,;]\s*|\s{2,}", line), _SPACED_NAME.findall(line), line.split())
    for names in ways:
        yield [name.strip("\"'") for name in names]


def places(name: str, names: Sequence[str]) -> list[int]:
    """The columns of this name, in any case. The unit may be left out."""
    exact = [k for k, other in enumerate(names) if _plain(other) == _plain(name)]
    return exact or [k for k, other in enumerate(names) if _without_unit(other) == _plain(name)]


def listing(names: Sequence[str]) -> str:
    """The columns with their numbers, for a message."""
    entries = [f"{k} {shown(name)}" for k, name in enumerate(names, start=1) if name]
    return ", ".join(entries[:30]) + (", ..." if len(entries) > 30 else "")
