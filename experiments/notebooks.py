"""Run the notebooks: all of them, or those whose names start with one of the arguments.

    python -m experiments.notebooks 01 --output results/notebooks

`--output notebooks` renews the stored outputs, which the site shows.
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError

FOLDER = Path(__file__).parent.parent / "notebooks"


def _drop_progress_bars(notebook: nbformat.NotebookNode) -> None:
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [x for x in cell.outputs if "\r" not in x.get("text", "")]


def run(path: Path, output: Path | None, timeout: int) -> bool:
    """Run one notebook in a scratch folder, and say how it went. The original stays as it is."""
    notebook, start, good = nbformat.read(path, as_version=4), time.monotonic(), True
    with tempfile.TemporaryDirectory() as scratch:
        try:
            NotebookClient(notebook, timeout=timeout, record_timing=False).execute(cwd=scratch)
        except (CellExecutionError, CellTimeoutError) as error:
            print(error, file=sys.stderr)
            good = False
    print(f"{path.name}: {'done' if good else 'FAILED'} after {time.monotonic() - start:.0f} s")
    if output is not None:
        _drop_progress_bars(notebook)
        output.mkdir(parents=True, exist_ok=True)
        nbformat.write(notebook, output / path.name)
    return good


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description="Run the notebooks.")
    parser.add_argument("names", nargs="*", help="the start of a notebook's name, such as 01")
    parser.add_argument("--output", type=Path, help="a folder for copies with their outputs")
    parser.add_argument("--timeout", type=int, default=600, help="the most seconds for one cell")
    options = parser.parse_args(arguments)
    available, chosen = sorted(FOLDER.glob("*.ipynb")), []
    for name in options.names or [""]:
        found = [path for path in available if path.name.startswith(Path(name).name)]
        if not found:
            parser.error(
                f"no notebook starts with {name!r}: {', '.join(x.stem for x in available)}"
            )
        chosen += found
    return int(not all([run(path, options.output, options.timeout) for path in chosen]))


if __name__ == "__main__":
    sys.exit(main())
