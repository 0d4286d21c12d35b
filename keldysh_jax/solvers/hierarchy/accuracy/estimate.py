"""The errors of a level, from two smaller ones and from the relations that an exact result keeps.

With N modes and the depth L,

    the depth's error is estimated from (N, L) − (N, L − 1),
    the fit's error from (N, L − 1) − (N − 1, L − 1), or N − 2 if a band ends. `Levels` takes
    many modes at a depth of at least 4.

So each difference changes one number alone, and the two errors cannot hide each other. A relative
error is the larger of that of Gᴿ, relative to max|Gᴿ|, and that of Σᴿ, relative to the larger of
max|Σᴿ − Σ(∞)| and Δ. It is at least the absolute error of the occupations and of the double
occupancy. All of this works under tracing too.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax._util.devices import on_device
from keldysh_jax._util.tracing import as_arrays, library, plain
from keldysh_jax.green.dressed import Green
from keldysh_jax.green.self_energy import SelfEnergy
from keldysh_jax.models.facts import in_equilibrium
from keldysh_jax.models.model import Model, has_edges, width
from keldysh_jax.numerics import lines
from keldysh_jax.observables import relations
from keldysh_jax.observables.nodes import dynamic_sigma
from keldysh_jax.observables.one_particle import per_orbital, quasiparticle_weight
from keldysh_jax.observables.samples import Samples, sample
from keldysh_jax.result.error_bars import ErrorBars
from keldysh_jax.solvers.hierarchy.accuracy.level import Outcome

MEANINGS = {
    "fit": "Σ still changes with the number of modes",
    "depth": "Σ still changes with the depth",
    "solves": "the linear solves, or the projection for Σ, have not converged",
    "causality": "ImΣ has the wrong sign somewhere",
    "fdt_sigma": "Σᴷ is not 2i tanh(ν/2T) ImΣᴿ",
    "sum_rule": "A(ν) does not integrate to 1",
    "occupation": "G does not give the steady state's occupation, or that is not between 0 and 1",
}
"""The first three errors add up. The others are checks, each of which is a least error."""

_DEPTH_SHARE = 0.2
"""Of the last tier's change, what further tiers add. Each leaves up to a sixth of the error."""

_LEAST_SHARE, _LEAST_IF_SEVERAL = 0.5, 0.7
"""The same for modes, which leave up to a third. They leave more if they have to serve several
sharp features: two Fermi steps, or the edges of a band."""

_MOST_SHARE = 4.0  # for a mode that has gained next to nothing
_BLUR = 1e-2  # of Δ: G is compared at this resolution where a band's end allows a bound state
_LEAST_WEIGHT = 1e-3  # of the spectrum near a point of the fine rule, for G to be compared there


class Gap(NamedTuple):
    """How far two levels are apart."""

    relative: Float[Any, ""]
    sigma: Float[Any, " node"]  # |δΣᴿ| at the finite nodes of the reference


class Estimate(NamedTuple):
    """The relative errors by their `MEANINGS`, and the absolute ones."""

    parts: dict[str, Any]
    bars: ErrorBars

    @property
    def error(self) -> Any:
        """NaN if any part is."""
        parts = self.parts
        total = parts["fit"] + parts["depth"] + parts["solves"]
        values = library(total + sum(parts.values())).stack([total, *parts.values()])
        return values.max() + 0 * values.sum()


def _retarded(sigma: SelfEnergy, nu: Array, spins: int) -> Complex[Array, "line m"]:
    values = sigma(nu)[..., 0, 1]
    return jnp.tile(values, (spins // sigma.spins, 1))


def _scale(model: Model, sigma: SelfEnergy) -> Any:
    size = abs(dynamic_sigma(sigma)).max()
    return library(size + width(model)).maximum(size, width(model))


@compiled("the error estimate")
def _gap(g: Green, samples: Samples, first: SelfEnergy, second: SelfEnergy) -> Gap:
    """The difference δΣ of two levels, and δG = G δΣ G with the G of a reference."""
    model, n, nodes = g.model, g.sigma.orbitals, g.sigma.nodes
    has_weight = samples.weights * jnp.abs(samples.g).max(0) > _LEAST_WEIGHT
    nu = jnp.concatenate([nodes, jnp.where(has_weight, samples.nu, nodes[0])])
    change = _retarded(first, nu, g.sigma.spins) - _retarded(second, nu, g.sigma.spins)
    G = g(nu)[..., 1, 0]
    if has_edges(model):
        blur = lines.one_like(G, n) + 1j * _BLUR * width(model) * G
        G = lines.product(n, lines.inverse(blur, n), G)
    of_g = jnp.abs(lines.product(n, G, change, G)).max() / jnp.abs(G).max()
    of_sigma = jnp.abs(change).max(0)
    relative = jnp.maximum(of_g, of_sigma.max() / _scale(model, g.sigma))
    return Gap(relative, of_sigma[: len(nodes)])


def shares(model: Model, more: Outcome, fewer: Outcome) -> tuple[Any, float]:
    """How much of the change with the modes, and of that with the depth, is still missing.

    The first is the rest of a geometric series whose ratio is that of the misfits.
    """
    ratio = plain(more.misfit) / plain(fewer.misfit)
    has_several = has_edges(model) or not in_equilibrium(model)
    xp, least = library(ratio), _LEAST_IF_SEVERAL if has_several else _LEAST_SHARE
    return xp.clip(ratio / xp.maximum(1 - ratio, 1e-3), least, _MOST_SHARE), _DEPTH_SHARE


def _error(g: Green, samples: Samples, better: Outcome, worse: Outcome, share: Any) -> Gap:
    """The error of the better level, as a share of its difference from the other."""
    relative, sigma = map(plain, _gap(g, samples, better.sigma, worse.sigma))
    pairs = (better.density, worse.density), (x.responses.doubly_occupied for x in (better, worse))
    changes = [relative, *(abs(plain(a) - plain(b)).max() for a, b in pairs)]
    return Gap(share * library(relative).stack(changes).max(), share * sigma)


def _of_the_fit(g: Green, samples: Samples, more: Outcome, fewer: Outcome, share: Any) -> Gap:
    """Two poor fits may agree by accident, so the misfit is the least error."""
    relative, sigma = _error(g, samples, more, fewer, share)
    misfit = plain(more.misfit)
    return Gap(library(relative + misfit).maximum(relative, misfit), sigma)


def fit_error(model: Model, more: Outcome, fewer: Outcome) -> float:
    """The fit's part alone, from two levels of the same depth."""
    g, (share, _) = Green(as_arrays(model), more.sigma), shares(model, more, fewer)
    return float(_of_the_fit(g, sample(g), more, fewer, share).relative)


def _checks(model: Model, top: Outcome, samples: Samples, scale: Any) -> dict[str, Any]:
    n, sigma = model.orbitals, jax.tree.map(plain, top.sigma)
    xp, size = library(samples.nu + scale), abs(dynamic_sigma(sigma)).max()
    density = plain(top.density)
    occupation = density.diagonal(0, 1, 2).real
    both = plain(top.responses.doubly_occupied)
    states = xp.stack([both, *(occupation - both), plain(top.responses.empty)])
    checks = {
        "causality": samples.acausality * size / scale,
        "sum_rule": relations.spectral_sum(samples, n),
        "occupation": xp.maximum(abs(samples.density_matrix - density).max(), -states.min()),
    }
    if in_equilibrium(model):
        violation = relations.fdt_sigma(model, sigma) * abs(dynamic_sigma(sigma).imag).max()
        checks["fdt_sigma"] = violation / (2 * scale)
    return checks


def _envelope(gap: Float[Any, " node"]) -> Float[Any, " node"]:
    """The largest among each node's neighbours, since a difference may pass through 0."""
    reach = len(gap) // 24
    neighbours = np.arange(len(gap))[:, None] + np.arange(-reach, reach + 1)
    return gap[np.clip(neighbours, 0, len(gap) - 1)].max(1)


def estimate(
    model: Model, top: Outcome, shallower: Outcome, fits: tuple[Outcome, Outcome]
) -> Estimate:
    """The errors of `top`, from the level (N, L − 1) and from two `fits` of one depth."""
    g = Green(as_arrays(model), top.sigma)
    on_rule = sample(g)
    pairs = fits, (top, shallower)
    factors = shares(model, *fits)
    fit = _of_the_fit(g, on_rule, *fits, factors[0])
    depth = _error(g, on_rule, top, shallower, factors[1])
    samples, scale = Samples(*map(plain, on_rule)), _scale(model, top.sigma)
    solves = plain(top.unconverged) + plain(top.interpolation) / scale
    parts = {"fit": fit.relative, "depth": depth.relative, "solves": solves}
    parts |= _checks(model, top, samples, scale)

    nu = plain(top.sigma.mesh.sigma)[1:-1] * plain(top.sigma.mesh.unit)
    sigma = _envelope(fit.sigma + depth.sigma) + solves * scale
    # A scalar's differences may vanish by accident, so the error of Σ at low energies is its floor.
    floor = (sigma / (1 + (nu / samples.width) ** 2)).max() / scale

    def bar(quantity: Any) -> Any:
        steps = (abs(plain(quantity(a)) - plain(quantity(b))) for a, b in pairs)
        return sum(share * step for share, step in zip(factors, steps, strict=True))

    def relative_bar(quantity: Any) -> Array:
        return on_device(bar(quantity) + floor * abs(plain(quantity(top))))

    def chi(kind: str) -> Array | None:
        if top.responses.static is None:
            return None
        return relative_bar(lambda x: plain(x.responses.static[kind]).real.sum())

    mismatch = abs(samples.density_matrix - plain(top.density))
    occupation = (bar(lambda x: x.density) + mismatch).diagonal(0, 1, 2)
    bars = ErrorBars(
        per_orbital(model, relative_bar(lambda x: quasiparticle_weight(x.sigma))),
        per_orbital(model, on_device(occupation)),
        chi("magnetic"),
        chi("density"),
        on_device(nu),
        on_device(sigma),
    )
    return Estimate(parts, bars)
