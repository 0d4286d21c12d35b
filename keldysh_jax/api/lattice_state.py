"""What users get from `dmft`: the solved lattice, with its observables as members."""

from dataclasses import fields
from functools import cached_property, partial
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Complex, Float

from keldysh_jax._util import validation
from keldysh_jax._util.tracing import as_arrays
from keldysh_jax.api.solution import Solution
from keldysh_jax.errors import InputError
from keldysh_jax.lattice import levels, optics, susceptibility
from keldysh_jax.lattice import vertex_corrections as corrections
from keldysh_jax.lattice.dmft import checks_of
from keldysh_jax.lattice.lattices import Lattice, require_crystal
from keldysh_jax.lattice.solved import LatticeSolved, LatticeSweep, real_frequencies
from keldysh_jax.options.kinds import Switch
from keldysh_jax.result.verdicts import Checks
from keldysh_jax.solvers.progress import watching
from keldysh_jax.views import lattices as views

if TYPE_CHECKING:
    import xarray


class LatticeState(LatticeSolved):
    """The paramagnetic DMFT solution of a Hubbard model. Its arrays are NumPy's.

    Frequencies count from the chemical potential. A wave vector has its components along its last
    axis, and its other axes come before those of the frequencies in a result.

    Attributes:
        model: the `lattice`, and `U`, `T`, `damping`, and `mu` or `filling` as they were given.
        impurity: the `Solution` of the self-consistent Anderson model.
        mu: the chemical potential, which is U/2 at half filling of a symmetric band.
        filling: the electrons of both spins on each site.
        figures: the estimated relative "error" with its parts, its "aim", and the "iterations".
        errors: the numerical errors `mu`, `filling`, `Z`, `double_occupancy` and
            `self_energy(nu)`, if DMFT has chosen the level of the hierarchy; else None.
    """

    impurity: Solution

    @classmethod
    def of(cls, solved: LatticeSolved) -> "LatticeState":
        """The same data, with the members of this class."""
        data = {x.name: getattr(solved, x.name) for x in fields(cls)}
        data["impurity"] = Solution.of(solved.impurity)
        return cls(**data)

    @property
    def lattice(self) -> Lattice:
        return self.model.lattice

    @property
    def resolved(self) -> bool:
        """Whether the estimated error is within the accuracy. If not, there was a warning."""
        return self.figures["error"] <= self.figures["aim"]

    @property
    def checks(self) -> Checks:
        """The self-consistency, causality, the sum rule of A, and the whole error, by name."""
        return checks_of(self)

    @property
    def Z(self) -> float:
        """1/(1 − ∂ReΣᴿ/∂ν) at ν = 0. It is a quasiparticle's weight only in a Fermi liquid."""
        return float(self.impurity.Z)

    @property
    def double_occupancy(self) -> float:
        """⟨n↑n↓⟩ of one site."""
        return float(self.impurity.double_occupancy)

    def self_energy(self, nu: ArrayLike, *, imaginary: bool = False) -> Complex[np.ndarray, "..."]:
        """Σᴿ(ν) with the Hartree term, or Σ(iν) if `imaginary`."""
        return np.asarray(self.impurity.self_energy(nu, imaginary=imaginary))

    def propagator(self, nu: ArrayLike, k: ArrayLike | None = None) -> Complex[np.ndarray, "..."]:
        """The local Gᴿ(ν), or Gᴿ(k, ν) = 1/(ν + μ − ε_k − Σᴿ(ν))."""
        zeta = self.zeta(real_frequencies("nu", nu))
        if k is None:
            return np.asarray(self.model.local(zeta))
        band = require_crystal(self.lattice, "a function of k").dispersion(k)
        return np.asarray(-1 / np.subtract.outer(band, zeta))

    def spectral_function(
        self, nu: ArrayLike, k: ArrayLike | None = None
    ) -> Float[np.ndarray, "..."]:
        """A = −ImGᴿ/π of one spin: the local A(ν), or A(k, ν)."""
        return np.asarray(-self.propagator(nu, k).imag / np.pi)

    def susceptibility(
        self, kind: str, omega: ArrayLike = 0.0, *, q: ArrayLike, vertex: Solution | None = None
    ) -> Complex[np.ndarray, "..."]:
        """The retarded χ(q, ω), in the impurity's normalisation.

        At ω = 0 it is the static response, also at q = 0.

        Args:
            kind: "magnetic" or "density".
            omega: the frequencies. Each takes some seconds, and many wave vectors little more.
            q: a wave vector, or an array of them.
            vertex: a solution of `impurity.model` whose vertex is to be used. Unless given it is
                the impurity's own, which the hierarchy computes when it is first needed.

        Raises:
            ConvergenceError: if the paramagnetic solution is unstable in this channel, at any q.
        """
        crystal, omega = require_crystal(self.lattice, "χ(q, ω)"), real_frequencies("omega", omega)
        kind = validation.choice("kind", kind, susceptibility.KINDS)
        q = crystal.wave_vectors("q", q)
        if not omega.size or not q.size:
            return np.zeros((*q.shape[:-1], *omega.shape), complex)
        local = partial(self._with_vertex, vertex)
        chi = susceptibility.susceptibility(
            self, crystal, local, kind, omega.ravel(), q.reshape(-1, crystal.dimension)
        )
        return chi.reshape((*q.shape[:-1], *omega.shape))

    def _with_vertex(self, given: Solution | None) -> Solution:
        if given is None and self.impurity.recipe.solver == "heom":
            return self._exact_vertex
        solution = self.impurity if given is None else given
        if not isinstance(solution, Solution) or not eqx.tree_equal(
            as_arrays(solution.model), as_arrays(self.impurity.model), rtol=1e-9
        ):
            raise InputError("vertex must be a solution of state.impurity.model")
        if solution.formalism != "keldysh" or solution.recipe.solver in ("hartree", "pt2"):
            raise InputError(
                "χ(q, ω) and the vertex corrections need the whole vertex on the real axis, which "
                "hartree and pt2 do not have: use heom, parquet or a flow"
            )
        if not {"vertex", "whole"} <= solution.gamma.has:
            raise InputError(
                "this solution has no whole vertex: give heom vertex=True, and save with "
                "save_vertex='all'"
            )
        return solution

    @cached_property
    def _exact_vertex(self) -> Solution:
        with watching(None) as monitor:
            return Solution.of(levels.with_vertex(self, monitor))

    def optical_conductivity(
        self, omega: ArrayLike, *, vertex_corrections: bool = False
    ) -> Float[np.ndarray, "..."]:
        """Reσ(Ω) along x, with both spins and e = ħ = a = 1.

        It is the bubble, or with `vertex_corrections` the `total` of the member of that name.
        """
        if Switch().checked("vertex_corrections", vertex_corrections):
            return self.vertex_corrections(omega).total
        return optics.optical_conductivity(self, real_frequencies("omega", omega))

    def vertex_corrections(
        self, omega: ArrayLike, *, vertex: Solution | None = None
    ) -> corrections.VertexCorrections:
        """σ(Ω) with the non-local ladders of the two crossed channels, by its parts.

        The first call takes minutes, and later ones serve any `omega` at once. `vertex` is as in
        `susceptibility`, and a result with it is not remembered.

        Returns:
            The `bubble`; what the `magnetic`, `density` and `pairing` ladders add to it; their
            `total` and its numerical `error`; and the relative violation of the f-`sum_rule`.

        Raises:
            ConvergenceError: if the paramagnetic solution is unstable in any of the three channels.
        """
        omega = real_frequencies("omega", omega)
        table = self._own_corrections if vertex is None else self._corrections(vertex)
        return corrections.at(self, table, omega)

    def _corrections(self, vertex: Solution | None) -> corrections.Table:
        with watching(None) as monitor:
            return corrections.tabulate(self, partial(self._with_vertex, vertex), monitor)

    @cached_property
    def _own_corrections(self) -> corrections.Table:
        return self._corrections(None)

    def optical_weight(self) -> float:
        """π ⟨n_k ∂²ε_k/∂k_x²⟩_k, which by the f-sum rule is the integral of σ over Ω > 0."""
        return optics.optical_weight(self)

    def resistivity(self) -> float:
        """1/σ(0). In two dimensions its unit is ħ/e².

        Warns:
            ResolutionWarning: if the error of Σ leaves it uncertain, as deep in an insulator.
        """
        return 1 / optics.dc_transport(self).conductivity

    def thermopower(self) -> float:
        """The Seebeck coefficient in k_B/e, for electrons of charge −e."""
        return optics.dc_transport(self).thermopower

    def to_xarray(self, nu: ArrayLike | None = None) -> "xarray.Dataset":
        """Σ, the local G and A, and the printed numbers; at the loop's own nodes unless given."""
        return views.dataset(self, nu)

    def __repr__(self) -> str:
        return views.state_table(self)


class LatticeRun(LatticeSweep):
    """A sweep's `layers`, one for each point that was solved. The last parameter is fastest."""

    layers: tuple[LatticeState, ...]

    @classmethod
    def of(cls, sweep: LatticeSweep) -> "LatticeRun":
        """The same data, with the members of this class and of `LatticeState`."""
        return cls(tuple(map(LatticeState.of, sweep.layers)), sweep.grid)

    @property
    def final(self) -> LatticeState:
        """The last layer."""
        return self.layers[-1]

    @property
    def failures(self) -> list[tuple[dict[str, float], str]]:
        """The points that have no layer: their parameters, and the reason."""
        return [(self.grid.values_at(point), reason) for point, reason in self.grid.failures]

    def to_xarray(self, nu: ArrayLike | None = None) -> "xarray.Dataset":
        """`LatticeState.to_xarray` for all layers, with the swept parameters as first axes."""
        return views.dataset(self, nu)

    def __repr__(self) -> str:
        return views.sweep_table(self)
