import jax
import jax.numpy as jnp
import numpy as np
import pytest

from keldysh_jax.numerics.stencil import SortedStencil, Stencil

PATCHES, LINES, ORDER, NODES, POINTS = 3, 2, 4, 7, 5


@pytest.fixture(params=[1, PATCHES], ids=["shared", "own"])
def case(request):
    rng = np.random.default_rng(request.param)
    shape = PATCHES, POINTS
    start = NODES * rng.integers(0, 5, shape) + rng.integers(0, NODES - ORDER + 1, shape)
    sizes = (6, NODES, 2), (PATCHES, LINES, POINTS), (request.param, ORDER, POINTS)
    return jnp.int32(start), tuple(jnp.array(rng.normal(size=size)) for size in sizes)


def brute_force(start, table, across, along):
    offsets = NODES * np.arange(LINES)[:, None] + np.arange(ORDER)
    rows = table.reshape(-1, 2)[start[..., None, None] + offsets]
    along = jnp.broadcast_to(along, (PATCHES, ORDER, POINTS))
    return jnp.einsum("pnloc,pln,pon->nc", rows, across, along)


def test_a_stencil_and_its_derivatives_equal_a_plain_sum(case):
    start, arguments = case

    def ours(start, table, across, along):
        return Stencil(start, across, along).real(table)

    def results(function):
        def scalar(*x):
            return jnp.sin(function(start, *x)).sum()

        gradient = jax.grad(scalar, (0, 1, 2))
        batch = [jnp.stack([x, 2 * x]) for x in arguments]
        second = jax.jvp(gradient, arguments, arguments)[1]
        return function(start, *arguments), jax.vmap(gradient)(*batch), second

    got, expected = (
        jax.tree.leaves(jax.jit(results, static_argnums=0)(f)) for f in (ours, brute_force)
    )
    for a, b in zip(got, expected, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-10)


@pytest.mark.parametrize("parts", [1, 2])
def test_sorting_the_points_changes_no_value(case, parts):
    start, (table, across, along) = case
    other = start[:, ::-1], across**2, along**2
    slabs = [np.stack(x, -2) for x in zip((start, across, along), other, strict=True)]

    @jax.jit
    def ours(*slabs):
        stencil = SortedStencil.of(Stencil(*slabs), parts)
        return stencil.real(table), stencil.stencil.start[PATCHES // 2]

    values, visited = ours(*slabs)
    assert len(visited) == parts and (np.diff(visited) >= 0).all()
    np.testing.assert_allclose(values[0], brute_force(start, table, across, along), atol=1e-12)
    np.testing.assert_allclose(values[1], brute_force(other[0], table, *other[1:]), atol=1e-12)


@pytest.mark.parametrize("axes", [(None, 1, None, None), (0, None, 3, None), (2, 0, 0, 1)])
def test_the_gradient_of_a_batch_keeps_the_fast_transpose(case, axes):
    start, (table, across, along) = case
    pairs = [(start, start[:, ::-1]), *((x, x**2) for x in (table, across, along))]
    batch = [x[0] if k is None else np.stack(x, k) for x, k in zip(pairs, axes, strict=True)]

    def ours(start, table, across, along):
        return Stencil(start, across, along).real(table)

    def gradient(function):
        return jax.jit(
            jax.value_and_grad(lambda *x: jnp.sin(jax.vmap(function, axes)(*x)).sum(), 1)
        )

    for a, b in zip(gradient(ours)(*batch), gradient(brute_force)(*batch), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-10)
    assert "scatter" in gradient(brute_force).lower(*batch).as_text()
    assert "scatter" not in gradient(ours).lower(*batch).as_text()


def test_a_stencil_and_its_gradient_work_under_shard_map(case):
    start, (table, across, along) = case
    mesh, P = jax.sharding.Mesh(jax.devices()[:1], ("point",)), jax.sharding.PartitionSpec
    of_points = P(None, "point"), P(), P(None, None, "point"), P(None, None, "point")

    def ours(start, table, across, along):
        return Stencil(start, across, along).real(table)

    def results(function):
        mapped = jax.shard_map(function, mesh=mesh, in_specs=of_points, out_specs=P("point"))
        scalar = jax.value_and_grad(lambda *x: jnp.sin(mapped(start, *x)).sum(), (0, 1, 2))
        return jax.tree.leaves(jax.jit(scalar)(table, across, along))

    for a, b in zip(results(ours), results(brute_force), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-10)
