"""A model's symmetries and features. A traced number may have any value, and so gives none."""

from dataclasses import dataclass

import equinox as eqx
import numpy as np

from keldysh_jax._util.tracing import Scalar, is_traced, known
from keldysh_jax.models.baths.bath import WideBand
from keldysh_jax.models.baths.probing import check_bath, is_even, is_users
from keldysh_jax.models.leads import both, is_polarised
from keldysh_jax.models.model import Model, centred_baths, has_edges, width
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
    narrow: bool  # whether a peak of G may be much narrower than Δ
    proportional_leads: bool
    pattern: Orbitals
    traced: bool  # under jit, vmap or grad


def facts_of(model: Model) -> Facts:
    return Facts(
        equilibrium=in_equilibrium(model),
        driven=any(map(known, _drives(model))),
        particle_hole=is_particle_hole_symmetric(model),
        spin_symmetric=known(model.field) == 0 and not is_polarised(model.leads),
        real=model.is_real(),
        edges=has_edges(model),
        narrow=may_be_narrow(model),
        proportional_leads=has_proportional_leads(model),
        pattern=model.pattern(),
        traced=is_traced(model),
    )


def is_wide(model: Model) -> bool:
    return all(
        isinstance(bath, WideBand) and not is_users(bath) for bath, _ in centred_baths(model)
    )


def may_be_narrow(model: Model) -> bool:
    """Whether a peak of G may be much narrower than Δ: where a bath or a lead couples weakly."""
    return not (is_wide(model) and model.has_one_delta() and not is_polarised(model.leads))


def has_even_baths(model: Model) -> bool:
    return all(is_even(bath) for bath, _ in centred_baths(model))


def check_baths(model: Model, formalism: str) -> None:
    """Refuse the baths that the formalism cannot take, and warn of those that mislead a grid."""
    for bath, _ in centred_baths(model):
        check_bath(bath, formalism, known(model.T), known(width(model)))


def _drives(model: Model) -> list[Scalar]:
    """The numbers that vanish in equilibrium."""
    leads = model.leads or ()
    return [model.bias, *(x.mu for x in leads), *(x.T - model.T for x in leads if x.T is not None)]


def in_equilibrium(model: Model) -> bool:
    """Whether both leads are known to be at μ = 0 and at the model's temperature."""
    return all(known(x) == 0 for x in _drives(model))


def _leads_mirror_each_other(model: Model) -> bool:
    """Whether ν → −ν takes one lead into the other, if their baths are even."""
    (_, mu_left, T_left), (_, mu_right, T_right) = reservoirs(model)
    left, right = both(model.leads)
    differences = [mu_left + mu_right, left.coupling - right.coupling]
    differences += [T_left - T_right] if model.leads else []
    equal = all(np.ndim(x) == 0 and known(x) == 0 for x in differences)
    return equal and bool(known(eqx.tree_equal(left.bath, right.bath)))


def is_particle_hole_symmetric(model: Model) -> bool:
    """Whether the symmetry is known to hold, together with that of the spins."""
    if not model.is_centred() or known(model.field) != 0 or is_polarised(model.leads):
        return False
    unbiased = all(known(mu) == 0 for _, mu, _ in reservoirs(model))
    return (unbiased or _leads_mirror_each_other(model)) and has_even_baths(model)
