"""What a solution of the hierarchy knows beyond Σ.

χ(ω) and the noise each cost about as much as Σ, or more. So a solution keeps its bath's modes and
its depth, and they are solved for when they are first asked for.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from keldysh_jax._util.devices import on_device
from keldysh_jax._util.tracing import is_traced, is_tracer, library, plain, replaced
from keldysh_jax.errors import ConvergenceError, InputError, ResolutionWarning, warn
from keldysh_jax.green.dressed import Green
from keldysh_jax.models.model import Model
from keldysh_jax.options.solvers import GROSS
from keldysh_jax.result.recipe import Recipe
from keldysh_jax.result.two_particle import TwoParticle
from keldysh_jax.solvers.hierarchy.accuracy.plan import Level, lack_of_memory
from keldysh_jax.solvers.hierarchy.modes import Modes
from keldysh_jax.solvers.hierarchy.noise import noise
from keldysh_jax.solvers.hierarchy.shifts import shifts
from keldysh_jax.solvers.hierarchy.steady_state import SteadyState, steady_state
from keldysh_jax.solvers.hierarchy.susceptibility import Susceptibility, susceptibility

SOLVER_SHARE = 0.1
"""Of the aim, for the projection of Σ or χ. It must not blur the differences between levels."""

_SHARED_MODES = {2: 8, 3: 8, 4: 6, 5: 5}
"""By depth, the modes up to which levels share their code. Compiling takes longer than they do."""

_RESIDUAL_SHARE = 1e-5  # of the aim, for ρ: a slow relaxation magnifies its residual
_KEPT = 256  # susceptibilities, each of a few poles
_OMEGA_NODES = 201

_found: dict[tuple[Any, ...], Susceptibility] = {}


def _padded(modes: Modes, count: int) -> Modes:
    """The same bath with idle modes added, so that the code compiled for `count` serves it."""

    def longer(x: Array, mode: str) -> Array:
        widths = [(0, 0)] * (x.ndim - 1) + [(0, count - modes.count)]
        return on_device(library(x).pad(plain(x), widths, mode))

    retarded, keldysh = longer(modes.retarded, "constant"), longer(modes.keldysh, "constant")
    return replaced(modes, rates=longer(modes.rates, "edge"), retarded=retarded, keldysh=keldysh)


def steady_state_for(
    model: Model, modes: Modes, depth: int, aim: float, as_many_as: int = 0
) -> SteadyState:
    """ρ as the aim needs it, from the code that is compiled for at least `as_many_as` modes."""
    shared = _SHARED_MODES.get(depth, 0) if model.orbitals == 1 else 0
    modes = _padded(modes, max(modes.count, as_many_as, shared))
    return steady_state(model, modes, depth, max(_RESIDUAL_SHARE * aim, 1e-11))


def _vouched(what: str, value: Any, error: Any, aim: float) -> Any:
    """The value of a later solve, unless that has failed. Under tracing it is then NaN."""
    is_usable = plain(error) <= max(aim, GROSS)
    if is_traced((value, error)):
        return value * jnp.where(is_usable, 1.0, jnp.nan)
    if not is_usable:
        raise ConvergenceError(f"the hierarchy's linear solves for {what} have not converged")
    if error > aim:
        warn(f"the solves for {what} have an error of about {float(error):.1e}", ResolutionWarning)
    return value


class Responses(TwoParticle):
    """The susceptibilities, the double occupancy and the noise, at the level of the solution."""

    modes: Modes
    doubly_occupied: Float[Array, " n"]
    empty: Float[Array, " n"]  # the probability that an orbital holds no electron
    static: dict[str, Array] | None  # χ_m(0) and χ_d(0) of one orbital
    stored: dict[str, Susceptibility]  # by kind, those that came from a file
    depth: int = eqx.field(static=True)
    aim: float = eqx.field(static=True)
    lists_chi: bool = eqx.field(static=True)  # whether files and overviews solve for χ(ω)

    @property
    def has(self) -> frozenset[str]:
        return frozenset({"whole", "susceptibility"} if self.lists_chi else {"whole"})

    def refusal(self, what: str) -> InputError:
        return InputError(f"{what} needs the vertex, which heom computes only with vertex=True")

    def poles_of(self, model: Model, kind: str) -> Susceptibility:
        """One kind of χ, as a function of ω."""

        def solve() -> Susceptibility:
            state = steady_state_for(model, self.modes, self.depth, self.aim)
            z = shifts(model, state.system.modes, bosonic=True)
            return susceptibility(state, kind, z, SOLVER_SHARE * self.aim)

        if kind in self.stored:
            return self.stored[kind]
        if is_traced((model, self.modes)):
            return solve()
        numbers = jax.tree.leaves((model.level(), model.U, model.field, self.modes))
        key = kind, self.depth, self.aim, *(np.asarray(x).tobytes() for x in numbers)
        _found[key] = chi = _found.pop(key, None) or solve()
        for old in list(_found)[:-_KEPT]:
            _found.pop(old, None)
        return chi

    def _susceptibility(self, model: Model, kind: str, omega: Any) -> Complex[Any, "*m n n"]:
        if self.static and kind in self.static and not is_tracer(omega) and not np.any(omega):
            return plain(self.static[kind]) + np.zeros((*omega.shape, 1, 1), complex)
        chi = self.poles_of(model, kind)
        values = plain(chi(omega.ravel())).transpose(2, 0, 1)
        values = values.reshape(*omega.shape, *values.shape[1:])
        return _vouched(f"the {kind} χ", values, chi.error, self.aim)

    def susceptibilities(
        self, g: Green, recipe: Recipe, omega: Float[Array, "*m"], method: str, kinds: Sequence[str]
    ) -> Complex[Array, "kind *m n n"]:
        if method == "vertex":
            raise self.refusal("method vertex")
        values = [self._susceptibility(g.model, kind, omega) for kind in kinds]
        return jnp.stack(values) if is_traced(values) else on_device(np.stack(values))

    def double_occupancy(self) -> Float[Array, " n"]:
        return self.doubly_occupied

    def noise(self, g: Green) -> Float[Array, ""]:
        level = Level(self.modes.count, self.depth)
        if lack := lack_of_memory(g.model.orbitals, level, noise=True):
            raise ConvergenceError(f"the noise does not fit into memory: {lack}")
        return _vouched("the noise", *noise(g.model, self.modes, self.depth), self.aim)

    def omega_nodes(self) -> Float[np.ndarray, " n"]:
        """Even below the slowest mode's rate, and geometric from there to beyond the fastest."""
        rates = np.asarray(self.modes.rates)
        finest, reach = -rates.real.max() / 10, 3 * np.abs(rates).max()
        return finest * np.sinh(np.arcsinh(reach / finest) * np.linspace(-1, 1, _OMEGA_NODES))

    def without_vertex(self) -> "Responses":
        """A point of a sweep still gives χ(ω) when it is asked for, but no file solves for it."""
        return replaced(self, lists_chi=bool(self.stored))

    def of_holes(self) -> "Responses":
        """Δᴿ(t) → −Δᴿ(t)* and Δᴷ(t) → Δᴷ(t)*, while χ_m(0) and χ_d(0) stay."""
        modes = self.modes
        modes = Modes(
            modes.rates.conj(),
            -modes.retarded.conj(),
            modes.keldysh.conj(),
            modes.flat,
            -modes.shift,
        )
        return replaced(
            self, modes=modes, doubly_occupied=self.empty, empty=self.doubly_occupied, stored={}
        )
