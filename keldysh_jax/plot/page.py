"""A whole result on one page."""

from matplotlib.figure import Figure

from keldysh_jax.analysis import printout
from keldysh_jax.analysis.solved import layers_of
from keldysh_jax.plot.canvas import Result
from keldysh_jax.plot.curves import self_energy, spectral_function, susceptibility
from keldysh_jax.plot.slices import vertex


def overview(result: Result, *, figure: Figure | None = None) -> Figure:
    """A(ν), Σ(ν) and χ(ω) of each layer, and a slice through the last layer's vertex.

    Args:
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
    spectral_function(result, ax=panels[0])
    self_energy(result, ax=panels[1])
    susceptibility(result, ax=panels[2])
    vertex(result, ax=panels[3])
    figure.suptitle(f"{printout.parameters(last)}  ({printout.method(last)})")
    return figure
