"""What editors and type checkers see of the installed package."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SCRIPT = """\
import keldysh_jax as kj

model = kj.Anderson(U=1.5, bath=kj.Semicircle(4.0))
reveal_type(kj.parquet(model))
reveal_type(kj.flow(model).final)
reveal_type(kj.fit(model, 0.0, 0.0))
kj.parquet(model, max_iteration=3)
kj.parket(model)
"""


@pytest.mark.slow
def test_mypy_knows_the_api_of_the_installed_wheel(tmp_path):
    environment = {k: x for k, x in os.environ.items() if k not in ("PYTHONPATH", "MYPYPATH")}

    def python(*words, **settings):
        program = [sys.executable, *map(str, words)]
        return subprocess.run(
            program, cwd=tmp_path, env=environment | settings, capture_output=True, text=True
        )

    build = "import os,sys,hatchling.build as b; os.chdir(sys.argv[1]); b.build_wheel(sys.argv[2])"
    built = python("-c", build, ROOT, tmp_path)
    assert built.returncode == 0, built.stderr
    (wheel,) = tmp_path.glob("*.whl")
    site = tmp_path / "site"
    installed = python("-m", "pip", "install", "--no-deps", "--no-index", "--target", site, wheel)
    assert installed.returncode == 0, installed.stderr
    found = python(
        "-c", "import keldysh_jax as kj; print(kj.__file__, *kj.__all__)", PYTHONPATH=str(site)
    )
    assert found.stdout.startswith(str(site)) and " parquet " in found.stdout

    (tmp_path / "script.py").write_text(SCRIPT)
    report = python("-m", "mypy", "script.py", PYTHONPATH=str(site)).stdout
    lines = {int(line.split(":")[1]): line for line in reversed(report.splitlines()[:-1])}
    assert sorted(lines) == [4, 5, 6, 7, 8], report
    assert lines[4].endswith('.Solution"') and lines[5].endswith('.Solution"')
    assert lines[6].endswith('.Fit"')
    assert 'Unexpected keyword argument "max_iteration"' in lines[7]
    assert 'has no attribute "parket"' in lines[8]
