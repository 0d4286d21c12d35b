"""The exact vertex. All solves have 4 modes and at most the depth 4, and so share their code."""

from functools import partial

import jax
import numpy as np
import pytest

import keldysh_jax as kj
from experiments.studies.exact import atomic_retarded_vertex
from experiments.studies.exact_vertex import on_one_level
from keldysh_jax._util.monitor import Monitor
from keldysh_jax._util.tracing import replaced
from keldysh_jax.api import mirrors
from keldysh_jax.green.channels import LEGS
from keldysh_jax.green.spin import DOWN, UP, direct
from keldysh_jax.observables.samples import samples_of
from keldysh_jax.observables.vertex_identities import Identities
from keldysh_jax.solvers.hierarchy import responses
from keldysh_jax.solvers.hierarchy.steady_state import steady_state
from keldysh_jax.solvers.hierarchy.vertex import building, refinement
from tests.hierarchy.stopping import Stopping

LEVEL = {"modes": 4, "depth": 4, "accuracy": 0.05}
WHERE = np.random.default_rng(0).normal(size=(3, 40)) * [[1], [2], [2]]
WHERE[0, :10], WHERE[2, 5:15] = 0, WHERE[1, 5:15]
ODD = np.indices((2, 2, 2, 2)).sum(0) % 2


def built(solution, monitor):
    state = steady_state(solution.model, solution.gamma.modes, 3)
    return building.reduced_vertex(state, 0.05, monitor, "vertex")


@pytest.fixture(scope="module", autouse=True)
def without_idle_modes():
    """They let levels share code, but here they would only make every vector longer."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(responses, "_SHARED_MODES", {})
        yield


@pytest.fixture(scope="module")
def exact(detuned):
    return kj.heom(detuned.model, vertex=True, **LEVEL)


def test_two_orbitals_and_tracing_are_refused():
    with pytest.raises(kj.InputError, match="one orbital"):
        kj.heom(kj.Impurity([0.0, 0.0], kj.Kanamori(U=1.0, J=0.1)), vertex=True)
    with pytest.raises(kj.InputError, match="jit, vmap or grad"):
        jax.grad(lambda U: kj.heom(kj.Anderson(U=U, T=0.1), vertex=True).Z)(1.0)


def test_the_core_of_parquet_is_what_the_asymptotic_classes_leave(detuned):
    legs = LEGS["t"] @ WHERE
    rest = np.array(detuned.vertex(*WHERE, "t")) + detuned.model.U / 2 * ODD
    for channel, part in ((r, part) for r in LEGS for part in ("K1", "K2", "K2'")):
        rest -= detuned.vertex(*np.linalg.pinv(LEGS[channel]) @ legs, channel, part=part)
    core = detuned.vertex(*WHERE, "t", part="core")
    assert abs(core - rest).max() < 1e-9 < 1e-3 < abs(core).max()


@pytest.mark.slow
@pytest.mark.compile_bound
class TestTheVertex:
    @pytest.mark.parametrize("spin", ["udud", "uddu", "dddd"])
    def test_it_is_parquets_up_to_a_part_of_the_core(self, exact, detuned, spin):
        """The core is of order U⁴, like the envelope diagrams that parquet lacks."""
        core = abs(detuned.vertex(*WHERE, part="core")).max()
        for channel in LEGS:
            ours, theirs = (x.vertex(*WHERE, channel, spin) for x in (exact, detuned))
            assert abs(ours - theirs).max() < 0.6 * core < 0.1
        assert exact.resolved and "vertex's error" in repr(exact)

    @pytest.mark.parametrize(
        ("part", "rtol"), [("K1", 0.02), ("K2", 0.06), ("K2'", 0.06), ("core", 0.4)]
    )
    def test_so_is_each_class(self, exact, detuned, part, rtol):
        ours, theirs = (x.vertex(*WHERE, "a", part=part) for x in (exact, detuned))
        assert abs(ours - theirs).max() < rtol * abs(theirs).max()
        assert 0.9 * abs(ours).max() < exact.vertex_norms()["a"][part] < 10 * abs(ours).max()

    def test_so_is_boson_exchange(self, exact, detuned):
        ours, theirs = (x.boson_exchange(*WHERE, "density") for x in (exact, detuned))
        for mine, other in zip(ours[:3], theirs, strict=False):
            np.testing.assert_allclose(mine, other, atol=0.02)

    @pytest.mark.parametrize("channel", LEGS)
    def test_the_classes_are_its_limits(self, exact, channel):
        omega, nu, _ = WHERE
        at = partial(exact.vertex, channel=channel)
        k1, k2 = (at(*WHERE, part=part) for part in ("K1", "K2"))
        bare = -exact.model.U / 2 * ODD
        np.testing.assert_allclose(at(omega, np.inf, -np.inf), bare + k1, atol=1e-12)
        np.testing.assert_allclose(at(omega, nu, 1e7), bare + k1 + k2, atol=1e-6)

    def test_it_is_smooth_at_zero_omega(self, exact):
        """There the poles of the zero mode must cancel."""
        below, at, above = exact.vertex(np.array([-1e-4, 0, 1e-4]), 0.3, 0.3, "t")
        assert abs(below + above - 2 * at).max() < 1e-6 < abs(above - below).max()

    def test_it_can_be_evaluated_under_jit(self, exact):
        traced = jax.jit(lambda x: x.vertex(*WHERE, part="K2"))(exact)
        np.testing.assert_allclose(traced, exact.vertex(*WHERE, part="K2"), atol=1e-10)

    def test_what_needs_an_irreducible_vertex_is_refused(self, exact):
        for call in (
            partial(exact.vertex, 0, 0, 0, part="K3"),
            exact.bethe_salpeter_eigenvalues,
            lambda: exact.boson_exchange(*WHERE, "density").M,
        ):
            with pytest.raises(kj.InputError, match="irreducible vertex"):
                call()

    def test_its_checks_pass_and_can_fail(self, exact):
        checks = exact.vertex_checks()
        assert len(checks) == 8 and max(check.value for check in checks.values()) < 0.02
        vertex, rng = exact.gamma.vertex, np.random.default_rng(1)
        spoilt = {
            name: replaced(
                x, rates=-x.rates.conj(), late=x.late * rng.uniform(0.5, 1.5, x.late.shape)
            )
            for name, x in vertex.splittings.items()
        }
        gamma = replaced(exact.gamma, vertex=replaced(vertex, splittings=spoilt))
        failed = replaced(exact, gamma=gamma).vertex_checks()
        assert all(failed[name].value > 10 * checks[name].value for name in checks)

    def test_it_is_saved_whole_or_left_out(self, exact, tmp_path):
        kj.save(exact, tmp_path / "all.h5")
        loaded = kj.load(tmp_path / "all.h5")
        np.testing.assert_array_equal(loaded.vertex(*WHERE), exact.vertex(*WHERE))
        np.testing.assert_array_equal(loaded.errors.vertex, exact.errors.vertex)
        exported = loaded.to_xarray(WHERE[1, :3], [0.5], vertex="p").vertex
        np.testing.assert_allclose(
            exported[0, 1, 2], exact.vertex(0.5, *WHERE[1, 1:3], "p"), atol=1e-12
        )
        kj.save(exact, tmp_path / "none.h5", save_vertex="none")
        with pytest.raises(kj.InputError, match="vertex=True"):
            kj.load(tmp_path / "none.h5").vertex(0, 0, 0)

    def test_on_a_grid_it_is_the_same_and_has_a_loop(self, exact, detuned):
        with pytest.raises(kj.InputError, match="vertex_on_grid"):
            kj.loop(exact.model, exact.gamma, exact.g)
        on_grid = exact.vertex_on_grid("draft")
        for channel, mixture in ("a", direct(UP, DOWN)), ("p", direct(UP, UP)):
            ours, theirs = (
                x.evaluate(channel, mixture, list(WHERE)) for x in (on_grid, exact.gamma)
            )
            assert abs(ours - theirs).max() < 0.02
        ours, theirs = (
            kj.loop(exact.model, x, detuned.g)(WHERE[1]) for x in (on_grid, detuned.gamma)
        )
        assert abs(ours - theirs).max() < 0.06 * abs(theirs).max()

    def test_a_stopped_run_goes_on_from_its_last_part(self, exact, monkeypatch):
        build, whole = partial(built, exact, Stopping(steps=[2])), built(exact, Monitor())
        with pytest.raises(KeyboardInterrupt):
            build()
        resumed = build()
        monkeypatch.setattr(building, "Hierarchy", None)
        for vertex in resumed, build():
            ours, theirs = (x("a", direct(UP, DOWN), WHERE) for x in (vertex, whole))
            np.testing.assert_allclose(ours, theirs, atol=1e-12)

    def test_a_lack_of_memory_leaves_the_self_energy(self, exact, monkeypatch):
        monkeypatch.setattr(refinement, "process_memory", lambda: 1e6)
        with pytest.raises(kj.ConvergenceError, match="the vertex of 4 modes") as caught:
            kj.heom(exact.model, vertex=True, **LEVEL)
        assert caught.value.layers[0].Z == exact.Z

    def test_without_interaction_it_vanishes(self):
        free = kj.heom(kj.Anderson(U=0.0, T=0.1), vertex=True, **LEVEL)
        assert not free.vertex(*WHERE).any() and free.figures["vertex_error"] == 0

    def test_with_a_bias_a_field_and_a_band_it_keeps_its_identities(self):
        """Without a flat part nothing damps the first small bases, whose poles lie on the axis."""
        solution = on_one_level(
            kj.Anderson(U=-1.5, eps_d=0.3, T=0.3, bias=1.0, field=0.4, bath=kj.Lorentzian(4)),
            **LEVEL,
        )
        image = next(x for x in mirrors.images(solution.model) if x.of_holes)
        for x in solution, mirrors.mirrored(solution, image):
            of = Identities(x, samples_of(x))
            assert max(of.ward(), of.schwinger_dyson(), of.three_point()) < 0.02 < of.fdt()
        up, down = (solution.vertex(*WHERE, spin=spin) for spin in ("uuuu", "dddd"))
        assert abs(up - down).max() > 0.1 * abs(up).max()

    def test_it_becomes_the_hubbard_atoms(self):
        solution = on_one_level(kj.Anderson(U=1.0, delta=1e-4, T=0.2), **LEVEL)
        where = np.array([[0.3, -0.7, 2.0], [0.4, 1.1, 0.3], [1.1, 0.6, -1.9]])
        expected = (
            atomic_retarded_vertex(1.0, LEGS["t"] @ where)[:, None, None, None, None] * ODD / 2
        )
        for ours, known in zip(solution.vertex(*where, "t"), expected, strict=True):
            np.testing.assert_allclose(ours, known, atol=0.01 * abs(known).max())
