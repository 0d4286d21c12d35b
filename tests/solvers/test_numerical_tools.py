import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from keldysh_jax._util.devices import Devices
from keldysh_jax.numerics.cash_karp import CashKarp
from keldysh_jax.solvers.diagrammatic.methods.mixing import solve_linear
from keldysh_jax.solvers.diagrammatic.methods.problem import State


def test_cash_karp_is_of_fifth_order():
    term = diffrax.ODETerm(lambda t, y, _: y * jnp.cos(t))

    def error(step):
        end = diffrax.diffeqsolve(term, CashKarp(), 0.0, 2.0, jnp.asarray(step), jnp.ones(()))
        return abs(end.ys[0] - np.exp(np.sin(2.0)))

    assert np.log2(error(0.05) / error(0.025)) == pytest.approx(5, abs=0.2)


def test_linear_solver_takes_conjugates_and_admits_failure():
    rng = np.random.default_rng(0)
    x = State((rng.normal(size=(2, 3, 4, 2)) @ [1, 1j],), rng.normal(size=(1, 5, 1, 1)) + 0j)

    @jax.jit
    def solve(own, conjugate):
        def operator(state):
            return jax.tree.map(lambda y: own * y + conjugate * y[:, ::-1].conj(), state)

        return solve_linear(operator, operator(x) if own is None else x, 1e-12, Devices(), 40)

    y = solve(1.0, 0.6j).gamma[0]
    np.testing.assert_allclose(y + 0.6j * y[:, ::-1].conj(), x.gamma[0], atol=1e-10)
    assert jnp.isnan(solve(0.0, 0.0).sigma).all()
