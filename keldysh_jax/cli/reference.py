"""The reference tables of the manual, from the declarations of the options.

    python -m keldysh_jax.cli.reference docs/configuration.md

rewrites the table below each `<!-- generated: name -->` line of that page. A table that the page
lacks, such as that of a new solver, is added at its end.
"""

import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from keldysh_jax.cli.config import schema
from keldysh_jax.models.baths.bands import BANDS
from keldysh_jax.options.declaration import REQUIRED, Option
from keldysh_jax.options.regulators import REGULATORS
from keldysh_jax.options.solver_table import SHARED_KEYS, SOLVERS

_GENERATED = re.compile(r"^<!-- generated: (.+) -->\n(?:\|.*\n)*", re.MULTILINE)


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [" | ".join(cell.replace("|", r"\|") for cell in row) for row in (header, *rows)]
    head, *body = (f"| {line} |\n" for line in lines)
    return "".join([head, "|---" * len(header) + "|\n", *body])


def _as_typed(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_as_typed, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:g}" if isinstance(value, float) else str(value)


def _default(option: Option) -> str:
    if option.default is REQUIRED:
        return "required"
    return option.unset if option.default in (None, {}) else f"`{_as_typed(option.default)}`"


def _keys(section: schema.Section) -> str:
    rows = [
        (f"`{name}`", option.kind.described(), _default(option), option.meaning)
        for name, option in section.options.items()
    ]
    return _table(("key", "takes", "default", "meaning"), rows)


def _solvers() -> str:
    def listed(name: str, key: Option) -> str:
        is_usual = key.default == SHARED_KEYS[name].default
        return f"`{name}`" if is_usual else f"`{name}` ({_default(key)} unless given)"

    rows = [
        (f"`{name}`", ", ".join(listed(x, key) for x, key in row.keys.items() if x in SHARED_KEYS))
        for name, row in SOLVERS.items()
    ]
    return _table(("solver", "takes from the top level"), rows)


def _regulators() -> str:
    rows = []
    for name, built_in in REGULATORS.items():
        first = "`start` · |U|" if built_in.descends else "`start`"
        numbers = (f"`{_as_typed(value)}`" for value in (built_in.end, built_in.start))
        rows.append((f"`{name}`", first, *numbers, built_in.needs))
    return _table(("`regulator`", "Λ runs from", "to", "default `start`", "needs"), rows)


def _bath_shapes() -> str:
    meanings = {"wide": "−ImΔᴿ(ν) = Δ", "table": "Any hybridisation, from a file"}
    meanings |= {name: str(shape.formula.__doc__).splitlines()[0] for name, shape in BANDS.items()}
    rows = [
        (f"`{name}`", ", ".join(f"`{key}`" for key in options.declared()), meanings[name])
        for name, options in schema.BATH_SHAPES.items()
    ]
    return _table(("`shape`", "its keys", "is"), rows)


def tables() -> dict[str, str]:
    """Each table by its name: a section's dotted key, or a word."""
    sections = {"top level": schema.CONFIG, "model.leads": schema.LEAD, "range": schema.SWEPT_RANGE}
    sections |= {"orbitals": schema.IMPURITY, "interaction": schema.INTERACTION}
    sections |= dict(schema.CONFIG.sections())
    of_lattices = dict(schema.DMFT.sections())
    sections |= {"lattice config": schema.DMFT, "hubbard": of_lattices["model"]}
    sections |= {name: of_lattices[name] for name in ("lattice", "dmft")}
    keys = {name: _keys(section) for name, section in sections.items()}
    return keys | {
        "solvers": _solvers(),
        "regulators": _regulators(),
        "bath shapes": _bath_shapes(),
    }


def updated(page: str) -> str:
    """The page with current tables."""
    current, present = tables(), _GENERATED.findall(page)
    page += "".join(
        f"\n### `{x}`\n\n<!-- generated: {x} -->\n" for x in current if x not in present
    )
    return _GENERATED.sub(lambda old: f"<!-- generated: {old[1]} -->\n{current[old[1]]}", page)


if __name__ == "__main__":
    path = Path(sys.argv[1])
    path.write_text(updated(path.read_text(encoding="utf-8")), encoding="utf-8")
