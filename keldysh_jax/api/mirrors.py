"""A model's mirror images, whose solutions follow from its own without solving.

Exchanging two equal leads takes V → −V, and leaves Σ and Γ as they are. Exchanging particles and
holes takes (ε, h, V) → −(ε, h, V), with ε = ε_d + U/2, and

    Σ(1′|1)(ν) → −Σ(1|1′)(−ν),    Γ(1′2′|12) → Γ(12|1′2′) at the opposite frequencies.
"""

from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax._util.tracing import replaced
from keldysh_jax.green.self_energy import SelfEnergy
from keldysh_jax.models.anderson import Anderson
from keldysh_jax.models.facts import has_even_baths
from keldysh_jax.models.model import Model
from keldysh_jax.result.solved import Solved
from keldysh_jax.result.two_particle import TwoParticle


class Image(NamedTuple):
    model: Model
    of_holes: bool  # whether particles and holes are exchanged


def images(model: Model) -> Iterator[Image]:
    """The models with the same bath and leads that a symmetry leads to."""
    leads = model.leads or ()
    equal_leads = not leads or bool(eqx.tree_equal(*leads))
    if equal_leads:
        yield Image(replaced(model, bias=-model.bias), False)
    if isinstance(model, Anderson) and has_even_baths(model) and all(x.mu == 0 for x in leads):
        holes = replaced(model, eps_d=-model.eps_d - model.U, field=-model.field)
        yield Image(replaced(holes, bias=-model.bias), True)
        if equal_leads:
            yield Image(holes, True)


@compiled("a mirror image")
def _of_holes(sigma: SelfEnergy, gamma: TwoParticle) -> tuple[SelfEnergy, TwoParticle]:
    return replaced(sigma, values=-sigma.values[:, ::-1].mT), gamma.of_holes()


def mirrored(solved: Solved, image: Image) -> Solved:
    """The solution of an image. Of the figures that need a solver, only the thermopower is odd."""
    if not image.of_holes:
        return replaced(solved, model=image.model)
    sigma, gamma = _of_holes(solved.sigma, solved.gamma)
    errors = solved.errors and replaced(solved.errors, sigma=solved.errors.sigma[::-1])
    figures = {name: -x if name == "thermopower" else x for name, x in solved.figures.items()}
    return replaced(
        solved, model=image.model, sigma=sigma, gamma=gamma, errors=errors, figures=figures
    )
