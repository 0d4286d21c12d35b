"""Batches of dense linear solves that are safe on every back end."""

import importlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache, partial

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, solve_triangular
from jaxtyping import Array, Inexact
from threadpoolctl import ThreadpoolController

from keldysh_jax._util.devices import Devices, platform


def _one_by_one(function: Callable, signature: str) -> Callable:
    """jaxlib 0.10 hands a batch of LAPACK calls to the thread pool that it runs on, and waits. Once
    every thread waits in this way the program hangs, so on the CPU matrices go one at a time."""
    return jnp.vectorize(jax.custom_batching.sequential_vmap(function), signature=signature)


def _substitute(lu: Inexact[Array, "n n"], b: Inexact[Array, "n m"]) -> Inexact[Array, "n m"]:
    y = solve_triangular(lu, b, lower=True, unit_diagonal=True)
    return solve_triangular(lu, y)


def _solve_on_cpu(a: Inexact[Array, "*batch n n"], b: Inexact[Array, "*batch n m"]) -> Array:
    """a⁻¹b, with LAPACK called for one matrix at a time.

    The pivots of all matrices are turned into permutations at once, since XLA does that in a loop
    that is slow for a single matrix.
    """
    lu, pivots = _one_by_one(lambda x: lu_factor(x), "(n,n)->(n,n),(n)")(a)
    order = jax.lax.linalg.lu_pivots_to_permutation(pivots, a.shape[-1])
    rows = jnp.take_along_axis(b, order[..., None], -2, mode="promise_in_bounds")
    return _one_by_one(_substitute, "(n,n),(n,m)->(n,m)")(lu, rows)


@cache
def _thread_pools() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # loads the BLAS that jaxlib calls
    return ThreadpoolController()


def single_threaded_blas() -> AbstractContextManager:
    """XLA already solves the blocks side by side. BLAS threads on top of that spin while they
    wait, which on a busy machine slows an iteration several times."""
    return _thread_pools().limit(limits=1, user_api="blas")


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve(
    devices: Devices, a: Inexact[Array, "*batch n n"], b: Inexact[Array, "*batch n m"]
) -> Inexact[Array, "*batch n m"]:
    """a⁻¹b. Each device solves its own slabs."""
    on_cpu = platform() == "cpu"
    return devices.separately(_solve_on_cpu if on_cpu else jnp.linalg.solve)(a, b)


def inverse(devices: Devices, a: Inexact[Array, "*batch n n"]) -> Array:
    return solve(devices, a, jnp.broadcast_to(jnp.eye(a.shape[-1], dtype=a.dtype), a.shape))


@solve.defjvp
def _solve_jvp(devices: Devices, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """With the inverse at hand, each step of a derivative's iteration is two matrix products."""
    (a, b), (da, db) = primals, tangents
    a_inverse = inverse(devices, a)
    x = a_inverse @ b
    return x, a_inverse @ (db - da @ x)
