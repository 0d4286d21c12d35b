"""The propagator of a solution, and the fine rules that follow the peaks which Σ gives it."""

import equinox as eqx
from jaxtyping import Array, Complex, Float

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax._util.tracing import library
from keldysh_jax.green.panels import Axis, Features, line_rule, panel_edges, resonances_of
from keldysh_jax.green.propagator import propagator, retarded_part
from keldysh_jax.green.resonances import Resonances, along_modes, nearest_levels
from keldysh_jax.green.self_energy import SelfEnergy
from keldysh_jax.models.facts import may_be_narrow
from keldysh_jax.models.model import Model
from keldysh_jax.numerics.quadrature import Rule

_COUNT = 6  # each pole of Σ splits a peak of G


class Green(eqx.Module):
    """The dressed propagator: ν [*n] → G(1|1′) [line, *n, d, d]."""

    model: Model
    sigma: SelfEnergy

    def __call__(self, nu: Float[Array, "*n"]) -> Complex[Array, "line *n d d"]:
        return _dressed(self.model, self.sigma, library(nu).asarray(nu, float))


@compiled("an observable")
def _dressed(model: Model, sigma: SelfEnergy, nu: Array) -> Complex[Array, "line *n d d"]:
    return propagator(sigma.formalism, model, sigma.mesh, sigma.values)(nu)


def dressed_resonances(model: Model, sigma: SelfEnergy) -> Resonances | None:
    """The peaks of G on the real axis. Where none can be narrow, a rough place is enough."""
    mesh = sigma.mesh
    if mesh.imaginary:
        return None
    if not may_be_narrow(model):
        return nearest_levels(model)
    g = propagator(sigma.formalism, model, mesh, sigma.values)
    at_fermi_level = sigma.values[:, len(mesh.sigma) // 2, 0, 1]
    retarded = along_modes(model, at_fermi_level, retarded_part(g))
    return resonances_of(model, Axis.of(mesh), retarded, _COUNT, mesh.sigma[1:-1])


def dressed_line(model: Model, sigma: SelfEnergy) -> Rule:
    """The rule for single integrals over G, in the user's units."""
    mesh = sigma.mesh
    return line_rule(model, Axis.of(mesh), dressed_resonances(model, sigma), mesh.sigma[1:-1])


def dressed_edges(model: Model, sigma: SelfEnergy, panels: int) -> Float[Array, " e"]:
    """The panels' edges for a bubble of G, in the mesh's unit."""
    features, resonances = (
        Features(biased=True, detuned=True, moving=True),
        dressed_resonances(model, sigma),
    )
    return panel_edges(model, Axis.of(sigma.mesh), features, panels, resonances)
