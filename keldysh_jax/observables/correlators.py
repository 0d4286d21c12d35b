"""Σ, G, χ and Γ at a user's frequencies, by component.

The arguments are those of the methods of `kj.Solution` with the same names, which explain them.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from keldysh_jax._util import validation
from keldysh_jax._util.devices import on_device
from keldysh_jax._util.tracing import library, plain
from keldysh_jax.errors import InputError, ValidityWarning, warn
from keldysh_jax.green.channels import LEGS
from keldysh_jax.green.contour import BASES, to_contour
from keldysh_jax.green.linear import frequencies
from keldysh_jax.green.spin import Mixture, in_orbitals
from keldysh_jax.models.facts import in_equilibrium
from keldysh_jax.models.interactions import half_filled_field
from keldysh_jax.numerics import lines
from keldysh_jax.numerics.maps import FAR
from keldysh_jax.observables import one_particle
from keldysh_jax.observables.samples import sample
from keldysh_jax.options.kinds import Integer, ListOf
from keldysh_jax.result.solved import Solved, require_real_axis, require_real_equilibrium
from keldysh_jax.result.two_particle import KINDS, PARTS

Places = dict[str, tuple[int, int]]
"""The row and the column of each component in a Keldysh matrix."""

_IN_SIGMA: Places = {"K": (0, 0), "R": (0, 1), "A": (1, 0)}
_IN_G: Places = {"A": (0, 1), "R": (1, 0), "K": (1, 1)}


def spin_component(spin: str, orbitals: Sequence[int] | None = None, count: int = 1) -> Mixture:
    """The component of the vertex that four letters such as "udud", and four orbitals, name."""
    if not isinstance(spin, str) or len(spin) != 4 or set(spin.lower()) - set("ud"):
        raise InputError(
            f"spin is four letters u or d for the legs (1', 2', 1, 2), such as 'udud', not {spin!r}"
        )
    legs = ListOf(Integer(minimum=0)).checked(
        "orbitals", (0,) * 4 if orbitals is None else orbitals
    )
    if len(legs) != 4 or max(legs) >= count:
        raise InputError(
            f"orbitals is one number from 0 to {count - 1} for each of the legs (1', 2', 1, 2), "
            f"not {orbitals!r}"
        )
    a, b, c, d = map("ud".index, spin.lower())
    return in_orbitals(((1.0, (a, b, c, d)),), legs)


def _component(
    solved: Solved,
    matrices: Complex[Array, "line *n d d"],
    places: Places,
    component: str,
    spin: str,
    basis: str,
) -> Complex[Array, "..."]:
    """One spin, as [*n] or [*n, N, N], with two more axes unless it is one Keldysh component."""
    up = validation.choice("spin", spin, ("up", "down")) == "up"
    matrix = lines.as_matrices(plain(matrices), solved.model.orbitals)[0 if up else -1]
    has_axes = solved.model.has_orbital_axes
    matrix = library(matrix).moveaxis(matrix, (0, 1), (-4, -3)) if has_axes else matrix[0, 0]
    component = validation.choice("component", component, ("R", "A", "K", "all"))
    contour = validation.choice("basis", basis, BASES) == "contour"
    if solved.sigma.mesh.imaginary and component == "R" and not contour:
        return on_device(matrix[..., 0, 0])
    require_real_axis(solved, "a Keldysh or contour component")
    if contour:
        return to_contour(matrix, 2)
    return on_device(matrix if component == "all" else matrix[(..., *places[component])])


def hermitian(solved: Solved, matrices: Inexact[Any, "... n n"]) -> Inexact[Array, "... n n"]:
    """A Hermitian matrix as real numbers, where time reversal says that it is real."""
    is_real = solved.model.is_real() and in_equilibrium(solved.model)
    return on_device(matrices.real if is_real or solved.model.orbitals == 1 else matrices)


def _on_imaginary_axis(
    solved: Solved, retarded: Callable[[Array], Array], nu: ArrayLike, fermionic: bool
) -> Complex[Array, "*n"]:
    """f(iν) = f(∞) + the spectral integral of fᴿ − f(∞). Matsubara has f(iν) itself."""
    if solved.sigma.mesh.imaginary:
        return retarded(frequencies(nu))
    require_real_equilibrium(solved, "the imaginary axis")
    constant = retarded(jnp.asarray(FAR))
    return constant + one_particle.spectral_integral(
        solved.g, lambda x: retarded(x) - constant, frequencies(nu), fermionic
    )


def whole_sigma(
    solved: Solved, values: Complex[Array, "line *n d d"]
) -> Complex[Any, "line *n d d"]:
    """Σ with the U/2, or the mean field of half-filled orbitals, that the solvers keep in G₀."""
    sigma = solved.sigma
    field = half_filled_field(solved.model.U, sigma.orbitals)
    static = library(field).tile(field.ravel(), sigma.spins).reshape(-1, *[1] * (values.ndim - 1))
    return plain(values) + static * sigma.formalism.identity


def self_energy(
    solved: Solved,
    nu: ArrayLike,
    component: str = "R",
    spin: str = "up",
    basis: str = "keldysh",
    imaginary: bool = False,
) -> Complex[Array, "..."]:
    """Σ(ν) with the whole Hartree term."""
    if imaginary:
        retarded = partial(self_energy, solved, spin=spin)
        return _on_imaginary_axis(solved, retarded, nu, fermionic=True)
    return _component(
        solved, whole_sigma(solved, solved.sigma(nu)), _IN_SIGMA, component, spin, basis
    )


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
    g = plain(propagator(solved, nu, "R", spin))
    if not solved.model.has_orbital_axes:
        return on_device(-g.imag / np.pi)
    return hermitian(solved, (g.swapaxes(-1, -2).conj() - g) / (2j * np.pi))


def density_matrix(solved: Solved) -> Inexact[Array, "2 n n"]:
    """ρ_ab = ⟨c†_b c_a⟩ of ↑ and ↓."""
    return hermitian(solved, plain(sample(solved.g).density_matrix))


def distribution(solved: Solved, nu: ArrayLike, spin: str = "up") -> Float[Array, "..."]:
    """The f(ν) in Gᴷ = 2i(1 − 2f) ImGᴿ, for each orbital."""
    keldysh, retarded = (propagator(solved, nu, component, spin) for component in "KR")
    if solved.model.has_orbital_axes:
        keldysh, retarded = (x.diagonal(0, -2, -1) for x in (keldysh, retarded))
    return 0.5 - keldysh.imag / (4 * retarded.imag)


def susceptibilities(
    solved: Solved, omega: ArrayLike = 0.0, method: str = "K1", kinds: Sequence[str] = KINDS
) -> Complex[Any, "kind ..."]:
    """χᴿ(ω) or χ(iω) of some `KINDS`, whether or not the solver's χ is a physical one."""
    chi = solved.gamma.susceptibilities(solved.g, solved.recipe, frequencies(omega), method, kinds)
    return plain(chi) if solved.model.has_orbital_axes else plain(chi)[..., 0, 0]


def warn_of_static_scheme(solved: Solved) -> None:
    if solved.recipe.is_static_scheme and solved.model.orbitals == 1:
        warn(
            "K₁/U² of a static scheme is not a physical χ: it is wrong from first order in U, and "
            "χ_m falls with U where it should rise. Take χ from parquet, or from a flow with "
            "approximation full or K2.",
            ValidityWarning,
        )


def susceptibility(
    solved: Solved, kind: str, omega: ArrayLike = 0.0, method: str = "K1", imaginary: bool = False
) -> Complex[Array, "..."]:
    """One kind of χᴿ(ω), or of χ(iω)."""
    kind = validation.choice("kind", kind, KINDS)
    method = validation.choice("method", method, ("K1", "vertex"))
    if method == "K1":
        warn_of_static_scheme(solved)

    def retarded(omega: ArrayLike) -> Array:
        return on_device(susceptibilities(solved, omega, method, [kind])[0])

    if imaginary:
        return _on_imaginary_axis(solved, retarded, omega, fermionic=False)
    return retarded(omega)


def vertex(
    solved: Solved,
    omega: ArrayLike,
    nu: ArrayLike,
    nu_prime: ArrayLike,
    channel: str = "a",
    spin: str = "udud",
    part: str = "full",
    basis: str = "keldysh",
    orbitals: Sequence[int] | None = None,
) -> Complex[Array, "..."]:
    """Γ(1′2′|12) or a part of it: [*n, 2, 2, 2, 2] in Keldysh, and [*n] in Matsubara."""
    # Three different infinities, so that no other channel's ω is finite by accident.
    where = [frequencies(omega, FAR / 9), frequencies(nu, FAR), frequencies(nu_prime, FAR / 3)]
    channel = validation.choice("channel", channel, tuple(LEGS))
    part = validation.choice("part", part, PARTS)
    mixture = spin_component(spin, orbitals, solved.model.orbitals)
    values = solved.gamma.evaluate(channel, mixture, where, part)
    contour = validation.choice("basis", basis, BASES) == "contour"
    if solved.sigma.mesh.imaginary and not contour:
        return values[..., 0]
    require_real_axis(solved, "the contour basis")
    values = values.reshape(*values.shape[:-1], 2, 2, 2, 2)
    return to_contour(values, 4) if contour else values
