import pkgutil
import re
from pathlib import Path

import jax
import numpy as np
import pytest
import yaml

import keldysh_jax as kj
from experiments.validate import STUDIES

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MARKS = {
    "README.md": pytest.mark.xdist_group("solutions"),  # it has the shapes of `half_filled`
    "heom.md": [pytest.mark.slow, pytest.mark.compile_bound],  # those of hierarchy/test_heom.py
}
EXAMPLES = {
    page.name: re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S)
    for page in PAGES
}


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(name, marks=MARKS.get(name, pytest.mark.slow))
        for name, blocks in EXAMPLES.items()
        if blocks
    ],
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    names = {"__name__": "example"}
    exec("\n".join(EXAMPLES[page]), names)

    results = [x for x in names.values() if isinstance(x, kj.Solution | kj.Run)]
    assert results, "every page with code solves something"
    for result in results:
        for layer in getattr(result, "layers", [result]):
            has_vertex = isinstance(layer.gamma, kj.Vertex)
            assert np.isfinite(layer.gamma.norm() if has_vertex else layer.double_occupancy)
            assert np.all(layer.Z > 0)
            assert layer.model.bias != 0 or np.all(layer.Z <= 1)  # a bias can invert ReΣ's slope
    for name, value in names.items():
        if isinstance(value, np.ndarray | jax.Array):
            assert np.isfinite(value).all(), name


def test_the_papers_table_names_code_that_exists():
    names = re.findall(r"`(\w+\.[\w.]+)`", (ROOT / "docs/paper.md").read_text(encoding="utf-8"))
    assert len(names) > 30
    for name in names:
        pkgutil.resolve_name(f"keldysh_jax.{name}")


def test_the_validation_page_names_every_study_and_no_other():
    page = (ROOT / "docs/validation.md").read_text(encoding="utf-8")
    assert set(STUDIES) <= set(re.findall(r"`(\w+)`", page))
    last_cells = re.findall(r"\| (`[\w`, ]+`) \|$", page, re.M)
    assert last_cells and set(re.findall(r"\w+", " ".join(last_cells))) <= set(STUDIES)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(
            r"\]\((?!https?:)([^)#\s]+\.[a-z]+)", page.read_text(encoding="utf-8")
        ):
            assert (page.parent / target).exists(), (page.name, target)


def test_every_page_is_in_the_sites_navigation():
    sections = yaml.safe_load((ROOT / "mkdocs.yml").read_text(encoding="utf-8"))["nav"]
    listed = set(re.findall(r"[\w/]+\.md", str(sections)))
    pages = {page.name for page in (ROOT / "docs").glob("*.md")}
    tutorials = {f"tutorials/{path.stem}.md" for path in ROOT.glob("notebooks/*.ipynb")}
    assert pages | tutorials <= listed
