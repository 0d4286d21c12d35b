import ast
from pathlib import Path

import keldysh_jax as kj

ORDER = [
    "errors",
    "text",
    "validation",
    "options",
    "grids",
    "models",
    "diagrams",
    "solvers",
    "analysis",
    "storage",
    "api",
    "plot",
    "cli",
]


def test_imports_point_one_way():
    root = Path(kj.__file__).parent
    for path in root.glob("*/**/*.py"):
        own = ORDER.index(path.relative_to(root).parts[0])
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("keldysh_jax."):
                assert ORDER.index(node.module.split(".")[1]) <= own, (path, node.module)


def test_every_public_name_exists():
    assert all(getattr(kj, name) is not None for name in kj.__all__)
