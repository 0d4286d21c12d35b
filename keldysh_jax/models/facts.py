"""A model's symmetries and features. A traced number may have any value, and so gives none."""

from dataclasses import dataclass

from keldysh_jax._util.tracing import Scalar, known
from keldysh_jax.models.baths.bath import WideBand
from keldysh_jax.models.model import Model, has_edges
from keldysh_jax.models.orbitals import Orbitals
from keldysh_jax.models.reservoirs import has_proportional_leads, reservoirs


@dataclass(frozen=True)
class Facts:
    """All that a solver needs to know of a model before it chooses the shapes of its arrays."""

    equilibrium: bool
    driven: bool  # known to be out of equilibrium; with a traced bias, neither is true
    particle_hole: bool
    spin_symmetric: bool
    real: bool  # symmetric under time reversal
    edges: bool  # whether a band ends somewhere
    proportional_leads: bool
    pattern: Orbitals


def facts_of(model: Model) -> Facts:
    return Facts(
        equilibrium=in_equilibrium(model),
        driven=any(map(known, _drives(model))),
        particle_hole=is_particle_hole_symmetric(model),
        spin_symmetric=known(model.field) == 0,
        real=model.is_real(),
        edges=has_edges(model),
        proportional_leads=has_proportional_leads(model),
        pattern=model.pattern(),
    )


def is_wide(model: Model) -> bool:
    return all(isinstance(bath, WideBand) for bath in model.baths())


def has_even_baths(model: Model) -> bool:
    return all(bath.symmetric for bath in model.baths())


def _drives(model: Model) -> list[Scalar]:
    """The numbers that vanish in equilibrium."""
    leads = model.leads or ()
    return [model.bias, *(x.mu for x in leads), *(x.T - model.T for x in leads if x.T is not None)]


def in_equilibrium(model: Model) -> bool:
    """Whether both leads are known to be at μ = 0 and at the model's temperature."""
    return all(known(x) == 0 for x in _drives(model))


def is_particle_hole_symmetric(model: Model) -> bool:
    """Whether the symmetry is known to hold. A traced parameter may break it."""
    left, right = reservoirs(model)
    mirrored = (left[1] + right[1], left[0] - right[0]) + (
        (left[2] - right[2],) if model.leads else ()
    )
    mirror_each_other = has_proportional_leads(model) and all(known(x) == 0 for x in mirrored)
    odd_distribution = mirror_each_other or known(left[1]) == known(right[1]) == 0
    at_half_filling = model.is_centred() and known(model.field) == 0
    return at_half_filling and has_even_baths(model) and odd_distribution
