"""The pictures of an output folder."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

import keldysh_jax as kj
from keldysh_jax._util.atomic import replacing
from keldysh_jax.api.solution import Solution
from keldysh_jax.errors import InputError


def _write(figure: Any, path: Path) -> None:
    kind, kinds = path.suffix[1:].lower(), figure.canvas.get_supported_filetypes()
    if kind not in kinds:
        raise InputError(f"{path} must end in one of {', '.join(kinds)}")
    with replacing(path) as partial:
        figure.savefig(partial, format=kind, dpi=130)


def write_overview(result: Any, path: Path, overlay: Solution | None = None) -> None:
    _write(kj.plot.overview(result, exact=overlay), path)


def write_fit(curve: Callable, table: Float[np.ndarray, "rows columns"], path: Path) -> None:
    """The data with the fitted spectrum, above their difference."""
    from matplotlib.figure import Figure

    nu, values, *rest = table.T
    style: dict[str, Any] = {"yerr": rest[0] if rest else None, "fmt": "o", "markersize": 3}
    dense = np.union1d(nu, np.linspace(nu[0], nu[-1], 400))
    fitted = curve(dense)
    figure = Figure(figsize=(6, 5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    top.errorbar(nu, values, label="data", **style)
    top.plot(dense, fitted, label="fit")
    top.set(ylabel="spectrum")
    top.legend()
    bottom.errorbar(nu, values - np.interp(nu, dense, fitted), **style)
    bottom.axhline(0, color="C1")
    bottom.set(xlabel="ν", ylabel="data − fit")
    _write(figure, path)
