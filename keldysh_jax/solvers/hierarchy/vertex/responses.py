"""What a solution of `heom(model, vertex=True)` knows beyond Σ."""

from dataclasses import fields
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex, Float

from keldysh_jax._util.devices import on_device
from keldysh_jax._util.tracing import library, replaced
from keldysh_jax.errors import InputError
from keldysh_jax.green.channels import LEGS
from keldysh_jax.green.formalisms import FORMALISMS
from keldysh_jax.green.spin import SU2, U1, Mixture
from keldysh_jax.observables.boson_exchange import block_named, single_boson_parts
from keldysh_jax.result.two_particle import BosonExchange, Frequencies, Mixtures
from keldysh_jax.solvers.hierarchy.responses import Responses
from keldysh_jax.solvers.hierarchy.vertex.reduced_vertex import ReducedVertex

_CLASSES = ("K1", "K2", "K2'")
_NODES = 41  # of each axis on which the vertex is exported, or searched for its largest value

_single_boson_parts = eqx.filter_jit(single_boson_parts)


def _irreducible_refusal(what: str) -> InputError:
    return InputError(
        f"{what} needs a channel's irreducible vertex, which heom does not compute since it "
        "diverges at strong coupling. It has the parts full, K1, K2, K2' and core."
    )


def _fields(responses: Responses) -> dict[str, Any]:
    return {field.name: getattr(responses, field.name) for field in fields(Responses)}


class _WithoutM(BosonExchange):
    """In the tuple, M is None."""

    @property
    def M(self) -> Array:  # type: ignore[override]
        raise _irreducible_refusal("M")


class ResponsesWithVertex(Responses):
    vertex: ReducedVertex

    @classmethod
    def of(cls, responses: Responses, vertex: ReducedVertex) -> "ResponsesWithVertex":
        return cls(**_fields(responses), vertex=vertex)

    @property
    def has(self) -> frozenset[str]:
        return super().has | {"vertex"}

    def refusal(self, what: str) -> InputError:
        if what == "method vertex":
            return InputError(
                "heom computes χ itself and has no method vertex: vertex_checks() compares the two"
            )
        return _irreducible_refusal(what)

    def evaluate(
        self, channel: str, mixture: Mixtures, where: Frequencies, part: str = "full"
    ) -> Complex[Array, "*n k"]:
        if part not in ("full", "core", *_CLASSES):
            raise self.refusal(f"the part {part}")
        return on_device(self.vertex(channel, mixture, where, part))

    def by_channel(
        self, channel: str, mixture: Mixtures, where: Frequencies
    ) -> Complex[Array, "*n k"]:
        return on_device(self.vertex(channel, mixture, where, "share"))

    def class_norms(self, mixture: Mixture) -> dict[str, dict[str, Float[Array, ""]]]:
        """On the nodes of ω and ν, and for the core on its three ridges at ω = 0."""
        nu, zero = self.nu_nodes(), np.zeros(())
        core = max(
            abs(self.vertex(r, mixture, [zero, nu[:, None], nu], "core")).max() for r in LEGS
        )
        where = [2 * nu[:, None], nu, nu]
        return {
            r: {
                part: on_device(abs(self.vertex(r, mixture, where, part)).max())
                for part in _CLASSES
            }
            | {"core": on_device(core)}
            for r in LEGS
        }

    def boson_exchange(self, channel: str, where: Frequencies) -> BosonExchange:
        block = block_named(SU2() if self.vertex.is_spin_symmetric else U1(), channel)
        classes = [self.vertex(block.channel, list(block.entries), where, x) for x in _CLASSES]
        stacked = library(classes[0]).stack([*classes, 0 * classes[0]])
        *parts, _ = _single_boson_parts(block, FORMALISMS["keldysh"], self.vertex.U, stacked)
        return _WithoutM(*parts, None)  # type: ignore[arg-type,call-arg]

    def nu_nodes(self) -> Float[np.ndarray, " n"]:
        """Even below the slowest mode's rate, and geometric from there to beyond the bands."""
        rates = np.asarray(self.modes.rates)
        finest = -rates.real.max()
        reach = 2 * (abs(float(self.vertex.U)) + np.abs(rates.imag).max()) + 10 * finest
        return finest * np.sinh(np.arcsinh(reach / finest) * np.linspace(-1, 1, _NODES))

    def without_vertex(self) -> Responses:
        return Responses(**_fields(self)).without_vertex()

    def of_holes(self) -> "ResponsesWithVertex":
        vertex = replaced(self.vertex, of_holes=not self.vertex.of_holes)
        return replaced(super().of_holes(), vertex=vertex)  # type: ignore[return-value]
