"""Σ, G, χ and Γ at a user's frequencies, by component.

The arguments are those of the methods of `kj.Solution` with the same names, which explain them.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from keldysh_jax import validation
from keldysh_jax.analysis import ladders, observables
from keldysh_jax.analysis.solved import Solved, require_real_axis, require_real_equilibrium
from keldysh_jax.diagrams.channels import LEGS
from keldysh_jax.diagrams.contour import BASES, to_contour
from keldysh_jax.diagrams.linear import frequencies
from keldysh_jax.diagrams.spin import Mixture
from keldysh_jax.diagrams.vertex import PARTS, RESPONSES
from keldysh_jax.errors import InputError, ValidityWarning, warn
from keldysh_jax.grids.maps import FAR

Places = dict[str, tuple[int, int]]
"""The row and the column of each component in a Keldysh matrix."""

_IN_SIGMA: Places = {"K": (0, 0), "R": (0, 1), "A": (1, 0)}
_IN_G: Places = {"A": (0, 1), "R": (1, 0), "K": (1, 1)}


def spin_component(spin: str) -> Mixture:
    """The component of the vertex that four letters such as "udud" name."""
    if not isinstance(spin, str) or len(spin) != 4 or set(spin.lower()) - set("ud"):
        raise InputError(
            f"spin is four letters u or d for the legs (1', 2', 1, 2), such as 'udud', not {spin!r}"
        )
    a, b, c, d = map("ud".index, spin.lower())
    return ((1.0, (a, b, c, d)),)


def _component(
    solved: Solved,
    matrices: Complex[Array, "spins *n d d"],
    places: Places,
    component: str,
    spin: str,
    basis: str,
) -> Complex[Array, "..."]:
    """One spin and one Keldysh component [*n], or that spin's whole matrix [*n, 2, 2]."""
    up = validation.choice("spin", spin, ("up", "down")) == "up"
    matrix = matrices[0 if up else -1]
    component = validation.choice("component", component, ("R", "A", "K", "all"))
    contour = validation.choice("basis", basis, BASES) == "contour"
    if solved.sigma.mesh.imaginary and component == "R" and not contour:
        return matrix[..., 0, 0]
    require_real_axis(solved, "a Keldysh or contour component")
    if contour:
        return to_contour(matrix, 2)
    if component == "all":
        return matrix
    row, column = places[component]
    return matrix[..., row, column]


def _on_imaginary_axis(
    solved: Solved, retarded: Callable[[Array], Array], nu: ArrayLike, fermionic: bool
) -> Complex[Array, "*n"]:
    """f(iν) = f(∞) + the spectral integral of fᴿ − f(∞). Matsubara has f(iν) itself."""
    if solved.sigma.mesh.imaginary:
        return retarded(frequencies(nu))
    require_real_equilibrium(solved, "the imaginary axis")
    constant = retarded(jnp.asarray(FAR)).real
    return constant + observables.spectral_integral(
        solved.g, lambda x: retarded(x) - constant, frequencies(nu), fermionic
    )


def self_energy(
    solved: Solved,
    nu: ArrayLike,
    component: str = "R",
    spin: str = "up",
    basis: str = "keldysh",
    imaginary: bool = False,
) -> Complex[Array, "..."]:
    """Σ(ν) with the whole Hartree term, of which the solvers keep U/2 in G₀."""
    if imaginary:
        retarded = partial(self_energy, solved, spin=spin)
        return _on_imaginary_axis(solved, retarded, nu, fermionic=True)
    matrices = solved.sigma(nu) + solved.model.U / 2 * solved.sigma.formalism.identity
    return _component(solved, matrices, _IN_SIGMA, component, spin, basis)


def propagator(
    solved: Solved,
    nu: ArrayLike,
    component: str = "R",
    spin: str = "up",
    basis: str = "keldysh",
    imaginary: bool = False,
) -> Complex[Array, "..."]:
    """G(ν) = 1/(G₀⁻¹ − Σ), the Dyson equation (paper, Sec. I B)."""
    if imaginary:
        retarded = partial(propagator, solved, spin=spin)
        return _on_imaginary_axis(solved, retarded, nu, fermionic=True)
    return _component(solved, solved.g(frequencies(nu)), _IN_G, component, spin, basis)


def spectral_function(solved: Solved, nu: ArrayLike, spin: str = "up") -> Float[Array, "..."]:
    """A(ν) = −ImGᴿ(ν)/π."""
    require_real_axis(solved, "the spectral function")
    return -propagator(solved, nu, "R", spin).imag / jnp.pi


def distribution(solved: Solved, nu: ArrayLike, spin: str = "up") -> Float[Array, "..."]:
    """The f(ν) in Gᴷ = 2i(1 − 2f) ImGᴿ."""
    keldysh, retarded = (propagator(solved, nu, component, spin) for component in "KR")
    return 0.5 - keldysh.imag / (4 * retarded.imag)


def susceptibility(
    solved: Solved, kind: str, omega: ArrayLike = 0.0, method: str = "K1", imaginary: bool = False
) -> Complex[Array, "..."]:
    """χᴿ(ω) = K₁ᴿ/U², or Π + ΠΓΠ with `method` "vertex" (paper, Sec. II E 5)."""
    kind = validation.choice("kind", kind, tuple(RESPONSES))
    method = validation.choice("method", method, ("K1", "vertex"))
    if imaginary:
        retarded = partial(susceptibility, solved, kind, method=method)
        return _on_imaginary_axis(solved, retarded, omega, fermionic=False)
    if method == "vertex":
        return ladders.susceptibility(solved, kind, frequencies(omega))
    if solved.recipe.is_static_scheme:
        warn(
            "K₁/U² of a static scheme is not a physical χ: it is wrong from first order in U, and "
            "χ_m falls with U where it should rise. Take χ from parquet, or from a flow with "
            "approximation full or K2.",
            ValidityWarning,
        )
    return chi_from_k1(solved, kind, omega)


def chi_from_k1(solved: Solved, kind: str, omega: ArrayLike = 0.0) -> Complex[Array, "..."]:
    """K₁ᴿ/U², whether or not that is a physical χ. Hartree has no K₁, and gives its bubble."""
    without_k1 = solved.recipe.solver == "hartree"
    return observables.susceptibility(solved.g, solved.gamma, kind, frequencies(omega), without_k1)


def vertex(
    solved: Solved,
    omega: ArrayLike,
    nu: ArrayLike,
    nu_prime: ArrayLike,
    channel: str = "a",
    spin: str = "udud",
    part: str = "full",
    basis: str = "keldysh",
) -> Complex[Array, "..."]:
    """Γ(1′2′|12) or a part of it: [*n, 2, 2, 2, 2] in Keldysh, and [*n] in Matsubara."""
    # Three different infinities, so that no other channel's ω is finite by accident.
    where = [frequencies(omega, FAR / 9), frequencies(nu, FAR), frequencies(nu_prime, FAR / 3)]
    channel = validation.choice("channel", channel, tuple(LEGS))
    part = validation.choice("part", part, PARTS)
    values = solved.gamma.evaluate(channel, spin_component(spin), where, part)
    contour = validation.choice("basis", basis, BASES) == "contour"
    if solved.sigma.mesh.imaginary and not contour:
        return values[..., 0]
    require_real_axis(solved, "the contour basis")
    values = values.reshape(*values.shape[:-1], 2, 2, 2, 2)
    return to_contour(values, 4) if contour else values
