"""What users get from the solvers: the solved state, with its observables as members.

Nothing is computed here. Each member documents a function of another folder, and calls it.
"""

from collections.abc import Sequence
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact

from keldysh_jax._util import validation
from keldysh_jax.api.derivatives import derivative
from keldysh_jax.green.linear import frequencies
from keldysh_jax.numerics.grid import Grid
from keldysh_jax.observables import checks, correlators, scalars, transport
from keldysh_jax.options.solver_table import solver_named
from keldysh_jax.options.solvers import CommonOptions
from keldysh_jax.result.solved import Solved, SolvedRun, is_resolved, require_real_axis
from keldysh_jax.result.two_particle import BosonExchange
from keldysh_jax.result.verdicts import Check, Checks
from keldysh_jax.solvers.family import family_of
from keldysh_jax.views import datasets, grid_advice, printout, triqs

if TYPE_CHECKING:
    import xarray

_LEADS = ("left", "right")


class Solution(Solved):
    """The self-energy and the vertex of one model. It is a pytree.

    Frequencies are scalars or arrays, in the user's units, and a result has their shape. A
    Matsubara solution takes ν for iν. For an `Impurity` with N orbitals, Σ, G, A and χ have two
    more axes [N, N] after those of the frequencies, and what belongs to one orbital has one.

    Attributes:
        model: the model that it solves.
        sigma, gamma: Σ and Γ as objects, a `kj.SelfEnergy` and a `kj.Vertex`.
        figures: what the solver reports, such as "iterations" or "lambda". "error" is the
            estimated error of Σᴿ, relative to max|Σᴿ − Σ(∞)|.
        regulator: that of the flow which made it, or None.
        errors: the numerical errors `Z`, `occupation`, `chi_m`, `chi_d` and `self_energy(nu)`,
            and from `kj.heom` also `vertex`; or None if they were not estimated.
        recipe: the solver's name and its options; `recipe.rung` is the rung that it reached.

    Example:
        >>> sol = kj.parquet(kj.Anderson(U=1.5, T=0.05), accuracy="draft")
        >>> nu = np.linspace(-5, 5, 101)
        >>> Z, A, chi = sol.Z, sol.spectral_function(nu), sol.susceptibility("magnetic", nu)
    """

    @classmethod
    def of(cls, solved: Solved) -> "Solution":
        """The same data, with the members of this class."""
        return cls(**{field.name: getattr(solved, field.name) for field in fields(Solved)})

    @property
    def converged(self) -> Bool[Array, ""]:
        """True, except under jit, vmap or grad, where a failed solve is NaN throughout."""
        return jnp.isfinite(self.sigma.norm())

    @property
    def resolved(self) -> Bool[Array, "..."]:
        """Whether `figures["error"]`, the estimated relative error of Σ, is within the accuracy.

        Outside of jit, vmap and grad, a solution for which it is False came with a warning.

        Example:
            >>> enough = jax.vmap(lambda U: kj.pt2(kj.Anderson(U=U)).resolved)(jnp.arange(3.0))
        """
        return is_resolved(self)

    @property
    def Z(self) -> Float[Array, "..."]:
        """The quasiparticle weight, averaged over spin. Matsubara at T > 0 takes it from Σ(iπT)."""
        return scalars.quasiparticle_weight(self)

    @property
    def occupation(self) -> Float[Array, "2 ..."]:
        """[n↑, n↓]."""
        return scalars.occupation(self)

    @property
    def density_matrix(self) -> Inexact[Array, "2 n n"]:
        """ρ[σ, a, b] = ⟨c†_bσ c_aσ⟩. It is real for a real model in equilibrium."""
        return correlators.density_matrix(self)

    @property
    def magnetisation(self) -> Float[Array, "..."]:
        """n↑ − n↓."""
        return scalars.magnetisation(self)

    @property
    def double_occupancy(self) -> Float[Array, ""]:
        """⟨n↑n↓⟩, from Σ and G by the Galitskii–Migdal formula."""
        return scalars.double_occupancy(self)

    @property
    def wilson_ratio(self) -> Float[Array, ""]:
        """2χ_m/(χ_m + χ_d), which at T = 0 goes from 1 at U = 0 to 2 in the Kondo limit."""
        return scalars.wilson_ratio(self)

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
            nu: the frequencies; ±inf is valid.
            component: "R", "A", "K", or "all" for the matrix [[Σᴷ, Σᴿ], [Σᴬ, 0]].
            spin: "up" or "down".
            basis: "contour" gives the 2 × 2 matrix in that basis.
            imaginary: Σ(iν) instead, from the spectral integral of a Keldysh solution.

        Returns:
            An array with the shape of `nu`, and two more axes for a matrix.

        Example:
            >>> scattering_rate = -sol.self_energy(0.0).imag
        """
        return correlators.self_energy(self, nu, component, spin, basis, imaginary)

    def propagator(
        self,
        nu: ArrayLike,
        component: str = "R",
        spin: str = "up",
        *,
        basis: str = "keldysh",
        imaginary: bool = False,
    ) -> Complex[Array, "..."]:
        """G(ν), with the arguments and shapes of `self_energy`. Its matrix is [[0, Gᴬ], [Gᴿ, Gᴷ]].

        Example:
            >>> keldysh = sol.propagator(np.linspace(-5, 5, 101), "K", "down")
        """
        return correlators.propagator(self, nu, component, spin, basis, imaginary)

    def spectral_function(self, nu: ArrayLike, spin: str = "up") -> Float[Array, "..."]:
        """A(ν) = −ImGᴿ(ν)/π of the spin "up" or "down", with the shape of `nu`.

        As a matrix it is Hermitian, and real for a real model in equilibrium.

        Example:
            >>> height = np.pi * sol.model.delta * sol.spectral_function(0.0)
        """
        return correlators.spectral_function(self, nu, spin)

    def distribution(self, nu: ArrayLike, spin: str = "up") -> Float[Array, "..."]:
        """The dot's occupation function f(ν), from Gᴷ = 2i(1 − 2f) ImGᴿ, with the shape of `nu`.

        Example:
            >>> f = sol.distribution([-1.0, 0.0, 1.0])  # in equilibrium, the Fermi function
        """
        return correlators.distribution(self, nu, spin)

    def susceptibility(
        self, kind: str, omega: ArrayLike = 0.0, *, method: str = "K1", imaginary: bool = False
    ) -> Complex[Array, "..."]:
        """The retarded χ(ω).

        Args:
            kind: "magnetic" (longitudinal), "density", "pairing" or "transverse".
            omega: the frequencies.
            method: "K1" is K₁/U², which for Hartree and PT2 is the bubble of the Hartree G.
                "vertex" is Π + ΠΓΠ. They agree for parquet, and differ for a truncated flow.
                Several orbitals always take "vertex", since Γ₀ need not have an inverse.
            imaginary: χ(iω) instead, from the spectral integral of a Keldysh solution.

        Returns:
            An array with the shape of `omega`. At U = T = 0 and half filling χ(0) is 1/πΔ.

        Example:
            >>> static = sol.susceptibility("magnetic").real
        """
        return correlators.susceptibility(self, kind, omega, method, imaginary)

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
        orbitals: Sequence[int] | None = None,
    ) -> Complex[Array, "..."]:
        """The vertex Γ(1′2′|12), or a part of it.

        Args:
            omega, nu, nu_prime: broadcast together, in the frequencies of `channel`; ±inf is valid.
            channel: "a", "p" or "t".
            spin: the spins of the legs (1′, 2′, 1, 2), such as "udud", "uddu" or "uuuu".
            part: "full"; the channel's "reducible" γ or "irreducible" I; one class of that γ,
                "K1", "K2", "K2'" or "K3"; or the "core", which is Γ − Γ₀ less every channel's K₁,
                K₂ and K₂′. `kj.heom` has no γ, I or K₃.
            basis: "keldysh" or "contour".
            orbitals: those of the legs (1′, 2′, 1, 2), such as (0, 1, 0, 1); all 0 unless given.

        Returns:
            An array with four last axes for the Keldysh indices, which Matsubara lacks.

        Example:
            >>> K3 = sol.vertex(0.0, nu[:, None], nu, "t", part="K3")  # [101, 101, 2, 2, 2, 2]
        """
        return correlators.vertex(self, omega, nu, nu_prime, channel, spin, part, basis, orbitals)

    def vertex_norms(
        self, spin: str = "udud", *, orbitals: Sequence[int] | None = None
    ) -> dict[str, dict[str, Float[Array, ""]]]:
        """The largest absolute value of each class of each channel, for the legs as in `vertex`.

        With `kj.heom`, the "core" stands in the place of "K3".

        Example:
            >>> largest_K2 = sol.vertex_norms()["a"]["K2"]
        """
        return self.gamma.class_norms(
            correlators.spin_component(spin, orbitals, self.model.orbitals)
        )

    def boson_exchange(
        self, omega: ArrayLike, nu: ArrayLike, nu_prime: ArrayLike, channel: str = "magnetic"
    ) -> BosonExchange:
        """The parts of a channel's reducible vertex γ = λ̄wλ − Γ₀ + M.

        Args:
            omega, nu, nu_prime: as for `vertex`: those of "p" for pairing, and else those of "a".
            channel: "magnetic", "density" or "pairing". In a field the first two give way to
                "transverse" and "longitudinal".

        Returns:
            `w`, `lambda_bar`, `lambda_` and `M`, each a matrix in two last axes unless it is 1 × 1.
            `kj.heom` has no `M`.

        Example:
            >>> w, lambda_bar, lambda_, M = sol.boson_exchange(0.0, 0.5, -1.0, "density")
        """
        return self.gamma.boson_exchange(channel, [frequencies(x) for x in (omega, nu, nu_prime)])

    def vertex_on_grid(
        self,
        accuracy: str | float = CommonOptions.accuracy,
        *,
        rung: int | None = None,
        grid: Grid | None = None,
    ) -> Any:
        """The vertex as a `kj.Vertex`, which `kj.bubble` and `kj.loop` take.

        Args:
            accuracy, rung, grid: they choose the grid, as for `parquet`.

        Warns:
            ResolutionWarning: if the grid misses the vertex by more than 5% between its nodes.

        Example:
            >>> hartree_term = kj.loop(sol.model, sol.vertex_on_grid("draft").bare(), sol.g)
        """
        options = CommonOptions(formalism=self.formalism, accuracy=accuracy, rung=rung, grid=grid)
        return solver_named("parquet").family.vertex_on_grid(self, options)

    def bethe_salpeter_eigenvalues(self) -> dict[str, float]:
        """The leading eigenvalue of IΠ at ω = 0 in each channel. At 1 its χ would diverge.

        Example:
            >>> assert sol.bethe_salpeter_eigenvalues()["magnetic"] < 1
        """
        return self.gamma.eigenvalues(self.g)

    def current(self, lead: str | None = None) -> Float[Array, ""]:
        """The current from left to right, with e = ħ = 1.

        Args:
            lead: "left" or "right" measures it at that contact. The two agree as far as the
                solution conserves charge.

        Example:
            >>> current = kj.pt2(kj.Anderson(U=1.0, T=0.05, bias=2.0)).current()
        """
        if lead is None:
            return scalars.current(self)
        require_real_axis(self, "the current")
        from_left, from_right = transport.currents(self.g).charge
        return from_left if validation.choice("lead", lead, _LEADS) == "left" else -from_right

    def heat_current(self, lead: str = "left") -> Float[Array, ""]:
        """The heat that leaves the "left" or the "right" lead in unit time.

        Example:
            >>> joule_heat = -(sol.heat_current("left") + sol.heat_current("right"))
        """
        require_real_axis(self, "the heat current")
        side = _LEADS.index(validation.choice("lead", lead, _LEADS))
        return transport.through_currents(self.g).heat[side]

    def noise(self) -> Float[Array, ""]:
        """The current's noise S = 2∫dt ⟨δI(t) δI(0)⟩, with its vertex corrections.

        Poisson noise is 2I, and thermal noise 4TG.

        Example:
            >>> biased = kj.pt2(kj.Anderson(U=1.0, T=0.05, bias=2.0))
            >>> fano_factor = biased.noise() / (2 * biased.current())
        """
        return scalars.value(self, "noise")

    def conductance(self) -> Float[Array, ""]:
        """The linear conductance, in equilibrium. Its quantum 2e²/h is 1/π.

        Leads that couple to different orbitals need a derivative of the solver for it.

        Example:
            >>> in_quanta = np.pi * sol.conductance()
        """
        return scalars.value(self, "conductance", derivative)

    def thermopower(self) -> Float[Array, ""]:
        """The Seebeck coefficient in k_B/e, for electrons of charge −e, in equilibrium."""
        return scalars.value(self, "thermopower", derivative)

    def differential_conductance(self) -> Float[Array, ""]:
        """dI/dV, by differentiating through the solver. Its quantum 2e²/h is 1/π.

        Example:
            >>> slope = kj.pt2(kj.Anderson(U=1.0, T=0.05, bias=2.0)).differential_conductance()
        """
        return scalars.value(self, "differential_conductance", derivative)

    @property
    def checks(self) -> Checks:
        """The exact relations of Σ, G and K₁ that apply here, by name, and how well they hold.

        Example:
            >>> assert sol.checks["causality"].passed
        """
        return family_of(self).checks(self)

    def vertex_checks(self) -> Checks:
        """The same for the whole vertex. They take some seconds."""
        return family_of(self).vertex_checks(self)

    def ward_check(self) -> Check:
        """−∂n_σ/∂ε_d, by differentiating through the solver, against χ_d."""
        return checks.ward_check(self, family_of(self).standards(self), derivative)

    def fitted_grid(self, **keywords: Any) -> Grid:
        """A grid whose scales suit this solution. The keywords are those of `kj.Grid`.

        Example:
            >>> better = kj.parquet(sol.model, accuracy="draft", grid=sol.fitted_grid())
        """
        return grid_advice.fitted_grid(self, **keywords)

    def to_xarray(
        self,
        nu: ArrayLike | None = None,
        omega: ArrayLike | None = None,
        *,
        vertex: str | None = None,
    ) -> "xarray.Dataset":
        """Σ, G, A, χ and the scalar observables as labelled arrays.

        Args:
            nu, omega: the fermionic and the bosonic frequencies; the nodes unless given.
            vertex: a channel "a", "p" or "t", to add the full Γ↑↓ in its frequencies.

        Example:
            >>> sol.to_xarray().spectral_function.sel(spin="up").plot()
        """
        return datasets.of_solution(self, nu, omega, vertex)

    def to_triqs(self, quantity: str, mesh: Any) -> Any:
        """Σ with its Hartree term, or G, as a TRIQS `BlockGf` with the blocks "up" and "down".

        Args:
            quantity: "self_energy" or "propagator".
            mesh: a `MeshReFreq` for the retarded function, or a `MeshImFreq` with β = 1/T.

        Example:
            >>> g = sol.to_triqs("propagator", MeshImFreq(1 / sol.model.T, "Fermion", 1000))
        """
        return triqs.block_gf(self, quantity, mesh)

    def __repr__(self) -> str:
        return printout.solution_table(self)


class Run(SolvedRun):
    """The `layers` of a flow, in its order, or of a sweep. The last is at the model itself.

    Example:
        >>> run = kj.flow(kj.Anderson(U=1.0, T=0.05), loops=1, save_at=[4, 2], accuracy="draft")
        >>> weights = [layer.Z for layer in run.layers]
    """

    layers: tuple[Solution, ...]

    @classmethod
    def of(cls, run: SolvedRun) -> "Run":
        """The same data, with the members of this class and of `Solution`."""
        return cls(tuple(map(Solution.of, run.layers)), run.grid)

    @property
    def final(self) -> Solution:
        """The last layer."""
        return self.layers[-1]

    @property
    def failures(self) -> list[tuple[dict[str, float], str]]:
        """The points of a sweep that have no layer: their parameters, and the reason."""
        if self.grid is None:
            return []
        return [(self.grid.values_at(point), reason) for point, reason in self.grid.failures]

    def to_xarray(
        self,
        nu: ArrayLike | None = None,
        omega: ArrayLike | None = None,
        *,
        vertex: str | None = None,
    ) -> "xarray.Dataset":
        """`Solution.to_xarray` for all layers, by default on the last layer's nodes.

        The first axes are the parameters of a sweep, or else "layer".
        """
        if self.grid is not None and not self.grid.as_layers:
            return datasets.of_sweep(self.layers, self.grid, nu, omega, vertex)
        return datasets.of_layers(self.layers, nu, omega, vertex)

    def __repr__(self) -> str:
        verdict = self.grid and self.grid.verdict()
        return printout.run_table(self.layers) + (f"\n{verdict}" if verdict else "")
