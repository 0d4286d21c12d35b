"""The vertex that users get as `Solution.gamma`: whole, or with a part dropped to save space."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from keldysh_jax._util.devices import Devices, on_device
from keldysh_jax._util.tracing import plain, replaced
from keldysh_jax.errors import InputError
from keldysh_jax.green.dressed import Green
from keldysh_jax.green.formalisms import PARTICLE_HOLE
from keldysh_jax.green.spin import Mixture
from keldysh_jax.observables.boson_exchange import block_named
from keldysh_jax.observables.nodes import finite_nodes, sigma_nodes
from keldysh_jax.result.recipe import Recipe
from keldysh_jax.result.solved import Solved
from keldysh_jax.result.two_particle import KINDS, BosonExchange, Frequencies, Mixtures
from keldysh_jax.solvers.diagrammatic.grid.mesh import Mesh
from keldysh_jax.solvers.diagrammatic.packing.lookup import INFINITY
from keldysh_jax.solvers.diagrammatic.packing.packing import Blocks, Packing
from keldysh_jax.solvers.diagrammatic.vertex import contraction, exchange, responses
from keldysh_jax.solvers.diagrammatic.vertex.noise import noise
from keldysh_jax.solvers.diagrammatic.vertex.packed import PackedVertex

_NO_K3 = "this layer was saved without K3 (save_vertex: last)"
_ONLY_K1 = "this layer has kept only K1 of its vertex (save_vertex: none): solve its model again"


class Vertex(PackedVertex):
    """Γ = Γ₀ + γ_a + γ_p + γ_t + rest. It supports +, −, scalar * and /, and `norm`.

    `rest` is the frequency-dependent part of a given irreducible vertex, and otherwise None.
    """

    def susceptibilities(
        self, g: Green, recipe: Recipe, omega: Float[Array, "*m"], method: str, kinds: Sequence[str]
    ) -> Complex[Array, "kind *m n n"]:
        """K₁/U², or Π + ΠΓΠ with `method` "vertex" or several orbitals (Sec. II E 5)."""
        if method == "K1" and self.packing.orbitals.count == 1:
            chi = responses.from_k1(g, self, omega, has_k1=recipe.solver != "hartree")
        elif self.packing.orbitals.count > 1 and "whole" not in self.has:
            raise self.refusal("the χ of several orbitals")
        else:
            chi = contraction.chi_at(contraction.contraction(g, self), omega)
        return on_device(plain(chi)[np.array([KINDS.index(kind) for kind in kinds])])

    def caveat(self, recipe: Recipe) -> str | None:
        return None if recipe.is_iterated else "(the bubble alone, without vertex corrections)"

    def refusal(self, what: str) -> InputError:
        return InputError(
            f"{what} needs the whole vertex, which this layer has not kept (save_vertex)"
        )

    def noise(self, g: Green) -> Float[Array, ""]:
        return noise(g, self)

    def class_norms(self, mixture: Mixture) -> dict[str, dict[str, Float[Array, ""]]]:
        _require_k2(self)
        return exchange.class_norms(self, mixture)

    def boson_exchange(self, channel: str, where: Frequencies) -> BosonExchange:
        block = block_named(self.packing.spin, channel)
        _require_k2(self)
        return exchange.boson_exchange(self, block, where)

    def eigenvalues(self, g: Green) -> dict[str, float]:
        if self.packing.orbitals.count > 1 and "whole" not in self.has:
            raise self.refusal("the Bethe–Salpeter kernel")
        return contraction.eigenvalues(contraction.contraction(g, self), self.packing.flavours)

    def omega_nodes(self) -> Float[np.ndarray, " n"]:
        omega = np.asarray(self.mesh.omega) * float(self.mesh.unit)
        return np.concatenate([-omega[:0:-1], omega])

    def nu_nodes(self) -> Float[np.ndarray, " n"]:
        """Those at ω = 0, or those of Σ for a vertex that is K₁ alone."""
        mesh = self.mesh
        return finite_nodes(mesh, np.asarray(mesh.nu)[0]) if mesh.n_nu > 2 else sigma_nodes(mesh)

    def without_vertex(self) -> "Vertex":
        """K₁, unless that is all it has. This compiles nothing."""
        if self.packing.nodes == 1:
            return self
        packing, blocks = replace(self.packing, nodes=1), []
        for values, old, new in zip(self.blocks, self.packing.blocks, packing.blocks, strict=True):
            corner = old.lookup.at((new.points[0], INFINITY, INFINITY))
            k1 = np.asarray(values).reshape(len(values), -1)[:, corner.index]
            blocks.append(k1.real * corner.real + 1j * k1.imag * corner.imag)
        blocks, nu = jax.device_put((blocks, np.asarray(self.mesh.nu)[:, [0, -1]]))
        return VertexWithoutK2(self.U, tuple(blocks), None, replaced(self.mesh, nu=nu), packing)

    def of_holes(self) -> "Vertex":
        """Γ(1′2′|12) → Γ(12|1′2′) at the opposite frequencies."""
        pairs = zip(self.packing.blocks, self.blocks, strict=True)
        return replaced(self, blocks=tuple(layout.image(PARTICLE_HOLE, x) for layout, x in pairs))


class VertexWithoutK3(Vertex):
    """K₁, K₂ and K₂′ are whole. The points with two finite ν are NaN, as is what needs them."""

    @property
    def has(self) -> frozenset[str]:
        return frozenset({"vertex"} | _chi_from_k1(self))

    def evaluate(  # type: ignore[override]
        self, channel: str, mixture: Mixtures, where: Frequencies, part: str = "full"
    ) -> Complex[Array, "*n k"]:
        # These three classes give the inner points the weight 0, which a NaN would survive.
        blocks = tuple(map(jnp.nan_to_num, self.blocks))
        edges = Vertex(self.U, blocks, None, self.mesh, self.packing)
        if part in ("K1", "K2", "K2'"):
            return edges.evaluate(channel, mixture, where, part)
        warnings.warn(f"{_NO_K3}, so its {part} vertex is NaN", stacklevel=3)
        return jnp.nan * edges.evaluate(channel, mixture, where, "K1")

    def on(self, mesh: Mesh, packing: Packing, devices: Devices) -> tuple[Blocks, Blocks | None]:
        raise InputError(f"{_NO_K3}, so nothing can start from it: use the last layer")


class VertexWithoutK2(Vertex):
    """K₁ alone, which gives χ. Its mesh has no finite ν."""

    @property
    def has(self) -> frozenset[str]:
        return frozenset(_chi_from_k1(self))

    def evaluate(  # type: ignore[override]
        self, channel: str, mixture: Mixtures, where: Frequencies, part: str = "full"
    ) -> Complex[Array, "*n k"]:
        if part != "K1":
            _require_k2(self)
        whole = Vertex(self.U, self.blocks, None, self.mesh, self.packing)
        return whole.evaluate(channel, mixture, where, part)

    def on(self, mesh: Mesh, packing: Packing, devices: Devices) -> tuple[Blocks, Blocks | None]:
        raise InputError(_ONLY_K1)


def _chi_from_k1(vertex: Vertex) -> set[str]:
    return {"susceptibility"} if vertex.packing.orbitals.count == 1 else set()


def _require_k2(vertex: Vertex) -> None:
    if "vertex" not in vertex.has:
        raise InputError(_ONLY_K1)


def vertex_of(solved: Solved) -> Vertex:
    """The vertex on its mesh, which only the solutions of the diagrammatic solvers have."""
    if not isinstance(solved.gamma, Vertex):
        raise InputError(
            f"a solution of {solved.recipe.solver} has no vertex on a grid: "
            "give one of hartree, pt2, parquet or flow"
        )
    return solved.gamma
