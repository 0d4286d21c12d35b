"""The susceptibilities of one orbital, which are K₁/U² (paper, Sec. II E 5)."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax._util.devices import Devices, on_device
from keldysh_jax._util.tracing import Scalar, is_traced, known, replaced
from keldysh_jax.green.dressed import Green, dressed_edges
from keldysh_jax.green.linear import largest
from keldysh_jax.models.model import signed_strength, strength, width
from keldysh_jax.numerics.interpolation import interpolate
from keldysh_jax.observables.samples import sample
from keldysh_jax.result.two_particle import KINDS
from keldysh_jax.solvers.diagrammatic.diagrams.bubble import BubbleRule
from keldysh_jax.solvers.diagrammatic.grid.mesh import Mesh
from keldysh_jax.solvers.diagrammatic.packing.packing import Blocks, Packing
from keldysh_jax.solvers.diagrammatic.packing.unpacking import Unpacking
from keldysh_jax.solvers.diagrammatic.vertex.packed import RESPONSES, PackedVertex, response

_WEAK = 1e-5
"""Below this U/Δ, K₁/U² is lost in rounding, and first order is exact to ten digits."""


def _weak_coupling_k1(g: Green, mesh: Mesh, packing: Packing, U: Scalar) -> Blocks:
    """K₁/U² to first order in U, which is the bubble and the next term of its ladder."""
    mesh = replaced(mesh, nu=mesh.nu[:, :: mesh.n_nu - 1])
    edges = dressed_edges(g.model, g.sigma, 30)
    unpacking = Unpacking(packing)
    Pi, bare = BubbleRule(mesh, unpacking, Devices(), edges)(g), unpacking.bare_corner(1.0)
    bubble = bare @ Pi @ bare
    return unpacking.pack(bubble + U * (bubble @ Pi @ bare))


def on_omega_axis(
    mesh: Mesh, table: Complex[Array, "slab side"], omega: Float[Array, "*n"]
) -> Complex[Array, "*n"]:
    """Interpolate a function of ω that vanishes at ∞."""
    values = interpolate(jnp.pad(table, ((0, 1), (0, 0))), mesh.omega_weights(omega / mesh.unit))
    return jnp.where(omega < 0, values[..., 1], values[..., 0])


def _k1_tables(packing: Packing, blocks: Blocks) -> Complex[Array, "kind slab side"]:
    return jnp.stack([response(packing, blocks, kind)[..., 0] for kind in KINDS])


@compiled("an observable")
def _interpolated(
    g: Green, gamma: PackedVertex, omega: Float[Array, "*m"], source: str
) -> Complex[Array, "kind *m 1 1"]:
    U, corners = signed_strength(g.model.U), replace(gamma.packing, nodes=1)
    if source == "bubble":
        tables = _k1_tables(corners, _weak_coupling_k1(g, gamma.mesh, corners, 0.0))
    elif source == "K1":
        tables = _k1_tables(gamma.packing, gamma.blocks) / U**2
    else:
        weak = jnp.abs(U) < _WEAK * width(g.model)
        tables = jnp.where(
            weak,
            _k1_tables(corners, _weak_coupling_k1(g, gamma.mesh, corners, U)),
            _k1_tables(gamma.packing, gamma.blocks) / jnp.where(weak, 1, U) ** 2,
        )
    return jax.vmap(lambda x: on_omega_axis(gamma.mesh, x, omega))(tables)[..., None, None]


def from_k1(
    g: Green, gamma: PackedVertex, omega: Float[Array, "*m"], has_k1: bool
) -> Complex[Array, "kind *m 1 1"]:
    """χ = K₁/U², or the bubble of G if the solver has no K₁."""
    coupling = known(strength(g.model.U) / width(g.model))
    source = "K1" if coupling is not None and coupling >= _WEAK else "K1 unless it is weak"
    if has_k1 and source == "K1" and not is_traced((g, gamma, omega)) and not np.any(omega):
        # The checks have compiled K₁ on its nodes, so a printout need compile nothing.
        k1 = np.asarray(sample_k1(gamma, sample(g).nu).k1_nodes)[:, 0, 0] / strength(g.model.U) ** 2
        return on_device(np.multiply.outer(k1, np.ones((*omega.shape, 1, 1))))
    return _interpolated(g, gamma, omega, source if has_k1 else "bubble")


class K1Samples(NamedTuple):
    """K₁ on the fine rule and on its own nodes, for the checks."""

    k1: Complex[Any, "curve n"]  # U²χ of each kind, or the diagonals of Γ₀χΓ₀
    k1_nodes: Complex[Any, "curve slab side"]
    fluctuation: Float[Any, " n"]  # its integral is U²⟨δn_σ²⟩, averaged over spin, for one orbital
    fluctuation_nodes: Float[Any, "slab side"]
    is_finite: Bool[Any, ""]


def _fluctuation(gamma: PackedVertex) -> Complex[Array, "slab side"]:
    """U²χ↑↑(iω), or its Keldysh component, times the measure of the integral over ω."""
    mesh, packing = gamma.mesh, gamma.packing
    (_, magnetic), (_, charge) = RESPONSES["magnetic"], RESPONSES["density"]
    corners = packing.table()[:, :, 0, 0]
    component = np.array([0 if mesh.imaginary else 0b0101])
    values = packing.read(gamma.blocks, "a", magnetic + charge, corners, component)
    return packing.formalism.measure * values[: mesh.slabs, :, 0] / 2


@compiled("the checks")
def sample_k1(gamma: PackedVertex, nu: Float[Any, " n"]) -> K1Samples:
    """K₁ at the points ν of a fermionic rule, which half a spacing turns into a bosonic one."""
    mesh = gamma.mesh
    k1 = [response(gamma.packing, gamma.blocks, kind)[: mesh.slabs] for kind in KINDS]
    tables = jnp.moveaxis(jnp.concatenate([*k1, _fluctuation(gamma)[..., None]], -1), -1, 0)
    omega = nu + mesh.spacing * mesh.unit / 2
    curves = jax.vmap(lambda table: on_omega_axis(mesh, table, omega))(tables)
    is_finite = jnp.isfinite(largest(tables))
    return K1Samples(curves[:-1], tables[:-1], curves[-1].real, tables[-1].real, is_finite)
