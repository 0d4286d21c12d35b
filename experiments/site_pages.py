"""Gather the site's pages in build/manual: docs/, the README, the notebooks and the docstrings.

    python -m experiments.site_pages && zensical build --strict

`mkdocs.yml` also names this file for its two griffe extensions, which adapt the docstrings.
"""

import inspect
import re
import shutil
from collections.abc import Iterator
from importlib import import_module
from operator import attrgetter
from pathlib import Path
from typing import Any

import griffe
from nbconvert import MarkdownExporter

import keldysh_jax as kj

ROOT = Path(__file__).parent.parent
GATHERED = ROOT / "build" / "manual"
_AT_THE_TOP = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
}

Pages = Iterator[tuple[str, str | bytes]]
"""The name of each file on the site, and its content."""


def _top_pages() -> Pages:
    for source, name in _AT_THE_TOP.items():
        text = (ROOT / source).read_text(encoding="utf-8").replace("](docs/", "](")
        for other, its_name in _AT_THE_TOP.items():
            text = text.replace(f"]({other}", f"]({its_name}")
        yield name, text
    yield from ((name, (ROOT / name).read_bytes()) for name in ("LICENSE", "CITATION.cff"))


def _tutorials() -> Pages:
    """The notebooks, with the outputs that they hold."""
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        resources = {"output_files_dir": path.stem}
        text, found = MarkdownExporter().from_filename(str(path), resources)
        yield f"tutorials/{path.stem}.md", text
        yield from ((f"tutorials/{name}", data) for name, data in found["outputs"].items())


def _reference() -> str:
    """An entry for each public name, from the place where it is defined."""
    lines = ["# All names"]
    for module in kj, kj.plot:
        lines.append(f"## `{module.__name__}`")
        for name in module.__all__:
            defined = inspect.unwrap(getattr(module, name))
            if not inspect.ismodule(defined):
                path = f"{defined.__module__}.{defined.__qualname__}"
                lines.append(f"::: {path}\n    options: {{heading_level: 3}}")
    return "\n\n".join(lines)


def gather() -> None:
    """Write all pages afresh, so that one which has left docs/ also leaves the site."""
    shutil.rmtree(GATHERED, ignore_errors=True)
    shutil.copytree(ROOT / "docs", GATHERED)
    for name, content in (*_top_pages(), *_tutorials(), ("reference.md", _reference())):
        path = GATHERED / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)


class Docstrings(griffe.Extension):
    """Our docstrings describe several arguments in one entry, and show examples without output."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is not None:
            text = obj.docstring.value.replace("Example:", "Examples:")
            names = re.compile(r"^ {4}\w+(,\s+\w+)+:", re.MULTILINE)
            obj.docstring.value = names.sub(lambda x: re.sub(r",\s+", ",\u00a0", x[0]), text)


class Defaults(griffe.Extension):
    """A default that refers to its declaration in `options/` is shown as its value."""

    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        for parameter in func.parameters:
            if isinstance(parameter.default, griffe.ExprAttribute):
                declared = attrgetter(str(parameter.default))(import_module(func.module.path))
                parameter.default = declared.__name__ if callable(declared) else repr(declared)


if __name__ == "__main__":
    gather()
