from functools import partial

import jax
import numpy as np
import pytest

import keldysh_jax as kj
from keldysh_jax.green.contour import to_contour
from keldysh_jax.solvers.diagrammatic.packing.unpacking import Unpacking

# γ_a↑↓ from KeldyshQFT (Ritz et al., MIT licence) at U = π/2 and T = 0.01U, good to 0.012.
PEER = [
    ((0, 0, 0), (0, 0, 0, 1), -0.420493),
    ((0.943357, 0, 0), (0, 0, 0, 1), -0.252755 + 0.131565j),
    ((0.943357, 0, 0), (0, 1, 1, 0), 0.035313 - 0.036193j),
    ((0, 0.943357, -0.943357), (1, 1, 1, 0), -0.514063 - 0.061375j),
    ((0.943357, -0.943357, 2.88641), (0, 0, 0, 1), -0.206125 + 0.289732j),
    ((0.943357, -0.943357, 2.88641), (0, 1, 1, 0), 0.175243 - 0.045933j),
]


def test_vertex_agrees_with_keldyshqft(half_filled):
    for where, index, value in PEER:
        assert abs(half_filled.vertex(*where, part="reducible")[index] - value) < 0.012


def test_classes_add_up_and_fall_off(detuned):
    where = 0.4, -0.3, 1.1
    parts = [detuned.vertex(*where, "p", part=x) for x in ("K1", "K2", "K2'", "K3", "irreducible")]
    assert min(abs(x).max() for x in parts) > 1e-3
    np.testing.assert_allclose(sum(parts), detuned.vertex(*where, "p"), atol=1e-12)
    odd = np.indices((2,) * 4).sum(0) % 2
    np.testing.assert_allclose(detuned.vertex(np.inf, np.inf, np.inf, "p"), -0.6 * odd, atol=1e-12)


def test_exact_relations_at_random_frequencies(detuned):
    w, v, u = np.random.default_rng(0).normal(size=(3, 40))
    direct = detuned.vertex(w, v, u)
    swapped = detuned.vertex(w, v, u, "t", "uddu").swapaxes(-1, -2)
    np.testing.assert_allclose(direct, -swapped, atol=1e-12)
    np.testing.assert_allclose(
        direct, detuned.vertex(v + u, (v - u - w) / 2, (u - v - w) / 2, "p"), atol=1e-12
    )
    assert abs(direct[:, 1, 1, 1, 1]).max() < 5e-3  # causality, which nothing imposes


def test_arithmetic(half_filled, detuned_matsubara):
    gamma, sigma = half_filled.gamma, half_filled.sigma
    assert (3 * gamma - gamma / 0.5 + (-gamma)).norm() < 1e-14
    assert (sigma + sigma).norm() == pytest.approx(2 * abs(sigma.values).max())
    with pytest.raises(AttributeError):
        gamma.U = 0
    with pytest.raises(kj.InputError, match="different grids"):
        sigma + detuned_matsubara.sigma


@pytest.mark.slow
@pytest.mark.compile_bound
def test_a_users_second_order_diagram():
    """With the atom's bare G, the loop of Γ₀ΠΓ₀ is three times U²/4iν, and the t part vanishes."""
    model = kj.Anderson(U=0.0, delta=0, T=1)
    free = kj.parquet(model, formalism="matsubara", accuracy="draft")
    bare = kj.Vertex(
        2.0,
        *jax.tree.map(np.zeros_like, (free.gamma.blocks, None)),
        free.gamma.mesh,
        free.gamma.packing,
    )
    sigma = kj.loop(model, kj.bubble(model, bare, bare, free.g), free.g)
    nu = np.pi * np.array([1, 3, -5])
    np.testing.assert_allclose(sigma(nu)[0, :, 0, 0], 3 / (1j * nu), rtol=1e-4)


def test_bethe_salpeter_equation_in_the_contour_basis(standard):
    """γ_a = ∫ I_a G G Γ, by a brute-force sum over contour indices and frequencies."""
    omega, nu, nu_prime = 0.7, 0.2, -0.5
    angle = (np.arange(3000) + 0.5) / 3000 * np.pi - np.pi / 2
    x, weights = 2 * np.tan(angle), 2 * np.pi / 3000 / np.cos(angle) ** 2
    left = standard.vertex(omega, nu, x, part="irreducible", basis="contour")
    right = standard.vertex(omega, x, nu_prime, basis="contour")
    low, high = (standard.propagator(x + s * omega / 2, basis="contour") for s in (-1, 1))
    summed = np.einsum(
        "n,napqd,nqr,nsp,nrbcs->abcd", weights / (2j * np.pi), left, low, high, right, optimize=True
    )
    gamma = standard.vertex(omega, nu, nu_prime, part="reducible", basis="contour")
    assert abs(summed - gamma).max() < 2e-3 * abs(gamma).max()

    bare = to_contour(-(np.indices((2,) * 4).sum(0) % 2) / 2, 4)
    assert (bare[0, 0, 0, 0], bare[1, 1, 1, 1], abs(bare).sum()) == pytest.approx((-1, 1, 2))
    assert weights @ low[:, 0, 1] / (2j * np.pi) == pytest.approx(
        float(standard.occupation[0]), abs=1e-4
    )


def test_folded_matrices_multiply_as_the_whole_ones_do(half_filled):
    """With a Π that is even in ν and the same for all Keldysh components."""
    gamma, packing = tuple(x[:2] for x in half_filled.gamma.blocks), half_filled.gamma.packing
    distance = np.abs(np.arange(packing.nodes) - packing.nodes // 2)
    weights = np.random.default_rng(0).uniform(size=packing.nodes)[distance]
    Pi = weights[:, None, None] * np.eye(4) * np.ones((2, 1, 1, 1, 1), complex)

    @partial(jax.jit, static_argnums=0)
    def product(unpacking):
        matrices = unpacking.unpack(gamma)
        return unpacking.pack(matrices @ unpacking.bubble([Pi] * 3) @ matrices), matrices

    (whole, large), (folded, small) = (product(Unpacking(packing, x)) for x in (False, True))
    assert all(x.size < 0.6 * y.size for x, y in zip(small.blocks, large.blocks, strict=True))
    for a, b in zip(folded, whole, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-12)
