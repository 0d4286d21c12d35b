"""Imports point one way, between folders and between files."""

import ast
import graphlib
from pathlib import Path

import pytest

import keldysh_jax as kj

ORDER = """errors _util options numerics models green result observables solvers lattice storage
    views api plot cli analysis __main__""".split()  # noqa: SIM905
DIAGRAMMATIC = [
    "grid",
    "packing",
    "diagrams",
    "vertex",
    "methods",
    "accuracy",
    "flow",
    "checkpoints",
]


def import_graph(root):
    """For each module of a package, those that it imports, in functions and for types too."""
    paths = {
        ".".join(path.relative_to(root.parent).with_suffix("").parts): path
        for path in root.rglob("*.py")
    }
    modules = {name.removesuffix(".__init__") for name in paths}
    graph = {}
    for name, path in paths.items():
        found = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                parents = name.split(".")[: -node.level] if node.level else []
                source = ".".join(filter(None, [*parents, node.module]))
                named = (f"{source}.{alias.name}" for alias in node.names)
                found |= {module if module in modules else source for module in named}
        graph[name.removesuffix(".__init__")] = found & modules
    return graph


GRAPH = import_graph(Path(kj.__file__).parent)


def test_folders_import_only_from_those_before_them():
    def rank(module):
        return ORDER.index(module.split(".")[1])

    for module, imported in GRAPH.items():
        for other in imported - {"keldysh_jax"}:
            highest = ORDER.index("_util") if module == "keldysh_jax" else rank(module)
            assert rank(other) <= highest, (module, other)


def test_the_diagrammatic_folders_import_only_from_those_before_them():
    def folder(module):
        parts = module.removeprefix("keldysh_jax.solvers.diagrammatic.").split(".")
        return DIAGRAMMATIC.index(parts[0]) if parts[0] in DIAGRAMMATIC else None

    for module, imported in GRAPH.items():
        if (own := folder(module)) is not None:
            assert all((folder(other) or 0) <= own for other in imported), module


def test_a_solver_is_reached_only_through_the_table():
    """The exceptions name the public functions, choose the hierarchy's level for DMFT, serve
    format 1, or plot against node counts."""
    outside = {
        module.removeprefix("keldysh_jax.")
        for module, imported in GRAPH.items()
        if not module.startswith("keldysh_jax.solvers.")
        and any(other.count(".") > 2 and ".solvers." in other for other in imported)
    }
    assert outside == {"api.public", "lattice.levels", "storage.result_file", "plot.series"}


def test_no_files_import_each_other_in_a_circle():
    graphlib.TopologicalSorter(GRAPH).prepare()
    assert (
        "keldysh_jax.solvers.diagrammatic.methods.problem"
        in GRAPH["keldysh_jax.solvers.diagrammatic.methods.parquet"]
    )


@pytest.mark.parametrize(
    "way_back",
    [
        "if TYPE_CHECKING:\n    from house.room.a import A",
        "def f():\n    from house.room import a",
        "import house.room.a",
        "from . import a",
    ],
)
def test_a_hidden_circle_is_found(way_back, tmp_path):
    room = tmp_path / "house/room"
    room.mkdir(parents=True)
    (room / "a.py").write_text("from house.room.b import B")
    (room / "b.py").write_text(way_back)
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(import_graph(room.parent)).prepare()


def test_every_public_name_exists():
    assert all(getattr(kj, name) is not None for name in kj.__all__)
