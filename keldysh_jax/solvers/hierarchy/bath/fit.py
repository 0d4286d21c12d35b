"""From a model to its modes, with the derivative in every parameter."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from keldysh_jax._util.compiled_code import compiled
from keldysh_jax._util.tracing import as_arrays, is_traced, library
from keldysh_jax.models.facts import is_wide
from keldysh_jax.models.model import Model
from keldysh_jax.solvers.hierarchy.bath.misfit import Misfit, moved
from keldysh_jax.solvers.hierarchy.bath.probes import Frame, Probes, probed
from keldysh_jax.solvers.hierarchy.bath.search import Minimum, best_poles
from keldysh_jax.solvers.hierarchy.modes import Modes

_ORDERS = 2  # of the derivatives that are exact


class BathFit(NamedTuple):
    """The modes, and their root-mean-square distance from the bath at the probes, relative to Δ."""

    modes: Modes
    misfit: Float[Any, ""]


def _as_modes(probes: Probes, frame: Frame, poles: Complex[Any, " pole"]) -> BathFit:
    """One orbital's modes, in the model's units. The term γr/(z − p) is −iγr exp(−ipt) in time."""
    xp, solution, unit = library(probes.z), Misfit(probes).solve(poles), frame.unit
    parts = solution.amplitudes.reshape(len(probes.flat), len(poles), 2, -1, 2) @ np.array([1, 1j])
    residues = -poles.imag * parts.transpose(3, 2, 0, 1)  # [q or r, lead, spin, pole]
    retarded, shift = 0 * residues[0], 0 * probes.flat[:, 0]
    if probes.rest is not None:
        retarded = residues[1]
        fitted = retarded.sum(0) @ (1 / (probes.z - poles[:, None]))
        shift = (probes.rest.sum(1) - fitted).real @ probes.weight**2
    modes = Modes(
        rates=-1j * (frame.centre + unit * poles)[None],
        retarded=-1j * unit**2 * retarded[:, :, None],
        keldysh=-1j * unit**2 * residues[0][:, :, None],
        flat=unit * probes.flat.T[..., None],
        shift=(frame.offset + unit * shift)[:, None],
    )
    return BathFit(modes, xp.sqrt((solution.residual**2).sum(1).mean() + 1e-300))


@compiled("the bath's modes")
def _following(probes: Probes, frame: Frame, minimum: Minimum) -> BathFit:
    """The modes, with poles that follow the probes by the implicit function theorem.

    A step −H⁻¹(g − g₀) with the cost's gradient g leaves the poles where they are, but gives them
    their derivative. Each further step makes one more order exact.
    """
    misfit = Misfit(probes)

    def follow(step: Float[Array, "2 pole"], _: None) -> tuple[Array, None]:
        at = misfit.solve(moved(minimum.poles, step))
        _, pull_back = jax.vjp(lambda x: misfit.basis(moved(minimum.poles, x)), step)
        gradient = pull_back(at.amplitudes.T @ at.residual)[0].ravel()
        change = minimum.inverse_hessian @ (gradient - jax.lax.stop_gradient(gradient))
        return step - change.reshape(step.shape), None

    step, _ = jax.lax.scan(follow, jnp.zeros((2, len(minimum.poles))), None, _ORDERS)
    return _as_modes(probes, frame, moved(minimum.poles, step))


def _fit_orbital(model: Model, orbital: int, count: int) -> BathFit:
    probes, frame = probed(as_arrays(model), orbital, is_wide(model))
    if not is_traced((probes, frame)):
        probes, frame = jax.device_get((probes, frame))
        return _as_modes(probes, frame, best_poles(probes, count).poles)
    frozen = jax.lax.stop_gradient(probes)
    if not is_traced(frozen):
        return _following(probes, frame, best_poles(frozen, count))
    shapes = Minimum(
        jax.ShapeDtypeStruct((count,), jnp.complex128),  # type: ignore[arg-type]
        jax.ShapeDtypeStruct((2 * count, 2 * count), jnp.float64),  # type: ignore[arg-type]
    )
    search = partial(best_poles, count=count)
    minimum = jax.pure_callback(search, shapes, frozen, vmap_method="sequential")
    return _following(probes, frame, minimum)


def fit_bath(model: Model, count: int) -> BathFit:
    """`count` modes for each orbital, whose baths must be diagonal."""
    fits = [_fit_orbital(model, orbital, count) for orbital in range(model.orbitals)]
    xp = jnp if is_traced(fits) else np

    def joined(name: str, axis: int) -> Array:
        whole = xp.concatenate([getattr(fit.modes, name) for fit in fits], axis)
        return jax.device_put(whole)

    axes = {"rates": 0, "retarded": 2, "keldysh": 2, "flat": 2, "shift": 1}
    modes = Modes(**{name: joined(name, axis) for name, axis in axes.items()})
    return BathFit(modes, xp.stack([fit.misfit for fit in fits]).max())
