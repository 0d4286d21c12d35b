"""Which relations apply to the exact vertex. Only its numerical error can violate them."""

from keldysh_jax.observables.checks import Standards, is_interacting, is_thermal
from keldysh_jax.observables.samples import samples_of
from keldysh_jax.observables.vertex_identities import Identities
from keldysh_jax.result.solved import Solved
from keldysh_jax.result.verdicts import Checks


def exact_vertex_checks(solution: Solved, standards: Standards) -> Checks:
    """In a field, crossing is how the vertex is assembled, and so is no check."""
    if not is_interacting(solution):
        return Checks({})
    of = Identities(solution, samples_of(solution))
    relations = {
        "symmetry_crossing": (of.crossing, "Γ changes when both pairs of legs are exchanged"),
        "symmetry_conjugation": (of.conjugation, "Γ lacks the symmetry of complex conjugation"),
        "causality_vertex": (of.causality, "The retarded Γ is not analytic above the axis"),
        "fdt_vertex": (of.fdt, "The Keldysh components are not those of a thermal state"),
        "three_point": (of.three_point, "K₁ + K₂′ is not the vertex closed with a bubble"),
        "schwinger_dyson": (of.schwinger_dyson, "Σ is not the loop of the closed vertex"),
        "chi_contraction": (of.chi_contraction, "χ from K₁ is not χ from the contracted vertex"),
        "ward": (of.ward, "Γ and Σ violate the Ward identity"),
    }
    if solution.sigma.spins > 1:
        del relations["symmetry_crossing"]
    if not is_thermal(solution):
        del relations["fdt_vertex"]
    return Checks(
        {name: standards.numerical(f(), 2, what) for name, (f, what) in relations.items()}
    )
