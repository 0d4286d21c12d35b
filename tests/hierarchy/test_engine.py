"""From given modes to ρ, Σ, χ and the noise, against results that need no hierarchy.

A mode whose filling does not depend on the frequency is a bath site with Lindblad damping, and so
is a flat part. Such a bath can be solved exactly, and one mode fills the hierarchy at depth 4.
A second orbital's idle mode allows deeper tiers, so there the terminator is kept off by depth 5.
"""

import dataclasses
import itertools
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from scipy import sparse

import keldysh_jax as kj
from keldysh_jax.solvers.hierarchy.bath.fit import fit_bath
from keldysh_jax.solvers.hierarchy.liouville import dot as superfermions
from keldysh_jax.solvers.hierarchy.liouville.generator import system_of, terminator
from keldysh_jax.solvers.hierarchy.liouville.poles import pole_sum
from keldysh_jax.solvers.hierarchy.liouville.sectors import NEUTRAL, Truncation, sector
from keldysh_jax.solvers.hierarchy.modes import Modes
from keldysh_jax.solvers.hierarchy.noise import cumulants, noise
from keldysh_jax.solvers.hierarchy.self_energy import self_energy
from keldysh_jax.solvers.hierarchy.shifts import shifts
from keldysh_jax.solvers.hierarchy.size import unknowns
from keldysh_jax.solvers.hierarchy.steady_state import steady_state
from keldysh_jax.solvers.hierarchy.susceptibility import static_susceptibilities, susceptibility

DEPTH = 4
NU = np.array([-6.0, -1.0, 0.0, 0.5, 3.0])


def site_modes(orbitals, rate, coupling, filling, flat):
    """A site on the first orbital, in the left lead, and a flat part on each, in the right one."""
    first = np.array([1, 0])[:, None, None, None] * np.eye(orbitals)[0, :, None]
    retarded = -1j * first * jnp.square(jnp.asarray(coupling))[:, None, None]
    keldysh = retarded * (1 - 2 * jnp.asarray(filling))[:, None, None]
    flat = np.array([0, 1])[:, None, None] * jnp.full((2, orbitals), flat)
    return Modes(jnp.full((orbitals, 1), rate), retarded, keldysh, flat, jnp.zeros((2, orbitals)))


class Lindblad:
    """The same dot and site as a master equation, on density matrices flattened by rows."""

    def __init__(self, levels, U, field, rate, coupling, filling, flat):
        n = self.n = len(levels)
        lower, sign, one = np.eye(2, k=1), np.diag([1, -1]), np.eye(2)
        flavours = 2 * n + 2
        c = [
            reduce(np.kron, [sign] * k + [lower] + [one] * (flavours - k - 1))
            for k in range(flavours)
        ]
        self.c = c = np.reshape(c, (2, n + 1, 2**flavours, -1))
        self.one = np.eye(2**flavours)
        self.numbers = np.einsum("saji,saji->si", c, c)
        self.H, self.jumps = 0j * self.one, []
        for s, (*dot, site) in enumerate(c):
            h = levels + (1 - 2 * s) * field * np.eye(n)
            self.H += sum(h[a, b] * dot[a].T @ dot[b] for a, b in np.ndindex(n, n))
            self.H += -rate.imag * site.T @ site + coupling[s] * (site.T @ dot[0] + dot[0].T @ site)
            gain, loss = -2 * rate.real * filling[s], -2 * rate.real * (1 - filling[s])
            self.jumps += [(gain, site.T, 1), (loss, site, -1)]
            self.jumps += [(flat, x, 0) for d in dot for x in (d, d.T)]
        for (s, t), (a, b, p, q) in itertools.product(np.ndindex(2, 2), np.ndindex(U.shape)):
            self.H += U[a, b, p, q] / 2 * c[s, a].T @ c[t, b].T @ c[t, q] @ c[s, p]
        trace = sparse.csr_array(self.one.reshape(1, -1))
        self.lifted = self.generator() - trace.T @ trace
        self.rho = self.solved(self.lifted, 0, self.one)

    def generator(self, sign=1, counting_field=0):
        """The jumps of an odd operator have the opposite sign. Those of the site are counted."""
        lossy = self.H - 0.5j * sum(rate * x.T @ x for rate, x, _ in self.jumps)
        total = -1j * (
            sparse.kron(lossy, self.one, "csr") - sparse.kron(self.one, lossy.conj(), "csr")
        )
        for rate, x, count in self.jumps:
            total += sign * rate * np.exp(count * counting_field) * sparse.kron(x, x, "csr")
        return total

    def states_like(self, x):
        """The entries of a density matrix that have the same charges as those of x."""
        charges = (self.numbers[:, :, None] - self.numbers[:, None]).reshape(2, -1)
        return np.flatnonzero((charges == charges[:, np.abs(x).argmax(), None]).all(0))

    def solved(self, generator, z, source):
        own, x = self.states_like(source), np.zeros(source.size, complex)
        matrix = -1j * z * np.eye(len(own)) - generator[own][:, own].toarray()
        x[own] = np.linalg.solve(matrix, source.ravel()[own])
        return x.reshape(source.shape)

    def correlator(self, operators, sign, generator):
        """∫dt exp(iνt) ⟨O_a(t) O_b† + sign O_b† O_a(t)⟩ over t > 0, as [ν, a, b]."""
        sources = [x.T @ self.rho + sign * self.rho @ x.T for x in operators]
        evolved = np.array([[self.solved(generator, nu, x) for x in sources] for nu in NU])
        return np.einsum("aij,mbji->mab", operators, evolved)

    def propagators(self, spin):
        odd, dot = self.generator(-1), self.c[spin, :-1]
        retarded, half = (-1j * self.correlator(dot, sign, odd) for sign in (1, -1))
        return retarded, half - half.mT.conj()

    def susceptibility(self, kind):
        up, down = self.c[:, :-1]
        operators = {
            "magnetic": (up.mT @ up - down.mT @ down) / np.sqrt(2),
            "density": (up.mT @ up + down.mT @ down) / np.sqrt(2),
            "pairing": down @ up,
            "transverse": up.mT @ down,
        }
        chi = 1j * self.correlator(operators[kind], -1, self.lifted)
        return chi if kind == "pairing" else chi.mT


def drawn_bath(seed, flat):
    rng = np.random.default_rng(seed)
    rate = -rng.uniform(0.3, 1) + 1j * rng.uniform(-1, 1)
    return rate, rng.uniform(0.5, 1.5, 2), rng.uniform(0, 1, 2), flat


def one_orbital(flat, U=3.0):
    bath = drawn_bath(1, flat)
    exact = Lindblad(np.array([[-1.0]]), np.full((1,) * 4, U), 0.3, *bath)
    return kj.Anderson(U=U, eps_d=-1.0, field=0.3), site_modes(1, *bath), exact


def two_orbitals():
    rng, bath = np.random.default_rng(2), drawn_bath(2, 0.5)
    levels = np.array([[-1.0, 0.4 + 0.3j], [0.4 - 0.3j, 0.5]])
    U = (rng.normal(size=(2,) * 4) + 1j * rng.normal(size=(2,) * 4)) / 3
    U = U + U.transpose(1, 0, 3, 2)
    U = U + U.transpose(2, 3, 0, 1).conj()
    return kj.Impurity(levels, U, field=0.3), site_modes(2, *bath), Lindblad(levels, U, 0.3, *bath)


def solved(model, modes):
    return steady_state(model, modes, DEPTH + model.orbitals - 1)


def assert_propagators(model, modes, exact, spins):
    state, n = solved(model, modes), model.orbitals
    dot = exact.c[:, :-1]
    density = np.einsum("sbji,sajk,ki->sab", dot, dot, exact.rho, optimize=True)
    both = np.einsum("aij,ji->a", dot[0].mT @ dot[0] @ dot[1].mT @ dot[1], exact.rho)
    assert state.error < 1e-8
    np.testing.assert_allclose(state.density, density, atol=1e-7)
    np.testing.assert_allclose(state.double_occupancy, both, atol=1e-7)
    for spin in spins:
        sigma, one = self_energy(state, shifts(model, modes), spin, 1e-6), np.eye(n)
        bath = modes.hybridisation(NU)[spin].T[..., None] * one
        bath_keldysh = modes.keldysh_by_lead(NU).sum(0)[spin].T[..., None] * one
        bare = (NU[:, None, None] - (1 - 2 * spin) * model.field) * one - model.level() - bath
        retarded, keldysh = exact.propagators(spin)
        inverse = np.linalg.inv(retarded)
        assert sigma.error < 1e-6
        np.testing.assert_allclose(np.moveaxis(sigma.retarded(NU), 2, 0), bare - inverse, atol=1e-5)
        wanted = inverse @ keldysh @ inverse.mT.conj() - bath_keldysh
        np.testing.assert_allclose(np.moveaxis(sigma.keldysh(NU), 2, 0), wanted, atol=1e-5)


def assert_susceptibility(model, modes, exact, kind):
    state = solved(model, modes)
    chi = susceptibility(state, kind, shifts(model, modes, bosonic=True), 1e-5)
    found, wanted = np.moveaxis(chi(NU), 2, 0), exact.susceptibility(kind)
    np.testing.assert_allclose(found, wanted, atol=2e-5 * np.abs(wanted).max())
    np.testing.assert_allclose(found[NU == 0], wanted[NU == 0], atol=1e-7)


@pytest.mark.parametrize(("flat", "U"), [(0.5, 3.0), (0.0, 3.0), (0.5, 1.0), (0.5, -4.0)])
def test_a_dot_with_one_bath_site(flat, U):
    """U = 2δ is an exceptional point of the dot's own generator."""
    assert_propagators(*one_orbital(flat, U), spins=(0, 1))


@pytest.mark.parametrize("kind", ["magnetic", "density", "pairing", "transverse"])
def test_susceptibilities_with_one_bath_site(kind):
    assert_susceptibility(*one_orbital(0.5), kind)


def test_static_susceptibilities():
    model, modes, exact = one_orbital(0.0)
    wanted = [exact.susceptibility(kind)[NU == 0][0] for kind in ("magnetic", "density")]
    found = static_susceptibilities(steady_state(model, modes, DEPTH))
    np.testing.assert_allclose(found, wanted, atol=1e-7)


def test_static_susceptibilities_of_equal_spins_come_from_one_solve():
    model, modes, _ = one_orbital(0.5)
    R, K, flat = (x[:, :1] for x in (modes.retarded, modes.keldysh, modes.flat))
    modes = Modes(modes.rates, R, K, flat, modes.shift[:1])
    state = steady_state(model.with_numbers(field=0.0), modes, DEPTH)
    assert state.is_spin_symmetric
    apart = static_susceptibilities(dataclasses.replace(state, is_spin_symmetric=False))
    np.testing.assert_allclose(static_susceptibilities(state), apart, atol=1e-7)


def test_sigma_at_infinite_temperature_out_to_any_frequency():
    """Σᴿ = U²/4(ν − ε + 3iΔ). The mode is coupled to nothing."""
    model, modes = kj.Anderson(U=10, eps_d=-3), site_modes(1, -1 + 0j, [0.0] * 2, [0.5] * 2, 1.0)
    sigma = self_energy(steady_state(model, modes, DEPTH), shifts(model, modes))
    nu = np.array([-1e12, -1e3, 0, 2, 1e6])
    np.testing.assert_allclose(sigma.retarded(nu)[0, 0], 25 / (nu - 2 + 3j), rtol=1e-7, atol=1e-14)
    np.testing.assert_allclose(sigma.keldysh(nu), 0, atol=1e-7)
    np.testing.assert_allclose(sigma.residues.sum(), 25)


def test_sigma_vanishes_without_interaction():
    model, modes, _ = one_orbital(0.5, U=0.0)
    sigma = self_energy(steady_state(model, modes, DEPTH), shifts(model, modes))
    nu = np.append(NU, 1e12)
    assert sigma.error == 0
    assert not sigma.retarded(nu).any()
    np.testing.assert_allclose(sigma.keldysh(nu), 0, atol=1e-7)


@pytest.mark.parametrize("accuracy", [1e-1, 1e-2, 1e-3])
def test_the_error_of_sigma_is_covered(accuracy):
    model, modes, _ = one_orbital(0.0, U=6.0)
    state, nu = steady_state(model, modes, DEPTH), np.linspace(-20, 20, 801)
    rough, fine = (self_energy(state, shifts(model, modes), 0, x) for x in (accuracy, 1e-8))
    scale = np.abs(fine.retarded(nu) - fine.static).max()
    assert np.abs(rough.retarded(nu) - fine.retarded(nu)).max() / scale < rough.error <= accuracy


def test_a_broken_solve_gives_a_status():
    model, modes = kj.Anderson(U=3), site_modes(1, -1 + 0j, [np.nan] * 2, [0.5] * 2, 1.0)
    state = steady_state(model, modes, DEPTH)
    assert not state.error < 1
    assert np.isnan(state.density).all()
    assert not self_energy(state, shifts(model, modes)).error < 1


def test_a_pole_above_the_axis_is_weighed_and_left_out():
    f = pole_sum(
        jnp.array([[1, 0.1 + 0j]]), jnp.diag(jnp.array([-1, 2 + 0j])), jnp.ones((2, 1), complex)
    )
    np.testing.assert_allclose(f.acausal_weight(), 0.05)
    np.testing.assert_allclose(f.causal()(np.array([2j])), 1 / 3)


@pytest.mark.parametrize("level", [(1, 3, 4, False), (2, 2, 3, False), (1, 2, 5, True)])
def test_unknowns_are_counted_exactly(level):
    assert unknowns(*level) == sector(Truncation(*level), NEUTRAL).size


@pytest.mark.slow
@pytest.mark.compile_bound
def test_two_orbitals_with_any_interaction():
    model, modes, exact = two_orbitals()
    assert_propagators(model, modes, exact, spins=(1,))
    assert_susceptibility(model, modes, exact, "magnetic")


@pytest.mark.slow
@pytest.mark.compile_bound
def test_the_derivative_in_the_interaction_of_a_free_orbital():
    """It has an off-diagonal part, although the orbital's row of Σ vanishes."""
    coupled, modes, _ = two_orbitals()
    on_site = np.einsum("ab,ac,ad,ae->abcde", *[np.eye(2)] * 4)

    def sigma(u):
        model = kj.Impurity(coupled.levels, u * on_site[0] + 2 * on_site[1], field=0.3)
        found = self_energy(solved(model, modes), shifts(model, modes), 1, 1e-6)
        return jnp.stack([found.retarded(NU), found.keldysh(NU)])

    step = 0.02
    difference = (sigma(step) - sigma(-step)) / (2 * step)
    np.testing.assert_allclose(jax.jvp(sigma, (0.0,), (1.0,))[1], difference, atol=2e-4)


def test_the_terminator_of_a_fast_mode_is_the_master_equation_of_a_flat_band():
    """A site of the width w and the coupling √(wδ) becomes a flat band δ as w → ∞."""
    width, flat, filling, model = 1e7, 0.7, 0.2, kj.Anderson(U=3.0, eps_d=-1.0)
    site = site_modes(1, -width + 0j, [np.sqrt(width * flat)] * 2, [filling] * 2, 0.0)
    closure = jax.jit(terminator)(system_of(model, site))
    rates = np.sort(np.linalg.eigvals(closure).real)
    np.testing.assert_allclose(
        rates, np.sort(-flat * superfermions.count(np.arange(16))), atol=1e-4
    )
    steady = scipy.linalg.null_space(closure, 1e-5)[:, 0]
    c = superfermions.dot(1).left[0, 0]
    np.testing.assert_allclose((c.T @ c @ steady)[0] / steady[0], filling, atol=1e-4)


@pytest.mark.slow
@pytest.mark.compile_bound
def test_noise_is_that_of_the_master_equation():
    """With the two probes, the hierarchy of one mode is full at depth 6."""
    model, modes, exact = one_orbital(0.5)
    own, step = exact.states_like(exact.one), 1e-3
    below, above = (
        np.linalg.eigvals(exact.generator(1, s)[own][:, own].toarray()).real.max()
        for s in (-step, step)
    )
    current, S, error = cumulants(model, modes, 6)
    assert error < 1e-8
    np.testing.assert_allclose(current, (above - below) / (2 * step), rtol=1e-5)
    np.testing.assert_allclose(S, 2 * (above + below) / step**2, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.compile_bound
def test_noise_without_interaction_is_that_of_landauer_and_buettiker():
    """The fitted Fermi functions alone would put it 2% too high."""
    model, nu = kj.Anderson(U=0, eps_d=0.5, T=0.5, bias=2), np.linspace(-20, 20, 4001)
    left, right = (1 / (1 + np.exp((nu - mu) / 0.5)) for mu in (1, -1))
    t = 1 / ((nu - 0.5) ** 2 + 1)
    thermal, shot = t * (left * (1 - left) + right * (1 - right)), t * (1 - t) * (left - right) ** 2
    S, _ = noise(model, fit_bath(model, 4).modes, DEPTH)
    np.testing.assert_allclose(S, 2 / np.pi * np.trapezoid(thermal + shot, nu), rtol=1e-4)


def _results(numbers):
    U, eps_d, field, width, coupling, filling = numbers
    model = kj.Anderson(U=U, eps_d=eps_d, field=field)
    modes = site_modes(1, -width + 0j, [coupling] * 2, [filling] * 2, 0.5)
    state = steady_state(model, modes, DEPTH, 1e-11)
    sigma = self_energy(state, shifts(model, modes), 0, 1e-8)
    lines = jnp.append(sigma.retarded(NU), sigma.keldysh(NU))
    return jnp.concatenate([state.double_occupancy, lines.real, lines.imag])


@pytest.mark.slow
@pytest.mark.compile_bound
def test_derivatives_at_a_general_a_symmetric_and_a_free_point():
    points = np.array([[3, -1, 0.3, 1, 1, 0.2], [3, -1.5, 0, 1, 1, 0.5], [0, 0.5, 0, 1, 1, 0.2]])
    rng, step = np.random.default_rng(3), 1e-4
    direction, weights = rng.normal(size=6), rng.normal(size=1 + 4 * len(NU))
    gradients = jax.jit(jax.vmap(jax.grad(lambda x: weights @ _results(x))))(points)
    for point, gradient in zip(points, gradients, strict=True):
        change = _results(point + step * direction) - _results(point - step * direction)
        slope = jax.jvp(_results, (point,), (direction,))[1]
        np.testing.assert_allclose(slope, change / (2 * step), atol=1e-4)
        np.testing.assert_allclose(gradient @ direction, weights @ slope, atol=1e-4)
