import equinox as eqx
import h5py
import jax.numpy as jnp
import numpy as np
import pytest

import keldysh_jax as kj
from keldysh_jax._util.hdf5 import read_tree, write_tree
from keldysh_jax.green.axis import build_axis, describe_axis
from keldysh_jax.numerics.interpolation import equidistant, interpolate, irregular
from keldysh_jax.numerics.maps import Map, arctan, keldyshqft
from keldysh_jax.solvers.diagrammatic.grid.mesh import Mesh, Sizes, build_mesh


@pytest.mark.parametrize("order", [2, 4, 6])
def test_order_of_convergence(order):
    x = np.random.default_rng(0).uniform(-1, 1, 500)

    @eqx.filter_jit
    def error(size):
        table = jnp.exp(2j * jnp.linspace(-1, 1, size))[:, None]
        values = interpolate(table, equidistant((x + 1) / 2 * (size - 1), size, order))
        return abs(values[:, 0] - jnp.exp(2j * x)).max()

    assert np.log2(error(17) / error(33)) == pytest.approx(order, abs=0.3)


def test_irregular_nodes_reproduce_cubics():
    rng = np.random.default_rng(1)
    nodes, x = np.sort(rng.uniform(-1, 1, (3, 9))), rng.uniform(-1, 1, 50)
    weights = eqx.filter_jit(irregular)(x, nodes, 2, 4)
    values = interpolate(jnp.asarray(nodes[2, :, None] ** 3 + 0j), weights)
    np.testing.assert_allclose(values[:, 0], x**3, atol=1e-9)


def test_the_papers_map():
    x = np.linspace(-0.99, 0.99, 7)
    np.testing.assert_allclose(keldyshqft(x * abs(x) / np.sqrt(1 - x**2)), x, atol=1e-12)


def test_nodes_are_distinct_matsubara_frequencies():
    build = eqx.filter_jit(build_mesh)
    for scale in 0.3, 5.0, 400.0:
        maps = (Map(np.array([scale, 10 * scale]), arctan),) * 3
        mesh = build(Sizes(15, 13, 21, 4), maps, np.ones(()), np.ones(()), True)
        omega, nu = np.asarray(mesh.omega), np.asarray(mesh.nu)
        assert omega[1] == 1 and (omega % 1 == 0).all() and (np.diff(omega) > 0).all()
        assert (np.diff(nu) > 0).all()
        assert ((nu[:, 7:-1] + omega[:, None] / 2) % 1 == 0.5).all()


def test_nodes_at_the_centre_follow_their_coordinate_and_are_stored(tmp_path):
    maps = (Map(np.array([0.5, 4.0]), arctan),) * 3
    plain, centred = (
        eqx.filter_jit(build_mesh)(Sizes(15, 13, 21, 4), maps, np.ones(()), np.zeros(()), False, x)
        for x in (None, np.array(0.2))
    )
    np.testing.assert_allclose(centred.nu[0], plain.nu[0], rtol=1e-12)
    assert (centred.nu[2:, 7] < plain.nu[2:, 7]).all()  # the first above ν = 0
    with h5py.File(tmp_path / "mesh.h5", "w") as file:
        write_tree(file, describe_axis(centred))
        stored = build_axis(Mesh, read_tree(file))
    x = eqx.filter_jit(Mesh.coordinate)(stored, stored.omega[:, None], stored.nu)
    np.testing.assert_allclose(x, np.tile(np.linspace(-1, 1, 13), (7, 1)), atol=1e-12)


@pytest.mark.parametrize("options", [{"n_nu": 20}, {"order": "cubik"}, {"nu_scales": [-1.0]}])
def test_bad_grids_name_their_key(options):
    with pytest.raises(kj.InputError, match=next(iter(options))):
        kj.Grid(**options)
