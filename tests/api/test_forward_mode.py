"""Which form of a function serves which transformation, on one whose derivatives are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from keldysh_jax.solvers.diagrammatic.flow.forward_mode import in_forward_mode

X = np.array([0.7, 1.3])


def plain(tree):
    x = tree["x"]
    return {"y": jnp.exp(1j * x[0] * x[1:].sum()) * tree["scale"], "count": jnp.sum(x > 1)}


def looking(tree):
    """Only possible for plain values."""
    result = plain(tree)
    assert int(result["count"]) >= 1
    return result


@pytest.mark.parametrize(
    ("transform", "x", "passes"),
    [
        (jax.grad, X, 2),
        (jax.jacfwd, X, 2),
        (lambda f: lambda x: jax.jvp(f, (x,), (x,))[1], X, 1),
        (lambda f: lambda x: jax.jit(jax.vjp(f, x)[1])(1.0)[0], X, 2),
        (jax.grad, np.linspace(0.5, 2, 5), 0),
        (lambda f: jax.jit(jax.grad(f)), X, 0),
        (lambda f: jax.grad(jax.checkpoint(f)), X, 0),
        (jax.hessian, X, 0),
        (jax.vmap, np.stack([X, 2 * X]), 0),
        (lambda f: jax.vmap(jax.grad(f)), np.stack([X, 2 * X]), 0),
        (lambda f: jax.grad(lambda x: jax.vmap(f)(x).sum()), np.stack([X, 2 * X]), 0),
    ],
)
def test_every_transformation_gives_what_jax_gives(transform, x, passes):
    calls = []

    def forward(tree):
        calls.append(tree)
        return looking(tree)

    ours = transform(lambda x: in_forward_mode(plain, forward, {"x": x, "scale": 2.0})["y"].imag)
    usual = transform(lambda x: plain({"x": x, "scale": 2.0})["y"].imag)
    np.testing.assert_allclose(ours(x), usual(x), atol=1e-13)
    assert len(calls) == passes
