"""A whole result on one page."""

from matplotlib.figure import Figure

from keldysh_jax.api.solution import Run, Solution
from keldysh_jax.observables import scalars
from keldysh_jax.plot import maps
from keldysh_jax.plot.canvas import Result
from keldysh_jax.plot.curves import self_energy, spectral_function, susceptibility
from keldysh_jax.plot.series import along
from keldysh_jax.plot.slices import vertex
from keldysh_jax.result.solved import layers_of
from keldysh_jax.views import printout


def _headlines(result: Result) -> list[str]:
    """The observables that were asked for, and then the usual ones."""
    layers = layers_of(result)
    asked = [name for name in scalars.SCALARS if name in layers[-1].figures]
    usual = [name for name in ("current", "n_up") if name in scalars.listed_names(*layers)]
    last = ["chi_m", "chi_d"] if layers[-1].model.orbitals == 1 else ["n_up_0", "Z_0"]
    return list(dict.fromkeys([*asked, *usual, "Z", *last]))


def overview(
    result: Result, *, exact: Solution | None = None, figure: Figure | None = None
) -> Figure:
    """A(ν), Σ(ν) and χ(ω) of each layer, and a slice through the last layer's vertex.

    A sweep over several parameters gets maps of four numbers instead, over the first two.

    Args:
        exact: a solution to draw on top of the curves, such as `kj.heom(model)`.
        figure: an empty figure to draw in. Unless given it is a new one that pyplot does not
            know, so it needs no display: save it with `savefig`.

    Returns:
        The figure.

    Example:
        >>> kj.plot.overview(run).savefig("overview.png")
    """
    last = layers_of(result)[-1]
    figure = Figure(figsize=(10, 7.5), layout="constrained") if figure is None else figure
    panels = figure.subplots(2, 2).ravel()
    if isinstance(result, Run) and result.grid and len(result.grid.axes) > 1:
        at = {name: values[0] for name, values in result.grid.axes[2:]}
        for panel, name in zip(panels, _headlines(result), strict=False):
            maps.map(result, name, at=at, ax=panel)
        cut = "".join(f", {name} = {value:g}" for name, value in at.items())
        figure.suptitle(printout.method(last) + cut)
        return figure
    spectral_function(result, exact=exact, ax=panels[0])
    self_energy(result, exact=exact, ax=panels[1])
    if all("susceptibility" in layer.gamma.has for layer in layers_of(result)):
        susceptibility(result, exact=exact, ax=panels[2])
    else:
        along(result, "Z", ax=panels[2])
    if (
        "vertex" not in last.gamma.has
        and len(layers_of(result)) == 1
        and "susceptibility" in last.gamma.has
    ):
        susceptibility(result, "pairing", exact=exact, ax=panels[3])
    elif "vertex" not in last.gamma.has:
        along(result, _headlines(result)[0], ax=panels[3])
    else:
        vertex(result, ax=panels[3])
    figure.suptitle(f"{printout.parameters(last)}  ({printout.method(last)})")
    return figure
