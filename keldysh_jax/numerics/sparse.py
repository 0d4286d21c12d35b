"""A sparse matrix whose pattern is fixed, and whose entries are drawn from a short list."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Inexact, Integer

from keldysh_jax._util.devices import platform

_WIDEST = 32  # on a CPU, XLA stores the terms of a longer sum, which takes three times as long


class Pattern(eqx.Module):
    """Where each row has entries, and which values they take. Short rows are filled with zeros."""

    columns: Integer[Array, "row width"]
    terms: Integer[Array, "row width"]  # places in the list of values

    def __call__(
        self, values: Inexact[Array, "..."], x: Complex[Array, " column"]
    ) -> Complex[Array, " row"]:
        """The product of the matrix with x."""
        return (_unfused if platform() == "cpu" else _product)(self, values.ravel(), x)


def _at(values: Inexact[Array, " n"], index: Integer[Array, "*m"]) -> Inexact[Array, "*m"]:
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _product(pattern: Pattern, values: Array, x: Array) -> Array:
    terms, columns = pattern.terms, pattern.columns
    parts = [slice(k, k + _WIDEST) for k in range(0, max(terms.shape[1], 1), _WIDEST)]
    first, *rest = ((_at(values, terms[:, k]) * _at(x, columns[:, k])).sum(1) for k in parts)
    return sum(rest, first)


def _nothing(pattern: Pattern, values: Array, x: Array) -> Array:
    return jnp.zeros(len(pattern.columns), x.dtype)


@jax.jit  # so that each shape is traced once
def _unfused(pattern: Pattern, values: Array, x: Array) -> Array:
    """On a CPU, XLA would compute x anew for each entry that reads it, which makes a chain of three
    products fifty times slower. It does not reach into a branch that it cannot decide."""
    always = jax.lax.optimization_barrier(jnp.array(True))
    return jax.lax.cond(always, _product, _nothing, pattern, values, x)
