"""The studies' figures as Markdown tables, for the report of `experiments.validate`."""

import re

from experiments.studies.common import Record, Row

MARKER = "<!-- Written by experiments.validate from here on. -->\n"


def cell(value: float | str) -> str:
    """Errors get two digits, and other figures three."""
    if isinstance(value, str):
        return value
    return f"{value:.1e}".replace("e-0", "e-") if 0 < abs(value) < 0.01 else f"{value:.3g}"


def markdown_table(header: list[str], lines: list[list[str]]) -> str:
    rule = "|" + "---|" * len(header)
    first, *others = (f"| {' | '.join(cells)} |" for cells in [header, *lines])
    return "\n".join([first, rule, *others]) + "\n"


def _digits(row: Row) -> str:
    """A figure that is to hit a target needs more digits."""
    return f"{row.value:.5g}" if row.high - row.low < 0.1 else cell(row.value)


def _section(description: str, entries: list[Row | Record]) -> str:
    parts = [" ".join(description.split()) + "\n"]
    if records := [x for x in entries if isinstance(x, Record)]:
        columns = max((list(x.figures) for x in records), key=len)
        lines = [[x.what, *(cell(x.figures.get(name, "")) for name in columns)] for x in records]
        parts.append(markdown_table(["model", *columns], lines))
    if rows := [x for x in entries if isinstance(x, Row)]:
        parts.append(markdown_table(["figure", "measured"], [[x.what, _digits(x)] for x in rows]))
    return "\n".join(parts)


def rewritten(page: str, studies: dict[str, tuple[str | None, list[Row | Record]]]) -> str:
    """The page with a section for each study, from its description and its figures.

    A study without figures keeps the section that the page has.
    """
    head, _, tail = page.partition(MARKER)
    _, *pieces = re.split(r"\n### `(\w+)`\n\n", tail)
    sections = dict(zip(pieces[::2], pieces[1::2], strict=True))
    for name, (description, entries) in studies.items():
        if entries:
            sections[name] = _section(description or "", entries)
    kept = (f"\n### `{name}`\n\n{sections[name]}" for name in studies if name in sections)
    return head + MARKER + "".join(kept)
