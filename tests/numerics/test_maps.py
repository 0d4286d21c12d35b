import equinox as eqx
import jax
import numpy as np
import pytest

from keldysh_jax.numerics.maps import clustered
from keldysh_jax.solvers.diagrammatic.grid.kramers_kronig import hilbert_matrix
from keldysh_jax.solvers.diagrammatic.grid.mesh import Sizes, build_mesh


@eqx.filter_jit
def mesh_around(positions, widths):
    axis = clustered(np.array(30.0), positions, widths, 3)
    return build_mesh(Sizes(15, 2, 201, 6), [axis] * 3, np.ones(()), np.zeros(()), False)


def peaks(seed):
    generator = np.random.default_rng(seed)
    return generator.uniform(-20, 20, 3), 10 ** generator.uniform(-1, 0.5, 3)


@pytest.mark.parametrize("seed", range(5))
def test_the_nodes_resolve_every_peak_and_its_mirror_image(seed):
    positions, widths = peaks(seed)
    nodes = np.asarray(mesh_around(positions, widths).sigma)
    assert (np.diff(nodes) > 0).all() and (nodes == -nodes[::-1]).all()
    spacings = np.diff(nodes)[np.searchsorted(nodes, positions) - 1]
    assert (spacings < widths / 2).all()


@pytest.mark.parametrize("seed", range(5))
def test_the_real_part_of_random_poles_follows_from_the_imaginary_one(seed):
    positions, widths = peaks(seed)
    mesh = mesh_around(positions, widths)
    retarded = (widths / (np.asarray(mesh.sigma)[:, None] - positions + 1j * widths)).sum(1)
    found = eqx.filter_jit(hilbert_matrix)(mesh) @ retarded.imag
    np.testing.assert_allclose(found, retarded.real, atol=5e-3)


def test_a_cluster_carries_its_nodes_along():
    positions, widths = np.array([4.0, 0.0, 0.0]), np.array([1e-5, 1.0, 1.0])
    nodes, moves = jax.jvp(lambda x: mesh_around(x, widths).sigma, (positions,), (np.eye(3)[0],))
    assert moves[np.argmin(np.abs(nodes - 4))] == pytest.approx(1, abs=1e-3)
