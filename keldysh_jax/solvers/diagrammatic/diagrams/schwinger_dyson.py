"""The Schwinger–Dyson equation (Sec. III B): Σ − Σ_Hartree = −L(Γ₀ΠΓ, G).

Its diagram has three lines between Γ₀ and Γ. The *forms* a, p and t take a different two of them
as the bubble Π, and close the third. They agree as the grid is refined.

Where all three lines have one spin, which takes several orbitals, the diagram has the factor ½.
The particle–particle bubble counts it once, and the particle–hole bubble twice.
"""

from keldysh_jax.green.propagator import Propagator, Sigma
from keldysh_jax.models.model import Tensor
from keldysh_jax.solvers.diagrammatic.diagrams.loop import Closing
from keldysh_jax.solvers.diagrammatic.diagrams.workspace import Workspace, added
from keldysh_jax.solvers.diagrammatic.packing.matrices import Bubble, Matrices
from keldysh_jax.solvers.diagrammatic.packing.packing import Blocks

FORMS = {
    "a": Closing(1, 0, 0, 1),
    "p": Closing(0, 0, 1, 1),
    "t": Closing(0, 1, 0, -1),
    "average": Closing(1 / 3, 1 / 3, 1 / 3, 1 / 3),
}
_EVERY_FORM = Closing(1, 1, 1, 1)


def in_one_form(space: Workspace, gamma: Blocks, g: Propagator, form: str) -> Sigma:
    """By the Bethe–Salpeter equation, Γ₀Π_rΓ is γ_r with its left ν at ∞."""
    return space.loop.close_edges([(gamma, FORMS[form])], g)


def second_order_term(space: Workspace, gamma: Blocks, g: Propagator) -> Sigma:
    """−L(Γ₀ΠΓ₀, G), from γ = Γ₀ΠΓ₀.

    This uses the form t, whose bubble is that of one spin's density. The bubbles of the other forms
    have a pole at the pair or spin-flip energy. Its product with a peak of G would have to cancel
    between the Keldysh components, which loses digits.
    """
    return in_one_form(space, gamma, g, "t")


def channel_by_channel(
    space: Workspace, U: Tensor, rest: Blocks | None, gamma: Matrices, Pi: Bubble, g: Propagator
) -> Sigma:
    """−L(Γ₀Π_tR, G) − Σ_r L(Γ₀Π_rγ_r, G): each term of Γ = R + Σ_r γ_r in the form that suits it.

    No channel is read in another one's frequencies, so the crossing's error enters Σ one order of
    U later than in a single form.
    """
    bare, pack_edges = space.unpacking.bare_corner(U), space.unpacking.pack_edges
    left, right = bare.at_every_nu_prime() @ Pi, Pi @ bare.at_every_nu()

    def edges(vertex: Matrices) -> Blocks:
        """Γ₀Π·vertex, and vertex·ΠΓ₀, from which the symmetries give the row's other half."""
        return pack_edges(left @ vertex, vertex @ right)

    second_order = left @ bare.at_every_nu()
    of_R = pack_edges(second_order.at_every_nu_prime(), second_order.at_every_nu())
    if rest is not None:
        of_R = added(of_R, edges(space.unpack(rest)))
    terms = [(of_R, FORMS["t"]), (edges(gamma), _EVERY_FORM)]
    return space.loop.close_edges(terms, g)
