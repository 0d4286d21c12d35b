"""What the solvers return."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from keldysh_jax import validation
from keldysh_jax.analysis import (
    checks,
    correlations,
    datasets,
    exchange,
    grid_advice,
    ladders,
    observables,
    printout,
    transport,
)
from keldysh_jax.analysis.error_bars import ErrorBars
from keldysh_jax.analysis.exchange import BosonExchange
from keldysh_jax.analysis.observables import Green
from keldysh_jax.analysis.verdicts import Check, Checks
from keldysh_jax.diagrams.channels import LEGS
from keldysh_jax.diagrams.contour import BASES, to_contour
from keldysh_jax.diagrams.linear import frequencies
from keldysh_jax.diagrams.self_energy import SelfEnergy
from keldysh_jax.diagrams.spin import Mixture
from keldysh_jax.diagrams.vertex import PARTS, RESPONSES, Vertex
from keldysh_jax.errors import InputError
from keldysh_jax.grids.grid import Grid
from keldysh_jax.grids.maps import FAR
from keldysh_jax.models.anderson import Anderson, in_equilibrium
from keldysh_jax.models.parameters import as_arrays, is_traced, replaced
from keldysh_jax.models.regulators import Regulator

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True)
class Recipe:
    """How a solution was made."""

    solver: str  # "hartree", "pt2", "parquet" or "flow"
    options: tuple[tuple[str, Any], ...]  # the solver's keywords that change the result
    physical: bool = True  # False within a flow whose G₀(Λ) is that of no model
    repeat: Callable[["Solution", Anderson], "Solution"] | None = field(default=None, compare=False)


def _mixture(spin: str) -> Mixture:
    if not isinstance(spin, str) or len(spin) != 4 or set(spin.lower()) - set("ud"):
        raise InputError(
            f"spin is four letters u or d for the legs (1', 2', 1, 2), such as 'udud', not {spin!r}"
        )
    a, b, c, d = map("ud".index, spin.lower())
    return ((1.0, (a, b, c, d)),)


class Solution(eqx.Module):
    """The self-energy and the vertex of one model. It is a pytree.

    Frequencies are scalars or arrays, in the user's units. A Matsubara solution takes ν for iν.
    """

    model: Anderson
    sigma: SelfEnergy
    gamma: Vertex
    figures: dict[str, Array]
    regulator: Regulator | None
    errors: ErrorBars | None
    _recipe: Recipe = eqx.field(static=True)

    @property
    def formalism(self) -> str:
        return self.sigma.formalism.name

    @property
    def converged(self) -> Bool[Array, ""]:
        """True, except under jit, vmap or grad, where a failed solve is NaN throughout."""
        return jnp.isfinite(self.sigma.norm())

    @property
    def g(self) -> Green:
        """The propagator as a function, for `bubble` and `loop`."""
        return Green(as_arrays(self.model), self.sigma)

    @property
    def Z(self) -> Float[Array, ""]:
        """The quasiparticle weight, averaged over spin. Matsubara at T > 0 takes it from Σ(iπT)."""
        return observables.quasiparticle_weight(self.sigma)

    @property
    def occupation(self) -> Float[Array, "2"]:
        """[n↑, n↓]."""
        return observables.occupation(self.g)

    @property
    def magnetisation(self) -> Float[Array, ""]:
        """n↑ − n↓."""
        return -jnp.diff(self.occupation)[0]

    @property
    def double_occupancy(self) -> Float[Array, ""]:
        """⟨n↑n↓⟩, from Σ and G by the Galitskii–Migdal formula."""
        return correlations.double_occupancy(self.g)

    @property
    def wilson_ratio(self) -> Float[Array, ""]:
        """2χ_m/(χ_m + χ_d), which at T = 0 goes from 1 at U = 0 to 2 in the Kondo limit."""
        chi_m, chi_d = (self.susceptibility(kind).real for kind in ("magnetic", "density"))
        return 2 * chi_m / (chi_m + chi_d)

    def _require(self, what: str, equilibrium: bool = False) -> None:
        if self.sigma.mesh.imaginary:
            raise InputError(f"{what} needs real frequencies: use formalism='keldysh'")
        if equilibrium and not is_traced(self.model) and not in_equilibrium(self.model):
            raise InputError(f"{what} exists only in equilibrium")

    def _component(self, matrix: Array, order: str, component: str, spin: str, basis: str) -> Array:
        """One spin and Keldysh component. `order` names the matrix's entries, row by row."""
        matrix = matrix[0 if validation.choice("spin", spin, ("up", "down")) == "up" else -1]
        component = validation.choice("component", component, ("R", "A", "K", "all"))
        contour = validation.choice("basis", basis, BASES) == "contour"
        if self.sigma.mesh.imaginary and component == "R" and not contour:
            return matrix[..., 0, 0]
        self._require("a Keldysh or contour component")
        if contour or component == "all":
            return to_contour(matrix, 2) if contour else matrix
        return matrix[(..., *divmod(order.index(component), 2))]

    def _imaginary(self, retarded: Callable[[Array], Array], nu: ArrayLike, upper: bool) -> Array:
        if self.sigma.mesh.imaginary:
            return retarded(frequencies(nu))
        self._require("the imaginary axis", equilibrium=True)
        constant = retarded(jnp.asarray(FAR)).real
        return constant + observables.spectral_integral(
            self.g, lambda x: retarded(x) - constant, frequencies(nu), upper
        )

    def self_energy(
        self,
        nu: ArrayLike,
        component: str = "R",
        spin: str = "up",
        *,
        basis: str = "keldysh",
        imaginary: bool = False,
    ) -> Complex[Array, "..."]:
        """Σ(ν), with the Hartree term.

        Args:
            component: "R", "A", "K", or "all" for the matrix [[Σᴷ, Σᴿ], [Σᴬ, 0]].
            spin: "up" or "down".
            basis: "contour" gives the 2 × 2 matrix in that basis.
            imaginary: Σ(iν) instead, from the spectral integral of a Keldysh solution.
        """
        if imaginary:
            return self._imaginary(lambda x: self.self_energy(x, spin=spin), nu, True)
        matrix = self.sigma(nu) + self.model.U / 2 * self.sigma.formalism.identity
        return self._component(matrix, "KRA0", component, spin, basis)

    def propagator(
        self,
        nu: ArrayLike,
        component: str = "R",
        spin: str = "up",
        *,
        basis: str = "keldysh",
        imaginary: bool = False,
    ) -> Complex[Array, "..."]:
        """G(ν), with the options of `self_energy`. The matrix is [[0, Gᴬ], [Gᴿ, Gᴷ]]."""
        if imaginary:
            return self._imaginary(lambda x: self.propagator(x, spin=spin), nu, True)
        return self._component(self.g(frequencies(nu)), "0ARK", component, spin, basis)

    def spectral_function(self, nu: ArrayLike, spin: str = "up") -> Float[Array, "..."]:
        """A(ν) = −ImGᴿ(ν)/π."""
        self._require("the spectral function")
        return -self.propagator(nu, spin=spin).imag / jnp.pi

    def distribution(self, nu: ArrayLike, spin: str = "up") -> Float[Array, "..."]:
        """The dot's occupation function f(ν), from Gᴷ = 2i(1 − 2f) ImGᴿ."""
        return 0.5 - self.propagator(nu, "K", spin).imag / (4 * self.propagator(nu, "R", spin).imag)

    def susceptibility(
        self, kind: str, omega: ArrayLike = 0.0, *, method: str = "K1", imaginary: bool = False
    ) -> Complex[Array, "..."]:
        """The retarded χ(ω).

        Args:
            kind: "magnetic" (longitudinal), "density", "pairing" or "transverse".
            method: "K1" is K₁/U², which for Hartree and PT2 is the bubble of the Hartree G.
                "vertex" is Π + ΠΓΠ. They agree for parquet, and differ for a truncated flow.
            imaginary: χ(iω) instead, from the spectral integral of a Keldysh solution.
        """
        kind = validation.choice("kind", kind, tuple(RESPONSES))
        method = validation.choice("method", method, ("K1", "vertex"))
        if imaginary:
            return self._imaginary(
                lambda x: self.susceptibility(kind, x, method=method), omega, False
            )
        if method == "vertex":
            return ladders.susceptibility(self, kind, frequencies(omega))
        bubble = self._recipe.solver == "hartree"
        return observables.susceptibility(self.g, self.gamma, kind, frequencies(omega), bubble)

    def vertex(
        self,
        omega: ArrayLike,
        nu: ArrayLike,
        nu_prime: ArrayLike,
        channel: str = "a",
        spin: str = "udud",
        *,
        part: str = "full",
        basis: str = "keldysh",
    ) -> Complex[Array, "..."]:
        """Γ(1′2′|12), with four last axes for the Keldysh indices, which Matsubara lacks.

        Args:
            omega, nu, nu_prime: broadcast together, in the frequencies of `channel`; ±inf is valid.
            channel: "a", "p" or "t".
            spin: the spins of the legs (1′, 2′, 1, 2), such as "udud", "uddu" or "uuuu".
            part: "full"; the channel's "reducible" γ or "irreducible" I; or one class of that γ,
                "K1", "K2", "K2'" or "K3".
            basis: "keldysh" or "contour".
        """
        # Three different infinities, so that no other channel's ω is finite by accident.
        where = [frequencies(x, FAR / 3**k) for k, x in enumerate((nu, nu_prime, omega))]
        channel, part = (
            validation.choice("channel", channel, tuple(LEGS)),
            validation.choice("part", part, PARTS),
        )
        values = self.gamma.evaluate(channel, _mixture(spin), [where[2], *where[:2]], part)
        contour = validation.choice("basis", basis, BASES) == "contour"
        if self.sigma.mesh.imaginary and not contour:
            return values[..., 0]
        self._require("the contour basis")
        values = values.reshape(*values.shape[:-1], 2, 2, 2, 2)
        return to_contour(values, 4) if contour else values

    def vertex_norms(self, spin: str = "udud") -> dict[str, dict[str, Float[Array, ""]]]:
        """The largest absolute value of each class of each channel, as in `norms["a"]["K2"]`."""
        return exchange.class_norms(self.gamma, _mixture(spin))

    def boson_exchange(
        self, omega: ArrayLike, nu: ArrayLike, nu_prime: ArrayLike, channel: str = "magnetic"
    ) -> BosonExchange:
        """The parts w, λ̄, λ and M of a channel's reducible vertex γ = λ̄wλ − Γ₀ + M.

        Args:
            omega, nu, nu_prime: as for `vertex`: those of "p" for pairing, and else those of "a".
            channel: "magnetic", "density" or "pairing". In a field the first two give way to
                "transverse" and "longitudinal".
        """
        names = ladders.CHANNELS[self.gamma.packing.spin.name][:3]
        block = names.index(validation.choice("channel", channel, names))
        where = [frequencies(x) for x in (omega, nu, nu_prime)]
        return exchange.boson_exchange(self.gamma, block, where)

    def bethe_salpeter_eigenvalues(self) -> dict[str, float]:
        """The leading eigenvalue of IΠ at ω = 0 in each channel. At 1 its χ would diverge."""
        return ladders.eigenvalues(self)

    def current(self, lead: str | None = None) -> Float[Array, ""]:
        """The current from left to right, with e = ħ = 1.

        With `lead` "left" or "right" it is measured at that contact. The two agree as far as the
        solution conserves charge.
        """
        self._require("the current")
        if lead is None:
            return transport.through_currents(self.g).charge[0]
        right = validation.choice("lead", lead, ("left", "right")) == "right"
        return (-1 if right else 1) * transport.currents(self.g).charge[int(right)]

    def heat_current(self, lead: str = "left") -> Float[Array, ""]:
        """The heat that leaves a lead in unit time."""
        self._require("the heat current")
        right = validation.choice("lead", lead, ("left", "right")) == "right"
        return transport.through_currents(self.g).heat[int(right)]

    def conductance(self) -> Float[Array, ""]:
        """The linear conductance. Its quantum 2e²/h is 1/π."""
        self._require("the linear conductance", equilibrium=True)
        return transport.linear_response(self.g)[0]

    def thermopower(self) -> Float[Array, ""]:
        """The Seebeck coefficient in k_B/e, for electrons of charge −e."""
        self._require("the thermopower", equilibrium=True)
        return transport.linear_response(self.g)[1]

    def _derivative(self, observable: Callable[["Solution"], Array], parameter: str) -> Array:
        """d(observable)/d(parameter), by differentiating through the solver that made this."""
        repeat = self._recipe.repeat
        if repeat is None:
            raise InputError(
                "this solution cannot be made again from what it holds: "
                "apply jax.grad to the call that made it"
            )

        def value(x: Array) -> Array:
            return observable(repeat(self, replaced(self.model, **{parameter: x})))

        return jax.jvp(value, (jnp.asarray(getattr(self.model, parameter)),), (jnp.ones(()),))[1]

    def differential_conductance(self) -> Float[Array, ""]:
        """dI/dV, by differentiating through the solver. Its quantum 2e²/h is 1/π."""
        self._require("the differential conductance")
        return self._derivative(Solution.current, "bias")

    @property
    def checks(self) -> Checks:
        """The exact relations of Σ, G and K₁ that apply here, by name, and how well they hold."""
        return checks.checks(self)

    def vertex_checks(self) -> Checks:
        """The same for the whole vertex. They cost about one sweep of the parquet equations."""
        return checks.vertex_checks(self)

    def ward_check(self) -> Check:
        """−∂n_σ/∂ε_d, by differentiating through the solver, against χ_d."""
        return checks.ward_check(self)

    def fitted_grid(self, **keywords: Any) -> Grid:
        """A grid whose scales suit this solution. The keywords are those of `Grid`."""
        return grid_advice.fitted_grid(self, **keywords)

    def to_xarray(
        self,
        nu: ArrayLike | None = None,
        omega: ArrayLike | None = None,
        *,
        vertex: str | None = None,
    ) -> "xarray.Dataset":
        """Σ, G, A, χ, Z and n as labelled arrays.

        Args:
            nu, omega: the fermionic and the bosonic frequencies; the nodes unless given.
            vertex: a channel "a", "p" or "t", to add the full Γ↑↓ in its frequencies.
        """
        return datasets.of_solution(self, nu, omega, vertex)

    def __repr__(self) -> str:
        return printout.solution_table(self)


class Run(eqx.Module):
    """The layers of a flow, in its order, or of a sweep. The last is at the model itself."""

    layers: tuple[Solution, ...]

    @property
    def final(self) -> Solution:
        return self.layers[-1]

    def to_xarray(
        self,
        nu: ArrayLike | None = None,
        omega: ArrayLike | None = None,
        *,
        vertex: str | None = None,
    ) -> "xarray.Dataset":
        """`Solution.to_xarray` along a first axis "layer", by default on the last layer's nodes."""
        return datasets.of_layers(self.layers, nu, omega, vertex)

    def __repr__(self) -> str:
        return printout.run_table(self.layers)
